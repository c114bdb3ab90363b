"""`irsctl profile`: where the loop's time goes, beside the floor of a bare relay."""

import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from rich.table import Table

from irsctl.cli.board_options import board_flags
from irsctl.cli.client_options import client_flags
from irsctl.cli.closed_loop import WORLD_FLAGS
from irsctl.cli.daemon import LOOP_FLAGS
from irsctl.cli.options import SETTING_FLAGS, Flag, JsonFlag, flag_group
from irsctl.cli.output import console, print_json, progress_bar
from irsctl.cli.page import check_address, page_beside, web_flags
from irsctl.model.errors import InputError, RunError, printable

if TYPE_CHECKING:
    from irsctl.measure.latency.run import OpenPage, Run

_SCENARIO_FIELDS = {
    "antennas": "M",
    "users": "K",
    "eves": "E",
    "subcarriers": "F",
    "model": "model",
    "direct": "direct",
}
_LOAD_FLAGS = {
    "rate": Flag(float, "Estimates a second. Default 500, or what keeps a slow link half busy."),
    "correlation": Flag(
        float, "From one estimate to the next. Default 0.99, or 0.99 in 2 ms at a higher rate."
    ),
    **{name: WORLD_FLAGS[name] for name in (*_SCENARIO_FIELDS, "cascaded")},
}
_EMULATOR_FLAGS = {
    "elements": Flag(int, "N, of the emulated board. Default 16."),
    "latch_us": Flag(float, "The emulated board's time to latch."),
    "latency_timer_ms": Flag(float, "The emulated USB adapter's timer, such as FTDI's 16."),
}
# These go to the daemon as they were typed.
_DAEMON_FLAGS = {
    "cpu": Flag(int, "Pin the daemon to this CPU."),
    "priority": Flag(int, "Ask for this real-time priority, from 1 to 99, for the daemon."),
    "spin_us": Flag(int, "How long the daemon stays awake after an estimate. Default 0."),
    "busy_poll": Flag(bool, "Have the daemon spin instead of sleeping."),
    **{name: LOOP_FLAGS[name] for name in ("min_gain", "wait_for_board", "guard_us", "learn_delta")},
    "record": Flag(str, "Have the daemon record to this file, to see what recording costs."),
    **{name: Flag(flag.kind, flag.help) for name, flag in SETTING_FLAGS.items()},
}
_SPANS = {
    "to_wire_us": "estimate to wire",
    "relay_us": "bare relay to wire",
    "latch_to_decision_us": "latch to decision",
    "age_us": "age of a decision",
    "answer_us": "wait for an answer",
    "own_work_us": "own work beyond the solve",
    "own_code_us": "  in irsctl's code",
    "write_call_us": "  in the port's write",
    "send_call_us": "  in ZeroMQ's send",
    "relay_write_us": "bare relay's write",
    "sender_lag_us": "sender behind schedule",
}
_SECONDS = (0.05, 3600)
_WIDEST_TABLE = 200


@web_flags
@flag_group("daemon_flags", _DAEMON_FLAGS)
@client_flags("control")
@board_flags("flip", "rotate", "wiring", "tile_columns", "watchdog_ms", "tiles", "polarisation")
@flag_group("emulator", _EMULATOR_FLAGS)
@flag_group("load", _LOAD_FLAGS)
def command(
    load: dict[str, Any],
    emulator: dict[str, Any],
    board_changes: dict[str, Any],
    connection: dict[str, Any],
    daemon_flags: dict[str, Any],
    web: dict[str, Any],
    seconds: Annotated[float, typer.Option(help="How long to measure the daemon. The relay adds to it.")] = 5,
    watch: Annotated[
        bool, typer.Option("--watch", help="Watch a running daemon, as --control implies. Sends it nothing.")
    ] = False,
    budget_us: Annotated[
        float | None, typer.Option(help="Exit with 1 if to_wire's p99 is over this.")
    ] = None,
    plot: Annotated[
        Path | None, typer.Option(help="Draw the stages and the tail: .png, .svg or .pdf.")
    ] = None,
    trace: Annotated[Path | None, typer.Option(help="Write a JSON trace that Perfetto opens.")] = None,
    as_json: JsonFlag = False,
) -> None:
    """Measure the daemon's latency, stage by stage, beside a bare Python relay.

    It starts a daemon on an emulated board, or on --port, and sends it simulated estimates at a fixed rate.
    With --web, the live page runs in every other turn, to show what it costs.

    \b
    Example:
      irsctl profile --seconds 5 --plot latency.png --budget-us 1000
      irsctl profile --port /dev/ttyUSB0
      irsctl profile --watch
    """
    from irsctl.boards.config import check_range
    from irsctl.measure.latency.report import report
    from irsctl.model.atomic import check_writable

    check_range("seconds", seconds, *_SECONDS)
    if budget_us is not None:
        check_range("budget_us", budget_us, 1e-6, 10**12)
    for path in filter(None, (plot, trace, daemon_flags.get("record"))):
        check_writable(path)
    if plot is not None:
        from irsctl.measure.latency.plot import write_plot
        from irsctl.plots.saving import check_plot_path

        check_plot_path(plot)
    check_address(web)
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))  # so that the children stop too
    if watch or connection:
        if unused := [*load, *emulator, *board_changes, *daemon_flags, *web]:
            raise InputError(f"--{unused[0].replace('_', '-')} cannot apply to a daemon that is only watched")
        measure = _watcher(seconds, connection)
    else:
        measure = _profiler(seconds, load, emulator, board_changes, daemon_flags, _page(web) if web else None)
    progress = progress_bar()
    # Drawn only between turns, as the bar's own thread would disturb the sender.
    progress.live.auto_refresh, progress.live.transient = False, True
    with progress:
        task = progress.add_task("Measuring, ms", total=round(seconds * 1000))
        run = measure(lambda turn: progress.update(task, advance=turn * 1000, refresh=True))

    figures = report(run, budget_us)
    (print_json if as_json else _show)(figures)
    if plot is not None:
        write_plot(plot, run, figures)
    if trace is not None:
        from irsctl.measure.latency.trace import write_trace

        write_trace(trace, run.samples)
    if figures["within_budget"] is False:
        p99 = figures["to_wire_us"]["p99"]
        found = "there was no sample of to_wire" if p99 is None else f"to_wire's p99 is {p99:,.0f} µs"
        raise RunError(f"the budget of {budget_us:g} µs is not met: {found}")


Measure = Callable[[Callable[[float], None]], "Run"]


def _watcher(seconds: float, connection: dict[str, Any]) -> Measure:
    from irsctl.measure.latency.run import watch
    from irsctl.wire.client import Client
    from irsctl.wire.messages import DEFAULT_CONTROL

    def measure(advance: Callable[[float], None]) -> "Run":
        with Client(**{"control": DEFAULT_CONTROL, **connection}) as client:
            return watch(client, seconds, advance)

    return measure


def _page(web: dict[str, Any]) -> "OpenPage":
    @contextmanager
    def open_page(control: str) -> Iterator[Callable[[bool], None]]:
        with page_beside(web, {"control": control}, as_json=True) as page:
            assert page is not None
            page.wait_until_serving()
            yield page.set_running

    return open_page


def _profiler(
    seconds: float,
    load: dict[str, Any],
    emulator: dict[str, Any],
    board: dict[str, Any],
    daemon_flags: dict[str, Any],
    open_page: "OpenPage | None",
) -> Measure:
    from irsctl.boards.config import check_range
    from irsctl.boards.registry import check_name, plain_name
    from irsctl.daemon.config import DaemonConfig
    from irsctl.measure.latency.run import DEFAULT_SCENARIO, Workload, profile
    from irsctl.measure.relay import BOARDS

    if (kind := plain_name(board.get("board", "irsp"))) not in BOARDS:
        check_name(kind)
        raise InputError(
            f"the bare relay speaks only {' and '.join(BOARDS)}: for another board, start the daemon "
            "yourself and use --watch"
        )
    if "rate" in load:
        check_range("rate", load["rate"], 1, 1_000_000)
    if "correlation" in load:
        check_range("correlation", load["correlation"], 0, 1)
    values = {
        name: SETTING_FLAGS[name].convert(value) if name in SETTING_FLAGS else value
        for name, value in daemon_flags.items()
    }
    config = DaemonConfig.from_plain({"port": "emulated", **board, **values})
    if config.process.record is not None and Path(config.process.record).exists():
        raise InputError(f"{config.process.record} already exists: record to another file")
    sizes = {field: load[flag] for flag, field in _SCENARIO_FIELDS.items() if flag in load}
    workload = Workload(
        seconds,
        load.get("rate"),
        load.get("correlation"),
        replace(DEFAULT_SCENARIO, **sizes),
        load.get("cascaded", False),
        config.settings,
        board,
        emulator,
        daemon_flags,
    )
    return lambda advance: profile(workload, advance, open_page)


def _show(figures: dict[str, Any]) -> None:
    from irsctl.measure.latency.report import PERCENTILES, title
    from irsctl.measure.latency.samples import STAGES

    columns = {name: name for name in (*PERCENTILES, "count", "missed")} | {"superseded": "sup."}
    table = Table(box=None, pad_edge=False, padding=(0, 0, 0, 1))
    table.add_column("µs", no_wrap=True)
    for heading in columns.values():
        table.add_column(heading, justify="right")
    for labels, source in ((STAGES, figures["stages_us"]), (_SPANS, figures)):
        table.add_row()
        for name, label in labels.items():
            cells = (source[name].get(column) for column in columns)
            if source[name]["count"] or name == "to_wire_us":
                table.add_row(label, *("" if cell is None else f"{cell:,.0f}" for cell in cells))
    console.print(printable(title(figures["setup"])), soft_wrap=True)
    # A figure that was cut or folded to fit the terminal would be misread.
    table.width = console.measure(table, options=console.options.update_width(_WIDEST_TABLE)).maximum
    console.print(table, crop=False)
    for line in ("", *_findings(figures)):
        console.print(printable(line), soft_wrap=True)


def _findings(figures: dict[str, Any]) -> list[str]:
    from irsctl.measure.latency.samples import STAGES

    setup, ratio, memory = figures["setup"], figures["to_wire_over_relay"], figures["rss_bytes"]
    lines = [
        f"{figures['estimates']:,} estimates ({figures['estimates_per_s']:,.0f}/s), "
        f"{figures['superseded']:,} superseded (sup.), {figures['patterns']:,} patterns, "
        f"{figures['decisions']:,} decisions ({figures['decisions_per_s']:,.0f}/s).",
        f"Missed means over the deadline of {figures['deadline_us']:,.0f} µs. "
        f"Solves cut short by --deadline-us: {figures['solves_cut_short']:,}.",
        f"The daemon's memory went from {memory['start'] / 1e6:.1f} to {memory['end'] / 1e6:.1f} MB.",
        *(f"Real-time {name}: {outcome}." for name, outcome in setup["realtime"].items()),
    ]
    if setup["wire_stamp"] == "write":
        lines.append("This board gives no times, so the wire begins as the write returns.")
    if ratio["p50"] is not None:
        lines.append(
            f"To the wire takes {ratio['p50']:.2f} times the floor at p50, {ratio['p99']:.2f} at p99."
        )
    if (page := figures["page"]) and page["ratio"]["p50"] is not None:
        lines.append(
            f"With the page running it takes {page['ratio']['p50']:.2f} times as long as without at p50, "
            f"{page['ratio']['p99']:.2f} at p99."
        )
    if figures["patterns"] and not figures["stages_us"]["transport"]["count"]:
        lines.append("The estimates carry no time_ns, so nothing can be timed from when they were sent.")
    elif figures["to_wire_us"]["count"] < 100:
        remedy = "" if setup["source"] == "watched" else ", or lower --correlation"
        lines.append(f"Too few patterns were sent for a p99: raise --seconds{remedy}.")
    if setup["rate"] and figures["estimates_per_s"] < 0.95 * setup["rate"]:
        lines.append(f"The sender could not keep up with --rate {setup['rate']:g}.")
    if figures["dominant_stage_p99"] != figures["dominant_stage"]:
        lines.append(f"Longest at p99: {STAGES[figures['dominant_stage_p99']]}.")
    return [*lines, f"Dominant stage: {STAGES[figures['dominant_stage']]}. Remedy: {figures['remedy']}."]
