"""irsctl soak: many patterns over a faulty link, with every latch and decision checked."""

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
    as_json: JsonFlag = False,
) -> None:
    """Run the real daemon over a faulty emulated irsp link, and check every latch and decision.

    It fails if a pattern latches that the host did not send, or if a decision's states are not the confirmed
    ones, or its beams not theirs. It injects a mix of all faults, or else only those that you name.

    Example: irsctl soak --patterns 2000
    """
    from irsctl.emulator.faults import Faults
    from irsctl.measure.soak import SOAK_FAULTS, soak

    chosen = Faults(**faults) if faults.keys() - {"seed"} else msgspec.structs.replace(SOAK_FAULTS, **faults)
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))  # so that the daemon stops too
    with progress_bar() as bar:
        task = bar.add_task("Patterns", total=patterns)
        report = soak(patterns, chosen, lambda done: bar.update(task, completed=done))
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
    if not report.passed:
        raise RunError("the soak failed" if report.decisions else "the soak failed: no decision got through")
