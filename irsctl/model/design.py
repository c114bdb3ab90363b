"""What a solve returns."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, cast

import msgspec

from irsctl.model.arrays import ComplexArray, RealArray, StateArray
from irsctl.model.atomic import FilePath
from irsctl.model.settings import Settings
from irsctl.model.summary import summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure

STATUSES = ("ok", "deadline", "no-secrecy", "infeasible")
FLOOR_TOLERANCE = 1e-6  # in bit/s/Hz, for beams that were rounded to complex64


class Design(msgspec.Struct, frozen=True, eq=False, gc=False):
    """Beams and a pattern, with rates in bit/s/Hz that are computed from them and not from a surrogate."""

    W: ComplexArray  # M×K, or F×M×K with frequencies, in √watt
    Q: ComplexArray | None  # M×A or F×M×A artificial-noise beams
    theta: RealArray  # the phase of each reflection, from 0 to 2π
    reflection: ComplexArray
    states: StateArray | None  # None for continuous phases
    rates: RealArray
    secrecy_rates: RealArray | None  # None without Eve's channel
    ssr: float | None  # the unweighted sum of secrecy_rates
    power_w: float  # of W alone
    status: str
    iterations: int
    solve_us: float
    note: str = ""  # what the status leaves unsaid, such as a lack of room for noise
    settings: Settings | None = None  # what it was solved with, if that is known
    frequencies: RealArray | None = None  # the channel's
    history: RealArray | None = None  # the objective after each iteration, as `Solver.history`

    def plot(self, path: FilePath | None = None, *, columns: int | None = None) -> Figure:
        """Draw the pattern on a grid of `columns`, the rates against the leak, and the convergence.

        Return the matplotlib figure. With `path`, also write it as PNG, SVG or PDF.
        """
        # The model is the lowest layer, so it finds the drawing only when asked.
        return cast("Figure", import_module("irsctl.plots.design").plot_design(self, path, columns))

    def __repr__(self) -> str:
        sizes = f"M={self.W.shape[-2]}, N={len(self.theta)}, K={len(self.rates)}"
        noise_beams = 0 if self.Q is None else self.Q.shape[-1]
        return summary(
            f"Design: {headline(self)}",
            {
                "sizes": sizes + (f", F={len(self.W)}" if self.W.ndim == 3 else ""),
                "solved for": None if self.settings is None else self.settings.describe(),
                "rates": self.rates,
                "secrecy_rates": self.secrecy_rates,
                "power_w": self.power_w,
                "noise beams": noise_beams or None,
                "solve": f"{self.solve_us:,.0f} µs, {self.iterations} iterations",
                "note": self.note or None,
            },
        )


def headline(design: Design) -> str:
    total = f"sum rate {design.rates.sum():.4f}" if design.ssr is None else f"ssr {design.ssr:.4f}"
    return f"{total} bit/s/Hz, status {design.status}"


def merit(design: Design, settings: Settings) -> float:
    """Return the figure that the mode maximises, by which two designs for one channel compare.

    For `unknown-eve` it is the count of served users, plus the share of the budget left for noise. A
    design that misses a floor counts its rates only up to the floors, so it is below any that meets them.
    """
    if settings.mode == "unknown-eve":
        served = int((design.rates > 0).sum())
        return served + (1 - design.power_w / settings.power_w) if served else 0.0
    rates = design.rates if settings.mode == "sum-rate" else design.secrecy_rates
    assert rates is not None
    if settings.objective == "max-min":
        weights = settings.user_weights(len(rates))
        return float((weights * rates)[weights > 0].min())
    if settings.has_floors:
        floors = settings.rate_floors(len(rates))
        if (rates < floors - FLOOR_TOLERANCE).any():
            rates = rates.clip(max=floors)
    return float(rates.sum() if settings.weights is None else rates @ settings.user_weights(len(rates)))
