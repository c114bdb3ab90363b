"""Patterns as people give and see them: hex, files, test patterns and a drawn grid."""

import random
import re
from collections.abc import Callable

from irsctl._native import irsp_codec
from irsctl.boards.board import BoardInfo
from irsctl.files.versions import check_version
from irsctl.model.atomic import FilePath, write_text
from irsctl.model.errors import InputError, printable, suggestion
from irsctl.model.text import read_text

# Each says, from (row, column, rows, columns), whether an element takes the highest state rather than 0.
_SHAPES: dict[str, Callable[[int, int, int, int], object]] = {
    "zeros": lambda row, column, rows, columns: False,
    "ones": lambda row, column, rows, columns: True,
    "checkerboard": lambda row, column, rows, columns: (row + column) % 2,
    "rows": lambda row, column, rows, columns: row % 2,
    "columns": lambda row, column, rows, columns: column % 2,
    "left-half": lambda row, column, rows, columns: 2 * column < columns,
    "top-half": lambda row, column, rows, columns: 2 * row < rows,
}
TEST_PATTERNS = (*_SHAPES, "ramp", "all:STATE", "element:INDEX", "random:SEED")

_NUMBERED = re.compile(r"(all|element|random)(?::(\d{1,20}))?", re.A)
_HEX = re.compile(r"(?:0x)?([0-9a-f]+)")
_NUMBER = re.compile(r"[-+]?\d{1,30}(?:\.\d{0,30})?(?:e[-+]?\d{1,2})?", re.A)
_VERSION = re.compile(r"^\W*irsctl pattern version (\d{1,9})", re.M)
_PLAIN = str.maketrans(dict.fromkeys("\"'`[]\u200b\ufeff"))
_MAX_FILE_BYTES = 4 * 2**20
_WIDEST_SPACED_GRID = 32


def parse_pattern(text: str, info: BoardInfo) -> bytes:
    """Return the states for a test pattern's name, or for hex as `to_hex` writes it."""
    word = "".join(text.lower().split())
    highest, rows = 2**info.bits - 1, -(-info.elements // info.columns)
    cells = [divmod(element, info.columns) for element in range(info.elements)]
    if word in _SHAPES:
        return bytes(highest if _SHAPES[word](*cell, rows, info.columns) else 0 for cell in cells)
    if word == "ramp":
        return bytes(column % (highest + 1) for _, column in cells)
    if numbered := _NUMBERED.fullmatch(word):
        return _numbered_pattern(numbered[1], int(numbered[2] or 0), info)
    if digits := _HEX.fullmatch(word):
        return _from_hex(digits[1], info)
    raise InputError(
        f"the pattern {printable(text, 40)!r} is neither hex nor one of {', '.join(TEST_PATTERNS)}."
        f"{suggestion(word, TEST_PATTERNS)} For a file, use --file."
    )


def to_hex(states: bytes, bits: int) -> str:
    """Return the states packed, with element 0 in the top bits of the first digit."""
    return f"0x{irsp_codec.pack(states, bits).hex().upper()}"


def draw_grid(states: bytes, columns: int, bits: int) -> str:
    """Return the surface seen from the front: '.' and '#' for one bit, and otherwise each state in hex."""
    cells = [".#"[state] if bits == 1 else f"{state:0{-(-bits // 4)}x}" for state in states]
    gap = " " if columns <= _WIDEST_SPACED_GRID or bits > 4 else ""
    return "\n".join(gap.join(cells[start : start + columns]) for start in range(0, len(cells), columns))


def save_pattern(path: FilePath, states: bytes, columns: int) -> None:
    rows = (",".join(map(str, states[start : start + columns])) for start in range(0, len(states), columns))
    write_text(path, "\n".join(["# irsctl pattern version 1", *rows, ""]))


def load_pattern(path: FilePath, info: BoardInfo) -> bytes:
    """Read a state for each element, as a grid, a row or a column; or hex that starts with 0x."""
    text = read_text(path, _MAX_FILE_BYTES).lower().translate(_PLAIN)
    if version := _VERSION.search(text[:4096]):
        check_version(path, int(version[1]))
    lines = [re.split("[#%]", line, maxsplit=1)[0].strip() for line in text.split("\n")]
    try:
        if "".join(lines).startswith("0x"):
            return _from_hex("".join("".join(line.removeprefix("0x").split()) for line in lines), info)
        return _from_rows(_rows_of_states(lines, info.bits), info)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _numbered_pattern(name: str, number: int, info: BoardInfo) -> bytes:
    highest = 2**info.bits - 1
    if name == "random":
        return bytes(byte & highest for byte in random.Random(number).randbytes(info.elements))
    if name == "all":
        if number > highest:
            raise InputError(f"the pattern names state {number}, but the states are 0 to {highest}")
        return bytes([number]) * info.elements
    if number >= info.elements:
        raise InputError(f"the pattern names element {number}, but the elements are 0 to {info.elements - 1}")
    return bytes(highest if element == number else 0 for element in range(info.elements))


def _from_hex(digits: str, info: BoardInfo) -> bytes:
    needed = -(-info.elements * info.bits // 4)
    if stray := re.search("[^0-9a-f]", digits):
        raise InputError(f"the pattern has {stray[0]!r} among its hex digits")
    if len(digits) not in (needed, needed + needed % 2):
        raise InputError(
            f"the pattern has {len(digits)} hex digits, "
            f"but {info.elements} {info.bits}-bit elements take {needed}"
        )
    states = irsp_codec.unpack(bytes.fromhex(digits + "0" * (len(digits) % 2)), info.elements, info.bits)
    if states is None:
        raise InputError("the pattern has bits set after the last element: element 0 is in the first digit")
    return states


def _rows_of_states(lines: list[str], bits: int) -> list[list[int]]:
    rows: list[list[int]] = []
    for number, line in enumerate(lines, 1):
        fields = re.split("[;\t]", line.rstrip(";"))
        if len(fields) > 1 and all(field.count(",") <= 1 for field in fields):
            line = line.replace(",", ".")  # decimal commas
        cells = re.findall(r"[^\s,;|]+", line)
        values = [float(cell) if _NUMBER.fullmatch(cell) else None for cell in cells]
        if not cells or (not rows and 2 * values.count(None) >= len(cells)):
            continue  # a title, or a first row so spoilt that the count of states will tell
        for cell, value in zip(cells, values, strict=True):
            if value is None or not value.is_integer() or not 0 <= value < 2**bits:
                raise InputError(f"line {number} has {cell[:20]!r}, but the states are 0 to {2**bits - 1}")
        rows.append([int(value or 0) for value in values])
    return rows


def _from_rows(rows: list[list[int]], info: BoardInfo) -> bytes:
    states = bytes(state for row in rows for state in row)
    if len(states) != info.elements:
        raise InputError(
            f"found {len(states)} states, but the board has {info.elements} elements. "
            "Give one whole number for each, with no row or column of labels, or hex that starts with 0x"
        )
    if 1 < len(rows) < len(states) and any(len(row) != info.columns for row in rows[:-1]):
        raise InputError(
            f"its rows are not {info.columns} states long, as the board's are. "
            "If the order is right, put all the states on one line"
        )
    return states
