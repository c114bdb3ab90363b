"""State tables: each state's reflection, for the whole surface or for each element."""

import cmath
import math
import re
from pathlib import Path

import numpy as np

from irsctl.files.array_files import open_arrays
from irsctl.files.sheets import Sheet, read_sheet
from irsctl.model.arrays import ComplexArray
from irsctl.model.atomic import FilePath
from irsctl.model.channel import LIMITS
from irsctl.model.errors import InputError
from irsctl.model.surface import MAX_BITS, state_table, varactor_states

# The first role that has one of a heading's words is the column's. Units come before the quantities.
_ROLES = {
    "degrees": {"deg", "degree", "degrees", "°"},
    "radians": {"rad", "radian", "radians"},
    "loss": {"loss", "attenuation"},
    "db": {"db"},
    "real": {"re", "real"},
    "imag": {"im", "imag", "imaginary"},
    "phase": {"phase", "angle", "theta", "arg"},
    "amplitude": {"amplitude", "amp", "magnitude", "mag", "abs", "linear"},
    "state": {"state", "states", "code"},
    "element": {"element", "elements"},
}
_PHASES = {"degrees", "radians", "phase"}
_AMPLITUDES = {"db", "loss", "amplitude"}
_FORMS = "state, dB, deg; or state, amplitude, rad; or state, real, imag"


def load_surface(path: FilePath) -> ComplexArray:
    """Return the table in a CSV, NumPy or MATLAB file, or the varactor model's for `varactor:BITS`."""
    kind, colon, bits = str(path).partition(":")
    if kind.lower() == "varactor" and (colon or not Path(path).exists()):
        if bits not in [str(count) for count in range(1, MAX_BITS + 1)]:
            raise InputError(
                f"surface is {str(path)!r}, but must be varactor:BITS, from 1 to {MAX_BITS} bits"
            )
        return varactor_states(int(bits))
    binary = Path(path).suffix.lower() in (".npy", ".npz", ".mat")
    table = _from_arrays(path) if binary else _from_sheet(path)
    try:
        return state_table(table)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _from_arrays(path: FilePath) -> ComplexArray:
    with open_arrays(path) as arrays:
        named = [array for array in arrays if array.leaf == "surface"] or arrays
        if len(named) != 1:
            raise InputError(f"{path} must hold one array, or one that is named surface")
        table = named[0].read(most=LIMITS["N"] * 2**MAX_BITS)
    return table.ravel() if table.ndim == 2 and 1 in table.shape else table


def _from_sheet(path: FilePath) -> ComplexArray:
    sheet = read_sheet(path, _is_header, _FORMS)
    columns: dict[str, int] = {}
    for index, heading in enumerate(sheet.header):
        if role := _role(heading):
            group = next((group for group in (_PHASES, _AMPLITUDES) if role in group), {role})
            for other in group & columns.keys():
                raise InputError(
                    f"{path}: the columns {sheet.header[columns[other]][:40]!r} and {heading[:40]!r} "
                    "give the same quantity. Keep one, with a row for each state"
                )
            columns[role] = index
    values = _reflections(sheet, {role: sheet.numbers(index) for role, index in columns.items()})
    return _arranged(sheet, columns, values)


def _role(heading: str) -> str | None:
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z]|dB)(?<!d)", " ", heading[:200])
    words = set(re.findall(r"[a-z]+|°", f"{heading[:200]} {spaced}".lower()))
    return next((role for role, names in _ROLES.items() if words & names), None)


def _is_header(cells: list[str]) -> bool:
    roles = {_role(cell) for cell in cells}
    return bool(roles & _PHASES) or {"real", "imag"} <= roles


def _reflections(sheet: Sheet, columns: dict[str, list[float]]) -> list[complex]:
    if {"real", "imag"} <= columns.keys():
        return [complex(*parts) for parts in zip(columns["real"], columns["imag"], strict=True)]
    if "phase" in columns and max(map(abs, columns["phase"])) < 7:
        raise InputError(
            f"{sheet.path}: the phases could be degrees or radians. Head their column deg or rad"
        )
    phases = columns.get("radians") or map(math.radians, columns.get("degrees") or columns["phase"])
    for role, remedy in (("amplitude", "a linear amplitude"), ("loss", "a loss")):
        if min(columns.get(role, [0])) < 0:
            raise InputError(
                f"{sheet.path}: {remedy} cannot be negative. For gains in dB, head the column dB"
            )
    if "loss" in columns:
        columns["db"] = [-loss for loss in columns["loss"]]
    # The cap only avoids an overflow: state_table refuses far smaller gains.
    amplitudes = [10 ** (min(db, 1000) / 20) for db in columns.get("db", [])] or columns.get("amplitude")
    if amplitudes is None:
        for index, heading in enumerate(sheet.header):
            if not _role(heading) and sheet.has_numbers(index):
                raise InputError(
                    f"{sheet.path} has no amplitudes, unless the column {heading[:40]!r} holds them. "
                    "Head it dB or amplitude, or remove it"
                )
    return list(map(cmath.rect, amplitudes or [1.0] * len(sheet.rows), phases))


def _arranged(sheet: Sheet, columns: dict[str, int], values: list[complex]) -> ComplexArray:
    """Put each row's value at its element and state, and refuse repeats and gaps."""
    elements = sheet.integers(columns["element"]) if "element" in columns else [0] * len(values)
    first_element = min(min(elements), 1)
    labels = _from_binary(sheet.integers(columns["state"])) if "state" in columns else None
    if labels is None:
        _refuse_other_numbering(sheet)
    rows: dict[int, dict[int, complex]] = {}
    for index, (element, value) in enumerate(zip(elements, values, strict=True)):
        row = rows.setdefault(element, {})
        state = len(row) if labels is None else labels[index]
        if state in row:
            raise InputError(
                f"{sheet.path}, line {sheet.lines[index]}: state {state} is given twice. "
                "A table is for one frequency, and one for each element needs a column headed element"
            )
        row[state] = value
    states = range(max(len(row) for row in rows.values()))
    table = []
    for element in range(first_element, first_element + len(rows)):
        if element not in rows:
            raise InputError(f"{sheet.path}: element {element} is missing")
        for state in states:
            if state not in rows[element]:
                where = f" for element {element}" if "element" in columns else ""
                raise InputError(f"{sheet.path}: state {state} is missing{where}. States count from 0")
        table.append([rows[element][state] for state in states])
    return np.array(table if "element" in columns else table[0], dtype=np.complex128)


def _refuse_other_numbering(sheet: Sheet) -> None:
    """Without a state column the rows' order counts, unless an unknown column may say otherwise."""
    for index, heading in enumerate(sheet.header):
        if not _role(heading) and sheet.has_numbers(index):
            cells = [row[index] for row in sheet.rows]
            if len(set(cells)) > 1 and cells != [str(row) for row in range(len(cells))]:
                raise InputError(
                    f"{sheet.path} has no column headed state, and the meaning of {heading[:40]!r} is unknown"
                )


def _from_binary(labels: list[int]) -> list[int]:
    """Read 00, 01, 10, 11 as control bits. No decimal numbering has that set of labels."""
    distinct = set(labels)
    if distinct == {int(f"{state:b}") for state in range(len(distinct))}:
        return [int(str(label), 2) for label in labels]
    return labels
