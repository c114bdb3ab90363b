"""Every method on the same channels in one run, so that the ratios of their times mean something."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import islice
from statistics import fmean, median

from irsctl.measure.baselines import as_design
from irsctl.measure.bench.cases import Case, size_in_bytes
from irsctl.measure.bench.methods import METHODS, settings_of, solver_of
from irsctl.measure.bench.scoring import (
    Delivered,
    Score,
    delivered,
    percentile,
    score,
    share,
    timed,
    true_channels,
)
from irsctl.model.channel import Channel
from irsctl.model.design import Design
from irsctl.model.settings import Settings
from irsctl.solvers.solver import Progress, solve

_WARM_ESTIMATES = 100
_TRUE_CHANNELS = 200
_MOST_BYTES = 2**28  # large channels get fewer estimates, and fewer true channels
_COLD_EVERY = 10  # how often a warm design is compared with a cold one


@dataclass(frozen=True)
class MethodResult:
    """One method on one family. Means are over its channels, and percentiles over all its solves."""

    median_us: float
    p99_us: float
    speedup: float | None  # the median of `paper`, which is cold, over this one
    speedup_over_numpy: float | None  # cold against cold, and warm against warm
    rate: float | None
    least_rate: float | None
    secure_goodput: float
    promises_broken: float | None
    power_w: float
    served: float
    share_of_cold: float | None
    ratio_to_best_known: float | None


@dataclass(frozen=True)
class FamilyResult:
    family: str
    channels: int
    methods: dict[str, MethodResult]
    warm_over_warm_perfect: float | None
    warm_over_warm_robust: float | None


@dataclass
class _Tally:
    times_us: list[float] = field(default_factory=list)
    scores: list[Score] = field(default_factory=list)  # one for each case
    delivered: list[Delivered] = field(default_factory=list)
    along_drift: list[Score] = field(default_factory=list)
    cold_along_drift: list[Score] = field(default_factory=list)


def compare(
    cases: Sequence[Case],
    settings: Settings,
    methods: Sequence[str],
    correlation: float,
    errors: tuple[float, float],
    advance: Callable[[], None],
    progress: Progress | None = None,
) -> list[FamilyResult]:
    """Run `methods` in turn on each case, so that a change in the machine's load touches them all.

    Promises are judged on true channels that differ from the case's by Gaussian `errors`.
    """
    tallies = {case.family: {method: _Tally() for method in methods} for case in cases}
    for index, case in enumerate(cases):
        by_method, designs = tallies[case.family], []
        for method, tally in by_method.items():
            if METHODS[method].warm:
                designs.append(_track(case, settings, method, correlation, tally))
            else:
                run = solver_of(method, settings, index, progress)
                for _ in range(METHODS[method].repeats):
                    result, elapsed_us = timed(run, case.channel)
                    tally.times_us.append(elapsed_us)
                designs.append(as_design(result, case.channel, settings))
            tally.scores.append(score(designs[-1], settings))
            advance()
        truths = true_channels(case.channel, errors, _affordable(_TRUE_CHANNELS, case), settings.seed + index)
        for tally, outcome in zip(by_method.values(), delivered(designs, truths, settings), strict=True):
            tally.delivered.append(outcome)
    return [
        _summarise([case for case in cases if case.family == family], by_method, settings)
        for family, by_method in tallies.items()
    ]


def _affordable(count: int, case: Case) -> int:
    return max(1, min(count, _MOST_BYTES // size_in_bytes(case.channel)))


def warm_run(
    case: Case, settings: Settings, correlation: float, method: str = "warm"
) -> list[tuple[Channel, Design, float]]:
    """Return each estimate of a drift that ends at the case's channel, with its warm design and time."""
    first, *channels = reversed(list(islice(case.drift(correlation), _affordable(_WARM_ESTIMATES, case) + 1)))
    run = solver_of(method, settings)
    run(first)
    results = [(channel, *timed(run, channel)) for channel in channels]
    return [(channel, as_design(result, channel, settings), us) for channel, result, us in results]


def _track(case: Case, settings: Settings, method: str, correlation: float, tally: _Tally) -> Design:
    run = warm_run(case, settings, correlation, method)
    tally.times_us += [elapsed_us for _, _, elapsed_us in run]
    if method == "warm":
        unhurried = settings_of(method, settings).replace(deadline_us=None)
        for channel, design, _ in run[::-_COLD_EVERY]:
            tally.along_drift.append(score(design, settings))
            tally.cold_along_drift.append(score(solve(channel, unhurried), settings))
    return run[-1][1]


def _mean(values: Sequence[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return fmean(known) if known else None


def _summarise(cases: list[Case], tallies: dict[str, _Tally], settings: Settings) -> FamilyResult:
    medians = {method: median(tally.times_us) for method, tally in tallies.items()}

    def ratio(above: str, below: str) -> float | None:
        return medians[above] / medians[below] if {above, below} <= set(medians) else None

    results = {}
    for name, tally in tallies.items():
        same_job, warm = METHODS[name].in_mode is None, METHODS[name].warm
        of_cold = None
        if name == "warm":
            of_cold = share(tally.along_drift, tally.cold_along_drift, settings)
        elif same_job and "cold" in tallies:
            of_cold = share(tally.scores, tallies["cold"].scores, settings)
        promised = sum(each.promised for each in tally.delivered)
        results[name] = MethodResult(
            median_us=medians[name],
            p99_us=percentile(tally.times_us, 99),
            speedup=ratio("paper", name) if same_job else None,
            speedup_over_numpy=ratio("warm-numpy" if warm else "numpy", name),
            rate=_mean([each.rate for each in tally.scores]),
            least_rate=_mean([each.least_rate for each in tally.scores]),
            secure_goodput=fmean(each.goodput for each in tally.delivered),
            promises_broken=sum(each.broken for each in tally.delivered) / promised if promised else None,
            power_w=fmean(each.power_w for each in tally.scores),
            served=fmean(each.served for each in tally.scores),
            share_of_cold=of_cold,
            ratio_to_best_known=_ratio_to_best(cases, tally.scores, settings) if same_job else None,
        )
    return FamilyResult(
        cases[0].family, len(cases), results, ratio("warm", "warm-perfect"), ratio("warm", "warm-robust")
    )


def _ratio_to_best(cases: list[Case], scores: list[Score], settings: Settings) -> float | None:
    known = [(case, own, case.best_known) for case, own in zip(cases, scores, strict=True) if case.best_known]
    if not known:
        return None
    if settings.mode != "unknown-eve":
        return fmean(own.objective(settings) / best for _, own, best in known)
    # Serving fewer users takes less power, and must not pass for a better result.
    everyone = all(own.served == case.channel.K for case, own, _ in known)
    return fmean(own.power_w / best for _, own, best in known) if everyone else None
