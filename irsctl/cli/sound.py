"""irsctl sound: have the daemon sound the channel, and save it."""

import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from irsctl.cli.client_options import client_flags
from irsctl.cli.options import Flag, JsonFlag, flag_group
from irsctl.cli.output import console, error_console, print_json, progress_bar
from irsctl.model.errors import InputError, RunError, printable

if TYPE_CHECKING:
    from irsctl.wire.client import Client
    from irsctl.wire.messages import Sounding

_FLAGS = {
    "group": Flag(str, "Sound elements in blocks: a run such as 4, or a rectangle such as 2x2."),
    "spare": Flag(int, "Extra probes that measure the fit."),
    "timeout_ms": Flag(float, "How long the radio may take for one probe."),
    "retries": Flag(int, "How often an unanswered probe is repeated."),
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
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace an existing file.")] = False,
    as_json: JsonFlag = False,
) -> None:
    """Have a running daemon sound the channel, and save it as a file that `irsctl solve` reads.

    A radio must be answering probes. Options that are left out take the daemon's --sound-* values.

    Example: irsctl sound --group 2x2 --out channel.npz
    """
    from irsctl.files.atomic import check_writable
    from irsctl.files.channels import save_channel
    from irsctl.wire.client import Client

    path = out or _dated_name()
    if path.suffix.lower() not in (".npz", ".mat"):
        raise InputError(f"out is {path}, but must end in .npz or .mat")
    check_writable(path)
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists: choose another --out, or pass --overwrite")
    if "timeout_ms" in options:
        options["probe_timeout_ms"] = options.pop("timeout_ms")
    with Client(**connection) as client:
        rejected = client.status().counters.get("rejected", 0)
        sounding = _sound(client, options)
        if sounding.estimate is None:
            # A radio whose answers are malformed looks silent to the sounding itself.
            status = client.status()
            refused = status.counters.get("rejected", 0) > rejected
            cause = f"\nThe daemon last {printable(status.last_rejection)}" * refused
            raise RunError(f"the sounding failed: {printable(sounding.problem)}{cause}")
    channel, fit = sounding.estimate.channel(), sounding.report
    save_channel(path, channel)
    for warning in filter(None, (fit["diagnosis"], sounding.problem)):
        error_console.print(f"Warning: {printable(warning)}", soft_wrap=True)
    if as_json:
        sizes = {"M": channel.M, "N": channel.N, "K": channel.K}
        print_json({"file": str(path), **sizes, **fit, "problem": sounding.problem})
        return
    eve = "" if fit["eve_delta"] is None else f" and {fit['eve_delta']:.3g} for Eve"
    lines = [
        f"Sounded M={channel.M}, N={channel.N}, K={channel.K} with {fit['probes']} probes. "
        f"The worst misfit is {fit['misfit']:.1%}.",
        f"δ is {fit['delta']:.3g} for the users{eve}. It is statistical: it holds with "
        f"{fit['confidence']:.0%} confidence if the misfit is noise.",
        f"Wrote {printable(path)}",
    ]
    if fit["blocks"] != fit["elements"]:
        lines.insert(1, f"N counts blocks: the {fit['elements']} elements of the surface move in groups.")
    console.print("\n".join(lines), soft_wrap=True)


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
            bar.update(task, completed=sounding.done)
    return sounding
