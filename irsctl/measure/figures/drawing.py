"""Writes an experiment's estimates as a picture and as CSV."""

import csv
import io
import math
from collections.abc import Sequence
from dataclasses import astuple, fields
from itertools import groupby
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, NullFormatter

from irsctl.measure.figures.experiments import Experiment
from irsctl.measure.figures.monte_carlo import CONFIDENCE, Estimate
from irsctl.model.atomic import atomic_write, write_text

# From Okabe and Ito's palette, which stays distinct under colour blindness.
_COLOURS = ("#56B4E9", "#0072B2", "#E69F00", "#D55E00", "#7F7F7F", "#009E73")
_MARKERS = "os^DxP"
_LINES = {"native": "-", "closed-form": "--", "paper": ":"}
_SUFFIXES = {"native": "", "closed-form": " (Algorithm 1)", "paper": " (paper's method)"}
_MOST_MARKED_POINTS = 12
_TIME_UNITS = ((1e6, "s"), (1e3, "ms"), (0, "µs"))


def write_csv(path: Path, estimates: Sequence[Estimate]) -> None:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(field.name for field in fields(Estimate))
    for estimate in estimates:
        writer.writerow(_cell(value) for value in astuple(estimate))
    write_text(path, text.getvalue())


def _cell(value: object) -> object:
    if not isinstance(value, float):
        return value
    return "" if math.isnan(value) else f"{value:.6g}"


def write_png(path: Path, experiment: Experiment, estimates: Sequence[Estimate]) -> None:
    figure = Figure(figsize=(7.2, 5.0), dpi=110, layout="constrained")
    axes = figure.add_subplot()
    _draw_curves(axes, experiment, estimates)
    _label_x(axes, experiment, estimates)
    axes.set_ylabel(experiment.y_label)
    if experiment.x_label != "Iteration":  # convergence would vanish on a scale that starts at 0
        axes.set_ylim(0, 1.02 if experiment.name == "cdf" else None)
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)
    figure.suptitle(experiment.title)
    axes.set_title(_subtitle(experiment, estimates), fontsize=9, color="0.3")
    if estimates:
        figure.legend(loc="outside lower center", ncols=2, fontsize=8.5, frameon=False, handlelength=3)
    with atomic_write(path) as file:
        figure.savefig(file, format="png", metadata={"Software": None})


def _draw_curves(axes: Axes, experiment: Experiment, estimates: Sequence[Estimate]) -> None:
    names = list(dict.fromkeys(estimate.curve for estimate in estimates))
    marked = len(experiment.grid) <= _MOST_MARKED_POINTS
    for (name, method), group in groupby(estimates, lambda estimate: (estimate.curve, estimate.method)):
        x, mean, low, high = np.array(sorted((each.x, each.mean, each.low, each.high) for each in group)).T
        x = np.where(np.isinf(x), len(x), x)  # continuous phases stand one step after the last count of bits
        index = names.index(name)
        axes.plot(
            x,
            mean,
            color=_COLOURS[index],
            linestyle="none" if len(x) == 1 else _LINES[method],
            marker=_MARKERS[index] if marked else None,
            markersize=9 if len(x) == 1 else 5,
            markerfacecolor=None if method == "native" else "white",
            label=name if experiment.timed else name + _SUFFIXES[method],
        )
        if marked:
            ends = (mean - low, high - mean)
            axes.errorbar(x, mean, ends, fmt="none", color=_COLOURS[index], alpha=0.5, lw=1, capsize=3)
        else:
            axes.fill_between(x, low, high, color=_COLOURS[index], alpha=0.1, linewidth=0)


def _label_x(axes: Axes, experiment: Experiment, estimates: Sequence[Estimate]) -> None:
    grid = experiment.grid
    axes.set_xlabel(experiment.x_label.removesuffix(" (µs)"))
    if experiment.log_x:
        axes.set_xscale("log")
        axes.xaxis.set_major_formatter(FuncFormatter(_time_tick) if experiment.timed else "{x:g}")
        axes.xaxis.set_minor_formatter(NullFormatter())
    if 0 < len(grid) <= _MOST_MARKED_POINTS:
        ticks = {len(grid) if math.isinf(x) else x: "continuous" if math.isinf(x) else f"{x:g}" for x in grid}
        axes.set_xticks(list(ticks), list(ticks.values()))
    elif grid:
        # Long grids end where the last curve comes to rest.
        final = {(each.curve, each.method): each.mean for each in estimates}
        moving = [
            each.x
            for each in estimates
            if not math.isclose(each.mean, final[each.curve, each.method], rel_tol=1e-4)
        ]
        first = min((each.x for each in estimates), default=grid[0])
        axes.set_xlim(first, grid[min(len(grid) - 1, grid.index(max(moving, default=first)) + 2)])


def _time_tick(microseconds: float, position: int) -> str:
    size, unit = next(each for each in _TIME_UNITS if microseconds >= each[0])
    return f"{microseconds / max(size, 1):g} {unit}"


def _subtitle(experiment: Experiment, estimates: Sequence[Estimate]) -> str:
    scenario = experiment.scenario
    facts = {"antennas": f"M={scenario.M}", "N": f"N={scenario.N}", "K": f"K={scenario.K}"}
    if not experiment.timed:
        facts["delta"] = "δ=0.02"
    facts.pop("delta" if experiment.name == "goodput" else experiment.name, None)
    counts = " and ".join(map(str, dict.fromkeys(estimate.trials for estimate in estimates))) or "no usable"
    intervals = f", {CONFIDENCE:.0%} confidence intervals" * any(each.trials > 1 for each in estimates)
    return (
        f"{', '.join(facts.values())}, {scenario.model} channel model; "
        f"{counts} trial{'s' * (counts != '1')}{intervals}\n{experiment.remark}"
    ).rstrip()
