"""irsctl demo: an emulated board, the daemon and the simulated world, started together."""

import math
import tempfile
import threading
from collections.abc import Container
from typing import Annotated, Any

import typer

from irsctl.cli import closed_loop
from irsctl.cli.daemon import LOOP_FLAGS
from irsctl.cli.options import Flag, JsonFlag, flag_group, setting_flags
from irsctl.cli.output import error_console
from irsctl.cli.page import check_address, page_beside, web_flags
from irsctl.cli.world_report import print_report
from irsctl.model import cautions
from irsctl.model.errors import InputError, RunError
from irsctl.model.settings import SETTING_NAMES, Settings

_BOARD_FLAGS = {
    "board": Flag(str, "irsp (the default), opensourceris or openris."),
    "elements": Flag(int, "N, the surface's elements. Default 16. The other boards have 256."),
    "baud": Flag(int, "Baud rate. Default 921600, or 115200 for opensourceris."),
}
_DAEMON_FLAGS = {
    "frequency_ghz": Flag(float, "The carrier, which picks the states of opensourceris. Default 5.53."),
    **{name: LOOP_FLAGS[name] for name in ("wait_for_board", "min_gain", "guard_us", "learn_delta")},
    "sound_every": Flag(float, "Seconds from one sounding's end to the next. Default 1 with --sounding."),
    "sound_group": Flag(str, "Sound elements in blocks: a run such as 4, or a rectangle such as 2x2."),
}
_BEST_FREQUENCY_GHZ = 5.53  # where the two states are opposite in phase
_UNOPENED = "tcp://127.0.0.1:1"  # a port that every kind of board accepts, for checking the flags
_PAPER_STALE_MS = 600_000  # the paper's method takes seconds for each estimate
_SECONDS, _LAB_SECONDS = 5.0, 15.0

# What the demo shows unless one of _OWN_EXPERIMENT is typed. δ leaves room for the drift too.
_NOISY_WORLD = {"mode": "outage", "error": 0.1, "delta": 0.12}
_OWN_EXPERIMENT = {"mode", "method", "delta", "eve_delta", "qos", "correlation", "sounding", "sound_reading"}
_OWN_EXPERIMENT |= {"error", "eve_error"}
_IMPLY_OUTAGE = {"outage", "learn_delta", "sound_reading"}
LAB_WORLD: dict[str, Any] = {"error": 0.1, "error_model": "gaussian", "elements": 64, "bits": 1}
LAB_WORLD |= {"antennas": 4, "users": 2, "eves": 3, "subcarriers": 8, "rate": 100}
LAB_REMEDIES = {"mode": "outage", "learn_delta": True, "guard_us": 2000}
_ONLY_WITH_REMEDIES = {*LAB_REMEDIES, "delta", "eve_delta", "outage"}


@web_flags
@flag_group("daemon_flags", _DAEMON_FLAGS)
@flag_group("board_flags", _BOARD_FLAGS)
@setting_flags("seed")
@closed_loop.world_flags
def command(
    world: dict[str, Any],
    changes: dict[str, Any],
    board_flags: dict[str, Any],
    daemon_flags: dict[str, Any],
    web: dict[str, Any],
    lab: Annotated[
        bool,
        typer.Option(
            "--lab",
            help="The whole lab at once: subcarriers, three Eves, noisy estimates and a one-bit board, in "
            "mode outage with --learn-delta and a guard. It then runs again with the default settings.",
        ),
    ] = False,
    seconds: Annotated[
        float | None,
        typer.Option(
            help="How long to run, from the first decision. Default 5; 15 with --lab; until Ctrl-C with "
            "--web.",
            show_default=False,
        ),
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Run the whole loop on an emulated board, and show the secrecy that it delivers.

    Unless you choose a mode, a method, an error, a correlation or a sounding, it shows a noisy world in mode
    outage: --mode outage --error 0.1 --delta 0.12. --outage, --learn-delta and --sound-reading imply that
    mode too.

    \b
    Example: irsctl demo --web
    With exact estimates: irsctl demo --mode perfect
    With no estimator: irsctl demo --sound-reading power --elements 64
    """
    if seconds is None:
        seconds = math.inf if web else _LAB_SECONDS if lab else _SECONDS
    closed_loop.check_seconds(seconds)
    check_address(web)
    typed = world | changes | board_flags | daemon_flags
    flags = _experiment(typed, lab) | typed
    demo = _Demo(flags)
    stop = closed_loop.stop_on_signals()
    report: dict[str, Any] = {}
    try:
        report = demo.run(seconds, stop, web, as_json)
        if lab and not stop.is_set():
            error_console.print("Now the same world with the default settings.")
            plain = _Demo({name: value for name, value in flags.items() if name not in _ONLY_WITH_REMEDIES})
            report["default_settings"] = plain.run(min(seconds, _SECONDS), stop, {}, as_json)
    except (RunError, typer.Exit):
        if not stop.is_set():  # Ctrl-C reaches the children too
            raise
    if not report:
        raise typer.Exit(closed_loop.INTERRUPTED)
    print_report(report, as_json)


def _experiment(typed: dict[str, Any], lab: bool) -> dict[str, Any]:
    """Return the flags that stand behind those that were typed."""
    if lab:
        has_own_board = typed.get("board", "irsp") != "irsp" or "surface" in typed
        left_out = ("elements", "bits") if has_own_board else ()
        return {name: value for name, value in (LAB_WORLD | LAB_REMEDIES).items() if name not in left_out}
    if not typed.keys() & _OWN_EXPERIMENT:
        return _NOISY_WORLD
    return {"mode": "outage"} if typed.keys() & _IMPLY_OUTAGE and "method" not in typed else {}


class _Demo:
    """Refuses bad `flags` on construction, with their own exit status, before any child process could."""

    def __init__(self, flags: dict[str, Any]) -> None:
        from irsctl.daemon.config import DaemonConfig
        from irsctl.emulator.options import resolve_options
        from irsctl.simulation.options import WorldOptions
        from irsctl.simulation.radio import ProbeRadio

        def among(names: Container[str]) -> dict[str, Any]:
            return {name: value for name, value in flags.items() if name in names}

        self._options = WorldOptions.from_flags(among(closed_loop.WORLD_FLAGS))
        self._changes = among(set(SETTING_NAMES) - {"seed"})
        self._settings = Settings(**self._changes)
        self._board = board = resolve_options(**_sizes_of(self._settings) | among(_BOARD_FLAGS))
        self._flags: dict[str, Any] = {"board": board.board, "baud": board.baud} | among(
            {*_DAEMON_FLAGS, "sound_reading"}
        )
        if board.board == "opensourceris":
            self._flags.setdefault("frequency_ghz", _BEST_FREQUENCY_GHZ)
        elif self._settings.surface is not None:
            self._flags.pop("frequency_ghz", None)  # the sweeps have been read at it
        if self._options.sounding:
            self._flags.setdefault("sound_every", 1.0)
        if self._settings.method == "paper":
            self._flags["stale_ms"] = _PAPER_STALE_MS
        DaemonConfig.from_plain({"port": _UNOPENED, "mode": self._settings.mode, **self._flags})
        first = next(self._options.channels(board.elements))
        self._settings.check_fits(first)
        ProbeRadio(first, self._options.sound_reading)
        cautions.warn_of_settings(self._settings, self._changes)

    def run(
        self, seconds: float, stop: threading.Event, web: dict[str, Any], as_json: bool
    ) -> dict[str, Any]:
        from irsctl.emulator import LatchLog, emulator_process
        from irsctl.emulator.daemon import RunningDaemon
        from irsctl.emulator.process import spare_port
        from irsctl.simulation.world import World, true_settings

        board, flags = self._board, dict(self._flags)
        schedule = flags.pop("sound_every", 0)  # set last, so that no sounding precedes the settings
        error_console.print(f"Starting an emulated {board.board} board and the daemon.")
        with tempfile.TemporaryDirectory(prefix="irsctl-demo-") as folder:
            port = spare_port(board.board, folder)
            with (
                emulator_process(
                    port, board=board.board, elements=board.elements, bits=board.bits, baud=board.baud
                ),
                RunningDaemon(port=port, mode=self._settings.mode, **flags) as daemon,
                LatchLog(port) as latches,
                page_beside(web, {"control": daemon.control}, as_json) as page,
            ):
                daemon.wait_for(lambda status: stop.is_set() or status.board.elements is not None)
                client = daemon.client()
                client.connect()
                with cautions.silenced():
                    client.configure(**self._changes)
                truth = true_settings(client.status(), self._settings.surface, flags.get("frequency_ghz"))
                world = World(client, latches, truth, self._options)
                client.configure(sound_every=schedule)
                return closed_loop.run_with_progress(world, seconds, stop, page.tell if page else None)


def _sizes_of(settings: Settings) -> dict[str, Any]:
    """Return the board that `bits` or `surface` describes."""
    table = settings.table
    if table is None:
        return {}
    bits = table.shape[-1].bit_length() - 1
    if table.shape[-1] != 2**bits:
        raise InputError(f"surface lists {table.shape[-1]} states, but a board has a power of two")
    return {"bits": bits} | ({"elements": len(table)} if table.ndim == 2 else {})
