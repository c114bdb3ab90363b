"""irsctl soak: many patterns under faults, with every latch, decision and transmitter checked."""

import signal
import sys
from typing import Annotated, Any

import msgspec
import typer

from irsctl.cli.fault_options import fault_flags
from irsctl.cli.options import JsonFlag
from irsctl.cli.output import console, print_json, progress_bar
from irsctl.model.errors import RunError


@fault_flags
def command(
    faults: dict[str, Any],
    patterns: Annotated[int, typer.Option(help="How many patterns the daemon must send.")] = 100_000,
    upsets: Annotated[
        str | None,
        typer.Option(
            help="Faults beyond the board's link, with commas: kill, freeze or restart the daemon; cut, "
            "delay or lose a transmitter's messages; pause the transmitters.",
            show_default=False,
        ),
    ] = None,
    guard_us: Annotated[float, typer.Option(help="Give the daemon this guard, and check it.")] = 0.0,
    as_json: JsonFlag = False,
) -> None:
    """Run the real daemon on an emulated irsp board under faults, and audit it and two transmitters.

    It fails if a pattern latches that the host did not send; if a decision's states are not the confirmed
    ones, or its beams not theirs; if a transmitter is given wrong beams for longer than a decision's stated
    lifetime; or if a latch comes less than a guard after its hold. It injects a mix of all faults, or else
    only those that you name.

    Example: irsctl soak --patterns 2000 --guard-us 2000
    """
    from irsctl.emulator.faults import Faults
    from irsctl.measure.soak import SOAK_FAULTS, soak
    from irsctl.measure.upsets import UPSETS

    if upsets is None and faults.keys() <= {"seed"}:
        chosen, kinds = msgspec.structs.replace(SOAK_FAULTS, **faults), list(UPSETS)
    else:
        chosen, kinds = Faults(**faults), (upsets or "").replace(",", " ").split()
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))  # so that the daemon stops too
    with progress_bar() as bar:
        task = bar.add_task("Patterns", total=patterns)
        report = soak(patterns, chosen, lambda done: bar.update(task, completed=done), kinds, guard_us)
    if as_json:
        print_json(report)
    else:
        console.print(
            f"{report.patterns:,} patterns sent and {report.latches:,} latched in {report.seconds:.1f} s.\n"
            f"{report.decisions:,} decisions ({report.switching:,} while switching), {report.holds:,} holds."
        )
        for title, counters in (("Injected", report.injected), ("Noticed", report.noticed)):
            console.print(
                f"{title}: " + ", ".join(f"{name} {count:,}" for name, count in sorted(counters.items()))
            )
        console.print(f"Latches that the host did not send: {report.unsent_latches}")
        console.print(f"Decisions for an unconfirmed pattern: {report.unconfirmed_decisions}")
        console.print(f"Decisions with another pattern's beams: {report.wrong_beams}")
        console.print(f"Wrong beams at a transmitter beyond the lifetime: {report.overdue_beams}")
        if report.unguarded_latches is not None:
            console.print(f"Latches with less than a guard's notice: {report.unguarded_latches}")
        console.print(
            f"A transmitter held beams for another pattern {report.wrong_pattern_share:.3%} of the time, and "
            f"for {report.longest_wrong_ms:,.0f} ms at the longest. The stated lifetime was "
            f"{report.lifetime_ms:,.0f} ms.",
            soft_wrap=True,
        )
    if not report.passed:
        raise RunError("the soak failed" if report.decisions else "the soak failed: no decision got through")
