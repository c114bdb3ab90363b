"""Which boards make up the surface, and how to reach them. A field has one name as a flag and a TOML key."""

import contextlib
import os
from collections.abc import Mapping
from typing import Any, Self

import msgspec

from irsctl.boards import registry
from irsctl.boards.board import Board, Transport
from irsctl.boards.kind import Kind
from irsctl.boards.openris.driver import MOST_TILES, POLARISATIONS
from irsctl.boards.tiles import TiledBoard
from irsctl.boards.transports import tcp_address, transport_for
from irsctl.boards.transports.unused import NoTransport
from irsctl.boards.wiring import WiredBoard, load_wiring
from irsctl.model.arrays import ComplexArray
from irsctl.model.errors import InputError, printable, suggestion

BAUD_RANGE = (300, 1_000_000_000)
FLIPS = ("horizontal", "vertical", "diagonal")
ROTATIONS = (0, 90, 180, 270)

_RANGES = {
    "baud": BAUD_RANGE,
    "read_back_every": (0, 1_000_000),
    "timeout_ms": (1, 60_000),
    "watchdog_ms": (0, 60_000),
    "tile_columns": (1, 1024),
    "tiles": (1, MOST_TILES),
    "frequency_ghz": (1e-6, 100_000),
}
_MISSING_PORT = "port is missing: give --port. `irsctl board list` shows this machine's ports"


class BoardConfig(msgspec.Struct, frozen=True, kw_only=True):
    """Checked on construction, which never loads a user's driver. docs/boards.md explains each field."""

    port: str | tuple[str, ...] | None = None  # several ports are tiles of one surface
    board: str = "irsp"
    baud: int | None = None  # None means the default of that kind of board
    frequency_ghz: float | None = None
    read_back_every: int = 16
    timeout_ms: float = 200.0
    watchdog_ms: int = 1000
    flip: str | None = None
    rotate: int = 0
    wiring: str | None = None  # the path of a map
    tile_columns: int = 1
    tiles: int = 1  # of one OpenRIS server
    polarisation: str = "both"

    def __post_init__(self) -> None:
        registry.check_name(self.board)
        check_choice("polarisation", self.polarisation, POLARISATIONS)
        check_choice("rotate", self.rotate, ROTATIONS)
        if self.flip is not None:
            check_choice("flip", self.flip, FLIPS)
        for name, (low, high) in _RANGES.items():
            if getattr(self, name) is not None:
                check_range(name, getattr(self, name), low, high)
        if self.board != "openris" and (self.tiles, self.polarisation) != (1, "both"):
            raise InputError("tiles and polarisation are for --board openris. For other tiles, repeat --port")
        self._check_ports()
        if (tiles := max(len(self.ports), self.tiles)) % self.tile_columns:
            raise InputError(f"tile_columns is {self.tile_columns}, which does not divide the {tiles} tiles")
        if self.wiring is not None and (self.flip or self.rotate):
            raise InputError("wiring is given with flip or rotate: a map already places every element")

    @classmethod
    def from_plain(cls, plain: Mapping[str, Any]) -> Self:
        """Return the config for values from flags or a TOML file, or refuse them by name."""
        values = dict(plain)
        for name, value in plain.items():
            if name not in BOARD_KEYS:
                raise InputError(
                    f"{printable(name, 80)!r} is not a board setting.{suggestion(name, BOARD_KEYS)}"
                )
            if name in ("board", "flip", "polarisation") and isinstance(value, str):
                values[name] = registry.plain_name(value)
        try:
            return msgspec.convert(values, cls)
        except msgspec.ValidationError as error:
            cause, _, name = str(error).partition(" - at `$.")
            raise InputError(f"{name.rstrip('`')} has the wrong type: {cause}" if name else cause) from None

    @property
    def ports(self) -> tuple[str, ...]:
        return (self.port,) if isinstance(self.port, str) else tuple(self.port or ())

    @property
    def baud_rate(self) -> int | None:
        """The rate that was given, or that of a built-in kind with a serial line."""
        kind = registry.BUILT_IN.get(self.board)
        return self.baud or (None if kind is None else kind.baud)

    def check_reflections(self, has_table: bool) -> None:
        """Refuse to solve without a table, if the board's states are not known at this carrier."""
        kind = registry.BUILT_IN.get(self.board)
        if has_table:
            return
        if kind is not None and kind.states is not None:
            kind.states(self.frequency_ghz)
        elif self.frequency_ghz is not None:
            raise InputError(
                "frequency_ghz picks measured states, but irsctl has none for this board: "
                "give its sweeps with --surface"
            )

    def _check_ports(self) -> None:
        kind = registry.BUILT_IN.get(self.board)
        if self.port is None:
            if kind is not None:  # a user's driver may need none
                raise InputError(_MISSING_PORT)
            return
        if not self.ports or not all(port and "\0" not in port for port in self.ports):
            raise InputError("port must name a serial device, such as /dev/ttyUSB0, or be tcp://HOST:PORT")
        if len({os.path.realpath(port) for port in self.ports}) < len(self.ports):
            raise InputError("port names one device twice: each tile needs its own")
        if self.tiles > 1 and len(self.ports) > 1:
            raise InputError("tiles counts those of one server, so it goes with one --port")
        for port in self.ports:
            if kind is not None and tcp_address(port, kind.tcp_number) is None and kind.tcp_number:
                raise InputError(
                    f"port is {printable(port, 200)}, but --board {self.board} is behind TCP: "
                    f"give tcp://HOST:{kind.tcp_number}"
                )


BOARD_KEYS = BoardConfig.__struct_fields__


def check_choice(name: str, value: object, choices: tuple[object, ...]) -> None:
    if value not in choices:
        words = [str(choice) for choice in choices]
        raise InputError(
            f"{name} is {printable(repr(value), 80)}, but must be one of {', '.join(words)}."
            + suggestion(value, words)
        )


def check_range(name: str, value: float, low: float, high: float) -> None:
    if not low <= value <= high:
        raise InputError(f"{name} is {printable(value, 80)}, but must be from {low:,} to {high:,}")


def open_board(config: BoardConfig, *, passive: bool = False) -> Board:
    """Return the surface as one Board. It connects in `service`, so the devices need not be there yet.

    A `passive` one is only for looking: it leaves an irsp board's watchdog alone.
    """
    explicit = None if config.wiring is None else load_wiring(config.wiring)
    kind = registry.load_kind(config.board)
    reflections = _known_states(kind, config.frequency_ghz)
    tiles = {
        transport.port: kind.make_driver(transport, config, reflections, passive)
        for transport in _transports(kind, config)
    }
    board = TiledBoard(tiles, config.tile_columns) if len(tiles) > 1 else next(iter(tiles.values()))
    if explicit is not None or config.flip or config.rotate:
        return WiredBoard(board, config.flip, config.rotate, explicit)
    return board


def _transports(kind: Kind, config: BoardConfig) -> list[Transport]:
    if not kind.uses_transport:
        return [NoTransport(port) for port in config.ports or (config.board,)]
    if not config.ports:
        raise InputError(_MISSING_PORT)
    baud = 0 if kind.baud is None else config.baud or kind.baud
    return [transport_for(port, baud, kind.tcp_number) for port in config.ports]


def _known_states(kind: Kind, frequency_ghz: float | None) -> ComplexArray | None:
    with contextlib.suppress(InputError):  # whoever solves has called `check_reflections`
        return None if kind.states is None else kind.states(frequency_ghz)
    return None
