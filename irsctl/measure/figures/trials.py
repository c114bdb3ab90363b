"""One Monte Carlo trial of each experiment: a seed in, a row of values for each curve out."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from irsctl.measure.baselines import random_phases
from irsctl.measure.bench.cases import scenario_cases
from irsctl.measure.bench.comparison import warm_run
from irsctl.measure.bench.methods import warm_up
from irsctl.measure.bench.scoring import delivered, timed, true_channels
from irsctl.measure.numpy_baseline import NumpySolver
from irsctl.model import cautions
from irsctl.model.channel import Channel
from irsctl.model.design import Design
from irsctl.model.settings import Settings
from irsctl.simulation.scenario import Scenario
from irsctl.solvers.solver import Solver

BANDWIDTH_HZ = 1e6

# The four cases that the paper compares.
REGIMES: dict[str, dict[str, Any]] = {
    "perfect channel, long blocks": {"mode": "perfect", "blocklength": math.inf},
    "perfect channel, short packets": {"mode": "perfect"},
    "imperfect channel, long blocks": {"mode": "robust", "blocklength": math.inf},
    "imperfect channel, short packets": {"mode": "robust"},
}
PROMISING_MODES = ("perfect", "robust", "outage")
CLOSED_FORM = "Algorithm 1 on the native kernels"
RANDOM = "random phases, short packets"

_DEADLINES_US = (25, 50, 100, 200, 400, 800, 1600, None)
_TRUE_CHANNELS = 25  # for each trial and size of error
_TIMED_REPEATS = 5
_TIMED_ITERATIONS = (1, 2, 4, 8, 16, 32, 64, 128, 1024)


class Curve(NamedTuple):
    x: Sequence[float]
    y: Sequence[float]


Curves = dict[str, Curve]


@dataclass(frozen=True)
class Trial:
    """What a worker needs. The seed alone fixes the channel, so no result depends on who computes it."""

    scenario: Scenario
    grid: tuple[float, ...]
    seed: int
    method: str

    @property
    def channel(self) -> Channel:
        return self.scenario.draw(self.seed)

    @property
    def regimes(self) -> dict[str, dict[str, Any]]:
        """Those that the method serves. The closed-form one is Algorithm 1, which trusts the estimate."""
        served = {"perfect"} if self.method == "closed-form" else {"perfect", "robust"}
        return {name: regime for name, regime in REGIMES.items() if regime["mode"] in served}

    def solver(self, **changes: Any) -> Solver:
        return Solver(method=self.method, seed=self.seed, **changes)


def _mean_rate(design: Design) -> float:
    """Return the paper's "arithmetic mean": the sum secrecy rate over the count of users."""
    return (design.ssr or 0.0) / len(design.rates)


def _sweep(trial: Trial, vary: Callable[[float], dict[str, Any]]) -> Curves:
    """Solve each regime at each value. `vary` gives the settings, or the M, that a value stands for."""
    solved: dict[tuple[object, ...], float] = {}

    def rate(changes: dict[str, Any]) -> float:
        antennas = changes.pop("M", trial.scenario.M)
        if changes["mode"] == "perfect":
            changes.pop("delta", None)
        # A curve that the value does not touch is solved once.
        key = (antennas, *changes.items())
        if key not in solved:
            channel = replace(trial.scenario, M=antennas).draw(trial.seed)
            solved[key] = _mean_rate(trial.solver(**changes).solve(channel))
        return solved[key]

    return {
        name: Curve(trial.grid, [rate(vary(value) | regime) for value in trial.grid])
        for name, regime in trial.regimes.items()
    }


def antennas(trial: Trial) -> Curves:
    return _sweep(trial, lambda count: {"M": int(count)})


def power(trial: Trial) -> Curves:
    return _sweep(trial, lambda dbm: {"power_dbm": dbm})


def delta(trial: Trial) -> Curves:
    return _sweep(trial, lambda error: {"delta": error})


def duration(trial: Trial) -> Curves:
    return _sweep(trial, lambda milliseconds: {"blocklength": BANDWIDTH_HZ * milliseconds / 1e3})


def bits(trial: Trial) -> Curves:
    """In the grid, infinity stands for continuous phases."""

    def phases(count: float) -> dict[str, Any]:
        return {"bits": None if math.isinf(count) else int(count)}

    curves = _sweep(trial, phases)
    if trial.method == "native":
        designs = [random_phases(trial.channel, Settings(**phases(each)), trial.seed) for each in trial.grid]
        curves[RANDOM] = Curve(trial.grid, [_mean_rate(design) for design in designs])
    return curves


def _held(history: Any, iterations: Sequence[float]) -> list[float]:
    """Return the value after each of `iterations`. A solve that has ended keeps its last."""
    return [
        float(history[min(int(count), len(history)) - 1]) if len(history) else 0.0 for count in iterations
    ]


def _by_iteration(solver: Solver, design: Design, iterations: Sequence[float]) -> list[float]:
    """Return the objective after each of `iterations`, or NaN until the solve first knows it.

    The history begins only then: in `robust`, after a whole `perfect` search.
    """
    unscored = np.full(max(0, design.iterations - len(solver.history)), np.nan)
    return _held(np.concatenate([unscored, solver.history]), iterations)


def convergence(trial: Trial) -> Curves:
    curves = {}
    for name, regime in trial.regimes.items():
        solver = trial.solver(**regime)
        curves[name] = Curve(trial.grid, _by_iteration(solver, solver.solve(trial.channel), trial.grid))
    return curves


def least_power(trial: Trial) -> Curves:
    """A channel counts only if every regime serves all its users, since fewer users need less power."""
    curves = {}
    for name, regime in trial.regimes.items():
        error = {"delta": 0.0} if regime["mode"] == "perfect" else {}
        solver = trial.solver(**regime | error | {"mode": "unknown-eve"})
        design = solver.solve(trial.channel)
        if design.status != "ok":
            return {}
        with np.errstate(divide="ignore"):
            dbm = 10 * np.log10(_by_iteration(solver, design, trial.grid)) + 30
        curves[name] = Curve(trial.grid, dbm.tolist())
    return curves


def cdf(trial: Trial) -> Curves:
    curves = {}
    for name, regime in trial.regimes.items():
        rates = trial.solver(**regime).solve(trial.channel).secrecy_rates
        assert rates is not None
        curves[name] = Curve(trial.grid, [float(np.mean(rates <= rate)) for rate in trial.grid])
    return curves


def goodput(trial: Trial) -> Curves:
    """Each mode is told the true size of the error, and is judged on the same true channels."""
    channel, rows = trial.channel, []
    for error in trial.grid:
        with cautions.silenced():  # `perfect` is given a δ that it ignores
            designs = [trial.solver(mode=m, delta=error, bits=2).solve(channel) for m in PROMISING_MODES]
        truths = true_channels(channel, (error, error), _TRUE_CHANNELS, trial.seed)
        rows.append([each.goodput for each in delivered(designs, truths, Settings())])
    return {mode: Curve(trial.grid, [row[i] for row in rows]) for i, mode in enumerate(PROMISING_MODES)}


def solve_time(trial: Trial) -> Curves:
    """Here x is measured: the wall time in microseconds. Phases are continuous, as in the paper."""
    warm_up(["paper"])
    channel, settings = trial.channel, Settings(seed=trial.seed)

    def native(**changes: Any) -> tuple[float, float]:
        solver = Solver(settings, **changes)
        # The median run is neither the first, which allocates the workspace, nor one that was interrupted.
        runs = []
        for _ in range(_TIMED_REPEATS):
            solver.reset()
            design, elapsed_us = timed(solver.solve, channel)
            runs.append((elapsed_us, design.ssr or 0.0))
        return sorted(runs)[_TIMED_REPEATS // 2]

    def by_iteration(run: Callable[[Callable[[float], None]], object]) -> Curve:
        started, stamps, rates = time.perf_counter(), list[float](), list[float]()

        def stamp(rate: float) -> None:
            stamps.append((time.perf_counter() - started) * 1e6)
            rates.append(max([rate, *rates[-1:]]))

        run(stamp)
        return Curve(_held(stamps, _TIMED_ITERATIONS), _held(rates, _TIMED_ITERATIONS))

    def in_numpy(stamp: Callable[[float], None]) -> object:
        return NumpySolver(settings, lambda found: stamp(float(found.rates.sum()))).solve(channel)

    def on_cvxpy(stamp: Callable[[float], None]) -> object:
        return Solver(settings, method="paper", progress=lambda _, rate: stamp(rate)).solve(channel)

    def warm(method: str) -> Curve:
        run = warm_run(scenario_cases(trial.scenario, 1, trial.seed)[0], settings, 0.999, method)
        return Curve([float(np.median([each[2] for each in run]))], [run[-1][1].ssr or 0.0])

    cold = [*(native(deadline_us=each) for each in _DEADLINES_US), native(effort="thorough")]
    closed_form = [native(deadline_us=each, method="closed-form") for each in _DEADLINES_US[1::2]]
    return {
        "irsctl, cold: by deadline, then thorough": Curve(*zip(*cold, strict=True)),
        "irsctl, warm": warm("warm"),
        "Algorithm 1 in NumPy": by_iteration(in_numpy),
        "Algorithm 1 on cvxpy": by_iteration(on_cvxpy),
        "Algorithm 1 in NumPy, warm": warm("warm-numpy"),
        CLOSED_FORM: Curve(*zip(*closed_form, strict=True)),
    }
