"""A fitted channel, and the sizes of its error as `robust` and `outage` read them."""

import math
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from irsctl.model.arrays import ComplexArray, RealArray
from irsctl.sounding.blocks import Blocks
from irsctl.sounding.diagnosis import GOOD, Verdict
from irsctl.sounding.readings import Mask

CONFIDENCE = 0.99
_LEAST_OUTAGE = 1e-4  # down to which `predictive_factor` holds


@dataclass(frozen=True)
class Errors:
    """A figure for each link."""

    misfits: RealArray  # the unexplained amplitude, as a share of how much the probes moved the readings
    deltas: RealArray
    outage_deltas: RealArray  # for the error that is independent of the pattern
    outage_biases: RealArray  # in the same units: the error that the solver's choice of pattern lines up

    def outage_deltas_at(self, outage: float) -> RealArray:
        """Return a δ whose margin at this `outage` has room for the bias too."""
        deviations = -NormalDist().inv_cdf(min(outage, 0.3))
        # The margin counts deviations of the real part, and δ is the rms of the complex error.
        return self.outage_deltas + math.sqrt(2) * self.outage_biases / deviations


@dataclass(frozen=True)
class Fit:
    """What a method makes of P probes of B blocks, for L links and M antennas."""

    cascaded: ComplexArray  # L×B×M
    direct: ComplexArray  # L×M
    predicted: ComplexArray  # P×L×M. A probe that was held out is predicted without its own reading
    held_out: Mask  # P
    spare: int  # the probes that measure the error
    errors: Errors | None = None  # None without spare probes
    verdict: Verdict = GOOD


def risk_log_odds(links: int) -> float:
    """Return -log of the risk that one bound may take. Each link has three: its noise, and its two errors."""
    return math.log(3 * links / (1 - CONFIDENCE))


def ball_deltas(
    cascaded: ComplexArray, cascaded_radii: RealArray, direct_radii: RealArray, blocks: Blocks
) -> RealArray:
    """Return the δ of `robust` for errors whose norms are at most these radii.

    `robust` counts direct paths as known, so their error is folded in: under reflections x, an error Δd acts
    as the cascaded error x̄ Δd/‖x‖², whose norm is ‖Δd‖/‖x‖.
    """
    radii = cascaded_radii + _ratio(direct_radii, blocks.least_norm)
    return _ratio(radii, np.linalg.norm(cascaded, axis=(1, 2)))


def gaussian_deltas(
    cascaded: ComplexArray, direct: ComplexArray, spreads: RealArray, blocks: Blocks
) -> RealArray:
    """Return the δ of `outage` for an effective channel that is off by `spreads` rms at each antenna.

    `outage` gives the cascade C and the direct path d the same relative error, which under reflections x puts
    a variance of δ²(‖x‖²‖C‖²/B + ‖d‖²)/M on each antenna. A sounding's error does not grow with d, so this δ
    is the one that gives the right variance in all, under the pattern that reflects least.
    """
    _, count, antennas = cascaded.shape
    reflected = blocks.least_norm**2 * np.linalg.norm(cascaded, axis=(1, 2)) ** 2 / count
    return _ratio(spreads, np.sqrt((reflected + np.linalg.norm(direct, axis=1) ** 2) / antennas))


def predictive_factor(count: float) -> float:
    """Return how much to raise a variance that was estimated from `count` complex Gaussian values.

    Against such an estimate, a new value's power passes x with the chance (1 + x/count)^-count, and not e^-x.
    """
    log_odds = math.log(2 / _LEAST_OUTAGE)
    return count * math.expm1(log_odds / count) / log_odds


def least_mean_power(count: float, log_odds: float) -> float:
    """Return r, below which the mean power of `count` unit Gaussians falls with chance e^-log_odds at most.

    Chernoff's bound on that chance is (r e^(1-r))^count. The iteration rises to the root from below.
    """
    ratio = 0.0
    for _ in range(200):
        ratio = math.exp(ratio - 1 - log_odds / count)
    return ratio


def greatest_norm(variances: RealArray, copies: float, log_odds: float) -> RealArray:
    """Return the norm that a complex Gaussian vector passes with chance e^-log_odds at most.

    Each of the variances along the last axis counts `copies` times. The bound is Laurent and Massart's.
    """
    spread = np.sqrt(2 * log_odds * copies * (variances**2).sum(axis=-1)) + log_odds * variances.max(axis=-1)
    return np.asarray(np.sqrt(copies * variances.sum(axis=-1) + spread))


def _ratio(error: RealArray, size: RealArray | float) -> RealArray:
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(error > 0, error / size, 0.0)
