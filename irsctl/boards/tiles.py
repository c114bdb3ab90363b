"""Several boards on several ports as one surface."""

import dataclasses
from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from irsctl._native.irsp_driver import IrspBoard
from irsctl.boards.board import Board, BoardInfo
from irsctl.model.channel import LIMITS
from irsctl.model.errors import printable

# Once one tile has switched, the old pattern is surely gone. The others get this long to confirm, which
# covers a USB adapter's 16 ms timer, before the surface counts as unknown.
STRAGGLER_NS = 20_000_000


class TiledBoard(Board):
    """Tiles in reading order, `tile_columns` to a row. Elements run row by row across the whole surface.

    Where every tile can stage, none is told to latch until all hold their part of the pattern.
    """

    def __init__(self, tiles: Mapping[str, Board], tile_columns: int) -> None:
        super().__init__()
        self._names = [printable(port) for port in tiles]
        self._tiles = list(tiles.values())
        self._stagers = [tile for tile in self._tiles if isinstance(tile, IrspBoard)]
        self._tile_columns = tile_columns
        self._infos: list[BoardInfo | None] = [None] * len(self._tiles)
        self._mismatch = ""  # why the tiles do not form a surface
        self._places: list[NDArray[np.intp]] = []  # of each tile's elements, in the whole pattern
        self._shown: list[bytes | None] = []  # the parts that `confirmed` is made of
        self._wanted: list[bytes] = []  # the parts of `in_flight`
        self._staging = False
        self._straggler_ns: int | None = None
        self._descriptor_sources = [tile.descriptors for tile in self._tiles]

    def service(self, now_ns: int) -> None:
        for tile in self._tiles:
            tile.service(now_ns)
        if self._staging and all(tile.ready for tile in self._tiles):
            self._commit(now_ns)
        self._gather(now_ns)

    def send(self, states: bytes, now_ns: int) -> None:
        self.check_sendable(states)
        whole = np.frombuffer(states, np.uint8)
        self._wanted = [whole[places].tobytes() for places in self._places]
        self.in_flight = states
        self._staging = len(self._stagers) == len(self._tiles)
        for index, part in enumerate(self._wanted):
            if self._staging:
                self._stagers[index].stage(part, now_ns)
            else:
                self._tiles[index].send(part, now_ns)
        self._gather(now_ns)

    def close(self) -> None:
        for tile in self._tiles:
            tile.close()
        self._gather(0)

    def _commit(self, now_ns: int) -> None:
        self._staging = False
        if [tile.staged for tile in self._stagers] == self._wanted:
            for tile in self._stagers:
                tile.commit(now_ns)

    def _gather(self, now_ns: int) -> None:
        tiles = self._tiles
        if (infos := [tile.info for tile in tiles]) != self._infos:
            self._infos = infos
            self._lay_out()
        parts = [tile.confirmed for tile in tiles]
        if self._mismatch or None in parts:
            self._forget(self._mismatch or self._first_problem())
            self._staging = False
            if all(tile.in_flight is None for tile in tiles):
                self.in_flight = None
        elif not self._staging and all(tile.in_flight is None for tile in tiles):
            self._confirm(parts)
        elif self.confirmed is not None and parts != self._shown:
            self._straggler_ns = self._straggler_ns or now_ns + STRAGGLER_NS
            if now_ns >= self._straggler_ns:
                self.counters["tiles_out_of_step"] += 1
                self._forget("some tiles have switched, and the others have not confirmed")
        self.ready = not self._mismatch and self.in_flight is None and all(tile.ready for tile in tiles)
        self.trusted_until_ns = min(tile.trusted_until_ns for tile in tiles)
        self.due_ns = min(tile.due_ns for tile in tiles)
        if self._straggler_ns is not None:
            self.due_ns = min(self.due_ns, self._straggler_ns)
        self._gather_reports()

    def _gather_reports(self) -> None:
        sources = [tile.descriptors for tile in self._tiles]
        if any(new is not old for new, old in zip(sources, self._descriptor_sources, strict=True)):
            self._descriptor_sources = sources
            self.descriptors = tuple(descriptor for source in sources for descriptor in source)
        for tile in self._tiles:
            self.counters.update(tile.counters)
            tile.counters.clear()
            self.notices += tile.notices
            tile.notices.clear()

    def _confirm(self, parts: list[bytes | None]) -> None:
        if parts == self._wanted and self.in_flight is not None:
            self.confirmed = self.in_flight
        elif parts != self._shown:
            whole = np.empty(sum(map(len, self._places)), np.uint8)
            whole[np.concatenate(self._places)] = np.frombuffer(b"".join(filter(None, parts)), np.uint8)
            self.confirmed = whole.tobytes()
        self._shown, self.problem = parts, ""
        self.in_flight = self._straggler_ns = None

    def _forget(self, problem: str) -> None:
        self.confirmed = self._straggler_ns = None
        self._shown, self.problem = [], problem

    def _first_problem(self) -> str:
        index = [tile.confirmed for tile in self._tiles].index(None)
        return f"tile {self._names[index]}: {self._tiles[index].problem}"

    def _lay_out(self) -> None:
        infos = [info for info in self._infos if info is not None]
        if len(infos) < len(self._tiles):
            return
        self._shown = []
        self._mismatch = _mismatch(infos, self._tile_columns)
        if self._mismatch:
            self.notices.append(self._mismatch)
            return
        first, elements = infos[0], sum(info.elements for info in infos)
        if self._tile_columns == 1:
            self._places = np.split(np.arange(elements), np.cumsum([info.elements for info in infos[:-1]]))
        else:
            rows = first.elements // first.columns
            self._places = list(tile_places(len(infos), self._tile_columns, rows, first.columns))
        self.info = dataclasses.replace(
            first,
            firmware=", ".join(dict.fromkeys(info.firmware for info in infos)),
            elements=elements,
            columns=first.columns * self._tile_columns,
        )


def tile_places(tiles: int, tile_columns: int, rows: int, columns: int) -> NDArray[np.intp]:
    """Return, for each of equal tiles in reading order, where its elements are in the whole pattern."""
    grid = np.arange(tiles * rows * columns).reshape(-1, rows, tile_columns, columns)
    return grid.swapaxes(1, 2).reshape(tiles, -1)


def _mismatch(infos: list[BoardInfo], tile_columns: int) -> str:
    """Return why these tiles do not form one surface, or nothing if they do."""
    if len({info.bits for info in infos}) > 1:
        return f"the tiles have {[info.bits for info in infos]} bits, but one surface needs the same for all"
    if len({None if info.reflections is None else tuple(info.reflections.flat) for info in infos}) > 1:
        return "the tiles' drivers give different reflections: drop those, and give a table with --surface"
    if (elements := sum(info.elements for info in infos)) > LIMITS["N"]:
        return f"the tiles have {elements} elements in all, past the limit of {LIMITS['N']}"
    shapes = {(info.elements, info.columns) for info in infos}
    if tile_columns > 1 and (len(shapes) > 1 or infos[0].elements % infos[0].columns):
        return "tiles that stand side by side must be equal rectangles: use --tile-columns 1 and --wiring"
    return ""
