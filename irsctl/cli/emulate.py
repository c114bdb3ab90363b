"""irsctl emulate: a board behind a pty or a TCP port."""

import math
import signal
import time
from typing import Annotated, Any

import typer

from irsctl.cli.fault_options import fault_flags
from irsctl.cli.options import Flag, JsonFlag, flag_group
from irsctl.cli.output import console, error_console, print_json
from irsctl.model.errors import InputError, RunError, printable

EMULATOR_FLAGS = {
    "board": Flag(str, "irsp (the default), opensourceris or openris."),
    "elements": Flag(int, "Default 16. The other kinds have 256 to a tile."),
    "bits": Flag(int, "Bits for each element. Default 2. The other kinds have 1."),
    "columns": Flag(int, "Elements in a row. Default: the squarest grid."),
    "baud": Flag(int, "Baud rate. Default 921600, or 115200 for opensourceris."),
    "latch_us": Flag(
        float, "Time to shift a pattern out and latch it. Default 20, 70 for opensourceris, 1000 for openris."
    ),
    "latency_timer_ms": Flag(float, "Hold replies for a USB adapter's timer, such as FTDI's 16. Default 0."),
    "tiles": Flag(int, "openris: how many tiles are fitted, up to 3. Default 1."),
    "tile_columns": Flag(int, "openris: how many of them stand side by side. Default 1."),
    "polarisation": Flag(
        str, "openris: which of a cell's digits make its state, as for the daemon. Default both."
    ),
}
_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)


@fault_flags
@flag_group("options", EMULATOR_FLAGS)
def command(
    port: Annotated[
        str,
        typer.Option(help="A path, which becomes a link to a pty, or tcp://HOST:PORT.", show_default=False),
    ],
    options: dict[str, Any],
    faults: dict[str, Any],
    seconds: Annotated[float, typer.Option(help="Stop after this long.", show_default=False)] = math.inf,
    as_json: JsonFlag = False,
) -> None:
    """Emulate a board behind a pty or a TCP port, until interrupted.

    Example: irsctl emulate --port /tmp/irs --elements 64 --bits 1 --drop 0.001
    """
    from irsctl.emulator import Emulator, Faults
    from irsctl.emulator.process import ANNOUNCEMENT

    if not seconds > 0:
        raise InputError(f"seconds is {seconds:g}, but must be above 0")
    stops: list[int] = []
    for number in _STOP_SIGNALS:
        if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:  # nohup is respected
            signal.signal(number, lambda received, _: stops.append(received))
    with Emulator(port, faults=Faults(**faults), **options) as emulator:
        board = emulator.options
        where = printable(emulator.port if "://" in port else port)
        speed = f", {board.baud} baud" if board.baud else ""
        error_console.print(
            f"{ANNOUNCEMENT}{board.board} at {where}: {board.elements} elements of {board.bits} "
            f"bit{'s' * (board.bits > 1)}{speed}. Ctrl-C stops it.",
            soft_wrap=True,
        )
        end = time.monotonic() + seconds
        while not stops and time.monotonic() < end:
            if not emulator.running:
                raise RunError("the emulator stopped unexpectedly")
            time.sleep(0.1)
    counters = {"latches": emulator.latches.count - 1, **emulator.counters}
    if as_json:
        print_json({"counters": counters, "states": list(emulator.pattern)})
    else:
        console.print(", ".join(f"{name} {count:,}" for name, count in counters.items()), soft_wrap=True)
