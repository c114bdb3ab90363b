"""Which boards make up the surface, and how to reach them. A field has one name as a flag and a TOML key."""

import os
from collections.abc import Mapping
from typing import Any, Self

import msgspec

from irsctl.boards.board import Board
from irsctl.boards.opensourceris.states import opensourceris_states
from irsctl.model.errors import InputError, printable, suggestion

DEFAULT_BAUDS = {"irsp": 921_600, "opensourceris": 115_200}
BAUD_RANGE = (300, 1_000_000_000)
FLIPS = ("horizontal", "vertical", "diagonal")
ROTATIONS = (0, 90, 180, 270)

_RANGES = {
    "baud": BAUD_RANGE,
    "read_back_every": (0, 1_000_000),
    "timeout_ms": (1, 60_000),
    "watchdog_ms": (0, 60_000),
    "tile_columns": (1, 1024),
}


class BoardConfig(msgspec.Struct, frozen=True, kw_only=True):
    """Checked on construction. docs/boards.md explains each field."""

    port: str | tuple[str, ...]  # several ports are tiles of one surface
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

    def __post_init__(self) -> None:
        check_choice("board", self.board, tuple(DEFAULT_BAUDS))
        check_choice("rotate", self.rotate, ROTATIONS)
        if self.flip is not None:
            check_choice("flip", self.flip, FLIPS)
        for name, (low, high) in _RANGES.items():
            if getattr(self, name) is not None:
                check_range(name, getattr(self, name), low, high)
        if not self.ports or not all(port and "\0" not in port for port in self.ports):
            raise InputError("port must name a serial device, such as /dev/ttyUSB0")
        if len({os.path.realpath(port) for port in self.ports}) < len(self.ports):
            raise InputError("port names one device twice: each tile needs its own")
        if len(self.ports) % self.tile_columns:
            raise InputError(
                f"tile_columns is {self.tile_columns}, which does not divide the {len(self.ports)} ports"
            )
        if self.wiring is not None and (self.flip or self.rotate):
            raise InputError("wiring is given with flip or rotate: a map already places every element")
        if self.frequency_ghz is not None:
            if self.board != "opensourceris":
                raise InputError(
                    "frequency_ghz picks the measured states of --board opensourceris. "
                    "For another board, give its table with --surface"
                )
            opensourceris_states(self.frequency_ghz)

    @classmethod
    def from_plain(cls, plain: Mapping[str, Any]) -> Self:
        """Return the config for values from flags or a TOML file, or refuse them by name."""
        values = dict(plain)
        for name, value in plain.items():
            if name not in BOARD_KEYS:
                raise InputError(
                    f"{printable(name, 80)!r} is not a board setting.{suggestion(name, BOARD_KEYS)}"
                )
            if name in ("board", "flip") and isinstance(value, str):
                values[name] = value.strip().lower()
        if "port" not in values:
            raise InputError("port is missing: give --port. `irsctl board list` shows this machine's ports")
        try:
            return msgspec.convert(values, cls)
        except msgspec.ValidationError as error:
            cause, _, name = str(error).partition(" - at `$.")
            raise InputError(f"{name.rstrip('`')} has the wrong type: {cause}" if name else cause) from None

    @property
    def ports(self) -> tuple[str, ...]:
        return (self.port,) if isinstance(self.port, str) else tuple(self.port)

    @property
    def baud_rate(self) -> int:
        return self.baud or DEFAULT_BAUDS[self.board]

    def check_reflections(self, has_table: bool) -> None:
        """Refuse to solve for a board whose states are known to be far from ideal, without their values."""
        if self.board == "opensourceris" and self.frequency_ghz is None and not has_table:
            raise InputError(
                "the states of an OpenSourceRIS board depend on the carrier: give --frequency-ghz "
                "(5.15 to 5.875), or a table of your own with --surface"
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
    from irsctl.boards.tiles import TiledBoard
    from irsctl.boards.wiring import WiredBoard, load_wiring

    explicit = None if config.wiring is None else load_wiring(config.wiring)
    tiles = {port: _open_driver(config, port, passive) for port in config.ports}
    board = tiles[config.ports[0]] if len(tiles) == 1 else TiledBoard(tiles, config.tile_columns)
    if explicit is not None or config.flip or config.rotate:
        return WiredBoard(board, config.flip, config.rotate, explicit)
    return board


def _open_driver(config: BoardConfig, port: str, passive: bool) -> Board:
    if config.board == "opensourceris":
        from irsctl.boards.opensourceris.driver import OpenSourceRisBoard

        return OpenSourceRisBoard(
            port,
            config.baud_rate,
            reflections=None if config.frequency_ghz is None else opensourceris_states(config.frequency_ghz),
            read_back_every=config.read_back_every,
            timeout_ms=config.timeout_ms,
        )
    from irsctl._native.irsp_driver import IrspBoard

    return IrspBoard(
        port, config.baud_rate, watchdog_ms=config.watchdog_ms, timeout_ms=config.timeout_ms, passive=passive
    )
