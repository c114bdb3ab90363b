"""Solves against the size of the problem: the count of elements, the sizes of real labs, and the band."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import islice
from statistics import fmean, median

import numpy as np

from irsctl.measure.bench.cases import scenario_cases
from irsctl.measure.bench.comparison import warm_run
from irsctl.measure.bench.scoring import percentile, score, timed
from irsctl.model.channel import Channel
from irsctl.model.settings import Settings
from irsctl.simulation.scenario import Scenario, as_cascaded
from irsctl.solvers.native import make_engine
from irsctl.solvers.solver import Solver

SCALING_ELEMENTS = (16, 256, 2560)
# M, N, K and bits, with the count of estimates that are timed on each channel.
LAB_SIZES = {(1, 256, 1, 1): 200, (4, 256, 4, 1): 200, (64, 1024, 16, 2): 20}
BAND_SUBCARRIERS = (1, 16, 160)
BAND_SCENARIO = Scenario(M=4, N=64, K=4, E=3, model="rician")
_BAND_ESTIMATES = 30


@dataclass(frozen=True)
class ScalingRow:
    N: int
    warm_median_us: float
    over_previous: float | None


@dataclass(frozen=True)
class LabRow:
    M: int
    N: int
    K: int
    bits: int
    rate: float
    cold_median_us: float
    warm_median_us: float
    warm_p99_us: float


@dataclass(frozen=True)
class BandRow:
    F: int
    rate: float
    cold_median_us: float
    warm_median_us: float
    warm_p99_us: float
    over_one_carrier: float
    workspace_bytes: int


class _Runs:
    """The times and rates of several runs, each of a cold solve and then warm ones."""

    def __init__(self) -> None:
        self._cold_us: list[float] = []
        self._warm_us: list[float] = []
        self._rates: list[float] = []

    def add(self, channels: Iterator[Channel], settings: Settings) -> None:
        solver = Solver(settings)
        for index, channel in enumerate(channels):
            design, elapsed_us = timed(solver.solve, channel)
            (self._warm_us if index else self._cold_us).append(elapsed_us)
            self._rates.append(score(design, settings).objective(settings))

    def summary(self) -> tuple[float, float, float, float]:
        return fmean(self._rates), median(self._cold_us), median(self._warm_us), percentile(self._warm_us, 99)


def scaling(
    scenario: Scenario, trials: int, settings: Settings, correlation: float, advance: Callable[[], None]
) -> list[ScalingRow]:
    times: dict[int, list[float]] = {N: [] for N in SCALING_ELEMENTS}
    for seed in range(settings.seed, settings.seed + trials):
        for N, times_us in times.items():
            (case,) = scenario_cases(replace(scenario, N=N), 1, seed)
            times_us += [elapsed_us for _, _, elapsed_us in warm_run(case, settings, correlation)]
            advance()
    rows: list[ScalingRow] = []
    for N, times_us in times.items():
        middle = median(times_us)
        rows.append(ScalingRow(N, middle, middle / rows[-1].warm_median_us if rows else None))
    return rows


def as_an_estimator_gives(channel: Channel) -> Channel:
    return Channel(**{name: link.astype(np.complex64) for name, link in as_cascaded(channel).links().items()})


def lab_sizes(
    trials: int, settings: Settings, correlation: float, advance: Callable[[], None]
) -> list[LabRow]:
    rows = []
    for (M, N, K, bits), estimates in LAB_SIZES.items():
        scenario, runs = Scenario(M=M, N=N, K=K, model="rician"), _Runs()
        for seed in range(settings.seed, settings.seed + trials):
            drift = map(as_an_estimator_gives, islice(scenario.drift(seed, correlation), estimates + 1))
            runs.add(drift, settings.replace(bits=bits, surface=None))
            advance()
        rows.append(LabRow(M, N, K, bits, *runs.summary()))
    return rows


def bands(
    scenario: Scenario, trials: int, settings: Settings, correlation: float, advance: Callable[[], None]
) -> list[BandRow]:
    runs = {replace(scenario, F=F): _Runs() for F in BAND_SUBCARRIERS}
    for seed in range(settings.seed, settings.seed + trials):
        for wide, each in runs.items():
            each.add(islice(wide.drift(seed, correlation), _BAND_ESTIMATES + 1), settings)
            advance()
    rows: list[BandRow] = []
    for wide, each in runs.items():
        rate, cold_us, warm_us, p99_us = each.summary()
        slowdown = warm_us / rows[0].warm_median_us if rows else 1.0
        workspace = make_engine(settings, wide.draw(settings.seed)).workspace_bytes
        rows.append(BandRow(wide.F, rate, cold_us, warm_us, p99_us, slowdown, workspace))
    return rows
