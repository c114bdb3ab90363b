"""The native solver alone: its overrun of a deadline, and its tracking over a long run."""

import mmap
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import cycle, islice
from pathlib import Path
from statistics import median

import numpy as np

from irsctl.measure.bench.cases import Case
from irsctl.measure.bench.scoring import Score, score, share, timed
from irsctl.model.channel import Channel
from irsctl.model.design import Design
from irsctl.model.settings import Settings
from irsctl.solvers.certificate import evaluate
from irsctl.solvers.solver import Solver

OVERRUN_SOLVES = 1000
_OVERRUN_BATCH = 100
_TRACKING_CHECKS = 500
_TRACKING_PARTS = 10


@dataclass(frozen=True)
class Overrun:
    deadline_us: float
    solves: int
    cut_short: int
    valid: int
    overrun_p50_us: float
    overrun_p99_us: float
    iteration_us: float  # a solve with no deadline, over its count of iterations
    least_solve_us: float  # with no time at all: the call, the start, the final beams and the scoring


@dataclass(frozen=True)
class Tracking:
    estimates: int
    warm_median_us: float
    share_of_cold: float | None
    worst_tenth_share_of_cold: float | None
    memory_growth_kb: int | None  # of the resident set after the first tenth, where the system tells


def overrun(cases: Sequence[Case], settings: Settings, advance: Callable[[int], None]) -> Overrun:
    """Time cold solves under `deadline_us`, or else under a quarter of the time that they would like."""
    in_turn = cycle(cases)

    def cold_solves(deadline_us: float | None, count: int) -> list[tuple[Channel, Design, float]]:
        solver, results = Solver(settings, deadline_us=deadline_us), []
        solver.solve(cases[0].channel)  # a solver's first call allocates its workspace
        for case in islice(in_turn, count):
            solver.reset()
            results.append((case.channel, *timed(solver.solve, case.channel)))
        return results

    unhurried = cold_solves(None, 3 * len(cases))
    deadline_us = settings.deadline_us or median(elapsed for _, _, elapsed in unhurried) / 4
    least = cold_solves(1e-3, max(100, len(cases)))
    hurried = []
    for _ in range(OVERRUN_SOLVES // _OVERRUN_BATCH):
        hurried += cold_solves(deadline_us, _OVERRUN_BATCH)
        advance(_OVERRUN_BATCH)
    late = np.maximum(0, [elapsed - deadline_us for _, _, elapsed in hurried])
    return Overrun(
        deadline_us=deadline_us,
        solves=len(hurried),
        cut_short=sum(design.status == "deadline" for _, design, _ in hurried),
        valid=sum(is_valid(channel, design, settings) for channel, design, _ in hurried),
        overrun_p50_us=float(np.percentile(late, 50)),
        overrun_p99_us=float(np.percentile(late, 99)),
        iteration_us=median(elapsed / max(1, design.iterations) for _, design, elapsed in unhurried),
        least_solve_us=median(elapsed for _, _, elapsed in least),
    )


def is_valid(channel: Channel, design: Design, settings: Settings) -> bool:
    """Return whether the design is within the budget, and claims no more than a fresh scoring finds."""
    spent = sum(np.linalg.norm(beams) ** 2 for beams in (design.W, design.Q) if beams is not None)
    if not spent <= settings.power_w * (1 + 1e-6):
        return False
    fresh = evaluate(channel, design, settings)
    return bool((design.rates <= fresh.rates + 1e-6).all() and (design.ssr or 0) <= (fresh.ssr or 0) + 1e-6)


def tracking(
    case: Case, estimates: int, settings: Settings, correlation: float, advance: Callable[[int], None]
) -> Tracking:
    """Follow one drifting channel with warm solves, and compare some of them with cold ones."""
    warm, cold = Solver(settings), Solver(settings, deadline_us=None)
    every = max(1, estimates // _TRACKING_CHECKS)
    times_us = np.full(estimates, np.nan)  # filled now, so that its pages do not count as growth
    checks: list[tuple[Score, Score]] = []
    drift, settled_kb = case.drift(correlation), None
    warm.solve(next(drift))
    for index, channel in enumerate(islice(drift, estimates)):
        design, times_us[index] = timed(warm.solve, channel)
        if index % every == 0:
            cold.reset()
            checks.append((score(design, settings), score(cold.solve(channel), settings)))
            advance(min(every, estimates - index))
        if index == estimates // _TRACKING_PARTS:
            settled_kb = _resident_kb()
    final_kb = _resident_kb()
    growth_kb = None if final_kb is None or settled_kb is None else final_kb - settled_kb

    def share_in(part: list[tuple[Score, Score]]) -> float | None:
        return share([own for own, _ in part], [other for _, other in part], settings)

    length = -(-len(checks) // _TRACKING_PARTS)
    parts = [share_in(checks[start : start + length]) for start in range(0, len(checks), length)]
    worst = min((part for part in parts if part is not None), default=None)
    return Tracking(estimates, float(np.median(times_us)), share_in(checks), worst, growth_kb)


def _resident_kb() -> int | None:
    try:
        return int(Path("/proc/self/statm").read_text().split()[1]) * mmap.PAGESIZE // 1024
    except OSError:
        return None
