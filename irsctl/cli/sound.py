"""irsctl sound: have the daemon sound the channel, and save it."""

import time
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from irsctl.cli.client_options import client_flags
from irsctl.cli.fit_outputs import OverwriteFlag, PlotFlag, check_outputs
from irsctl.cli.options import Flag, JsonFlag, flag_group
from irsctl.cli.output import console, error_console, print_json, progress_bar
from irsctl.model.errors import RunError, printable

if TYPE_CHECKING:
    from irsctl.wire.client import Client
    from irsctl.wire.messages import Sounding

_FLAGS = {
    "reading": Flag(str, "What the radio measures: coherent, free-phase or power."),
    "group": Flag(str, "Sound elements in blocks: a run such as 4, or a rectangle such as 2x2."),
    "spare": Flag(int, "Extra probes that measure the fit."),
    "timeout_ms": Flag(float, "How long the radio may take for one probe."),
    "retries": Flag(int, "How often an unanswered probe is repeated."),
    "toggle": Flag(int, "Probes that alternate two patterns first, for a radio to time its settling."),
}
_POLL_S = 0.02


@client_flags("control")
@flag_group("options", _FLAGS)
def command(
    options: dict[str, Any],
    connection: dict[str, Any],
    out: Annotated[
        Path | None, typer.Option(help="The channel file, .npz or .mat. Default: sounding-DATE-TIME.npz.")
    ] = None,
    plot: PlotFlag = None,
    overwrite: OverwriteFlag = False,
    as_json: JsonFlag = False,
) -> None:
    """Have a running daemon sound the channel, and save it as a file that `irsctl solve` reads.

    A radio must be answering probes. Options that are left out take the daemon's --sound-* values.

    Example: irsctl sound --group 2x2 --out channel.npz
    """
    from irsctl.files.channels import save_channel
    from irsctl.model.channel import describe_sizes
    from irsctl.sounding.comparison import Comparison
    from irsctl.wire.client import Client

    path = out or _dated_name()
    check_outputs(path, plot, overwrite)
    if "timeout_ms" in options:
        options["probe_timeout_ms"] = options.pop("timeout_ms")
    with Client(**connection) as client:
        rejected = client.status().counters.get("rejected", 0)
        sounding = _sound(client, options)
        fit = sounding.report
        comparison = fit.pop("comparison", None)
        if sounding.estimate is not None:
            channel = sounding.estimate.channel()
            save_channel(path, channel)
        if plot is not None and comparison is not None:  # a fit that failed is the one most worth seeing
            Comparison(**comparison).plot(plot)
        if sounding.estimate is None:
            # A radio whose messages cannot be read looks silent to the sounding itself.
            status = client.status()
            is_new = status.counters.get("rejected", 0) > rejected
            is_new &= status.last_rejection.rpartition(": ")[2] not in sounding.problem
            cause = f"\nThe daemon last {printable(status.last_rejection)}" * is_new
            raise RunError(f"the sounding failed: {printable(sounding.problem)}{cause}")
    no_plot = "the daemon is of an older release, which sends nothing to draw" * bool(plot and not comparison)
    for warning in filter(None, (fit["diagnosis"], sounding.problem, no_plot)):
        error_console.print(f"Warning: {printable(warning)}", soft_wrap=True)
    if as_json:
        sizes = {axis: getattr(channel, axis) for axis in "MNKEF"}
        print_json({"file": str(path), **sizes, **fit, "state": sounding.state, "problem": sounding.problem})
        return
    lines = [
        f"Sounded {describe_sizes(channel)} with {fit['probes']} probes. "
        f"The worst misfit is {fit['misfit']:.1%}.",
        *_notes(fit, channel.M),
        *(f"Wrote {printable(each)}" for each in (path, comparison and plot) if each),
    ]
    console.print("\n".join(lines), soft_wrap=True)


def _notes(fit: dict[str, Any], antennas: int) -> Iterator[str]:
    def deltas(name: str) -> str:
        eve = fit[f"eve_{name}"]
        return f"{fit[name]:.3g} for the users" + ("" if eve is None else f" and {eve:.3g} for Eve")

    if fit["blocks"] != fit["elements"]:
        yield f"N counts blocks: the {fit['elements']} elements of the surface move in groups."
    if fit.get("reading") == "free-phase" and antennas == 1:
        yield "With one antenna, free-phase readings tell no more than powers do."
    yield (
        f"δ is {deltas('delta')} in mode robust. It is statistical: it holds with "
        f"{fit['confidence']:.0%} confidence if the misfit is noise."
    )
    if "outage_delta" in fit:
        yield f"In mode outage, the same error is a δ of {deltas('outage_delta')}."


def _dated_name() -> Path:
    stem, copy = time.strftime("sounding-%Y%m%d-%H%M%S"), 1
    path = Path(f"{stem}.npz")
    while path.exists():
        copy += 1
        path = Path(f"{stem}-{copy}.npz")
    return path


def _sound(client: "Client", options: dict[str, Any]) -> "Sounding":
    if client.sounding().state == "probing":
        error_console.print("Waiting for the sounding that is under way.")
        while client.sounding().state == "probing":
            time.sleep(_POLL_S)
    sounding = client.start_sounding(**options)
    number = sounding.number
    with progress_bar() as bar:
        task = bar.add_task("Probes", total=sounding.count)
        while sounding.state == "probing":
            time.sleep(_POLL_S)
            sounding = client.sounding(channel=True)
            if sounding.number != number:
                raise RunError("another sounding began before this one was fetched: sound less often")
            bar.update(task, completed=sounding.done, total=sounding.count)
    return sounding
