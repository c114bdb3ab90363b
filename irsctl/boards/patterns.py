"""Patterns as people give and see them: hex, files, test patterns and a drawn grid."""

import random
import re
from collections.abc import Callable

from irsctl._native import irsp_codec
from irsctl.boards.board import BoardInfo
from irsctl.files.pattern_files import from_hex, read_pattern
from irsctl.model.atomic import FilePath, write_text
from irsctl.model.errors import InputError, printable, suggestion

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
_HEX = re.compile(r"[!#]?(?:0x)?([0-9a-f]+)(?:\[\d+\])?")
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
        return from_hex(digits[1], info.elements, info.bits)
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


def load_pattern(path: FilePath, info: BoardInfo, pick: int | None = None) -> bytes:
    """Read states as a grid, a row or a column; or hex; or a design. `pick` counts patterns from 1."""
    return read_pattern(path, info.elements, info.bits, info.columns, pick)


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
