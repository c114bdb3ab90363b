"""What a benchmark found, on which machine, and its tables."""

import platform
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from rich import box
from rich.table import Table

from irsctl.measure.bench.comparison import FamilyResult
from irsctl.measure.bench.endurance import Overrun, Tracking
from irsctl.measure.bench.methods import METHODS
from irsctl.measure.bench.sizes import BandRow, LabRow, ScalingRow
from irsctl.model.errors import printable
from irsctl.solvers.solver import compiler, vector_path


def _cpu() -> str:
    try:
        named = re.search(r"^model name\s*:\s*(.+)", Path("/proc/cpuinfo").read_text(), re.M)
    except OSError:
        named = None
    return named[1] if named else platform.processor() or platform.machine()


@dataclass
class Report:
    """The JSON of `irsctl bench`. Its help describes the keys."""

    settings: dict[str, Any]
    correlation: float
    errors: tuple[float, float]  # by which the true channels differ from the estimates: the users', and Eve's
    cpu: str = field(default_factory=_cpu)
    compiler: str = field(default_factory=compiler)
    vector_path: str = field(default_factory=vector_path)
    python: str = field(default_factory=platform.python_version)
    families: list[FamilyResult] = field(default_factory=list)
    scaling: list[ScalingRow] | None = None
    lab_sizes: list[LabRow] | None = None
    bands: list[BandRow] | None = None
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
        + f", method {settings['method']}"
        * (settings["method"] != "native")
    )
    for family in report.families:
        yield f"\n{printable(family.family)}: {family.channels} channel{'s' * (family.channels > 1)}"
        yield _speed_table(family, settings)
        for mode, ratio in (
            ("perfect", family.warm_over_warm_perfect),
            ("robust", family.warm_over_warm_robust),
        ):
            if ratio is not None:
                yield f"A warm solve takes {ratio:.1f} times as long as in mode {mode}."
        if any(report.errors):
            yield "On true channels with Gaussian error {:g} (Eve's: {:g})".format(*report.errors)
            yield _delivery_table(family)
        else:
            yield _exact_delivery(family)
    if labs := report.lab_sizes:
        yield "\nThe sizes that labs have: rician, cascaded complex64"
        sizes = {name: [f"{getattr(row, name):,}" for row in labs] for name in ("M", "N", "K", "bits")}
        yield _table(sizes | _run_columns(labs))
    if bands := report.bands:
        yield "\nSolves against the count of subcarriers"
        yield _table(
            {"F": [f"{row.F:,}" for row in bands]}
            | _run_columns(bands)
            | {
                "over F=1": [f"{row.over_one_carrier:.1f}×" for row in bands],
                "memory": [f"{row.workspace_bytes / 1e6:.2f} MB" for row in bands],
            }
        )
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


def _times(ratio: float | None) -> str:
    return _shown(ratio, "{:,.0f}×" if (ratio or 0) >= 10 else "{:.2g}×")


def _speed_table(family: FamilyResult, settings: dict[str, Any]) -> Table:
    """Every ratio of times in it sets cold against cold, or warm against warm."""
    rows = family.methods.values()
    columns = {"method": [METHODS[name].label for name in family.methods]}
    if settings["mode"] == "unknown-eve":
        columns["mW"] = [f"{1e3 * row.power_w:.4g}" for row in rows]
        columns["served"] = [f"{row.served:.1f}" for row in rows]
    else:
        columns["bit/s/Hz"] = [_shown(row.rate, "{:.3f}") for row in rows]
    if settings["objective"] == "max-min" or np.any(settings["min_rate"]):
        columns["least"] = [_shown(row.least_rate, "{:.3f}") for row in rows]
    columns["of cold"] = [_shown(row.share_of_cold, "{:.1%}") for row in rows]
    columns["of best"] = [_shown(row.ratio_to_best_known, "{:.1%}") for row in rows]
    columns["median"] = [duration(row.median_us) for row in rows]
    columns["p99"] = [duration(row.p99_us) for row in rows]
    if any(row.speedup_over_numpy for row in rows):
        columns["vs NumPy"] = [_times(row.speedup_over_numpy) for row in rows]
    else:
        columns["vs cvxpy"] = [
            _times(None if METHODS[name].warm else row.speedup) for name, row in family.methods.items()
        ]
    return _table(columns)


def _delivery_table(family: FamilyResult) -> Table:
    rows = family.methods.values()
    return _table(
        {
            "method": [METHODS[name].label for name in family.methods],
            "secure goodput": [f"{row.secure_goodput:.3f}" for row in rows],
            "promises broken": [_shown(row.promises_broken, "{:.2%}") for row in rows],
        }
    )


def _exact_delivery(family: FamilyResult) -> str:
    name, row = next(iter(family.methods.items()))
    return (
        f"With exact estimates (see --error), {name} has a secure goodput of {row.secure_goodput:.3f}, "
        f"and {row.promises_broken or 0:.0%} of its promises broken."
    )


def _run_columns(rows: Sequence[LabRow | BandRow]) -> dict[str, list[str]]:
    return {
        "bit/s/Hz": [f"{row.rate:.2f}" for row in rows],
        "cold": [duration(row.cold_median_us) for row in rows],
        "warm median": [duration(row.warm_median_us) for row in rows],
        "warm p99": [duration(row.warm_p99_us) for row in rows],
    }


def _table(columns: dict[str, list[str]]) -> Table:
    """Return a table of the columns that have something to show."""
    filled = {heading: cells for heading, cells in columns.items() if set(cells) != {"-"}}
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for heading in filled:
        table.add_column(heading, justify="left" if heading == "method" else "right", overflow="fold")
    for cells in zip(*filled.values(), strict=True):
        table.add_row(*cells)
    return table
