"""irsctl demo: an emulated board, the daemon and the simulated world, started together."""

import tempfile
from pathlib import Path
from typing import Annotated, Any

import typer

from irsctl.cli import closed_loop
from irsctl.cli.options import Flag, JsonFlag, flag_group, setting_flags
from irsctl.cli.output import error_console
from irsctl.model.errors import InputError, RunError
from irsctl.model.settings import Settings

_BOARD_FLAGS = {
    "board": Flag(str, "irsp (the default) or opensourceris."),
    "elements": Flag(int, "N, the surface's elements. Default 16. An opensourceris board has 256."),
    "baud": Flag(int, "Baud rate. Default 921600, or 115200 for opensourceris."),
}
_DAEMON_FLAGS = {
    "frequency_ghz": Flag(float, "The carrier, which picks the states of opensourceris. Default 5.53."),
    "wait_for_board": Flag(bool, "Publish no beams while a pattern is on its way to the board."),
    "min_gain": Flag(float, "Switch patterns only for this relative gain, such as 0.02."),
    "sound_every": Flag(float, "Seconds from one sounding's end to the next. Default 1 with --sounding."),
    "sound_group": Flag(str, "Sound elements in blocks: a run such as 4, or a rectangle such as 2x2."),
}
_BEST_FREQUENCY_GHZ = 5.53  # where the two states are opposite in phase
_PAPER_STALE_MS = 600_000  # the paper's method takes seconds for each estimate


@flag_group("daemon_flags", _DAEMON_FLAGS)
@flag_group("board_flags", _BOARD_FLAGS)
@setting_flags("seed")
@closed_loop.world_flags
def command(
    world: dict[str, Any],
    changes: dict[str, Any],
    board_flags: dict[str, Any],
    daemon_flags: dict[str, Any],
    seconds: Annotated[float, typer.Option(help="How long to run, from the first decision.")] = 5.0,
    as_json: JsonFlag = False,
) -> None:
    """Run the whole loop on an emulated board, and show the secrecy that it delivers.

    \b
    Example: irsctl demo
    With channel error: irsctl demo --mode robust --error 0.02 --correlation 1
    With no estimator: irsctl demo --sounding --board opensourceris
    """
    from irsctl.daemon.config import DaemonConfig
    from irsctl.emulator import LatchLog, emulator_process
    from irsctl.emulator.daemon import RunningDaemon
    from irsctl.emulator.options import resolve_options
    from irsctl.simulation.radio import WorldOptions
    from irsctl.simulation.world import World, true_settings

    closed_loop.check_seconds(seconds)
    options, settings = WorldOptions(**world), Settings(**changes)
    board = resolve_options(**_sizes_of(settings) | board_flags)
    flags = {"board": board.board, "baud": board.baud, **daemon_flags}
    if board.board == "opensourceris":
        flags.setdefault("frequency_ghz", _BEST_FREQUENCY_GHZ)
    if options.sounding:
        flags.setdefault("sound_every", 1.0)
    if settings.method == "paper":
        flags["stale_ms"] = _PAPER_STALE_MS
    # Bad input is refused here, with its own exit status, and not by a child process.
    DaemonConfig.from_plain({"port": "unopened", **flags})
    settings.check_fits(options.scenario(board.elements).draw(options.seed))
    schedule = flags.pop("sound_every", 0)  # set last, so that no sounding precedes the settings or the radio

    stop = closed_loop.stop_on_signals()
    error_console.print(f"Starting an emulated {board.board} board at {board.baud} baud, and the daemon.")
    try:
        with tempfile.TemporaryDirectory(prefix="irsctl-demo-") as folder:
            port = Path(folder, "board")
            with (
                emulator_process(
                    port, board=board.board, elements=board.elements, bits=board.bits, baud=board.baud
                ),
                RunningDaemon(port=port, **flags) as daemon,
                LatchLog(port) as latches,
            ):
                daemon.wait_for(lambda status: stop.is_set() or status.board.states is not None)
                client = daemon.client()
                client.connect()
                client.configure(**changes)
                truth = true_settings(client.status(), settings.surface, flags.get("frequency_ghz"))
                loop = World(client, latches, truth, options)
                client.configure(sound_every=schedule)
                report = closed_loop.run_with_progress(loop, seconds, stop)
    except RunError:
        if stop.is_set():  # Ctrl-C reaches the children too
            raise typer.Exit(closed_loop.INTERRUPTED) from None
        raise
    closed_loop.print_report(report, as_json)


def _sizes_of(settings: Settings) -> dict[str, Any]:
    """Return the board that `bits` or `surface` describes."""
    table = settings.table
    if table is None:
        return {}
    bits = table.shape[-1].bit_length() - 1
    if table.shape[-1] != 2**bits:
        raise InputError(f"surface lists {table.shape[-1]} states, but a board has a power of two")
    return {"bits": bits} | ({"elements": len(table)} if table.ndim == 2 else {})
