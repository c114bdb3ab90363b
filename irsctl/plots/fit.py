"""A fitted channel's predictions against the readings that it was fitted to."""

import math
from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from irsctl.model.atomic import FilePath
from irsctl.plots.saving import Picture, save_plot

# Measured and predicted powers in dB, and whether each reading was kept from the fit.
Panel = tuple[ArrayLike, ArrayLike, ArrayLike]

_MOST_PANELS = 9


def plot_fit(panels: Mapping[str, Panel], path: FilePath | None = None) -> Figure:
    """Draw a scatter for each receiver, under its name. With `path`, also write it as PNG, SVG or PDF."""
    shown = list(panels.items())[:_MOST_PANELS]
    columns = len(shown) if len(shown) <= 3 else math.ceil(math.sqrt(len(shown)))
    rows = math.ceil(len(shown) / columns)
    figure = Picture(figsize=(4.2 * columns, 4.2 * rows), layout="constrained")
    for place, (title, panel) in enumerate(shown, 1):
        axes = figure.add_subplot(rows, columns, place)
        axes.set_title(title, parse_math=False)
        _draw_scatter(axes, *map(np.ravel, panel))
    if len(panels) > len(shown):
        figure.suptitle(f"The first {len(shown)} of {len(panels)} receivers")
    if path is not None:
        save_plot(figure, path)
    return figure


def _draw_scatter(axes: Axes, measured: np.ndarray, predicted: np.ndarray, held_out: np.ndarray) -> None:
    finite = np.isfinite(measured) & np.isfinite(predicted)
    for label, among, colour in (
        ("fitted", held_out == 0, "#8fb3d9"),
        ("held out", held_out != 0, "#c8502a"),
    ):
        x, y = measured[among & finite], predicted[among & finite]
        if len(x):
            error = np.sqrt(np.mean((y - x) ** 2))
            axes.scatter(x, y, s=12, color=colour, linewidths=0, label=f"{label}: {error:.2f} dB rms")
    limits = min(axes.get_xlim()[0], axes.get_ylim()[0]), max(axes.get_xlim()[1], axes.get_ylim()[1])
    axes.plot(limits, limits, color="0.4", linewidth=0.8, zorder=0, label="exact")
    axes.set(xlim=limits, ylim=limits, aspect="equal", xlabel="measured (dB)", ylabel="predicted (dB)")
    axes.legend(loc="upper left", frameon=False, fontsize=9)
