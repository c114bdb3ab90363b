"""Design files (.npz, .mat or JSON) under the Design's field names, and the rates as CSV.

In a stack every field gains a first axis for the draws, and the variable `draws` holds their count. A design
for subcarriers is version 2: it has `frequencies`, and its W and Q have an axis for them.
"""

import csv
import io
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from irsctl.files.arguments import check_arguments, check_path
from irsctl.files.array_files import open_arrays, save_arrays
from irsctl.files.stored import NUMBERS, TEXT
from irsctl.files.versions import VERSION_NAME, check_version, stored_version
from irsctl.model.atomic import FilePath, check_writable, write_bytes, write_text
from irsctl.model.design import STATUSES, Design
from irsctl.model.errors import InputError, printable
from irsctl.model.layout import FREQUENCIES, LIMITS
from irsctl.model.settings import Settings
from irsctl.model.text import UNREADABLE, read_text

SUFFIXES = (".npz", ".mat", ".json", ".csv")

# Each numeric field's axes and type. A counts the noise beams, and I the iterations that were kept.
_FIELDS: dict[str, tuple[str, type[Any]]] = {
    "frequencies": ("F", np.float64),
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
    "history": ("I", np.float64),
}
_TEXTS = ("status", "note")
_OPTIONAL = ("Q", "states", "secrecy_rates", "ssr", "note", "frequencies", "history")
_DRAWS = "draws"
_HISTORY_LENGTH = "history_length"  # in a stack, whose histories are padded to the longest
_SETTINGS = "settings"  # JSON: one object, or a list of them if the draws of a stack differ
_ARRAYS = (*_FIELDS, *_TEXTS, _DRAWS, _HISTORY_LENGTH)
_LIMITS = LIMITS | {"A": LIMITS["M"], "I": 2**20}
_MOST_VALUES = 2**27
_MOST_JSON_BYTES = 2**30


def check_destination(path: FilePath) -> None:
    """Refuse a path that `save_design` would refuse."""
    if Path(path).suffix.lower() not in SUFFIXES:
        raise InputError(f"cannot tell the format of {path}: end its name in {', '.join(SUFFIXES)}")
    check_writable(path)


def save_design(path: FilePath, design: Design | Sequence[Design]) -> None:
    """Write a design, or a stack of them, in the format that the suffix names. CSV holds only the rates."""
    check_arguments("save_design", path, design, "design", _are_designs(design))
    check_destination(path)
    designs = [design] if isinstance(design, Design) else list(design)
    if not all(isinstance(each, Design) for each in designs):
        raise InputError("save_design takes an irsctl.Design, or a list that holds nothing else")
    kinds = {(each.W.shape, len(each.theta), each.states is None, each.ssr is None) for each in designs}
    if len(kinds) != 1:
        raise InputError("a stack needs one or more designs, all of the same sizes and with the same fields")
    suffix = Path(path).suffix.lower()
    if suffix == ".csv":
        write_text(path, _rates_csv(designs))
        return
    arrays = _stacked(designs)
    if isinstance(design, Design):
        arrays = {name: values[0, ...] for name, values in arrays.items() if name != _HISTORY_LENGTH}
    else:
        arrays[_DRAWS] = np.array(len(designs))
    arrays[VERSION_NAME] = np.array(2 if designs[0].W.ndim == 3 else 1)
    settings = _stored_settings(designs)
    if suffix == ".json":
        plain = {name: _plain(values) for name, values in arrays.items()} | {_SETTINGS: settings}
        write_bytes(path, msgspec.json.encode(dict.fromkeys((*_FIELDS, *_TEXTS)) | plain) + b"\n")
    else:
        if settings is not None:
            arrays[_SETTINGS] = np.array(msgspec.json.encode(settings).decode())
        save_arrays(path, arrays)


def _are_designs(value: object) -> bool:
    return isinstance(value, Design | Iterable) and not isinstance(value, str | bytes)


def _stored_settings(designs: list[Design]) -> Any:
    if all(each.settings is designs[0].settings or each.settings == designs[0].settings for each in designs):
        return designs[0].settings and designs[0].settings.to_stored()
    return [each.settings and each.settings.to_stored() for each in designs]


def _stacked(designs: list[Design]) -> dict[str, NDArray[Any]]:
    columns = {name: [getattr(each, name) for each in designs] for name in (*_FIELDS, *_TEXTS)}
    # Draws can differ in their count of noise beams. Columns of zeros carry no power.
    if beams := max(0 if Q is None else Q.shape[-1] for Q in columns["Q"]):
        columns["Q"] = [_padded(designs[0].W[..., :0] if Q is None else Q, beams) for Q in columns["Q"]]
    else:
        del columns["Q"]
    histories = [np.zeros(0) if each is None else each[np.isfinite(each)] for each in columns.pop("history")]
    if longest := max(map(len, histories)):
        columns["history"] = [_padded(history, longest) for history in histories]
        columns[_HISTORY_LENGTH] = list(map(len, histories))
    return {name: np.array(values) for name, values in columns.items() if values[0] is not None}


def _padded(array: NDArray[Any], length: int) -> NDArray[Any]:
    return np.pad(array, [(0, 0)] * (array.ndim - 1) + [(0, length - array.shape[-1])])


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
    arrays, settings = _read(path)
    try:
        return _design(_one_draw(arrays, draw), _settings(settings, draw or 0))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def count_designs(path: FilePath) -> int:
    try:
        return _count(_read(path)[0])
    except InputError as error:
        raise InputError(str(error) if str(path) in str(error) else f"{path}: {error}") from None


def _count(arrays: dict[str, NDArray[Any]]) -> int:
    return int(_checked(_DRAWS, arrays[_DRAWS], "", np.int64, {})) if _DRAWS in arrays else 1


def _read(path: FilePath) -> tuple[dict[str, NDArray[Any]], Any]:
    """Return the arrays, and the settings as they are stored."""
    check_path(path)
    if Path(path).suffix.lower() == ".csv":
        raise InputError(f"{path} can hold only rates. Designs are in .npz, .mat and .json files")
    return _read_json(path) if Path(path).suffix.lower() == ".json" else _read_arrays(path)


def _settings(stored: Any, draw: int) -> Settings | None:
    if isinstance(stored, str):
        try:
            stored = msgspec.json.decode(stored)
        except (msgspec.DecodeError, RecursionError):
            return None  # a remark that a user keeps beside the design
    if isinstance(stored, list) and draw < len(stored):
        stored = stored[draw]
    return Settings.from_plain(stored) if isinstance(stored, dict) else None


def _read_arrays(path: FilePath) -> tuple[dict[str, NDArray[Any]], Any]:
    with open_arrays(path) as variables:
        stored = {each.name: each for each in variables if each.size}
        stored_version(path, variables)
        arrays = {
            name: stored[name].read(_MOST_VALUES, TEXT if name in _TEXTS else NUMBERS)
            for name in _ARRAYS
            if name in stored
        }
        has_settings = _SETTINGS in stored and stored[_SETTINGS].kind == TEXT
        return arrays, _text(stored[_SETTINGS].read(_MOST_VALUES, TEXT)) if has_settings else None


def _text(array: NDArray[Any]) -> str:
    return "".join(map(str, array.ravel())).strip()


def _read_json(path: FilePath) -> tuple[dict[str, NDArray[Any]], Any]:
    text = read_text(path, _MOST_JSON_BYTES, code_page="ascii")
    if UNREADABLE in text:
        raise InputError(f"{path} is in an unknown code page. Save it as UTF-8")
    try:
        plain = msgspec.json.decode(text, type=dict[str, Any])
    except (msgspec.DecodeError, RecursionError) as error:
        raise InputError(f"{path} is not a JSON object: {printable(error, 200)}") from None
    check_version(path, plain.get(VERSION_NAME, 1), newest=2)
    arrays = {}
    for name in _ARRAYS:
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
    return arrays, plain.get(_SETTINGS)


def _one_draw(arrays: dict[str, NDArray[Any]], draw: int | None) -> dict[str, NDArray[Any]]:
    if _DRAWS not in arrays:
        if draw not in (None, 0):
            raise InputError(f"draw is {draw}, but the file holds one design")
        return arrays
    draws = _count(arrays)
    del arrays[_DRAWS]
    if draw is None or not 0 <= draw < draws:
        raise InputError(f"it is a stack of designs: pick a draw from 0 to {draws - 1}")
    picked = {}
    for name, values in arrays.items():
        rows = values if name in _FIELDS and _FIELDS[name][0] else values.ravel()
        if rows.shape[:1] != (draws,):
            raise InputError(f"{name} has shape {values.shape}, but there are {draws} draws")
        picked[name] = rows[draw, ...]
    if "Q" in picked and picked["Q"].ndim >= 2 + (FREQUENCIES in picked) and picked["Q"].dtype.kind in "iufc":
        used = picked["Q"].any(axis=tuple(range(picked["Q"].ndim - 1)))
        picked["Q"] = picked["Q"][..., used]
    if "history" in picked and _HISTORY_LENGTH in picked:
        length = int(_checked(_HISTORY_LENGTH, picked[_HISTORY_LENGTH], "", np.int64, {}))
        picked["history"] = picked["history"].ravel()[:length]
    return picked


def _design(arrays: dict[str, NDArray[Any]], settings: Settings | None) -> Design:
    values: dict[str, Any] = dict.fromkeys(_OPTIONAL)
    sizes: dict[str, int] = {}
    for name, (axes, dtype) in _FIELDS.items():
        if name in arrays and arrays[name].size:
            band = "F" if name in ("W", "Q") and "F" in sizes else ""
            array = _checked(name, arrays[name], band + axes, dtype, sizes)
            values[name] = array if axes else array.item()
        elif name not in _OPTIONAL:
            raise InputError(f"{name} is missing, so this is not a design")
    for name in _TEXTS:
        values[name] = _text(arrays.get(name, np.array("")))
    values["status"] = values["status"].lower()
    if values["status"] not in STATUSES:
        raise InputError(f"status is {values['status'][:40]!r}, but must be one of {', '.join(STATUSES)}")
    return Design(**values, settings=settings)


def _checked(
    name: str, array: NDArray[Any], axes: str, dtype: type[Any], sizes: dict[str, int]
) -> NDArray[Any]:
    """Return the field in its own shape and type, and note its sizes for the fields that follow."""
    if array.dtype.kind not in ("iufc" if dtype is np.complex128 else "iuf") or not np.isfinite(array).all():
        raise InputError(f"{name} must hold finite numbers")
    # MATLAB has no array of fewer than two axes.
    if len(axes) < 2 and array.size == (max(array.shape, default=1) if axes else 1):
        array = array.reshape([-1] * len(axes))
    # It also drops trailing axes of length 1.
    if array.ndim:
        array = array.reshape(array.shape + (1,) * (len(axes) - array.ndim))
    if array.ndim != len(axes) or any(
        sizes.setdefault(axis, size) != size or size > _LIMITS[axis]
        for axis, size in zip(axes, array.shape, strict=True)
    ):
        raise InputError(f"{name} has shape {array.shape}, but must be {'×'.join(axes) or 'one number'}")
    with np.errstate(invalid="ignore"):
        typed = np.array(array, dtype=dtype, order="C")
    if (typed != array).any():
        raise InputError(f"{name} holds a value that is not a whole number in its range")
    return typed
