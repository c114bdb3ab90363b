"""`irsctl status`: what a running daemon is doing, once or live."""

import contextlib
import signal
import time
from typing import TYPE_CHECKING, Annotated, Any

import msgspec
import typer
from rich.console import Group, RenderableType
from rich.live import Live
from rich.table import Table
from rich.text import Text

from irsctl.cli.client_options import client_flags
from irsctl.cli.options import JsonFlag
from irsctl.cli.output import console, print_json
from irsctl.cli.page import serve_page, web_flags
from irsctl.model.errors import InputError, RunError, printable

if TYPE_CHECKING:
    from irsctl.wire.client import Client
    from irsctl.wire.messages import BoardStatus, Decision, Status

_BAR_CELLS = 10
_DAY_S = 86_400


@client_flags("control")
@web_flags
def command(
    connection: dict[str, Any],
    web: dict[str, Any],
    watch: Annotated[bool, typer.Option("--watch", help="Keep the view up to date, until Ctrl-C.")] = False,
    interval: Annotated[float, typer.Option(help="Seconds between updates, with --watch.")] = 0.5,
    timeout: Annotated[float, typer.Option(help="Seconds to wait for the daemon.")] = 3.0,
    as_json: JsonFlag = False,
) -> None:
    """Show a running daemon's board, rates, pattern, latency and counters.

    With both --watch and --json, it prints one line of JSON for each update.

    Example: irsctl status --watch
    """
    from irsctl.wire.client import Client
    from irsctl.wire.messages import DEFAULT_CONTROL

    for name, seconds in (("interval", interval), ("timeout", timeout)):
        if not 0.01 <= seconds <= _DAY_S:
            raise InputError(f"{name} is {seconds:g}, but must be from 0.01 to {_DAY_S:,} seconds")
    if web and as_json:
        raise InputError("--web serves a page, and --json prints: give one of them")
    if web:
        serve_page(connection, web, interval, timeout)
        return
    # Given only a control address, a client does not subscribe to the decisions.
    with Client(**{"control": DEFAULT_CONTROL, **connection}, timeout=timeout) as client:
        if watch:
            # A shell starts background jobs with SIGINT ignored, and it is how a watch ends.
            signal.signal(signal.SIGINT, signal.default_int_handler)
            with contextlib.suppress(KeyboardInterrupt):
                (_watch_json if as_json else _watch)(client, interval)
        elif as_json:
            print_json(plain(client.status()))
        else:
            console.print(view(client.status()))


def _watch(client: "Client", interval: float) -> None:
    with Live(console=console, screen=console.is_terminal, auto_refresh=False, transient=True) as live:
        while True:
            try:
                shown = view(client.status())
            except RunError as error:  # old rates must not stay on show
                shown = Text(f"{printable(error)}\nStill trying. Ctrl-C stops.", style="red")
            if console.is_terminal:
                live.update(shown, refresh=True)
            else:
                console.print(shown, "")
            time.sleep(interval)


def _watch_json(client: "Client", interval: float) -> None:
    while True:
        try:
            report = plain(client.status())
        except RunError as error:
            report = {"error": str(error)}
        print_json(report, one_line=True)
        time.sleep(interval)


def plain(status: "Status") -> dict[str, Any]:
    """Return the status for JSON: patterns as lists, and no beams."""
    every_key = {"kind": "status"} | msgspec.structs.asdict(status)  # the message leaves out defaults
    report: dict[str, Any] = msgspec.to_builtins(every_key, builtin_types=(bytes, memoryview))
    for part in (report["board"], report["decision"]):
        if part is not None and part["states"] is not None:
            part["states"] = list(part["states"])
    for name in ("W", "Q"):
        (report["decision"] or {}).pop(name, None)
    return report


def view(status: "Status") -> RenderableType:
    """Return one screen: the usual surface fits in 80 by 24."""
    panels: list[RenderableType] = [_latency(status)]
    if status.decision is not None:
        panels.insert(0, _rates(status.decision))
    figures = Table.grid(padding=(0, 3))
    figures.add_row(*panels)
    counters = _facts()
    counters.add_row("counters", _counts(status.counters))
    counters.add_row("link", _counts(status.board.counters))
    if status.last_rejection:
        counters.add_row("rejected", Text(printable(status.last_rejection), style="yellow"))
    pattern = _facts()
    pattern.add_row("pattern", _pattern(status.board))
    return Group(_summary(status), "", figures, "", counters, pattern)


def _facts() -> Table:
    table = Table.grid()
    table.add_column(style="bold", width=10, no_wrap=True)
    table.add_column(overflow="fold")
    return table


def _summary(status: "Status") -> Table:
    board, decision, hold = status.board, status.decision, status.hold
    table = _facts()
    minutes, seconds = divmod(int(status.uptime_s), 60)
    daemon = [
        f"mode {status.settings['mode']}",
        f"pid {status.pid}",
        f"up {minutes // 60}:{minutes % 60:02}:{seconds:02}",
        f"{status.rss_bytes / 1e6:.0f} MB",
        *(["CURVE"] if status.curve else []),
        *(f"{name} {outcome}" for name, outcome in status.realtime.items()),
    ]
    table.add_row("daemon", Text(printable(", ".join(daemon))))
    described = board.kind + (f" on {board.port}" if board.port else "")
    described += f" at {board.baud} baud" if board.baud else ""
    if board.elements is not None:
        described += f", {board.elements} {board.bits}-bit elements ({board.firmware})"
    table.add_row("board", Text(printable(described)))
    if board.problem and (hold is None or hold.detail != board.problem):
        table.add_row("", Text(printable(board.problem), style="red"))
    if decision is not None:
        secrecy = "" if decision.ssr is None else f", sum secrecy rate {decision.ssr:.3f} bit/s/Hz"
        line = f"seq {decision.seq}, {decision.status}{secrecy}, {status.decisions_per_s:,.0f} a second"
        table.add_row("decision", Text(printable(line), "green" if decision.status == "ok" else "yellow"))
        if status.underserved:
            table.add_row(
                "", Text(f"out of reach for user {', '.join(map(str, status.underserved))}", "yellow")
            )
    elif hold is not None:
        table.add_row("HOLD", Text(printable(f"{hold.reason}: {hold.detail}"), style="bold red"))
    if status.learning is not None:
        table.add_row("learnt δ", _learning(status.learning))
    if (sounding := status.sounding).number:
        line = f"number {sounding.number}, {sounding.state}, {sounding.done} of {sounding.count} probes"
        table.add_row("sounding", Text(printable(f"{line}. {sounding.problem}".strip())))
    if (recording := status.recording) is not None:
        line = f"{recording['path']}, {recording['bytes'] / 1e6:.1f} MB, {recording['dropped']:,} dropped"
        style = "red" if recording["problem"] or recording["dropped"] else ""
        table.add_row("recording", Text(printable(recording["problem"] or line), style))
    return table


def _learning(learning: dict[str, Any]) -> Text:
    line = f"{learning['delta']:.3g} for the users, {learning['eve_delta']:.3g} for Eve"
    if learning["broken_share"] is not None:
        line += f", {learning['broken_share']:.2%} of promises broken"
    return Text(line) if learning["settled"] else Text(f"{line}, still learning", "yellow")


def _columns(first: str, *others: str) -> Table:
    table = Table(first, box=None, pad_edge=False, padding=(0, 0, 0, 2))
    for name in others:
        table.add_column(name, justify="right" if name else "left", overflow="fold")
    return table


def _rates(decision: "Decision") -> Table:
    table = _columns("user", "rate", "secrecy", "")
    secrecy = decision.secrecy_rates
    barred = secrecy or decision.rates
    for user, rate in enumerate(decision.rates):
        cells = round(_BAR_CELLS * barred[user] / (max(barred) or 1))
        bar = Text((("#" if console.options.ascii_only else "█") * cells).ljust(_BAR_CELLS), style="cyan")
        table.add_row(str(user), f"{rate:.3f}", "-" if secrecy is None else f"{secrecy[user]:.3f}", bar)
    return table


def _latency(status: "Status") -> Table:
    names = ("p50", "p99", "max")
    table = _columns("latency, µs", *names)
    for stage, figures in status.latency_us.items():
        table.add_row(Text(printable(stage)), *(f"{figures[name]:,.0f}" for name in names))
    return table


def _pattern(board: "BoardStatus") -> Text:
    from irsctl.boards.patterns import draw_grid

    if board.states is None or board.columns is None or board.bits is None:
        return Text("unknown")
    return Text(draw_grid(board.states, board.columns, board.bits), no_wrap=True, overflow="ellipsis")


def _counts(counters: dict[str, int]) -> Text:
    shown = " ".join(f"{name}={count}" for name, count in counters.items() if count)
    return Text(printable(shown) or "none yet")
