"""A design as a picture: its pattern, the users' rates against the leak, and the search's convergence."""

import math
from numbers import Integral

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from irsctl.model.atomic import FilePath
from irsctl.model.design import Design, headline
from irsctl.model.errors import InputError, printable
from irsctl.plots.saving import Picture, save_plot

_BLUE, _PALE, _RED = "#1f5fa8", "#a9c7e8", "#c8502a"
_LONGEST_SIDE_RATIO = 4


def plot_design(
    design: Design, path: FilePath | None = None, columns: int | None = None, prefix: str = ""
) -> Figure:
    """Return the figure, and write it if there is a `path`. `prefix` goes before its title."""
    if columns is not None and not (isinstance(columns, Integral) and 1 <= columns <= len(design.theta)):
        raise InputError(
            f"columns is {printable(columns, 40)}, but must be a whole number from 1 to {len(design.theta)}"
        )
    figure = Picture(figsize=(12, 4), layout="constrained")
    pattern, rates, convergence = figure.subplots(1, 3, gridspec_kw={"wspace": 0.08})
    _draw_pattern(pattern, design, columns or _squarest_columns(len(design.theta)))
    _draw_rates(rates, design)
    _draw_convergence(convergence, design)
    job = "" if design.settings is None else f"\n{design.settings.describe()}"
    figure.suptitle(f"{prefix}{headline(design)}{job}", fontsize=11, parse_math=False)
    if path is not None:
        save_plot(figure, path)
    return figure


def _squarest_columns(elements: int) -> int:
    least = math.ceil(math.sqrt(elements))
    exact = next(count for count in range(least, elements + 1) if elements % count == 0)
    return exact if exact**2 <= _LONGEST_SIDE_RATIO * elements else least


def _draw_pattern(axes: Axes, design: Design, columns: int) -> None:
    values = design.theta if design.states is None else design.states
    grid = np.pad(values.astype(float), (0, -len(values) % columns), constant_values=np.nan)
    grid = grid.reshape(-1, columns)
    if design.states is None:
        image = axes.imshow(grid, cmap="twilight", vmin=0, vmax=2 * np.pi, interpolation="nearest")
        bar = axes.figure.colorbar(image, label="phase")
        bar.set_ticks([0, np.pi, 2 * np.pi], labels=["0", "π", "2π"])
    else:
        table = None if design.settings is None else design.settings.table
        count = max(int(design.states.max()) + 1, 2 if table is None else table.shape[-1])
        colours = colormaps["viridis"].resampled(count)
        image = axes.imshow(grid, cmap=colours, vmin=-0.5, vmax=count - 0.5, interpolation="nearest")
        axes.figure.colorbar(image, label="state", ticks=MaxNLocator(8, integer=True))
    axes.set(title=f"Pattern of {len(values)} elements", xlabel="column", ylabel="row")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))


def _draw_rates(axes: Axes, design: Design) -> None:
    users = np.arange(len(design.rates))
    if design.secrecy_rates is None:
        axes.bar(users, design.rates, color=_PALE)
        axes.set_title("Rates (Eve's channel is not known)")
    else:
        # Where nothing is secret, the leak is at least the rate.
        leaks = design.rates - design.secrecy_rates
        axes.bar(users - 0.27, design.rates, 0.27, color=_PALE, label="rate")
        axes.bar(users, leaks, 0.27, color=_RED, label="leak to Eve")
        axes.bar(users + 0.27, design.secrecy_rates, 0.27, color=_BLUE, label="secrecy rate")
        axes.legend(loc="upper center", ncols=3, frameon=False, fontsize=9, columnspacing=1, handlelength=1)
        axes.set_title("Rates against the leak")
    axes.set(xlabel="user", ylabel="bit/s/Hz", ylim=(0, 1.18 * design.rates.max() or 1))
    axes.xaxis.set_major_locator(MaxNLocator(12, integer=True, min_n_ticks=1))


def _draw_convergence(axes: Axes, design: Design) -> None:
    axes.set_title("Convergence")
    if design.history is None or not len(design.history):
        axes.text(0.5, 0.5, "No iterations were kept", ha="center", transform=axes.transAxes)
        axes.set(xticks=[], yticks=[])
        return
    least_power = design.settings is not None and design.settings.mode == "unknown-eve"
    axes.plot(np.arange(len(design.history)) + 1, design.history, color=_BLUE, marker="o", markevery=[-1])
    axes.set(
        xlabel="iteration, from the first valid design",
        ylabel="data power (W)" if least_power else "objective (bit/s/Hz)",
    )
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
    # Changes in the last digits would otherwise fill the panel.
    (low, high), margin = axes.get_ylim(), 0.01 * abs(design.history[-1])
    axes.set_ylim(min(low, design.history[-1] - margin), max(high, design.history[-1] + margin))
    axes.ticklabel_format(axis="y", useOffset=False)
    axes.grid(alpha=0.3)
