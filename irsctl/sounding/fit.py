"""What a least-squares solution says about its own error: the misfit, a statistical δ, and a likely cause."""

import math
from collections import defaultdict
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from irsctl.model.arrays import ComplexArray, RealArray, StateArray

CONFIDENCE = 0.99
POOR_MISFIT = 0.25

CAUSES = {
    "unsynchronised": "repeated probes agree in size but not in phase, so the radios are probably not "
    "synchronised. Give them a common clock and phase reference",
    "lagging": "a repeated probe agrees only when the pattern before it was the same, so the radio probably "
    "answers from samples taken before the latch. Drop its buffered samples at each probe",
    "moving": "repeated probes agree when close in time but not when far apart, so the channel is probably "
    "moving. Keep the scene still, or sound faster with larger groups or a higher baud rate",
    "model": "repeated probes agree, but the surface does not act as its table says. Check the table, its "
    "frequency, and whether the receiver saturates or changes its gain",
    "noise": "even back-to-back repeats differ, so the pilots are probably too weak, or miss the surface. "
    "Use longer or stronger pilots, or larger groups",
    "unmoved": "no probe changed the measurement at all, so the radio probably sends zeros or an old buffer. "
    "Check that it takes new samples for each probe",
    "unknown": "the cause may be noise, a moving channel, unsynchronised radios or a wrong table. To tell "
    "them apart, measure one pattern twice at the start and twice at the end",
}


@dataclass(frozen=True)
class Solution:
    """Least squares for P probes, B blocks, R receivers and M antennas. Variances are for unit noise."""

    cascaded: ComplexArray  # R×B×M
    direct: ComplexArray  # R×M
    residuals: ComplexArray  # P×R×M
    spare: int  # probes beyond the unknowns
    cascaded_variances: RealArray  # the eigenvalues of one antenna's error covariance, or bounds on them
    direct_variance: float

    @property
    def noise(self) -> RealArray:
        """Each receiver's noise power in one measured value, estimated without bias."""
        return np.asarray(_power(self.residuals, (0, 2)) * len(self.residuals) / self.spare)


def misfits(solution: Solution, measured: ComplexArray) -> RealArray:
    """Return each receiver's unexplained amplitude, as a share of how much the probes moved its channel."""
    moved = np.var(measured, axis=0, ddof=1).mean(axis=1)
    # Measurements that never move (the surface does not reach that receiver) leave only rounding error.
    floor = 1e-12 * _power(measured, (0, 2)) + np.finfo(float).tiny
    return np.asarray(np.sqrt(solution.noise / np.maximum(moved, floor)))


def unmoved(measured: ComplexArray) -> NDArray[np.bool_]:
    """Return which receivers measured the very same under every probe, as no live radio does."""
    return np.asarray((measured == measured[0]).all(axis=(0, 2)))


def deltas(solution: Solution, table: ComplexArray) -> RealArray:
    """Return each receiver's δ. With CONFIDENCE they all hold at once, if the noise is white and Gaussian.

    `robust` counts direct paths as known, so their error is folded in: under reflections x, an error Δd acts
    as the cascaded error x̄ Δd/‖x‖², whose norm is ‖Δd‖/‖x‖.
    """
    receivers, blocks, antennas = solution.cascaded.shape
    # Three bounds for each receiver share the risk: its noise power, and its two errors.
    log_odds = math.log(3 * receivers / (1 - CONFIDENCE))
    noise = solution.noise / _least_mean_power(solution.spare * antennas, log_odds)
    weakest = np.linalg.norm(np.broadcast_to(np.abs(table).min(axis=-1), blocks))
    cascaded = _greatest_norm(solution.cascaded_variances, antennas, log_odds)
    direct = _greatest_norm(np.array([solution.direct_variance]), antennas, log_odds)
    with np.errstate(divide="ignore", invalid="ignore"):
        radius = np.sqrt(noise) * (cascaded + direct / weakest)
        return np.where(noise > 0, radius / np.linalg.norm(solution.cascaded, axis=(1, 2)), 0.0)


def likely_cause(states: StateArray, measured: ComplexArray, noise: RealArray) -> str:
    """Return a key of CAUSES, by comparing measurements of one pattern with the unexplained `noise` power."""
    scaled = measured / np.sqrt(noise)[:, None]
    times = defaultdict(list)
    for time, pattern in enumerate(states):
        times[pattern.tobytes()].append(time)
    pairs = [(a, b) for seen in times.values() for at, a in enumerate(seen) for b in seen[at + 1 : at + 4]]
    near = [(a, b) for a, b in pairs if b == a + 1]
    far = [(a, b) for a, b in pairs if b > a + 1]
    if not near or not far:
        return "unknown"

    def gap(chosen: list[tuple[int, int]], turn: bool = False) -> float:
        """Return the noise power that the pairs show, after the best turn of each one's phase if asked."""
        first, second = scaled[np.transpose(chosen)]
        if turn:
            second = second * np.exp(1j * np.angle((second.conj() * first).sum(axis=2, keepdims=True)))
        return float(_power(first - second, None)) / 2

    if gap(pairs) < 0.1:
        return "model"
    repeats = {b for _, b in near}
    settled = [(a, b) for a, b in far if a in repeats and b in repeats]
    # With one antenna, a turn explains half of any difference, and often far more by chance.
    if gap(pairs, turn=True) < (0.1 if measured.shape[2] > 1 else 0.02) * gap(pairs):
        return "unsynchronised"
    if settled and gap(settled) < 0.05 * gap(near):
        return "lagging"
    return "moving" if gap(near) < 0.2 * gap(far) else "noise"


def _power(values: ComplexArray, axis: tuple[int, ...] | None) -> RealArray:
    return np.asarray(np.mean(np.abs(values) ** 2, axis=axis))


def _least_mean_power(count: int, log_odds: float) -> float:
    """Return r, below which the mean power of `count` unit Gaussians falls with chance e^-log_odds at most.

    Chernoff's bound on that chance is (r e^(1-r))^count. The iteration rises to the root from below.
    """
    ratio = 0.0
    for _ in range(200):
        ratio = math.exp(ratio - 1 - log_odds / count)
    return ratio


def _greatest_norm(variances: RealArray, copies: int, log_odds: float) -> float:
    """Return the norm that a Gaussian vector passes with chance e^-log_odds at most (Laurent and Massart)."""
    spread = math.sqrt(2 * log_odds * copies * (variances**2).sum()) + log_odds * variances.max()
    return math.sqrt(copies * variances.sum() + spread)
