"""Design files (.npz, .mat or JSON) under the Design's field names, and the rates as CSV.

In a stack every field gains a first axis for the draws, and the variable `draws` holds their count.
"""

import csv
import io
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from irsctl.files.array_files import open_arrays, save_arrays
from irsctl.files.stored import NUMBERS, TEXT
from irsctl.files.versions import VERSION_NAME, check_version
from irsctl.model.atomic import FilePath, check_writable, write_bytes, write_text
from irsctl.model.channel import LIMITS
from irsctl.model.design import STATUSES, Design
from irsctl.model.errors import InputError, printable
from irsctl.model.text import UNREADABLE, read_text

SUFFIXES = (".npz", ".mat", ".json", ".csv")

# Each numeric field's axes and type. A is the count of noise beams.
_FIELDS: dict[str, tuple[str, type[Any]]] = {
    "W": ("MK", np.complex128),
    "Q": ("MA", np.complex128),
    "theta": ("N", np.float64),
    "reflection": ("N", np.complex128),
    "states": ("N", np.uint8),
    "rates": ("K", np.float64),
    "secrecy_rates": ("K", np.float64),
    "ssr": ("", np.float64),
    "power_w": ("", np.float64),
    "iterations": ("", np.int64),
    "solve_us": ("", np.float64),
}
_TEXTS = ("status", "note")
_OPTIONAL = ("Q", "states", "secrecy_rates", "ssr", "note")
_DRAWS = "draws"
_MOST_VALUES = 2**27
_MOST_JSON_BYTES = 2**30


def check_destination(path: FilePath) -> None:
    """Refuse a path that `save_design` would refuse."""
    if Path(path).suffix.lower() not in SUFFIXES:
        raise InputError(f"cannot tell the format of {path}: end its name in {', '.join(SUFFIXES)}")
    check_writable(path)


def save_design(path: FilePath, design: Design | Sequence[Design]) -> None:
    """Write a design, or a stack of them, in the format that the suffix names. CSV holds only the rates."""
    check_destination(path)
    designs = [design] if isinstance(design, Design) else list(design)
    kinds = {(each.W.shape, len(each.theta), each.states is None, each.ssr is None) for each in designs}
    if len(kinds) != 1:
        raise InputError("a stack needs one or more designs, all of the same sizes and with the same fields")
    suffix = Path(path).suffix.lower()
    if suffix == ".csv":
        write_text(path, _rates_csv(designs))
        return
    arrays = _stacked(designs)
    if isinstance(design, Design):
        arrays = {name: values[0, ...] for name, values in arrays.items()}
    else:
        arrays[_DRAWS] = np.array(len(designs))
    arrays[VERSION_NAME] = np.array(1)
    if suffix == ".json":
        plain = {name: _plain(values) for name, values in arrays.items()}
        write_bytes(path, msgspec.json.encode(dict.fromkeys((*_FIELDS, *_TEXTS)) | plain) + b"\n")
    else:
        save_arrays(path, arrays)


def _stacked(designs: list[Design]) -> dict[str, NDArray[Any]]:
    columns = {name: [getattr(each, name) for each in designs] for name in (*_FIELDS, *_TEXTS)}
    # Draws can differ in their count of noise beams. Columns of zeros carry no power.
    if beams := max(0 if Q is None else Q.shape[1] for Q in columns["Q"]):
        filled = [np.zeros((len(designs[0].W), 0), complex) if Q is None else Q for Q in columns["Q"]]
        columns["Q"] = [np.pad(Q, ((0, 0), (0, beams - Q.shape[1]))) for Q in filled]
    else:
        del columns["Q"]
    return {name: np.array(values) for name, values in columns.items() if values[0] is not None}


def _plain(values: NDArray[Any]) -> Any:
    if values.dtype.kind == "c":
        return {"real": values.real.tolist(), "imag": values.imag.tolist()}
    return values.tolist()


def _rates_csv(designs: list[Design]) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    users = range(len(designs[0].rates))
    scalars = ["status", "ssr", "power_w", "iterations", "solve_us"]
    writer.writerow(["draw", *scalars, *(f"{name}_{k}" for name in ("rate", "secrecy_rate") for k in users)])
    for draw, design in enumerate(designs):
        secrecy = [None] * len(users) if design.secrecy_rates is None else design.secrecy_rates.tolist()
        writer.writerow(
            [draw, *(getattr(design, name) for name in scalars), *design.rates.tolist(), *secrecy]
        )
    return text.getvalue()


def load_design(path: FilePath, draw: int | None = None) -> Design:
    """Return the design that `save_design` wrote, or number `draw` of a stack."""
    if Path(path).suffix.lower() == ".csv":
        raise InputError(f"{path} can hold only rates. Designs are in .npz, .mat and .json files")
    arrays = _read_json(path) if Path(path).suffix.lower() == ".json" else _read_arrays(path)
    try:
        return _design(_one_draw(arrays, draw))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _read_arrays(path: FilePath) -> dict[str, NDArray[Any]]:
    with open_arrays(path) as variables:
        stored = {each.name: each for each in variables if each.size}
        if VERSION_NAME in stored:
            check_version(path, stored[VERSION_NAME].read(most=1).item())
        return {
            name: stored[name].read(_MOST_VALUES, TEXT if name in _TEXTS else NUMBERS)
            for name in (*_FIELDS, *_TEXTS, _DRAWS)
            if name in stored
        }


def _read_json(path: FilePath) -> dict[str, NDArray[Any]]:
    text = read_text(path, _MOST_JSON_BYTES, code_page="ascii")
    if UNREADABLE in text:
        raise InputError(f"{path} is in an unknown code page. Save it as UTF-8")
    try:
        plain = msgspec.json.decode(text, type=dict[str, Any])
    except (msgspec.DecodeError, RecursionError) as error:
        raise InputError(f"{path} is not a JSON object: {printable(error, 200)}") from None
    check_version(path, plain.get(VERSION_NAME, 1))
    arrays = {}
    for name in (*_FIELDS, *_TEXTS, _DRAWS):
        if (value := plain.get(name)) is not None:
            try:
                if isinstance(value, dict):
                    real, imag = np.array([value["real"], value["imag"]], dtype=float)
                    value = real + 1j * imag
                arrays[name] = np.array(value)
            except (KeyError, TypeError, ValueError, OverflowError):
                raise InputError(
                    f"{path}: {name} is not an array, or a pair of them: real and imag"
                ) from None
    return arrays


def _one_draw(arrays: dict[str, NDArray[Any]], draw: int | None) -> dict[str, NDArray[Any]]:
    if _DRAWS not in arrays:
        if draw not in (None, 0):
            raise InputError(f"draw is {draw}, but the file holds one design")
        return arrays
    draws = _checked(_DRAWS, arrays.pop(_DRAWS), "", np.int64, {}).item()
    if draw is None or not 0 <= draw < draws:
        raise InputError(f"it is a stack of designs: pick a draw from 0 to {draws - 1}")
    picked = {}
    for name, values in arrays.items():
        rows = values if name in _FIELDS and _FIELDS[name][0] else values.ravel()
        if rows.shape[:1] != (draws,):
            raise InputError(f"{name} has shape {values.shape}, but there are {draws} draws")
        picked[name] = rows[draw, ...]
    if "Q" in picked and picked["Q"].ndim == 2:
        used = picked["Q"].astype(bool).any(axis=0)
        picked["Q"] = picked["Q"][:, used]
    return picked


def _design(arrays: dict[str, NDArray[Any]]) -> Design:
    values: dict[str, Any] = dict.fromkeys(_OPTIONAL)
    sizes: dict[str, int] = {}
    for name, (axes, dtype) in _FIELDS.items():
        if name in arrays and arrays[name].size:
            array = _checked(name, arrays[name], axes, dtype, sizes)
            values[name] = array if axes else array.item()
        elif name not in _OPTIONAL:
            raise InputError(f"{name} is missing, so this is not a design")
    for name in _TEXTS:
        values[name] = "".join(map(str, arrays.get(name, np.array("")).ravel())).strip()
    values["status"] = values["status"].lower()
    if values["status"] not in STATUSES:
        raise InputError(f"status is {values['status'][:40]!r}, but must be one of {', '.join(STATUSES)}")
    return Design(**values)


def _checked(
    name: str, array: NDArray[Any], axes: str, dtype: type[Any], sizes: dict[str, int]
) -> NDArray[Any]:
    """Return the field in its own shape and type, and note its sizes for the fields that follow."""
    if array.dtype.kind not in ("iufc" if dtype is np.complex128 else "iuf") or not np.isfinite(array).all():
        raise InputError(f"{name} must hold finite numbers")
    # MATLAB has no array of fewer than two axes.
    if len(axes) < 2 and array.size == (max(array.shape, default=1) if axes else 1):
        array = array.reshape([-1] * len(axes))
    if array.ndim != len(axes) or any(
        sizes.setdefault(axis, size) != size or size > LIMITS.get(axis, LIMITS["M"])
        for axis, size in zip(axes, array.shape, strict=True)
    ):
        raise InputError(f"{name} has shape {array.shape}, but must be {'×'.join(axes) or 'one number'}")
    with np.errstate(invalid="ignore"):
        typed = np.array(array, dtype=dtype, order="C")
    if (typed != array).any():
        raise InputError(f"{name} holds a value that is not a whole number in its range")
    return typed
