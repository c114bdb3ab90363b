"""CSV as spreadsheets save it: any delimiter, titles, empty rows, decimal commas and units."""

import csv
import io
import math
import re
import unicodedata
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice, zip_longest

from irsctl.files.versions import check_version
from irsctl.model.atomic import FilePath
from irsctl.model.errors import InputError
from irsctl.model.text import read_text

DELIMITERS = ";\t,| "
_MOST_TITLE_ROWS = 100
_NUMBER = re.compile(
    r"'?([-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:e[-+]?\d+)?) ?(dbm?|deg|rad|°|%|m?[vw]|[kmg]?hz)?", re.I | re.A
)
_SPELLINGS = {"deg": "deg|°", "°": "deg|°", "db": "db(?!m)"}
_PLAIN = str.maketrans({"−": "-", "–": "-", "º": "°", "\u200b": None, "\ufeff": None})
_UNIT_CELL = re.compile(r"[(\[]?(db|deg(rees?)?|°|rad(ians?)?|lin(ear)?|[kmg]?hz|m?[va]|%|-*)[)\]]?", re.I)
_UNITLESS = re.compile(r"phase|angle|gain|mag(nitude)?|amplitude", re.I)
_TOTAL = re.compile(r"(grand |sub)?(totals?|sum|summe|mean|average|avg|median|mittelwert|gesamt):?", re.I)
_COMMENT = re.compile(r"```|%|!|#(?!N/A$|[A-Z/0]+[!?]$|#+$)")  # but not a spreadsheet's error, such as #REF!
_BLOCK_MARK = re.compile(r"(BEGIN|END)( \w+)?")
_VERSION = re.compile(r"^\W*irsctl table version (\d{1,9})", re.I | re.M)


@dataclass(frozen=True)
class Sheet:
    """A header, and the rows below it with their line numbers."""

    path: FilePath
    header: list[str]
    rows: list[list[str]]
    lines: list[int]

    def has_numbers(self, column: int) -> bool:
        return any(parse_number(row[column]) for row in self.rows)

    def refuse_totals(self) -> None:
        """Refuse a spreadsheet's last row of sums or means, where any label would pass for data."""
        for cell in filter(_TOTAL.fullmatch, self.rows[-1]):
            raise InputError(f"{self.path}, line {self.lines[-1]} is a row of totals ({cell!r}): remove it")

    def cells(self, column: int) -> list[str]:
        return [row[column] for row in self.rows]

    def numbers(self, column: int) -> list[float]:
        values = []
        for index, row in enumerate(self.rows):
            value, unit = parse_number(row[column]) or (math.nan, "")
            if not math.isfinite(value):
                raise self._refusal(index, column, "a number")
            if unit and not re.search(_SPELLINGS.get(unit, unit), self.header[column], re.I):
                raise self._refusal(index, column, "in the unit that its heading names")
            values.append(value)
        return values

    def integers(self, column: int) -> list[int]:
        values = self.numbers(column)
        for index, value in enumerate(values):
            if value < 0 or not value.is_integer():
                raise self._refusal(index, column, "a whole number from 0")
        return [int(value) for value in values]

    def _refusal(self, index: int, column: int, wanted: str) -> InputError:
        heading, cell = self.header[column][:40], self.rows[index][column][:40]
        return InputError(
            f"{self.path}, line {self.lines[index]}: {heading!r} is {cell!r}, but must be {wanted}"
        )


@dataclass(frozen=True)
class _Header:
    line: int
    cells: list[str]
    below: list[str]  # the first row with numbers


def read_sheet(path: FilePath, is_header: Callable[[list[str]], bool], expected: str) -> Sheet:
    """Return the table under the row that `is_header` accepts. `expected` describes that row in errors."""
    text = sheet_text(path)
    if version := _VERSION.search(text[:4096]):
        check_version(path, int(version[1]))
    found = {
        delimiter: located
        for delimiter in DELIMITERS
        if (located := _find_header(split_rows(text, delimiter, path), delimiter, is_header))
    }
    if not found:
        raise InputError(
            f"{path} has no header with rows of numbers below it. The columns can be: {expected}"
        )
    delimiter = max(found, key=lambda each: _plausibility(each, found[each]))
    start, header = found[delimiter].line, found[delimiter].cells
    rows, lines = [], []
    for line, cells in split_rows(text, delimiter, path):
        if (
            line <= start
            or _headings(cells, delimiter, len(header)) == header
            or is_comment(cells[0])
            or _is_block_mark(cells)
        ):
            continue
        if any(cells[len(header) :]):
            raise InputError(
                f"{path}, line {line} has {len(cells)} cells under {len(header)} headings. "
                "With decimal commas, separate the cells by semicolons"
            )
        rows.append(cells + [""] * (len(header) - len(cells)))
        lines.append(line)
    if not rows:
        raise InputError(
            f"{path} has only comments below its header: rows that start with #, % or ! are skipped"
        )
    return Sheet(path, list(map(_with_unit, header, zip(*rows, strict=True))), rows, lines)


def _plausibility(delimiter: str, header: _Header) -> tuple[bool, bool, bool, int]:
    """A wrong delimiter leaves the header in one piece, or the right one in the cells below it.

    Spaces also occur within headings, so they come last.
    """
    is_clean = not any(re.search(r"\d[;\t]|\d,$", cell) for cell in header.below)
    return len(header.cells) > 1, delimiter != " ", is_clean, len(header.cells)


def _with_unit(heading: str, cells: tuple[str, ...]) -> str:
    """Return the heading with the unit that all its cells have, unless it states a unit of its own."""
    unit = (parse_number(cells[0]) or (0, ""))[1]
    if unit not in ("db", "deg", "°", "rad") or not _UNITLESS.fullmatch(heading):
        return heading
    return f"{heading} {unit}" if all(cell.lower().endswith(unit) for cell in cells) else heading


def sheet_text(path: FilePath) -> str:
    """Return the file's text with typographic signs and digits made plain."""
    return unicodedata.normalize("NFKC", read_text(path).translate(_PLAIN))


def is_comment(cell: str) -> bool:
    """Whether a row that starts with this cell is a comment."""
    return bool(_COMMENT.match(cell))


def parse_number(cell: str) -> tuple[float, str] | None:
    """Return a cell's value, and in lower case the unit that follows it, if any."""
    match = _NUMBER.fullmatch(cell) if len(cell) < 100 else None
    return None if match is None else (float(match[1].replace(",", ".")), (match[2] or "").lower())


def _is_block_mark(cells: list[str]) -> bool:
    """Network analysers put their data between the lines BEGIN and END."""
    return any(map(_BLOCK_MARK.fullmatch, cells)) and sum(map(bool, map(parse_number, cells))) < 2


def split_rows(text: str, delimiter: str, path: FilePath) -> Iterator[tuple[int, list[str]]]:
    """Yield the rows that are not empty, without their trailing empty cells."""
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            cells = [cell.strip() for cell in row]
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                yield reader.line_num, cells
    except csv.Error as error:
        raise InputError(f"{path}, line {reader.line_num} is not CSV: {error}") from None


def _find_header(
    rows: Iterator[tuple[int, list[str]]], delimiter: str, is_header: Callable[[list[str]], bool]
) -> _Header | None:
    """Return the widest fitting row that has numbers below it, since a title may use the same words."""
    headers: list[_Header] = []
    above: list[tuple[int, list[str]]] = []
    previous: list[str] = []
    for line, cells in islice(rows, _MOST_TITLE_ROWS):
        if any(map(parse_number, cells)) and not cells[0].startswith("!"):
            # An analyser's remarks may stand between its header and its numbers.
            wide = [each for each in above if len(each[1]) >= len(cells)]
            for at, header in (wide or above)[-1:]:
                headers.append(_Header(at, _headings(header, delimiter, len(cells)), cells))
            above, previous = [], []
            continue
        if 1 < len(cells) <= len(previous) and all(map(_UNIT_CELL.fullmatch, cells)):
            merged = [f"{name} {unit}".strip() for name, unit in zip_longest(previous, cells, fillvalue="")]
            cells = merged if is_header(merged) else cells
        if is_header(cells):
            above.append((line, cells))
        previous = cells
    return max(headers, key=lambda header: len(header.cells), default=None)


def _headings(cells: list[str], delimiter: str, width: int) -> list[str]:
    """Where blanks divide the cells, NumPy's leading # and a unit in brackets are no columns of their own."""
    if delimiter != " " or len(cells) <= width:
        return cells
    headings = cells[:1]
    for cell in cells[1:]:
        if cell.startswith(("(", "[")):
            headings[-1] += f" {cell}"
        else:
            headings.append(cell)
    return headings[1:] if headings[0] in ("#", "%", "!") and len(headings) > width else headings
