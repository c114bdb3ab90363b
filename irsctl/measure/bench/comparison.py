"""Every method on the same channels in one run, so that the ratios of their times mean something."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from importlib.util import find_spec
from itertools import islice
from statistics import fmean, median

from irsctl.measure import baselines
from irsctl.measure.bench.cases import Case
from irsctl.measure.bench.scoring import Score, score, share, timed
from irsctl.model.channel import Channel
from irsctl.model.design import Design
from irsctl.model.errors import InputError, printable, suggestion
from irsctl.model.settings import Settings
from irsctl.simulation.scenario import Scenario
from irsctl.solvers.certificate import Evaluation
from irsctl.solvers.solver import Progress, Solver, solve

METHODS = ("cold", "warm", "warm-perfect", "paper", "numpy", "pymanopt", "random")

_COLD_REPEATS = 5
_WARM_ESTIMATES = 100
_WARM_BYTES = 2**28  # large channels get a shorter run of estimates
_COLD_EVERY = 10  # how often a warm design is compared with a cold one


@dataclass(frozen=True)
class MethodResult:
    """One method on one family. Means are over its channels, and the median is over all its solves."""

    median_us: float
    speedup: float | None  # the median of `paper` over this one
    rate: float | None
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


@dataclass
class _Tally:
    times_us: list[float] = field(default_factory=list)
    scores: list[Score] = field(default_factory=list)  # one for each case
    along_drift: list[Score] = field(default_factory=list)
    cold_along_drift: list[Score] = field(default_factory=list)


def choose_methods(
    asked: Sequence[str] | None, settings: Settings, has_eve: bool
) -> tuple[list[str], list[str]]:
    """Return the methods to run, and notes on what is left out. A method asked for by name must run."""
    nominal = settings.mode in ("perfect", "sum-rate")
    unsuited = dict.fromkeys(
        ("warm-perfect",) if nominal else ("numpy", "pymanopt"), f"does not apply to mode {settings.mode!r}"
    )
    missing = {} if find_spec("pymanopt") else {"pymanopt": "is not installed: pip install pymanopt"}
    if not has_eve:
        missing["warm-perfect"] = "needs Eve's channel"
    reasons = missing | unsuited
    if asked is None:
        notes = [f"{name} {reason}" for name, reason in missing.items() if name not in unsuited]
        return [name for name in METHODS if name not in reasons], notes
    for name in asked:
        if name not in METHODS:
            raise InputError(
                f"methods names {printable(name, 80)!r}, but each must be one of {', '.join(METHODS)}."
                + suggestion(name, METHODS)
            )
        if name in reasons:
            raise InputError(f"the method {name} {reasons[name]}")
    return [name for name in METHODS if name in asked], []


def warm_up(methods: Sequence[str]) -> None:
    """Run each method once on a tiny channel, so that no import is timed."""
    for method in set(methods) & {"paper", "numpy", "pymanopt"}:
        _from_cold(method, Settings(), 0)(Scenario(M=2, N=2, K=1).draw(0))


def compare(
    cases: Sequence[Case],
    settings: Settings,
    methods: Sequence[str],
    correlation: float,
    advance: Callable[[], None],
    progress: Progress | None = None,
) -> list[FamilyResult]:
    """Run `methods` in turn on each case, so that a change in the machine's load touches them all."""
    tallies = {case.family: {method: _Tally() for method in methods} for case in cases}
    for index, case in enumerate(cases):
        for method, tally in tallies[case.family].items():
            if method.startswith("warm"):
                tracked = settings if method == "warm" else settings.replace(mode="perfect")
                _track(case, tracked, correlation, tally, against_cold=method == "warm")
            else:
                run = _from_cold(method, settings, index, progress)
                for _ in range(_COLD_REPEATS if method in ("cold", "random") else 1):
                    result, elapsed_us = timed(run, case.channel)
                    tally.times_us.append(elapsed_us)
                tally.scores.append(score(result, settings))
            advance()
    return [
        _summarise([case for case in cases if case.family == family], by_method, settings)
        for family, by_method in tallies.items()
    ]


def _from_cold(
    method: str, settings: Settings, index: int, progress: Progress | None = None
) -> Callable[[Channel], Design | Evaluation]:
    if method == "cold":
        return lambda channel: solve(channel, settings)
    if method == "random":
        return lambda channel: baselines.random_phases(channel, settings, index)
    if method == "pymanopt":
        return lambda channel: baselines.conjugate_gradient(channel, settings)
    from irsctl.reference.paper import solve_paper

    unhurried = settings.replace(deadline_us=None)
    return lambda channel: solve_paper(channel, unhurried, progress=progress, closed_form=method == "numpy")[
        0
    ]


def warm_run(case: Case, settings: Settings, correlation: float) -> list[tuple[Channel, Design, float]]:
    """Return each estimate of a drift that ends at the case's channel, with its warm design and time."""
    size = sum(array.nbytes for array in case.channel.arrays().values())
    count = max(1, min(_WARM_ESTIMATES, _WARM_BYTES // size))
    first, *channels = reversed(list(islice(case.drift(correlation), count + 1)))
    solver = Solver(settings)
    solver.solve(first)
    return [(channel, *timed(solver.solve, channel)) for channel in channels]


def _track(case: Case, settings: Settings, correlation: float, tally: _Tally, against_cold: bool) -> None:
    run = warm_run(case, settings, correlation)
    tally.times_us += [elapsed_us for _, _, elapsed_us in run]
    tally.scores.append(score(run[-1][1], settings))
    if against_cold:
        unhurried = settings.replace(deadline_us=None)
        for channel, design, _ in run[::-_COLD_EVERY]:
            tally.along_drift.append(score(design, settings))
            tally.cold_along_drift.append(score(solve(channel, unhurried), settings))


def _summarise(cases: list[Case], tallies: dict[str, _Tally], settings: Settings) -> FamilyResult:
    medians = {method: median(tally.times_us) for method, tally in tallies.items()}
    results = {}
    for method, tally in tallies.items():
        same_job = method != "warm-perfect"
        of_cold = None
        if method == "warm":
            of_cold = share(tally.along_drift, tally.cold_along_drift, settings)
        elif same_job and "cold" in tallies:
            of_cold = share(tally.scores, tallies["cold"].scores, settings)
        rates = [each.rate for each in tally.scores if each.rate is not None]
        results[method] = MethodResult(
            median_us=medians[method],
            speedup=medians["paper"] / medians[method] if same_job and "paper" in medians else None,
            rate=fmean(rates) if rates else None,
            power_w=fmean(each.power_w for each in tally.scores),
            served=fmean(each.served for each in tally.scores),
            share_of_cold=of_cold,
            ratio_to_best_known=_ratio_to_best(cases, tally.scores, settings) if same_job else None,
        )
    slowdown = medians["warm"] / medians["warm-perfect"] if {"warm", "warm-perfect"} <= set(medians) else None
    return FamilyResult(cases[0].family, len(cases), results, slowdown)


def _ratio_to_best(cases: list[Case], scores: list[Score], settings: Settings) -> float | None:
    known = [(case, own, case.best_known) for case, own in zip(cases, scores, strict=True) if case.best_known]
    if not known:
        return None
    if settings.mode != "unknown-eve":
        return fmean((own.rate or 0) / best for _, own, best in known)
    # Serving fewer users takes less power, and must not pass for a better result.
    everyone = all(own.served == case.channel.K for case, own, _ in known)
    return fmean(own.power_w / best for _, own, best in known) if everyone else None
