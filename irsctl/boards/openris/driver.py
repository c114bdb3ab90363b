"""The driver for OpenRIS, whose server takes one tile at a time and can only say yes or no.

The facts come from reading the server and the MATLAB client in that project's repository. A late `a` looks
like the next one, so every fault ends the connection. The server finishes with one connection before it reads
the next, so nothing that was given up can latch after a pattern that a new connection has had confirmed.
"""

import numpy as np

from irsctl.boards.board import FOREVER_NS, BoardInfo, Driver, Transport
from irsctl.boards.tiles import STRAGGLER_NS, tile_places
from irsctl.model.arrays import ComplexArray

SIDE = 16  # cells
MOST_TILES = 3
# Which of a cell's two digits follow an element. With "separate", each digit is an element of its own.
POLARISATIONS = ("both", "first", "second", "separate")

_DIGITS_DRIVEN = {"both": (1, 1), "first": (1, 0), "second": (0, 1), "separate": (1, 1)}
_LATCHED, _REFUSED = b"a", b"b"
_LONGEST_PAUSE_NS = 1_000_000_000


def encode_request(tile: int, states: bytes, polarisation: str) -> bytes:
    """Return the 1,025 bytes that put `states`, row by row from the top left, on `tile` (from 1)."""
    cells = np.frombuffer(states, np.uint8).reshape(SIDE, SIDE, -1) * _DIGITS_DRIVEN[polarisation]
    text = np.full((SIDE, 2 * SIDE, 2), ord(" "), np.uint8)
    # A row on the wire is a column of the surface, from its last row up.
    text[:, :, 0] = ord("0") + cells[::-1].swapaxes(0, 1).reshape(SIDE, -1)
    text[:, -1, 1] = ord(";")
    return b"%02d" % tile + text.tobytes()[:-1]


class OpenRisBoard(Driver):
    """Tiles 1 to `tiles` of one server, in reading order with `tile_columns` to a row."""

    def __init__(
        self,
        transport: Transport,
        *,
        tiles: int,
        tile_columns: int,
        polarisation: str,
        reflections: ComplexArray | None,
        timeout_ms: float,
    ) -> None:
        super().__init__(transport)
        self.longest_pause_ns = _LONGEST_PAUSE_NS
        columns = SIDE * (2 if polarisation == "separate" else 1)
        self._places = tile_places(tiles, tile_columns, SIDE, columns)
        self._polarisation = polarisation
        self._timeout_ns = int(timeout_ms * 1e6)
        self._info = BoardInfo(
            "openris", "unknown", self._places.size, 1, columns * tile_columns, False, reflections, False
        )
        self._tile = 0  # whose reply is awaited, counting from 1
        self._overdue_ns = self._straggler_ns = FOREVER_NS

    def greet(self, now_ns: int) -> None:
        self.info, self.ready, self.timer_ns = self._info, True, FOREVER_NS
        if not self.failures:
            self.problem = "OpenRIS has no read-back, so its pattern is unknown until one is sent"

    def start_latch(self, states: bytes, now_ns: int) -> None:
        self._send_next_tile(states, now_ns)

    def on_bytes(self, data: bytes, now_ns: int) -> None:
        name, states = self.transport.name, self.in_flight
        if states is None:
            self.start_over("stray_replies", f"{name} sent bytes that nothing asked for", now_ns)
        elif data == _REFUSED:
            self.start_over("refusals", f"{name} refused the pattern for tile {self._tile}", now_ns)
        elif data != _LATCHED:
            self.start_over("damaged_replies", f"{name} does not reply as an OpenRIS server does", now_ns)
        elif self._tile < len(self._places):
            if self._tile == 1:
                self._straggler_ns = now_ns + STRAGGLER_NS
            self._send_next_tile(states, now_ns)
        else:
            self.counters["latches"] += 1
            self.confirm(states)
            self.acknowledged_ns, self.ready = self.transport.read_ns, True
            self._tile, self._straggler_ns, self.timer_ns = 0, FOREVER_NS, FOREVER_NS

    def on_timer(self, now_ns: int) -> None:
        if now_ns >= self._overdue_ns:
            if self.time_out(now_ns):
                self.reopen(now_ns)
            return
        self._straggler_ns, self.timer_ns = FOREVER_NS, self._overdue_ns
        if self.confirmed is not None:
            self.counters["tiles_out_of_step"] += 1
            self.confirmed, self.problem = None, "some tiles have switched, and the others have not confirmed"

    def give_up(self, problem: str) -> None:
        self._tile, self._straggler_ns = 0, FOREVER_NS
        super().give_up(problem)

    def _send_next_tile(self, states: bytes, now_ns: int) -> None:
        part = np.frombuffer(states, np.uint8)[self._places[self._tile]].tobytes()
        self._tile += 1
        self._overdue_ns = now_ns + self._timeout_ns
        self.timer_ns = min(self._overdue_ns, self._straggler_ns)
        # In one write, since the server drops a request that reaches it in pieces.
        self.transport.write(encode_request(self._tile, part, self._polarisation))
        if self._tile == 1:
            self.write_ns = self.transport.write_ns
