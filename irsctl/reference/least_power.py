"""Algorithm 4: the least data power that meets every user's target, with the rest of the budget as noise."""

from collections.abc import Generator, Iterator

import cvxpy as cp
import numpy as np
from numpy.typing import NDArray
from scipy.linalg import null_space
from scipy.optimize import brentq

from irsctl.model.arrays import ComplexArray, RealArray
from irsctl.reference.convex import (
    LMI_ACCURACY,
    Constraints,
    Convex,
    Expression,
    heard_through,
    interference_at_most,
    least_signal,
)
from irsctl.reference.links import Links, Point, settled, zero_forcing

Users = NDArray[np.intp]

MOST_ITERATIONS = 100
_MOST_POWER_UPDATES = 500
# Powers aim this far above the target SINR, so that rounding cannot leave a user short of it.
_HEADROOM = 1e-6
# Users who need this many budgets are out of reach of any phases.
_HOPELESS_POWER = 1e6


def algorithm_4(links: Links, x: ComplexArray, convex: Convex, move_phases: bool) -> Iterator[Point]:
    """Yield points at which every powered stream meets its target exactly. Some may be over the budget.

    The paper takes the target to be in reach. Where it is not, the costliest user is dropped, one at a time.
    """
    steps = _Steps(links, convex)
    yield steps.zero_forcing_point(x)
    served = np.flatnonzero(links.rows(x).any(axis=1))
    while len(served):
        point = yield from _descend(steps, served, x, move_phases)
        if point is not None and point.powers.sum() <= 1:
            return
        x = x if point is None else point.x
        costs = steps.zero_forcing(served, x)[1] if point is None else point.powers[served]
        served = np.delete(served, np.argmax(costs))


def _descend(
    steps: "_Steps", served: Users, x: ComplexArray, move_phases: bool
) -> Generator[Point, None, Point | None]:
    """Yield the iterates for one set of users, along which the power never rises. Return the last."""
    point = steps.beams(served, x, None)
    if point is None:
        return None
    yield point
    for _ in range(MOST_ITERATIONS):
        before = float(point.powers.sum())
        if move_phases:
            point = _cheaper(point, steps.phases(served, point))
        point = _cheaper(point, steps.beams(served, point.x, point.Q))
        yield point
        if settled(before, float(point.powers.sum())):
            break
    return point


def _cheaper(point: Point, candidate: Point | None) -> Point:
    return candidate if candidate is not None and candidate.powers.sum() < point.powers.sum() else point


class _Steps:
    def __init__(self, links: Links, convex: Convex) -> None:
        self.links, self.convex = links, convex
        self.target = links.settings.target_sinr

    def beams(self, served: Users, x: ComplexArray, Q: ComplexArray | None) -> Point | None:
        """Minimise the power for fixed phases and noise."""
        H, R = self.links.rows(x), self.links.error_map(x)
        # The least power may be a tiny share of the budget, so the variable is scaled to be near 1.
        scale = np.sqrt(self.target) / np.linalg.norm(H[served], axis=1)
        scaled = cp.Variable((H.shape[1], len(served)), complex=True)
        W = scaled @ np.diag(scale)
        Y, B = H @ W, R @ W
        if Q is not None:
            # The noise reaches a user only through the error. In this basis it leaves the LMIs sparse.
            basis, reach, _ = np.linalg.svd(R @ Q)
            Y = cp.hstack([Y, np.zeros((len(H), len(reach)))])
            B = cp.hstack([basis.conj().T @ R @ W, np.eye(len(R), len(reach)) * reach])
        # A beam's common phase is free, so each user's own signal can be taken to be real.
        signals, roots, constraints = self._worst(served, Y, B, np.ones(len(served)))
        constraints.append(signals >= np.sqrt(self.target) * roots)
        problem = cp.Problem(cp.Minimize(cp.sum_squares(W / np.linalg.norm(scale))), constraints)
        solved = self.convex.solve("least-power beam step", problem, may_be_infeasible=True, **LMI_ACCURACY)
        return self.meet_target(served, W.value, x) if solved else None

    def phases(self, served: Users, point: Point) -> Point | None:
        """Widen the users' margins, each by its share of the power: the paper asks only for feasibility."""
        W = point.W[:, served]
        sent = W if point.Q is None else np.hstack([W, point.Q])
        A, direct = self.links.through_elements(sent)
        B = self.links.error_map(point.x) @ sent
        own = (self.links.rows(point.x)[served] @ W).diagonal()
        # The penalty is for each element, so the gain is scaled by N to keep the step's length as N grows.
        shares = 2 * len(point.x) * point.powers[served] / point.powers.sum()

        def model(x: Expression) -> tuple[Expression, Constraints]:
            signals, roots, constraints = self._worst(served, heard_through(A, direct, x), B, own / abs(own))
            return (2 * shares / abs(own)) @ (signals - np.sqrt(self.target) * roots), constraints

        x = self.convex.penalised_phases(point.x, model)
        return None if x is None else self.meet_target(served, W, x)

    def _worst(
        self, served: Users, Y: Expression, B: Expression, phases: ComplexArray | RealArray
    ) -> tuple[Expression, Expression, Constraints]:
        """Return each user's least signal and greatest √(1 + interference), with the noise that leaks."""
        roots = cp.Variable(len(served))
        signals, constraints = [], [roots >= 1]
        for j, k in enumerate(served):
            others, radius = np.flatnonzero(np.arange(Y.shape[1]) != j), self.links.radii[k]
            signals.append(least_signal(Y[k, j], radius * B[:, j], phases[j]))
            if len(others):
                error = radius * B[:, others] if radius else None
                constraints += interference_at_most(Y[k, others], error, roots[j])
        return cp.hstack(signals), roots, constraints

    def zero_forcing(self, served: Users, x: ComplexArray) -> tuple[ComplexArray, RealArray]:
        """Return zero-forcing beams at the power that noise alone would call for, and those powers."""
        H = self.links.rows(x)[served]
        W = zero_forcing(H, 1.0)
        powers = self.target / np.maximum(np.abs((H @ W).diagonal()) ** 2, 1e-200)
        return W * np.sqrt(powers), powers

    def zero_forcing_point(self, x: ComplexArray) -> Point:
        """Return a valid design that needs no solver, in case the deadline or the solver allows no other."""
        served = np.flatnonzero(self.links.rows(x).any(axis=1))
        while len(served):
            W, powers = self.zero_forcing(served, x)
            point = self.meet_target(served, W, x)
            if point is not None and point.powers.sum() <= 1:
                return point
            served = np.delete(served, np.argmax(powers))
        return Point(np.zeros((self.links.channel.M, self.links.K), dtype=np.complex128), x)

    def meet_target(self, served: Users, beams: ComplexArray, x: ComplexArray) -> Point | None:
        """Scale each beam until its exact worst case meets the target, with all the spare power as noise."""
        W = np.zeros((len(beams), self.links.K), dtype=np.complex128)
        W[:, served] = beams
        H = self.links.rows(x)[served]
        null = null_space(H / np.linalg.norm(H, axis=1, keepdims=True))
        quiet = self._control_powers(served, Point(W, x))
        if quiet is None or quiet.powers.sum() >= 1 or not null.shape[1]:
            return quiet

        def with_noise(noise: float) -> Point | None:
            return self._control_powers(served, Point(quiet.W, x, null * np.sqrt(noise / null.shape[1])))

        def overspent(noise: float) -> float:
            point = with_noise(noise)
            return 1.0 if point is None else float(point.powers.sum()) + noise - 1

        point = with_noise(brentq(overspent, 0.0, 1.0, xtol=1e-9))
        if point is None or point.powers.sum() >= 1:
            return quiet
        # The root may lie a hair over the budget, and less noise can only help the users.
        assert point.Q is not None
        spare = min(float(np.linalg.norm(point.Q)) ** 2, 1 - float(point.powers.sum()))
        return Point(point.W, x, null * np.sqrt(spare / null.shape[1]))

    def _control_powers(self, served: Users, point: Point) -> Point | None:
        """The standard power control, p ← p·target/SINR, which converges wherever the target is in reach."""
        for _ in range(_MOST_POWER_UPDATES):
            reached = self.links.sinrs(point)[0][served] / (self.target * (1 + _HEADROOM))
            if np.abs(reached - 1).max() <= _HEADROOM / 2:
                return point
            if not (point.powers[served] < _HOPELESS_POWER * reached).all():
                break
            gains = np.ones(self.links.K)
            gains[served] = reached**-0.5
            point = Point(point.W * gains, point.x, point.Q)
        return None
