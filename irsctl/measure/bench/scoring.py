"""The one figure by which the benchmark compares results, and the clock."""

import time
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from irsctl.model.design import Design
from irsctl.model.settings import Settings
from irsctl.solvers.certificate import Evaluation

T = TypeVar("T")


class Score(NamedTuple):
    rate: float | None  # the weighted sum of secrecy rates, or of rates in `sum-rate`
    power_w: float
    served: int


def score(result: Design | Evaluation, settings: Settings) -> Score:
    rates = result.rates if settings.mode == "sum-rate" else result.secrecy_rates
    rate = None if rates is None else float(rates @ settings.user_weights(len(rates)))
    served = result.rates if rates is None or settings.mode == "unknown-eve" else rates
    return Score(rate, result.power_w, int(np.count_nonzero(served)))


def share(scores: Sequence[Score], references: Sequence[Score], settings: Settings) -> float | None:
    """Return how good `scores` are as a share of `references`, which are for the same channels.

    In `unknown-eve` that is the inverse ratio of powers, over the channels where both serve as many users.
    """
    pairs = list(zip(scores, references, strict=True))
    if settings.mode == "unknown-eve":
        alike = [(own, other) for own, other in pairs if own.served == other.served]
        above, below = sum(other.power_w for _, other in alike), sum(own.power_w for own, _ in alike)
    else:
        above, below = sum(own.rate or 0 for own, _ in pairs), sum(other.rate or 0 for _, other in pairs)
    return above / below if below else None


def timed(function: Callable[..., T], *arguments: object) -> tuple[T, float]:
    """Return the call's result, and its wall time in microseconds as Python sees it."""
    started = time.perf_counter_ns()
    result = function(*arguments)
    return result, (time.perf_counter_ns() - started) / 1e3
