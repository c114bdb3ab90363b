"""What a benchmark found, on which machine, and its tables."""

import platform
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from rich import box
from rich.table import Table

from irsctl.measure.bench.comparison import FamilyResult
from irsctl.measure.bench.endurance import Overrun, ScalingRow, Tracking
from irsctl.model.errors import printable
from irsctl.solvers.solver import compiler, vector_path

_LABELS = {
    "cold": "irsctl, cold",
    "warm": "irsctl, warm",
    "warm-perfect": "warm in perfect",
    "paper": "paper, cvxpy",
    "numpy": "paper, NumPy",
    "pymanopt": "pymanopt CG",
    "random": "random phases",
}


def _cpu() -> str:
    try:
        named = re.search(r"^model name\s*:\s*(.+)", Path("/proc/cpuinfo").read_text(), re.M)
    except OSError:
        named = None
    return named[1] if named else platform.processor() or platform.machine()


@dataclass
class Report:
    """The JSON of `irsctl bench`. docs/bench.md describes its keys."""

    settings: dict[str, Any]
    correlation: float
    cpu: str = field(default_factory=_cpu)
    compiler: str = field(default_factory=compiler)
    vector_path: str = field(default_factory=vector_path)
    python: str = field(default_factory=platform.python_version)
    families: list[FamilyResult] = field(default_factory=list)
    scaling: list[ScalingRow] | None = None
    overrun: Overrun | None = None
    tracking: Tracking | None = None
    notes: list[str] = field(default_factory=list)


def render(report: Report) -> Iterator[str | Table]:
    """Yield the report as lines and tables."""
    settings = report.settings
    phases = f"{settings['bits']}-bit phases" if settings["bits"] else "continuous phases"
    yield f"CPU: {report.cpu}, one core"
    yield f"Compiler: {report.compiler}. Vector path: {report.vector_path}. Python {report.python}"
    yield (
        f"Mode {settings['mode']}, {'a surface table' if settings['surface'] else phases}, "
        f"{settings['effort']} effort, warm correlation {report.correlation:g}"
    )
    for family in report.families:
        yield f"\n{printable(family.family)}: {family.channels} channel{'s' * (family.channels > 1)}"
        yield _family_table(family, least_power=settings["mode"] == "unknown-eve")
        if family.warm_over_warm_perfect is not None:
            yield f"A warm solve takes {family.warm_over_warm_perfect:.1f} times as long as in mode perfect."
    if report.scaling:
        yield "\nWarm solves against the count of elements"
        yield _table(
            {
                "N": [f"{row.N:,}" for row in report.scaling],
                "median time": [duration(row.warm_median_us) for row in report.scaling],
                "over the last": [_shown(row.over_previous, "{:.1f}×") for row in report.scaling],
            }
        )
    if late := report.overrun:
        yield f"\n{late.solves:,} cold solves with a deadline of {duration(late.deadline_us)}"
        yield f"  cut short: {late.cut_short:,}; valid: {late.valid:,}"
        yield f"  overrun: {duration(late.overrun_p50_us)} at p50, {duration(late.overrun_p99_us)} at p99"
        yield f"  one iteration: {duration(late.iteration_us)}"
        yield f"  a solve with no time at all: {duration(late.least_solve_us)}"
    if run := report.tracking:
        yield f"\nTracking {run.estimates:,} estimates, at a median of {duration(run.warm_median_us)}"
        yield f"  share of cold: {_shown(run.share_of_cold, '{:.1%}')}"
        yield f"  in the worst tenth of the run: {_shown(run.worst_tenth_share_of_cold, '{:.1%}')}"
        yield f"  memory growth after the first tenth: {_shown(run.memory_growth_kb, '{:,} kB')}"
    for note in report.notes:
        yield f"Note: {note}."


def duration(microseconds: float) -> str:
    for unit, size in (("s", 1e6), ("ms", 1e3)):
        if microseconds >= size:
            return f"{microseconds / size:.2f} {unit}"
    return f"{microseconds:.1f} µs"


def _shown(value: float | None, form: str) -> str:
    return "-" if value is None else form.format(value)


def _family_table(family: FamilyResult, least_power: bool) -> Table:
    rows = family.methods.values()
    columns = {"method": [_LABELS[name] for name in family.methods]}
    if least_power:
        columns["mW"] = [f"{1e3 * row.power_w:.4g}" for row in rows]
        columns["served"] = [f"{row.served:.1f}" for row in rows]
    else:
        columns["bit/s/Hz"] = [_shown(row.rate, "{:.3f}") for row in rows]
    columns["of cold"] = [_shown(row.share_of_cold, "{:.1%}") for row in rows]
    columns["of best"] = [_shown(row.ratio_to_best_known, "{:.1%}") for row in rows]
    columns["median time"] = [duration(row.median_us) for row in rows]
    columns["speed-up"] = [
        _shown(row.speedup, "{:,.0f}×" if (row.speedup or 0) >= 100 else "{:.1f}×") for row in rows
    ]
    return _table(columns)


def _table(columns: dict[str, list[str]]) -> Table:
    """Return a table of the columns that have something to show."""
    filled = {heading: cells for heading, cells in columns.items() if set(cells) != {"-"}}
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for heading in filled:
        table.add_column(heading, justify="left" if heading == "method" else "right", overflow="fold")
    for cells in zip(*filled.values(), strict=True):
        table.add_row(*cells)
    return table
