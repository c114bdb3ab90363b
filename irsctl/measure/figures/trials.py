"""One Monte Carlo trial of each experiment: a seed in, a row of values for each curve out."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from irsctl.measure.baselines import random_phases
from irsctl.measure.bench.cases import scenario_cases
from irsctl.measure.bench.comparison import warm_run, warm_up
from irsctl.measure.bench.scoring import timed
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
RANDOM = "random phases, short packets"

_DEADLINES_US = (25, 50, 100, 200, 400, 800, 1600, None)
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
        for name, regime in REGIMES.items()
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
    for name, regime in REGIMES.items():
        solver = trial.solver(**regime)
        curves[name] = Curve(trial.grid, _by_iteration(solver, solver.solve(trial.channel), trial.grid))
    return curves


def least_power(trial: Trial) -> Curves:
    """A channel counts only if every regime serves all its users, since fewer users need less power."""
    curves = {}
    for name, regime in REGIMES.items():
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
    for name, regime in REGIMES.items():
        rates = trial.solver(**regime).solve(trial.channel).secrecy_rates
        assert rates is not None
        curves[name] = Curve(trial.grid, [float(np.mean(rates <= rate)) for rate in trial.grid])
    return curves


def solve_time(trial: Trial) -> Curves:
    """Here x is measured: the wall time in microseconds. Phases are continuous, as in the paper."""
    from irsctl.reference.paper import solve_paper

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

    def paper(closed_form: bool) -> Curve:
        started, stamps = time.perf_counter(), list[float]()

        def stamp(iteration: int, objective: float) -> None:
            stamps.append((time.perf_counter() - started) * 1e6)

        history = solve_paper(channel, settings, progress=stamp, closed_form=closed_form)[1]
        return Curve(_held(stamps, _TIMED_ITERATIONS), _held(history, _TIMED_ITERATIONS))

    cold = [*(native(deadline_us=each) for each in _DEADLINES_US), native(effort="thorough")]
    warm = warm_run(scenario_cases(trial.scenario, 1, trial.seed)[0], settings, 0.999)
    return {
        "irsctl, cold: by deadline, then thorough": Curve(*zip(*cold, strict=True)),
        "irsctl, warm": Curve([float(np.median([each[2] for each in warm]))], [warm[-1][1].ssr or 0.0]),
        "Algorithm 1 in NumPy": paper(closed_form=True),
        "Algorithm 1 on cvxpy": paper(closed_form=False),
    }
