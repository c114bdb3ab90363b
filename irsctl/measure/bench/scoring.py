"""The figures by which the benchmark compares results, and the clock."""

import time
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from irsctl.model.channel import Channel
from irsctl.model.design import Design
from irsctl.model.settings import Settings
from irsctl.simulation.delivery import deliver
from irsctl.simulation.scenario import with_noise

T = TypeVar("T")


class Score(NamedTuple):
    rate: float | None  # the weighted sum of secrecy rates, or of rates in `sum-rate`
    power_w: float
    served: int
    least_rate: float | None = None  # weighted, among the users of weight above 0

    def objective(self, settings: Settings) -> float:
        return (self.least_rate if settings.objective == "max-min" else self.rate) or 0.0


class Delivered(NamedTuple):
    """Means over the true channels that one estimate may stand for."""

    goodput: float
    promised: float  # streams
    broken: float


def score(design: Design, settings: Settings) -> Score:
    rates = design.rates if settings.mode == "sum-rate" else design.secrecy_rates
    served = int(np.count_nonzero(design.rates if rates is None or settings.mode == "unknown-eve" else rates))
    if rates is None:
        return Score(None, design.power_w, served)
    weights = settings.user_weights(len(rates))
    return Score(float(rates @ weights), design.power_w, served, float((weights * rates)[weights > 0].min()))


def share(scores: Sequence[Score], references: Sequence[Score], settings: Settings) -> float | None:
    """Return how good `scores` are as a share of `references`, which are for the same channels.

    In `unknown-eve` that is the inverse ratio of powers, over the channels where both serve as many users.
    """
    pairs = list(zip(scores, references, strict=True))
    if settings.mode == "unknown-eve":
        alike = [(own, other) for own, other in pairs if own.served == other.served]
        above, below = sum(other.power_w for _, other in alike), sum(own.power_w for own, _ in alike)
    else:
        above, below = (sum(each.objective(settings) for each in side) for side in (scores, references))
    return above / below if below else None


def true_channels(estimate: Channel, errors: tuple[float, float], count: int, seed: int) -> Iterator[Channel]:
    """Yield channels that differ from `estimate` by Gaussian errors of these rms sizes, or else just it."""
    if not any(errors):
        yield estimate
        return
    rng = np.random.default_rng([seed, count])
    for _ in range(count):
        yield with_noise(estimate, *errors, rng)


def delivered(designs: Sequence[Design], truths: Iterator[Channel], settings: Settings) -> list[Delivered]:
    """Judge every design's promises on the same true channels."""
    outcomes = [
        [(each.goodput, each.promised.sum(), each.broken.sum()) for each in deliveries]
        for deliveries in ([deliver(truth, d, d.reflection, settings) for d in designs] for truth in truths)
    ]
    return [Delivered(*means) for means in np.mean(outcomes, axis=0).tolist()]


def timed(function: Callable[..., T], *arguments: object) -> tuple[T, float]:
    """Return the call's result, and its wall time in microseconds as Python sees it."""
    started = time.perf_counter_ns()
    result = function(*arguments)
    return result, (time.perf_counter_ns() - started) / 1e3


def percentile(times_us: Sequence[float], rank: float) -> float:
    return float(np.percentile(times_us, rank))
