"""What each column of a table or of an analyser's sweep holds, as its heading says."""

import cmath
import math
import re
from dataclasses import dataclass

from irsctl.files.sheets import Sheet, parse_number
from irsctl.model.errors import InputError

_ELECTRICAL = {"v", "mv", "volt", "volts", "voltage", "ma"}
# The first role that has one of a heading's words is the column's. Units come before the quantities.
_ROLES = {
    "degrees": {"deg", "degree", "degrees", "°"},
    "radians": {"rad", "radian", "radians"},
    "loss": {"loss", "attenuation"},
    "db": {"db", "logmag"},
    "real": {"re", "real"},
    "imag": {"im", "imag", "imaginary"},
    "phase": {"phase", "angle", "ang", "theta", "arg"},
    "amplitude": {"amplitude", "amp", "magnitude", "mag", "linmag", "abs", "linear"},
    "state": {"state", "states", "code"},
    "element": {"element", "elements"},
    "frequency": {"freq", "frequency", "hz", "khz", "mhz", "ghz", "stimulus"},
    "label": {"label", "name", "bias", "current", "pin", "diode", *_ELECTRICAL},
}
# Beside a measured column, one of the same quantity with such a word is only a remark on it.
_REMARKS = {"state", "std", "incidence", "temp", "temperature", "imp", "impedance"}
# These count only where no other column gives the quantity.
_SIGNS = {"degrees": r"\bgrad\b", "phase": "∠|winkel", "amplitude": r"\|(s\d\d|γ|gamma)\||betrag"}
_PHASES = {"degrees", "radians", "phase"}
_AMPLITUDES = {"db", "loss", "amplitude"}
_VALUES = {*_PHASES, *_AMPLITUDES, "real", "imag"}
_HERTZ = {"ghz": 1e9, "mhz": 1e6, "khz": 1e3, "hz": 1.0}
_LEAST_BARE_HERTZ = 1e8  # no surface works below this, and no carrier is this high in another unit
_S_PARAMETER = re.compile(r"(?<![a-z])s[(_]?([1-9]),?([1-9])(?!\d)")
_SQUARED = re.compile(r"\|\s*\^?2")
_IN_HALF_TURNS = re.compile(r"(?<!\d)[×*/]\s*(π|pi\b)|[(\[](π|pi) rad", re.I)
_STATE_NAME = re.compile(r"(?<![a-z\d])(on|off)(?![a-z])|(?:state|^)[\W_]*(\d+)")


@dataclass(frozen=True)
class Columns:
    """Where a sheet keeps what. A trace is the columns that make one reflection, by their roles."""

    traces: dict[str, dict[str, int]]  # by S-parameter or state, or under "" if there is only one
    state: int | None
    element: int | None
    frequency: int | None
    labels: list[int]  # names, voltages and the like
    unknown: list[int]  # those that hold numbers


def is_header(cells: list[str]) -> bool:
    roles = set(_roles(cells).values())
    return bool(roles & _PHASES) or {"real", "imag"} <= roles


def find_columns(sheet: Sheet) -> Columns:
    roles = _roles(sheet.header)
    keys = _distinct(sheet, {at: role for at, role in roles.items() if role in ("state", "element")})
    values = {at: role for at, role in roles.items() if role in _VALUES}
    frequencies = [at for at, role in roles.items() if role == "frequency"]
    names = {at: _trace_name(sheet.header[at]) for at in values}
    if not (frequencies and all(names.values())):
        names = dict.fromkeys(values, "")
    for other in frequencies[1:]:
        if sheet.cells(other) != sheet.cells(frequencies[0]) and len(set(sheet.cells(other))) > 1:
            raise _same_quantity(sheet, frequencies[0], other)
    return Columns(
        traces={
            name: _distinct(sheet, {at: role for at, role in values.items() if names[at] == name})
            for name in dict.fromkeys(names.values())
        },
        state=keys.get("state"),
        element=keys.get("element"),
        frequency=next(iter(frequencies), None),
        labels=[at for at, role in roles.items() if role == "label"],
        unknown=[at for at, role in roles.items() if role is None and sheet.has_numbers(at)],
    )


def words_of(heading: str) -> set[str]:
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z]|dB)(?<!d)", " ", heading[:200])
    spaced = re.sub(r"(mag|gain|amp|phase|angle)(?=db|deg|rad)", r"\1 ", spaced.lower())
    return set(re.findall(r"[a-z]+|°", f"{heading[:200].lower()} {spaced}"))


def _roles(header: list[str]) -> dict[int, str | None]:
    roles = dict(enumerate(map(_role, header)))
    for role, sign in _SIGNS.items():
        if not _quantity(role) & set(roles.values()):
            roles |= {at: role for at in roles if not roles[at] and re.search(sign, header[at][:200], re.I)}
    remarks = {at for at, each in enumerate(header) if words_of(each) & _REMARKS and not _trace_name(each)}
    measured = {role for at, role in roles.items() if at not in remarks}
    for at in remarks:
        if roles[at] in _VALUES and measured & _quantity(roles[at]):
            roles[at] = "state" if words_of(header[at]) == {"phase", "state"} else "label"
    return roles


def _quantity(role: str | None) -> set[str]:
    """Return the roles that say the same as this one."""
    return next((group for group in (_PHASES, _AMPLITUDES) if role in group), {str(role)})


def _role(heading: str) -> str | None:
    words = words_of(heading)
    role = next((role for role, names in _ROLES.items() if words & names), None)
    if role == "amplitude" and "log" in words:
        return "db"
    is_electrical = "current" in words if role == "amplitude" else role == "state" and words & _ELECTRICAL
    return "label" if is_electrical else role


def _trace_name(heading: str) -> str:
    if found := _S_PARAMETER.search(heading[:200].lower()):
        return f"S{found[1]}{found[2]}"
    found = _STATE_NAME.search(heading[:200].lower())
    return "" if found is None else found[1] or found[2]


def _distinct(sheet: Sheet, roles: dict[int, str]) -> dict[str, int]:
    columns: dict[str, int] = {}
    for index, role in roles.items():
        for other in _quantity(role) & columns.keys():
            raise _same_quantity(sheet, columns[other], index)
        columns[role] = index
    return columns


def _same_quantity(sheet: Sheet, one: int, other: int) -> InputError:
    return InputError(
        f"{sheet.path}: the columns {sheet.header[one][:40]!r} and {sheet.header[other][:40]!r} "
        "give the same quantity. Keep one, with a row for each state"
    )


def reflections(sheet: Sheet, trace: dict[str, int], unexplained: list[int]) -> list[complex]:
    """Return a trace's value in each row. `unexplained` lists columns that could be its amplitudes."""
    columns = {role: sheet.numbers(index) for role, index in trace.items()}
    if {"real", "imag"} <= columns.keys():
        return [complex(*parts) for parts in zip(columns["real"], columns["imag"], strict=True)]
    if not columns.keys() & _PHASES:
        heading = sheet.header[min(trace.values())][:40]
        raise InputError(f"{sheet.path}: the column {heading!r} has no column of phases to go with it")
    for role in columns.keys() & {"phase", "radians"}:
        if _IN_HALF_TURNS.search(sheet.header[trace[role]]) and max(map(abs, columns[role])) <= 2:
            columns["radians"] = [math.pi * phase for phase in columns.pop(role)]
    if "phase" in columns and max(map(abs, columns["phase"])) < 7:
        raise InputError(
            f"{sheet.path}: the phases could be degrees or radians. Head their column deg or rad"
        )
    phases = columns.get("radians") or map(math.radians, columns.get("degrees") or columns["phase"])
    for role, quantity in (("amplitude", "a linear amplitude"), ("loss", "a loss")):
        if min(columns.get(role, [0])) < 0:
            raise InputError(
                f"{sheet.path}: {quantity} cannot be negative. For gains in dB, head the column dB"
            )
    if "loss" in columns:
        columns["db"] = [-loss for loss in columns["loss"]]
    if "amplitude" in columns and "%" in sheet.header[trace["amplitude"]]:
        columns["amplitude"] = [percent / 100 for percent in columns["amplitude"]]
    if "amplitude" in columns and _SQUARED.search(sheet.header[trace["amplitude"]]):
        columns["amplitude"] = list(map(math.sqrt, columns["amplitude"]))
    # The cap only avoids an overflow: state_table refuses far smaller gains.
    amplitudes = [10 ** (min(db, 1000) / 20) for db in columns.get("db", [])] or columns.get("amplitude")
    if amplitudes is None and unexplained:
        raise InputError(
            f"{sheet.path} has no amplitudes, unless the column {sheet.header[unexplained[0]][:40]!r} holds "
            "them. Head it dB or amplitude if it does, and label if it does not"
        )
    return list(map(cmath.rect, amplitudes or [1.0] * len(sheet.rows), phases))


def frequencies_hz(sheet: Sheet, column: int) -> list[float]:
    """Return a column of frequencies, whose unit is in its heading or in each cell."""
    heading = sheet.header[column]
    stated = next((unit for unit in _HERTZ if unit in words_of(heading)), "")
    frequencies = []
    for cell, line in zip(sheet.cells(column), sheet.lines, strict=True):
        value, unit = parse_number(cell) or (math.nan, "")
        if not math.isfinite(value) or unit not in ("", *_HERTZ):
            raise InputError(f"{sheet.path}, line {line}: {heading[:40]!r} is {cell[:40]!r}, not a frequency")
        if not (unit or stated) and value < _LEAST_BARE_HERTZ and not _ends_in_hertz(sheet, column):
            raise InputError(
                f"{sheet.path}: the column {heading[:40]!r} has no unit. Put Hz, MHz or GHz in its heading"
            )
        frequencies.append(value * _HERTZ[unit or stated or "hz"])
    return frequencies


def _ends_in_hertz(sheet: Sheet, column: int) -> bool:
    last, _ = parse_number(sheet.rows[-1][column]) or (0.0, "")
    return last >= _LEAST_BARE_HERTZ
