"""The flags that say which boards make up the surface, one for each field of BoardConfig."""

from collections.abc import Callable

from irsctl.cli.options import Command, Flag, flag_group

BOARD_FLAGS = {
    "port": Flag(
        list[str],
        "The board's serial device, or tcp://HOST:PORT. Repeat it for each tile of one surface.",
        lambda ports: ports[0] if len(ports) == 1 else tuple(ports),
    ),
    "board": Flag(str, "irsp (the default), opensourceris, openris, or your own driver as FILE.py:CLASS."),
    "baud": Flag(int, "Baud rate. Default 921600 for irsp, and otherwise 115200."),
    "frequency_ghz": Flag(
        float, "The carrier, at which a board's measured states or the sweeps of --surface are read."
    ),
    "read_back_every": Flag(
        int,
        "opensourceris and your own driver: read back every Nth pattern; 0 for only when idle or after a "
        "fault. Default 16.",
    ),
    "timeout_ms": Flag(float, "How long a reply may take, beyond its time on the wire. Default 200."),
    "watchdog_ms": Flag(
        int, "irsp: the silence after which the board takes its safe pattern; 0 for never. Default 1000."
    ),
    "flip": Flag(str, "Mirror the order of the elements: horizontal, vertical or diagonal."),
    "rotate": Flag(int, "The surface is mounted turned clockwise by 90, 180 or 270 degrees."),
    "wiring": Flag(str, "A file that gives the board's own number for each element."),
    "tile_columns": Flag(int, "How many tiles stand side by side. Default 1."),
    "tiles": Flag(int, "openris: how many tiles its server drives, up to 3. Default 1."),
    "polarisation": Flag(
        str,
        "openris: which of a cell's two digits to switch: both (the default), first, second, or separate "
        "for two elements to a cell.",
    ),
}


def board_flags(*without: str) -> Callable[[Command], Command]:
    """Give a command the board's flags, less `without`. They arrive in its argument `board_changes`."""
    return flag_group("board_changes", BOARD_FLAGS, without)
