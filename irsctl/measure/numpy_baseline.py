"""Algorithm 1 as fast as NumPy allows, cold and warm: the yardstick for the native solver's speed.

At these sizes NumPy's time goes into calls, so this makes few of them. It forms no N×N matrix, factors one
small matrix in each beam step, and starts both inner searches from the last step's result.
`irsctl.reference.surrogate` has the same steps in their plain form.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from irsctl.model.arrays import ComplexArray, RealArray
from irsctl.model.channel import Channel
from irsctl.model.settings import Settings
from irsctl.model.surface import reflection_of
from irsctl.reference.alternation import MOST_ITERATIONS, served_weights
from irsctl.reference.links import Links, nearest_states, random_reflections, settled
from irsctl.reference.surrogate import LEAST_DISPERSION

_LONG_BLOCKS = (0.0, 0.0)
_NEWTON_STEPS = 60
_POWER_STEPS, _FIRST_POWER_STEPS = 1, 8
_EIGENVALUE_MARGIN = 1.02  # the power method approaches from below


class Found(NamedTuple):
    """A design in √watt, with each stream's secrecy rate (its rate, in `sum-rate`) in bit/s/Hz."""

    W: ComplexArray
    reflection: ComplexArray
    rates: RealArray


class _Heard:
    """What the receivers hear of the streams, with the sums that the rates and the surrogate share."""

    def __init__(self, Y: ComplexArray, others: RealArray) -> None:
        self.Y, K = Y, len(others)
        power = (Y * Y.conj()).real
        rest = 1 + power @ others
        # Row 0 is each stream at its own user, and row 1 at Eve.
        self.signal, self.rest = (np.array((each.diagonal(), *each[K:])) for each in (power, rest))
        self.total = self.signal + self.rest
        self.root = np.sqrt(np.maximum(2 * self.signal / self.total, LEAST_DISPERSION))

    def margins(self, penalties: tuple[float, float]) -> RealArray:
        nats = np.log(self.total / self.rest)
        rates = nats[0] - penalties[0] * self.root[0]
        return np.asarray(rates - nats[1] - penalties[1] * self.root[1] if len(nats) > 1 else rates)


class _Iterate:
    """One run of Algorithm 1. A run that does not move the phases solves for the beams alone."""

    def __init__(self, links: Links, x: ComplexArray, move_phases: bool) -> None:
        self.x, self.W, self.move_phases = x, links.first_point(x).W, move_phases
        self.others = 1 - np.eye(links.K)
        self.price = 1.0
        self.eigenvector: ComplexArray | None = None
        self.meet(links)

    def meet(self, links: Links) -> None:
        self.links, self.H = links, links.rows(self.x)
        self.heard = _Heard(self.H @ self.W, self.others)

    def converge(self, each_iteration: Callable[["_Iterate"], None]) -> None:
        self._ascend(_LONG_BLOCKS, each_iteration, serve_all=True)
        while True:
            self._ascend(self.links.penalties, each_iteration, serve_all=False)
            useless = self.links.weights * self.heard.margins(self.links.penalties) <= 0
            if useless.all() or not self.W[:, useless].any():
                return
            self.W = self.W * ~useless
            self.heard = _Heard(self.H @ self.W, self.others)

    def _ascend(
        self, penalties: tuple[float, float], each_iteration: Callable[["_Iterate"], None], serve_all: bool
    ) -> None:
        margins = self.heard.margins(penalties)
        for _ in range(MOST_ITERATIONS):
            weights = self.links.weights if serve_all else served_weights(self.links.weights, margins)
            before = float(weights @ margins)
            self.step(weights, penalties)
            each_iteration(self)
            margins = self.heard.margins(penalties)
            if settled(before, float(weights @ margins)):
                return

    def step(self, weights: RealArray, penalties: tuple[float, float]) -> None:
        self.W = self._beam_step(*self._coefficients(weights, penalties))
        self.heard = _Heard(self.H @ self.W, self.others)
        if self.move_phases:
            self.x = self._phase_step(*self._coefficients(weights, penalties))
            self.meet(self.links)

    def _coefficients(
        self, weights: RealArray, penalties: tuple[float, float]
    ) -> tuple[ComplexArray, RealArray]:
        heard, K = self.heard, len(weights)
        share = heard.rest / heard.total
        slope = weights / (heard.root * heard.total)
        user_slope, own = penalties[0] * slope[0], weights / heard.rest[0]
        factor, C = np.empty((2, *heard.Y.shape))
        factor[:K] = user_slope[:, None]
        factor.flat[: K * K : K + 1] = own
        C[:K] = (own * heard.signal[0] / heard.total[0] + user_slope * share[0])[:, None]
        if len(C) > K:
            eve_slope = penalties[1] * slope[1]
            factor[K] = self.others @ (weights + eve_slope)
            C[K] = self.others @ (weights - weights / heard.rest[1])
            C[K] += weights @ (1 / heard.total[1]) + eve_slope @ share[1]
        return factor * heard.Y, C

    def _beam_step(self, L: ComplexArray, C: RealArray) -> ComplexArray:
        """The streams' matrices differ only in Eve's term, which Sherman and Morrison's formula adds."""
        K, adjoint = len(self.others), self.H.conj().T
        values, basis = np.linalg.eigh((adjoint[:, :K] * C[:K, 0]) @ self.H[:K])
        values, rows = np.maximum(values, 0), basis.conj().T @ adjoint
        pull = rows @ L
        eve, at_eve = rows[:, -1], C[-1] * (len(C) > K)
        least = 1e-9 * math.sqrt(np.vdot(pull, pull).real) + 1e-100
        for _ in range(_NEWTON_STEPS):
            inverse = 1 / (values + self.price)
            toward = inverse * eve
            away = toward.conj()
            strength = at_eve / (1 + at_eve * (away @ eve).real)
            W = inverse[:, None] * pull - toward[:, None] * (strength * (away @ pull))
            power = np.vdot(W, W).real
            if abs(power - 1) < 1e-4 or (power < 1 and self.price <= least) or not power:
                break
            leak = away @ W
            slope = (np.vdot(W, inverse[:, None] * W) - np.vdot(leak, strength * leak)).real
            # At a low price, rounding can swamp the slope.
            rise = (
                (math.sqrt(power) - 1) * power / slope if slope > 0 else math.copysign(self.price, power - 1)
            )
            self.price = max(self.price + rise, self.price / 100, least)
        return np.asarray(basis @ W / math.sqrt(max(power, 1)))

    def _phase_step(self, L: ComplexArray, C: RealArray) -> ComplexArray:
        A, weights = self.links.through_elements(self.W)[0].reshape(L.size, -1), C.ravel()
        pull = ((L - C * self.heard.Y).ravel().conj() @ A).conj()
        vector, steps = self.eigenvector, _POWER_STEPS
        if vector is None:
            vector, steps = self.x / math.sqrt(len(self.x)), _FIRST_POWER_STEPS
        for _ in range(steps):
            vector = ((weights * (A @ vector).conj()) @ A).conj()
            largest = math.sqrt(np.vdot(vector, vector).real)
            if not largest:
                return self.x
            vector /= largest
        self.eigenvector = vector
        while True:
            largest *= _EIGENVALUE_MARGIN
            target = pull + largest * self.x
            x = target / np.abs(target)
            step = x - self.x
            moved = A @ step
            if not np.vdot(moved, weights * moved).real > largest * np.vdot(step, step).real:
                return np.asarray(x)
            largest *= 2

    def found(self) -> Found:
        margins = self.heard.margins(self.links.penalties)
        W = self.W * math.sqrt(self.links.settings.power_w)
        return Found(W, self.x, np.maximum(margins, 0) / math.log(2))


class NumpySolver:
    """The first solve runs Algorithm 1 to its end. Each later one makes a single iteration from there.

    On a quantized surface the phases are rounded, and the beams are solved again for that pattern.
    """

    def __init__(self, settings: Settings, progress: Callable[[Found], None] | None = None) -> None:
        self._table, self._settings = settings.table, settings.replace(bits=None, surface=None)
        self._progress = progress
        self._runs: list[_Iterate] = []

    def solve(self, channel: Channel) -> Found:
        links = Links(channel, self._settings)
        if self._runs:
            self._follow(links)
        else:
            self._start(links, random_reflections(channel.N, self._settings.seed), move_phases=True)
            if self._table is not None:
                self._start(links, self._rounded(self._table), move_phases=False)
        return self._runs[-1].found()

    def _start(self, links: Links, x: ComplexArray, move_phases: bool) -> None:
        self._runs.append(_Iterate(links, x, move_phases))
        self._runs[-1].converge(lambda run: self._progress and self._progress(run.found()))

    def _follow(self, links: Links) -> None:
        for run in self._runs:
            if self._table is not None and not run.move_phases:
                run.x = self._rounded(self._table)
            run.meet(links)
            run.step(links.weights * run.W.any(axis=0), links.penalties)

    def _rounded(self, table: ComplexArray) -> ComplexArray:
        return reflection_of(table, nearest_states(table, self._runs[0].x))
