"""The order of the elements: channels and decisions count them one way, and the board may count another."""

import dataclasses
import re

import numpy as np
from numpy.typing import NDArray

from irsctl.boards.board import Board, BoardInfo
from irsctl.files.versions import check_version
from irsctl.model.errors import InputError, printable
from irsctl.model.text import read_text

# A grid of the surface's elements, which holds the board's own number for each.
Wiring = NDArray[np.intp]

_MOST_MAP_BYTES = 2**20
_VERSION = re.compile(r"irsctl wiring version (\d{1,9})", re.I)
_SEPARATORS = re.compile(r"[\s,;|\"'\[\]\u200b\ufeff]+")
_NUMBER = re.compile(r"\+?\d{1,9}(\.\d{0,20})?(e\+?0?\d)?", re.I | re.A)
_COMMENT = re.compile(r"(^\W*?|\s)[#%].*")
_DECIMAL_COMMA = re.compile(r"(?<=\d),0+(?!\d)")


def load_wiring(path: str) -> Wiring:
    """Return the map in a text file: a line for each row of the surface, counting from 0 or from 1.

    Commas, semicolons, tabs or spaces separate the numbers, and a single row or column will do. A title and
    comments are skipped.
    """
    text = read_text(path, _MOST_MAP_BYTES)
    if version := _VERSION.search(text):
        check_version(path, int(version[1]))
    rows: list[list[int]] = []
    for number, line in enumerate(text.split("\n"), 1):
        if ";" in line and "[" not in line:
            line = _DECIMAL_COMMA.sub("", line)
        cells = [cell for cell in _SEPARATORS.split(_COMMENT.sub("", line)) if cell]
        wrong = [cell for cell in cells if not (_NUMBER.fullmatch(cell) and float(cell).is_integer())]
        if not cells or (not rows and len(wrong) * 2 >= len(cells)):  # empty, or a title
            continue
        if wrong:
            raise InputError(f"{path}, line {number}: {printable(wrong[0], 40)!r} is not an element's number")
        if rows and len(cells) != len(rows[0]):
            raise InputError(
                f"{path}, line {number} has {len(cells)} numbers, but the first has {len(rows[0])}"
            )
        rows.append([int(float(cell)) for cell in cells])
    if not rows:
        raise InputError(f"{path} has no rows of numbers: a map gives the board's number for each element")
    wiring = np.array(rows, np.intp)
    first = min(int(wiring.min()), 1)
    if (missing := np.setdiff1d(np.arange(wiring.size) + first, wiring)).size:
        raise InputError(
            f"{path} lacks element {missing[0]}: its {wiring.size} numbers must be "
            f"{first} to {wiring.size + first - 1}, each once"
        )
    return wiring - first


def mounted(info: BoardInfo, flip: str | None, rotate: int) -> Wiring:
    """Return the map of a board that is mirrored by `flip`, and then turned clockwise by `rotate` degrees."""
    if info.elements % info.columns:
        raise InputError(
            f"flip and rotate need a rectangle, but the board has {info.elements} elements "
            f"in rows of {info.columns}: give a map with --wiring"
        )
    grid = np.arange(info.elements).reshape(-1, info.columns)
    mirrored = {None: grid, "horizontal": grid[:, ::-1], "vertical": grid[::-1], "diagonal": grid.T}[flip]
    return np.rot90(mirrored, -rotate // 90)


class WiredBoard(Board):
    """Presents `inner` in the surface's order of elements: by the map `explicit`, or as it is mounted."""

    def __init__(self, inner: Board, flip: str | None, rotate: int, explicit: Wiring | None) -> None:
        super().__init__()
        self.counters = inner.counters
        self._inner = inner
        self._flip, self._rotate, self._explicit = flip, rotate, explicit
        self._inner_info: BoardInfo | None = None
        self._mismatch = ""  # why the map does not fit this board
        self._to_board = self._from_board = np.empty(0, np.intp)
        self._inner_confirmed: bytes | None = None

    def service(self, now_ns: int) -> None:
        self._inner.service(now_ns)
        self._mirror()

    def send(self, states: bytes, now_ns: int) -> None:
        self.check_sendable(states)
        self._inner.send(_reordered(states, self._to_board), now_ns)
        self.in_flight = states
        self._mirror()

    def close(self) -> None:
        self._inner.close()
        self._mirror()

    def _mirror(self) -> None:
        inner = self._inner
        if inner.info is not self._inner_info and inner.info is not None:
            self._fit(inner.info)
        confirmed = None if self._mismatch else inner.confirmed
        if confirmed is not self._inner_confirmed:
            self._inner_confirmed = confirmed
            self.confirmed = None if confirmed is None else _reordered(confirmed, self._from_board)
        if inner.in_flight is None:
            self.in_flight = None
        self.ready = inner.ready and not self._mismatch
        self.problem = inner.problem or self._mismatch
        self.trusted_until_ns = inner.trusted_until_ns
        self.descriptors, self.due_ns = inner.descriptors, inner.due_ns
        self.write_ns, self.acknowledged_ns = inner.write_ns, inner.acknowledged_ns
        if inner.notices:
            self.notices += inner.notices
            inner.notices.clear()

    def _fit(self, info: BoardInfo) -> None:
        self._inner_info, self._inner_confirmed, self.confirmed = info, None, None
        try:
            wiring = mounted(info, self._flip, self._rotate) if self._explicit is None else self._explicit
            if wiring.size != info.elements:
                raise InputError(f"wiring maps {wiring.size} elements, but the board has {info.elements}")
        except InputError as error:
            self._mismatch = str(error)
            self.notices.append(self._mismatch)
            return
        self._mismatch = ""
        self._from_board = wiring.ravel()
        self._to_board = np.argsort(self._from_board)
        is_list = self._explicit is not None and 1 in wiring.shape
        self.info = dataclasses.replace(info, columns=info.columns if is_list else wiring.shape[1])


def _reordered(states: bytes, order: Wiring) -> bytes:
    return np.frombuffer(states, np.uint8)[order].tobytes()
