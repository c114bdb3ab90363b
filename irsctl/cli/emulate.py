"""irsctl emulate: a board behind a pty."""

import math
import signal
import time
from typing import Annotated, Any

import typer

from irsctl.cli.fault_options import fault_flags
from irsctl.cli.options import Flag, JsonFlag, flag_group
from irsctl.cli.output import console, error_console, print_json
from irsctl.model.errors import InputError, RunError, printable

_EMULATOR_FLAGS = {
    "board": Flag(str, "irsp (the default) or opensourceris."),
    "elements": Flag(int, "Default 16. An opensourceris board has 256."),
    "bits": Flag(int, "Bits for each element. Default 2. An opensourceris board has 1."),
    "columns": Flag(int, "Elements in a row. Default: the squarest grid."),
    "baud": Flag(int, "Baud rate. Default 921600, or 115200 for opensourceris."),
    "latch_us": Flag(float, "Time to shift a pattern out and latch it. Default 20, or 70 for opensourceris."),
    "latency_timer_ms": Flag(float, "Hold replies for a USB adapter's timer, such as FTDI's 16. Default 0."),
}
_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)


@fault_flags
@flag_group("options", _EMULATOR_FLAGS)
def command(
    port: Annotated[str, typer.Option(help="A path, which becomes a link to the pty.", show_default=False)],
    options: dict[str, Any],
    faults: dict[str, Any],
    seconds: Annotated[float, typer.Option(help="Stop after this long.", show_default=False)] = math.inf,
    as_json: JsonFlag = False,
) -> None:
    """Emulate a board behind a pty, until interrupted.

    Example: irsctl emulate --port /tmp/irs --elements 64 --bits 1 --drop 0.001
    """
    from irsctl.emulator import Emulator, Faults

    if not seconds > 0:
        raise InputError(f"seconds is {seconds:g}, but must be above 0")
    stops: list[int] = []
    for number in _STOP_SIGNALS:
        if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:  # nohup is respected
            signal.signal(number, lambda received, _: stops.append(received))
    with Emulator(port, faults=Faults(**faults), **options) as emulator:
        board = emulator.options
        error_console.print(
            f"Emulating {board.board} at {printable(port)}: {board.elements} elements of {board.bits} "
            f"bit{'s' * (board.bits > 1)}, {board.baud} baud. Ctrl-C stops it.",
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
