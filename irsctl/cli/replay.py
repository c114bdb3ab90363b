"""`irsctl replay`: reproduce a recording's decisions, or try other settings on its estimates."""

import os
from collections import Counter
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, BinaryIO

import typer
from rich.table import Table

from irsctl.cli.options import JsonFlag, setting_flags
from irsctl.cli.output import console, print_json, progress_bar
from irsctl.model.errors import InputError, RunError, printable

if TYPE_CHECKING:
    from irsctl.recording.replay import Pair, Replay

_CSV_HEADER = b"seq,switching,identical,recorded_ssr,replayed_ssr,recorded_sum_rate,replayed_sum_rate\n"
_MEANS = {
    "ssr": "mean sum secrecy rate, bit/s/Hz",
    "sum_rate": "mean sum rate, bit/s/Hz",
    "power_w": "mean data power, W",
    "solve_us": "mean solve time, µs",
    "pattern_changes": "changes of pattern",
}


@setting_flags()
def command(
    file: Annotated[Path, typer.Argument(help="What `irsctl daemon --record FILE` wrote.")],
    changes: dict[str, Any],
    out: Annotated[Path | None, typer.Option(help="Write a CSV row for each decision.")] = None,
    as_json: JsonFlag = False,
) -> None:
    """Reproduce a recording's decisions, or show what other settings would have given.

    Without settings, it exits with 1 if a decision differs for no known reason. A setting that is not given
    keeps its recorded value.

    \b
    Example:
      irsctl replay run.irsrec
      irsctl replay run.irsrec --mode robust --delta 0.05 --out robust.csv
    """
    from irsctl.model.atomic import atomic_write
    from irsctl.recording.format import Recording
    from irsctl.recording.replay import Replay

    replay = Replay(Recording(file), changes)
    if out is not None and out.exists() and os.path.samefile(out, file):
        raise InputError(f"--out names the recording itself, {file}")
    with ExitStack() as stack:
        report = _run(replay, None if out is None else stack.enter_context(atomic_write(out)))
    report["changed"] = list(changes)
    if changes:
        report |= {"reproduced": None, "different": None, "excused": {}, "first_different_seq": None}
    if as_json:
        print_json(report)
    else:
        _show(file, report)
        if out is not None:
            console.print(f"Wrote {printable(out)}", soft_wrap=True)
    if report["different"]:
        raise RunError(
            f"{report['different']:,} decisions differ, from seq {report['first_different_seq']} on: "
            "was the recording made by another build of irsctl, or changed?"
        )


def _run(replay: "Replay", csv: BinaryIO | None) -> dict[str, Any]:
    from irsctl.recording.replay import Means

    recording, recorded, replayed = replay.recording, Means(), Means()
    excused: Counter[str] = Counter()
    decisions = reproduced = 0
    first_different = None
    if csv:
        csv.write(_CSV_HEADER)
    with progress_bar() as progress:
        task = progress.add_task("Replaying, kB", total=-(-recording.size // 1000))
        for pair in replay:
            decisions += 1
            if identical := pair.identical:
                reproduced += 1
            elif pair.excuse:
                excused[pair.excuse] += 1
            elif first_different is None:
                first_different = pair.decision.seq
            if pair.design is not None:
                recorded.add(pair.decision)
                replayed.add(pair.design)
            if csv:
                csv.write(_csv_row(pair, identical))
            progress.update(task, completed=(recording.size - recording.unread_bytes) // 1000)
        progress.update(task, visible=False)
    return {
        **{name: replay.counts[name] for name in ("estimates", "holds", "settings", "dropped")},
        "unread_bytes": recording.unread_bytes,
        "decisions": decisions,
        "reproduced": reproduced,
        "excused": dict(excused),
        "different": decisions - reproduced - excused.total(),
        "first_different_seq": first_different,
        "recorded": recorded.report(),
        "replayed": replayed.report(),
    }


def _csv_row(pair: "Pair", identical: bool) -> bytes:
    decision, design = pair.decision, pair.design
    ssr, rate = (None, None) if design is None else (design.ssr, sum(design.rates.tolist()))
    cells = (decision.seq, +decision.switching, +identical, decision.ssr, ssr, sum(decision.rates), rate)
    return (",".join("" if cell is None else str(cell) for cell in cells) + "\n").encode()


def _show(file: Path, report: dict[str, Any]) -> None:
    counts = ", ".join(f"{name} {report[name]:,}" for name in ("estimates", "decisions", "holds", "settings"))
    lines = [f"{printable(file)}: {counts}"]
    if report["unread_bytes"]:
        lines.append(
            f"It is cut off or damaged: {report['unread_bytes']:,} bytes follow the last whole record."
        )
    if report["dropped"]:
        lines.append(f"The disk fell behind, and {report['dropped']:,} records were dropped.")
    if report["changed"]:
        lines.append(f"Replayed with the given {', '.join(report['changed'])}, as if the board kept up.")
    else:
        lines.append(f"Reproduced {report['reproduced']:,} of {report['decisions']:,} decisions exactly.")
        lines += [f"{count:,} differ because {excuse}." for excuse, count in report["excused"].items()]
    console.print("\n".join(lines), soft_wrap=True)
    table = Table("", box=None)
    for side in ("recorded", "replayed"):
        table.add_column(side, justify="right")
    for name, label in _MEANS.items():
        table.add_row(label, _figure(report["recorded"][name]), _figure(report["replayed"][name]))
    console.print(table)


def _figure(value: float | None) -> str:
    return "-" if value is None else f"{value:,.0f}" if value >= 1000 else f"{value:.4g}"
