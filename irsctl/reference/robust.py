"""Algorithm 3: raise the worst-case secrecy rate, by LMIs for the beams and Algorithm 2 for the phases."""

from collections.abc import Iterator

import cvxpy as cp
import numpy as np

from irsctl.model.arrays import ComplexArray, RealArray
from irsctl.reference import surrogate
from irsctl.reference.convex import (
    LMI_ACCURACY,
    Constraints,
    Convex,
    Expression,
    heard_through,
    interference_at_least,
    interference_at_most,
    least_signal,
    within_budget,
)
from irsctl.reference.links import Links, Point, settled

MOST_ITERATIONS = 100


def algorithm_3(links: Links, point: Point, convex: Convex, move_phases: bool) -> Iterator[Point]:
    """Yield every iterate from `point` on. A step is taken only if the exact worst case rises."""
    value = standing(links, point)
    for _ in range(MOST_ITERATIONS):
        before = value
        for step in (_beam_step, _phase_step) if move_phases else (_beam_step,):
            bound = _Bound(links, point)
            if not len(bound.served):
                return
            candidate = step(bound, convex)
            if candidate is None:
                continue
            quiet, objective = links.silenced(candidate)
            candidate = quiet if objective > 0 else candidate
            if (reached := standing(links, candidate)) > value:
                point, value = candidate, reached
        yield point
        if settled(before, value):
            return


def standing(links: Links, point: Point) -> float:
    """Return the exact worst case in bit/s/Hz or, while that is 0, how far the best stream falls short."""
    objective = links.silenced(point)[1]
    offered = (links.weights * links.margins(point))[point.powers > 0]
    return objective if objective > 0 or not len(offered) else min(0.0, float(offered.max() / np.log(2)))


class _Bound:
    """A concave bound from below on the worst case, around one point."""

    def __init__(self, links: Links, point: Point) -> None:
        self.links, self.x = links, point.x
        sinr, eve_sinr = links.sinrs(point)
        assert eve_sinr is not None
        self.H, self.R = links.rows(point.x), links.error_map(point.x)
        signal = np.abs((self.H @ point.W).diagonal())
        signal -= links.radii[:-1] * np.linalg.norm(self.R @ point.W, axis=0)
        self.served = np.flatnonzero((sinr > 0) & (signal > 0) & (links.weights > 0))
        self.W = point.W[:, self.served]
        self.signal, self.sinr = signal[self.served], sinr[self.served]
        self.eve_sinr = np.maximum(eve_sinr[self.served], surrogate.LEAST_DISPERSION)

    def point(self, W: ComplexArray, x: ComplexArray) -> Point:
        every = np.zeros((len(W), self.links.K), dtype=np.complex128)
        every[:, self.served] = W
        return Point(every, x)

    def model(self, Y: Expression, B: Expression) -> tuple[Expression, Constraints]:
        """Return the bound and its constraints, given Y = H W and the reach of the error, B = R W."""
        links, count = self.links, len(self.served)
        Y_now, B_now = self.H @ self.W, self.R @ self.W
        # γ, √β and β_e are in units of their present values, which span too many decades for the solver.
        sinr, root, eve_floor, eve_signal, eve_sinr = (cp.Variable(count, nonneg=True) for _ in range(5))
        eve, eve_radius = links.K, links.radii[-1]
        constraints: Constraints = []
        for j, k in enumerate(self.served):
            others, radius = np.flatnonzero(np.arange(count) != j), links.radii[k]
            signal = least_signal(Y[k, j], radius * B[:, j], Y_now[k, j] / abs(Y_now[k, j]))
            constraints.append(signal / self.signal[j] >= (sinr[j] + cp.square(root[j])) / 2)
            root_now = self.signal[j] / np.sqrt(self.sinr[j])
            floor_now = 1 + np.linalg.norm(Y_now[eve, others]) ** 2
            if len(others):
                constraints += interference_at_most(
                    Y[k, others], radius * B[:, others] if radius else None, root_now * root[j]
                )
                constraints += interference_at_least(
                    Y[eve, others],
                    eve_radius * B[:, others] if eve_radius else None,
                    Y_now[eve, others],
                    eve_radius * B_now[:, others],
                    floor_now * eve_floor[j],
                )
            else:
                constraints += [root_now * root[j] >= 1, eve_floor[j] <= 1]
            constraints += [
                cp.abs(Y[eve, j]) + eve_radius * cp.norm(B[:, j])
                <= np.sqrt(self.eve_sinr[j] * floor_now) * eve_signal[j],
                cp.quad_over_lin(eve_signal[j], eve_floor[j]) <= eve_sinr[j],
            ]
        weights = links.weights[self.served] / links.weights[self.served].max()
        penalty_term = _penalty_slope(self.sinr, links.penalties[0]) * self.sinr
        leak = (1 / (1 + self.eve_sinr) + _penalty_slope(self.eve_sinr, links.penalties[1])) * self.eve_sinr
        rate = cp.log(1 / (1 + self.sinr) + cp.multiply(self.sinr / (1 + self.sinr), sinr))
        return weights @ rate - (weights * penalty_term) @ sinr - (weights * leak) @ eve_sinr, constraints


def _penalty_slope(sinr: RealArray, penalty: float) -> RealArray:
    """Return the slope of ξ√V, which is concave and so lies below its tangent."""
    return np.asarray(penalty / (np.sqrt(surrogate.dispersion(sinr)) * (1 + sinr) ** 2))


def _beam_step(bound: _Bound, convex: Convex) -> Point | None:
    W = cp.Variable(bound.W.shape, complex=True)
    gain, constraints = bound.model(bound.H @ W, bound.R @ W)
    problem = cp.Problem(cp.Maximize(gain), [*constraints, cp.sum_squares(W) <= 1])
    solved = convex.solve("robust beam step", problem, **LMI_ACCURACY)
    return bound.point(within_budget(W.value), bound.x) if solved else None


def _phase_step(bound: _Bound, convex: Convex) -> Point | None:
    A, direct = bound.links.through_elements(bound.W)
    B = bound.R @ bound.W  # the same for all unit reflections
    x = convex.penalised_phases(bound.x, lambda x: bound.model(heard_through(A, direct, x), B))
    return None if x is None else bound.point(bound.W, x)
