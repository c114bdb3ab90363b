"""A channel and its settings, scaled to unit noise and unit power as the algorithms need them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from irsctl.model.arrays import ComplexArray, RealArray, StateArray
from irsctl.model.channel import Channel
from irsctl.model.settings import Settings
from irsctl.reference import surrogate
from irsctl.solvers.certificate import evaluate

TOLERANCE = 1e-3  # the paper's ε_t, ε_t1 and ε_t2


@dataclass(frozen=True)
class Point:
    """One iterate: beams as a share of the budget, reflections, and noise beams if there are any."""

    W: ComplexArray
    x: ComplexArray
    Q: ComplexArray | None = None

    @property
    def powers(self) -> RealArray:
        return np.asarray(np.sum(np.abs(self.W) ** 2, axis=0))


def settled(before: float, after: float) -> bool:
    """The paper's stopping rule."""
    return abs(after - before) <= TOLERANCE * abs(before)


class Links:
    """The receivers that the mode designs for: the K users, and then Eve in `perfect` and `robust`."""

    def __init__(self, channel: Channel, settings: Settings) -> None:
        self.channel = channel
        self.settings = settings if settings.table is None else settings.replace(bits=None, surface=None)
        self.K = channel.K
        self.weights = settings.user_weights(self.K)
        self.penalties = settings.dispersion_penalties
        self.with_eve = settings.mode in ("perfect", "robust")
        receivers = self.K + self.with_eve
        gain = np.sqrt(settings.power_w / settings.noise_w(self.K)[:receivers])

        arrays = channel.arrays()

        def stacked(prefix: str, shape: tuple[int, ...]) -> ComplexArray:
            rows = np.zeros((receivers, *shape), dtype=np.complex128)
            rows[: self.K] = arrays.get(f"{prefix}users", 0)
            rows[self.K :] = arrays.get(f"{prefix}eve", 0)
            return np.asarray(rows * gain.reshape(-1, *[1] * len(shape)))

        self._G = arrays.get("G")
        self._direct = stacked("direct_", (channel.M,))
        self._reflected = (
            stacked("cascaded_", (channel.N, channel.M)) if self._G is None else stacked("", (channel.N,))
        )

    @cached_property
    def radii(self) -> RealArray:
        """The size of each receiver's ball of errors."""
        receivers = len(self._reflected)
        deltas = np.where(np.arange(receivers) < self.K, *self.settings.deltas)
        return np.asarray(deltas * np.linalg.norm(self._reflected.reshape(receivers, -1), axis=1))

    def rows(self, x: ComplexArray) -> ComplexArray:
        """Return H, each receiver's channel under the reflections x."""
        reflected = x @ self._reflected if self._G is None else (self._reflected * x) @ self._G
        return np.asarray(self._direct + reflected)

    def through_elements(self, W: ComplexArray) -> tuple[ComplexArray, ComplexArray]:
        """Return A and D, for which H W = A x + D. A is receivers × beams × N."""
        if self._G is None:
            return (self._reflected @ W).transpose(0, 2, 1), self._direct @ W
        return self._reflected[:, None, :] * (self._G @ W).T, self._direct @ W

    def error_map(self, x: ComplexArray) -> ComplexArray:
        """Return R, for which the error adds z R to a receiver's channel, with ‖z‖ at most its radius."""
        if self._G is None:
            return np.linalg.norm(x) * np.eye(self.channel.M, dtype=np.complex128)
        return np.asarray(np.linalg.qr(x[:, None] * self._G, mode="r"))

    def sinrs(self, point: Point) -> tuple[RealArray, RealArray | None]:
        """Return the users' least SINRs and Eve's greatest, exactly."""
        if point.Q is None and not self.radii.any():
            return surrogate.sinrs(self.rows(point.x) @ point.W)
        root = np.sqrt(self.settings.power_w)
        Q = None if point.Q is None else root * point.Q
        worst = evaluate(self.channel, None, self.settings, W=root * point.W, reflection=point.x, Q=Q)
        return worst.sinr, worst.eve_sinr if self.with_eve else None

    def margins(self, point: Point) -> RealArray:
        """Return each stream's worst rate less its worst leak, in nats, not clipped at 0."""
        return surrogate.margins_at(*self.sinrs(point), self.penalties)

    def silenced(self, point: Point) -> tuple[Point, float]:
        """Return `point` with no power in streams that offer nothing, and its objective in bit/s/Hz."""
        while True:
            offered = self.weights * self.margins(point)
            idle = (offered <= 0) & point.W.any(axis=0)
            if not idle.any():
                return point, float(np.maximum(offered, 0).sum() / np.log(2))
            # One at a time: the others lose its interference, which may be enough to save them.
            worst = np.argmin(np.where(idle, offered, np.inf))
            point = Point(point.W * (np.arange(self.K) != worst), point.x)

    def first_point(self, x: ComplexArray) -> Point:
        """Return regularised zero-forcing beams of equal power, the customary start."""
        W = zero_forcing(self.rows(x), self.K)[:, : self.K] * (self.weights > 0)
        return Point(W / max(float(np.linalg.norm(W)), 1.0), x)


def zero_forcing(H: ComplexArray, regularisation: float) -> ComplexArray:
    """Return a unit beam for each row of H, or a zero beam for a row that hears nothing."""
    left, values, right = np.linalg.svd(H, full_matrices=False)
    W = right.conj().T * (values / (values**2 + regularisation)) @ left.conj().T * H.any(axis=1)
    norms = np.linalg.norm(W, axis=0)
    return np.asarray(W / np.where(norms > 0, norms, 1))


def random_reflections(elements: int, seed: int) -> ComplexArray:
    return np.asarray(np.exp(2j * np.pi * np.random.default_rng(seed).random(elements)))


def nearest_states(table: ComplexArray, x: ComplexArray) -> StateArray:
    """Round each reflection to the state that reaches furthest in its direction."""
    return np.asarray(np.argmax((x.conj()[:, None] * table).real, axis=1), dtype=np.uint8)
