"""Logs of patterns and the powers measured under them, as labs' own scripts write them."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby, zip_longest

import numpy as np

from irsctl.files.logged_patterns import BARE, LEAST_ELEMENTS, LISTED, PREFIXED, is_pattern, parse_patterns
from irsctl.files.sheets import DELIMITERS, is_comment, parse_number, sheet_text, split_rows
from irsctl.model.arrays import RealArray, StateArray
from irsctl.model.atomic import FilePath
from irsctl.model.errors import InputError, printable, suggestion

UNITS = ("db", "linear", "w", "amplitude")
_MOST_DB = 300.0
_SAMPLE_ROWS = 300  # that choose the separator
_TOTAL = re.compile(r"(total|sum|mean|average):?", re.I)
_PATTERN_HEADING = re.compile(r"pattern|config|state|code|hex|mask", re.I)
_POWER_HEADING = re.compile(r"power|pwr|rss|rsrp|level|strength|s21|(?<![a-z])(dbm?|dbfs|mw)(?![a-z])", re.I)
_OTHER_HEADING = re.compile(r"(?<![a-z])(tx|transmit|noise)", re.I)
_HEADING_UNITS = {
    "db": r"(?<![a-z])db(m|w|fs)?(?![a-z])",
    "linear": r"(?<![a-z])(mw|lin|linear)(?![a-z])",
    "w": r"[(\[_ ](w|watts?)(?![a-z])",
}
_CELL_UNITS = {"db": "db", "dbm": "db", "mw": "linear", "w": "w"}

Row = tuple[int, list[str]]  # a line's number, and its cells


@dataclass(frozen=True)
class PowerLog:
    states: StateArray  # P×N
    powers: RealArray  # P×R, linear
    columns: list[str]  # the heading or the number of each of the R, as a message shows it
    units: list[str]  # of UNITS, in which they were logged


def read_power_log(
    path: FilePath,
    choices: int,
    *,
    pattern_column: str | None = None,
    power_columns: Sequence[str] = (),
    eve_columns: Sequence[str] = (),
    unit: str | None = None,
    elements: int | None = None,
) -> PowerLog:
    """Read a log of elements with `choices` states. Name a column by its heading, or its number from 1."""
    if unit is not None and (unit := unit.lower().replace("dbm", "db").replace("mw", "linear")) not in UNITS:
        raise InputError(f"unit is {unit!r}, but must be one of {', '.join(UNITS)}")
    table = _Table(path, choices, pattern_column)
    eves = [table.find(name, "--eve-column") for name in eve_columns]
    users = [table.find(name, "--power-column") for name in power_columns] or [table.power_column(eves)]
    if len(set(users + eves + table.pattern_columns)) < len(users + eves + table.pattern_columns):
        raise InputError(f"{path}: one column is given two parts to play")
    states = table.states(elements)
    powers, units = zip(*(table.powers(column, unit) for column in users + eves), strict=True)
    return PowerLog(states, np.column_stack(powers), [table.name(at) for at in users + eves], list(units))


class _Table:
    """The rows that hold a pattern, under any header."""

    def __init__(self, path: FilePath, choices: int, pattern_column: str | None) -> None:
        self._path, self._choices = path, choices
        text = sheet_text(path)
        sample = "\n".join(text.split("\n", _SAMPLE_ROWS)[:_SAMPLE_ROWS])
        delimiter = max(DELIMITERS, key=lambda each: _count_readings(sample, each, path))
        rows = [
            (line, [cell.strip("'`") for cell in cells]) for line, cells in split_rows(text, delimiter, path)
        ]
        start = next((at for at, (_, cells) in enumerate(rows) if _is_reading(cells)), None)
        if start is None:
            raise InputError(
                f"{path} has no row with a pattern and a number. A pattern is hex, such as 0x00FF, or a "
                "state for each element. With decimal commas, separate the cells by semicolons"
            )
        while (
            start
            and len(rows[start - 1][1]) >= len(rows[start][1]) - 1
            and _is_spoilt_reading(rows[start - 1][1])
        ):
            start -= 1
        self._header = _header_above(rows[:start], len(rows[start][1]))
        self._rows = [row for row in rows[start:] if not _is_remark(row[1])]
        self._width = max(len(cells) for _, cells in self._rows)
        for line, cells in self._rows:
            if self._header and len(cells) > len(self._header):
                raise InputError(
                    f"{path}, line {line} has {len(cells)} cells under {len(self._header)} headings. "
                    "With decimal commas, separate the cells by semicolons"
                )
        self.pattern_columns = (
            self._find_patterns()
            if pattern_column is None
            else [self.find(pattern_column, "--pattern-column")]
        )

    def name(self, column: int) -> str:
        heading = self._heading(column)
        return repr(printable(heading, 40)) if heading else f"column {column + 1}"

    def find(self, name: str, flag: str) -> int:
        headings = [heading.casefold() for heading in self._header]
        if headings.count(name.strip().casefold()) == 1:
            return headings.index(name.strip().casefold())
        if name.isdecimal() and 1 <= int(name) <= self._width:
            return int(name) - 1
        known = f"a heading ({printable(', '.join(self._header), 200)}) or " if headings else ""
        raise InputError(
            f"{flag} is {printable(name, 40)!r}, but must be {known}a number from 1 to {self._width}."
            + suggestion(name, headings)
        )

    def power_column(self, taken: list[int]) -> int:
        """Return the only column that can be the power: by its heading, or else by its values."""
        values = {
            column: np.array([number[0] for cell in self._cells(column) if (number := parse_number(cell))])
            for column in range(self._width)
            if column not in self.pattern_columns + taken
        }
        numeric = [column for column, found in values.items() if 2 * len(found) > len(self._rows)]
        headed = [column for column in values if _POWER_HEADING.search(self._heading(column))]
        received = [column for column in headed if not _OTHER_HEADING.search(self._heading(column))]
        received = [column for column in received if column in numeric] or received
        # A counter, a clock or a setting runs one way only.
        wandering = [at for at in received or numeric if len(set(np.sign(np.diff(values[at]))) - {0}) > 1]
        for columns in (received, numeric, wandering):
            if len(columns) == 1:
                return columns[0]
        options = ", ".join(map(self.name, wandering or numeric)) or "no column"
        raise InputError(f"{self._path}: the power could be in {options}. Say which with --power-column")

    def powers(self, column: int, unit: str | None) -> tuple[RealArray, str]:
        """Return a column as linear powers, and the unit that it had."""
        numbers = []
        for (line, _), cell in zip(self._rows, self._cells(column), strict=True):
            if (number := parse_number(cell)) is None or not np.isfinite(number[0]):
                raise self._refusal(
                    line, column, cell, "but must be a finite number: delete a failed reading"
                )
            numbers.append(number)
        values, written = np.array([value for value, _ in numbers]), {each for _, each in numbers} - {""}
        if len(written) > 1 or not written <= _CELL_UNITS.keys():
            raise InputError(
                f"{self._path}: {self.name(column)} is in {' and '.join(sorted(written))}, "
                "but must be in one unit of power"
            )
        unit = unit or (_CELL_UNITS[written.pop()] if written else self._guess_unit(column, values))
        wrong = np.abs(values) > _MOST_DB if unit == "db" else values < 0
        if wrong.any():
            at = int(wrong.argmax())
            cause = (
                "far outside dB: try --unit linear"
                if unit == "db"
                else "negative: if it is in dB, pass --unit db"
            )
            raise self._refusal(self._rows[at][0], column, self._cells(column)[at], f"which is {cause}")
        return 10 ** (values / 10) if unit == "db" else values**2 if unit == "amplitude" else values, unit

    def states(self, elements: int | None) -> StateArray:
        cells = [" ".join(parts) for parts in zip(*map(self._cells, self.pattern_columns), strict=True)]

        def refusal(index: int, cause: str) -> InputError:
            return self._refusal(self._rows[index][0], self.pattern_columns[0], cells[index], cause)

        return parse_patterns(cells, self._choices, elements, refusal)

    def _find_patterns(self) -> list[int]:
        """Return the column of patterns, or the run of columns that each hold one element's state."""
        columns = {at: self._cells(at) for at in range(self._width)}

        def mostly(column: int, test: re.Pattern[str]) -> bool:
            return 2 * sum(bool(test.fullmatch(cell)) for cell in columns[column]) > len(self._rows)

        marked = [at for at in columns if mostly(at, PREFIXED) or mostly(at, LISTED)]
        is_state = re.compile("|".join(map(str, range(self._choices))))
        runs = [list(run) for fits, run in groupby(columns, lambda at: mostly(at, is_state)) if fits]
        if not marked and len(run := max(runs, key=len, default=[])) >= LEAST_ELEMENTS:
            return run
        found = marked or [at for at in columns if mostly(at, BARE)]
        headed = [at for at in found if _PATTERN_HEADING.search(self._heading(at))]
        unordered = [at for at in found if columns[at] != sorted(columns[at])]  # unlike a clock
        for each in (found, headed, unordered):
            if len(each) == 1:
                return each
        if not found:
            raise InputError(
                f"{self._path} has no column of patterns. For a column to each element with more than "
                f"{self._choices} states, pass --bits or --surface"
            )
        options = ", ".join(map(self.name, found))
        raise InputError(f"{self._path}: the patterns could be in {options}. Say which with --pattern-column")

    def _guess_unit(self, column: int, values: RealArray) -> str:
        for unit, spelling in _HEADING_UNITS.items():
            if re.search(spelling, self._heading(column), re.I):
                return unit
        if values.min() < -1:
            return "db"
        is_power = not self._header or _POWER_HEADING.search(self._heading(column))
        if is_power and values.min() >= 0 and not 1 <= values.max() <= _MOST_DB:
            return "linear"
        raise InputError(
            f"{self._path}: {self.name(column)} runs from {values.min():.4g} to {values.max():.4g}, which "
            "could be in dB or linear. Say which with --unit db, --unit linear or --unit amplitude"
        )

    def _heading(self, column: int) -> str:
        return self._header[column] if column < len(self._header) else ""

    def _cells(self, column: int) -> list[str]:
        return [cells[column] if column < len(cells) else "" for _, cells in self._rows]

    def _refusal(self, line: int, column: int, cell: str, cause: str) -> InputError:
        return InputError(
            f"{self._path}, line {line}: {self.name(column)} is {printable(cell, 24)!r}, {cause}"
        )


def _is_reading(cells: list[str]) -> bool:
    """Tell whether a row has a pattern and a number, or a run of states that repeat as headings would not."""
    numbers = {at for at, cell in enumerate(cells) if parse_number(cell)}
    patterns = {at for at, cell in enumerate(cells) if is_pattern(cell)}
    has_both = bool(patterns and numbers and len(patterns | numbers) > 1)
    return not _is_remark(cells) and (has_both or len(numbers) - len({cells[at] for at in numbers}) > 1)


def _is_spoilt_reading(cells: list[str]) -> bool:
    """Tell whether a row has what no header has: a pattern with a prefix, or a fraction."""
    fractions = (number[0] % 1 for cell in cells if (number := parse_number(cell)))
    return not _is_remark(cells) and (any(map(PREFIXED.fullmatch, cells)) or any(fractions))


def _is_remark(cells: list[str]) -> bool:
    """Tell whether a row is a comment, a total, or words alone, such as a repeated header."""
    if PREFIXED.match(cells[0]):
        return False
    has_data = any(PREFIXED.match(cell) or is_pattern(cell) or parse_number(cell) for cell in cells)
    return not has_data or is_comment(cells[0]) or bool(_TOTAL.fullmatch(cells[0]))


def _count_readings(text: str, delimiter: str, path: FilePath) -> int:
    try:
        rows = [[cell.strip("'`") for cell in cells] for _, cells in split_rows(text, delimiter, path)]
    except InputError:
        return 0
    return sum(map(_is_reading, rows))


def _header_above(rows: list[Row], width: int) -> list[str]:
    """Return the headings over the first reading, with any row of units joined to them."""
    wide = [cells for _, cells in rows if len(cells) > 1 and any(re.search(r"\w", cell) for cell in cells)]
    if not wide:
        return []
    header = wide[-1]
    if len(wide) > 1 and all(len(cell) <= 8 for cell in header) and len(header) <= len(wide[-2]) == width:
        header = [f"{name} {unit}".strip() for name, unit in zip_longest(wide[-2], header, fillvalue="")]
    header = (
        [header[0].lstrip("#% "), *header[1:]]
        if header[0].strip("#%") or len(header) == width
        else header[1:]
    )
    return header if len(header) >= width - 1 else []
