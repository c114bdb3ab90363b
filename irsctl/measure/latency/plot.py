"""A run as a picture: the stage breakdown, and the tail curve."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

from irsctl.measure.latency.report import title
from irsctl.measure.latency.run import Run
from irsctl.measure.latency.samples import STAGES
from irsctl.plots.saving import save_plot


def write_plot(path: Path, run: Run, report: dict[str, Any]) -> None:
    figure = Figure(figsize=(11, 4.2), layout="constrained")
    breakdown, tail = figure.subplots(1, 2)
    _draw_breakdown(breakdown, report)
    _draw_tail(tail, run, report["budget_us"])
    figure.suptitle(title(report["setup"]), fontsize=10, parse_math=False)
    save_plot(figure, path)


def _draw_breakdown(axes: Axes, report: dict[str, Any]) -> None:
    stages = {STAGES[name]: figures for name, figures in report["stages_us"].items() if figures["count"]}
    places = np.arange(len(stages))
    for offset, percentile, colour in ((-0.2, "p50", "#1f5fa8"), (0.2, "p99", "#a9c7e8")):
        widths = [figures[percentile] for figures in stages.values()]
        bars = axes.barh(places + offset, widths, 0.4, color=colour, label=percentile)
        axes.bar_label(bars, fmt="{:,.0f}", padding=3, fontsize=8)
    axes.set_yticks(places, list(stages))
    axes.invert_yaxis()
    axes.margins(x=0.15)
    axes.set(title="Each stage", xlabel="µs")
    axes.legend(frameon=False)


def _draw_tail(axes: Axes, run: Run, budget_us: float | None) -> None:
    for label, durations, colour in (
        ("bare relay to wire", run.relay_us, "#777777"),
        ("estimate to wire", run.samples.to_wire_us(), "#1f5fa8"),
        ("estimate to answer", run.samples.answer_us(), "#d9822b"),
    ):
        if count := len(durations):
            share = np.arange(count, 0, -1) / count
            axes.step(np.sort(durations), share, where="pre", color=colour, label=f"{label} ({count:,})")
    if budget_us is not None:
        axes.axvline(budget_us, color="#c0392b", linestyle="--", label="budget")
    axes.set(title="The tail", xlabel="µs", ylabel="share that took this long or longer")
    if axes.lines:
        axes.loglog()
        low, high = axes.get_xlim()
        axes.xaxis.set_major_locator(
            LogLocator(subs=(1, 2, 5) if high < 30 * low else (1, 3) if high < 1000 * low else (1,))
        )
        axes.xaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
        axes.xaxis.set_minor_formatter(NullFormatter())
        axes.grid(alpha=0.3)
        axes.legend(frameon=False, loc="lower left")
