"""What a solve returns."""

import msgspec

from irsctl.model.arrays import ComplexArray, RealArray, StateArray
from irsctl.model.settings import Settings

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
