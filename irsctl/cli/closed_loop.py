"""What `simulate` and `demo` share: their flags, their run under a progress bar, and their report."""

import math
import signal
import threading
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import typer
from rich.table import Table

from irsctl.cli.options import Command, Flag, flag_group
from irsctl.cli.output import console, print_json, progress_bar
from irsctl.model.errors import InputError, printable

if TYPE_CHECKING:
    from irsctl.simulation.world import World

INTERRUPTED = 130

_WORLD_FLAGS = {
    "antennas": Flag(int, "M, the base station's antennas. Default 10."),
    "users": Flag(int, "K, the users. Default 6."),
    "model": Flag(str, "The channel model: rician (the default) or paper."),
    "direct": Flag(bool, "Add direct paths from the base station."),
    "cascaded": Flag(bool, "Send cascaded estimates instead of factored ones."),
    "rate": Flag(float, "Steps of the channel, and so estimates, a second. Default 500."),
    "correlation": Flag(
        float, "Of the fading, from step to step; 1 is still. Default 0.999, or 1 if sounding."
    ),
    "error": Flag(float, "Relative error of each estimate, as --delta means it. Default 0."),
    "eve_error": Flag(float, "The same for Eve's channel. Default: as --error."),
    "sounding": Flag(bool, "Send no estimates: the daemon learns the channel from probes."),
    "pilot_snr_db": Flag(float, "SNR of each value in a probe's measurement. Default 30."),
    "seed": Flag(int, "Seed of the placement, the fading and the noise. Default 0."),
}
world_flags: Callable[[Command], Command] = flag_group("world", _WORLD_FLAGS)


def check_seconds(seconds: float) -> None:
    if not seconds > 0:
        raise InputError(f"seconds is {seconds:g}, but must be above 0")


def stop_on_signals() -> threading.Event:
    """Return an event that Ctrl-C, SIGTERM or a closed terminal sets, so that the run ends in good order."""
    stop = threading.Event()
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda *_: stop.set())
    return stop


def run_with_progress(world: "World", seconds: float, stop: threading.Event) -> dict[str, Any]:
    bar = progress_bar()
    # Drawing from another thread would take the interpreter from the loop that is being timed.
    bar.live.auto_refresh, bar.live.transient = False, True
    bar.disable = not bar.console.is_terminal
    with bar:
        task = bar.add_task("Seconds", total=math.ceil(seconds) if math.isfinite(seconds) else None)

        def show(elapsed_s: float) -> None:
            if int(elapsed_s) > bar.tasks[0].completed:
                bar.update(task, completed=int(elapsed_s), refresh=True)

        report = world.run(seconds, stop, show)
    if report is None:
        raise typer.Exit(INTERRUPTED)
    return report


def print_report(report: dict[str, Any], as_json: bool) -> None:
    if as_json:
        print_json(report)
        return
    setup, shares = report["setup"], report["time_shares"]
    channel = "still" if setup["correlation"] == 1 else f"correlation {setup['correlation']:g} a step"
    source = f"sounded at {setup['pilot_snr_db']:g} dB pilot SNR" if setup["sounding"] else "estimates given"
    if setup["error"] or setup["eve_error"]:
        source += f" with error {setup['error']:g} (Eve's: {setup['eve_error']:g})"
    console.print(
        f"Mode {setup['mode']}, M={setup['M']}, N={setup['N']}, K={setup['K']}, "
        f"{setup['bits']}-bit elements, for {report['seconds']:.1f} s\n"
        f"Channel: {setup['model']}, {channel}, {source}\n",
        soft_wrap=True,
    )
    rates = _table("bit/s/Hz", "secrecy sum rate", "sum rate")
    delivered = "Delivered between soundings" if shares["probing"] else "Delivered"
    rates.add_row(delivered, f"{report['delivered_ssr']:.2f}", f"{report['delivered_rate']:.2f}")
    if shares["probing"]:
        rates.add_row("Delivered, soundings included", f"{report['delivered_ssr_overall']:.2f}", "")
    rates.add_row("Promised by the decisions", f"{report['promised_ssr']:.2f}", "")
    rates.add_row("Random phases, best beams", f"{report['random_ssr']:.2f}", f"{report['random_rate']:.2f}")
    times = _table("µs", "p50", "p90", "p99", "max")
    for label, key in (
        ("Estimate to first beams", "latency_us"),
        ("Estimate to settled pattern", "settled_latency_us"),
        ("Solve", "solve_us"),
    ):
        if report[key]:
            times.add_row(label, *(f"{report[key][point]:,.0f}" for point in ("p50", "p90", "p99", "max")))
    console.print(rates, "", times, "", sep="\n")
    if setup["sounding"]:
        pace = f"Soundings: {report['soundings']}. Probing took {shares['probing']:.1%} of the time"
    else:
        pace = (
            f"{report['updates_per_s']:,.0f} updates a second. Estimates came at "
            f"{report['estimates_per_s']:,.0f}/s, and new patterns at {report['patterns_per_s']:,.1f}/s"
        )
    console.print(
        f"{pace}.\nOn hold {shares['hold']:.1%} of the time; beams met another pattern "
        f"{shares['wrong_pattern']:.1%} of the time.\n{_promises(report)}",
        soft_wrap=True,
    )
    if report["sounding_warning"]:
        console.print(f"Warning from a sounding: {printable(report['sounding_warning'])}", soft_wrap=True)
    if setup["mode"] == "unknown-eve":
        console.print(
            "Mode unknown-eve seeks the least power that meets --qos, so random phases can show higher rates."
        )


def _promises(report: dict[str, Any]) -> str:
    checked, broken = report["checked_decisions"], report["broken_promises"]
    if report["setup"]["mode"] in ("robust", "unknown-eve"):
        return (
            f"Under their own pattern, {checked - broken:,} of {checked:,} decisions gave every user "
            "at least the promised rate throughout."
        )
    delivered, promised = report["delivered_ssr"], report["promised_ssr"]
    share = f"{delivered / promised:.0%} of the promised secrecy was delivered. " if promised else ""
    return f"{share}This mode trusts each estimate; --mode robust leaves a margin for its error."


def _table(unit: str, *columns: str) -> Table:
    table = Table(unit, box=None, pad_edge=False)
    for column in columns:
        table.add_column(column, justify="right")
    return table
