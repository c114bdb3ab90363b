"""Cascaded and direct channels by least squares, from any patterns and the complex values under them."""

from dataclasses import dataclass

import numpy as np

from irsctl.model.arrays import ComplexArray, RealArray, StateArray
from irsctl.model.errors import InputError
from irsctl.sounding.blocks import Blocks
from irsctl.sounding.diagnosis import mean_power

# The least eigenvalue of the patterns' Gram matrix, against the greatest, that still separates the elements.
_LEAST_CONDITION = 1e-10


@dataclass(frozen=True)
class Solution:
    """Least squares for P probes, B blocks, L links and M antennas. Variances are for unit noise."""

    cascaded: ComplexArray  # L×B×M
    direct: ComplexArray  # L×M
    residuals: ComplexArray  # P×L×M
    spare: int  # probes beyond the unknowns
    cascaded_variances: RealArray  # the eigenvalues of one antenna's error covariance, or bounds on them
    direct_variance: float
    pattern_variance: float  # of the effective channel, with each block in its least certain state

    @property
    def noise(self) -> RealArray:
        """Each link's noise power in one measured value, estimated without bias."""
        return mean_power(self.residuals) * len(self.residuals) / self.spare


def least_squares(states: StateArray, blocks: Blocks, measured: ComplexArray) -> Solution:
    """Solve for any patterns. A stuck block gets no channel, since it is part of the direct path."""
    count, links, antennas = measured.shape
    live, reflections = blocks.live, blocks.live_reflections(states)
    if not count > len(live) > 0:
        raise inseparable(blocks, states)
    values = measured.reshape(count, -1)
    # Taking out the means leaves the direct path out of the system.
    middle = reflections.mean(axis=0)
    centred = reflections - middle
    strengths, axes = np.linalg.eigh(centred.conj().T @ centred)
    if strengths[0] <= _LEAST_CONDITION * max(strengths[-1], np.abs(blocks.table).max() ** 2):
        raise inseparable(blocks, states)
    varying = values - values.mean(axis=0)
    weights = (axes / strengths) @ (axes.conj().T @ (centred.conj().T @ varying))
    cascaded = np.zeros((blocks.count, values.shape[1]), complex)
    cascaded[live] = weights
    return Solution(
        cascaded=cascaded.reshape(-1, links, antennas).swapaxes(0, 1),
        direct=(values.mean(axis=0) - middle @ weights).reshape(links, antennas),
        residuals=(varying - centred @ weights).reshape(measured.shape),
        spare=count - len(live) - 1,
        cascaded_variances=1 / strengths,
        direct_variance=float(1 / count + (np.abs(middle @ axes) ** 2 / strengths).sum()),
        pattern_variance=float(1 / count + blocks.reach(middle) @ np.abs(axes) ** 2 @ (1 / strengths)),
    )


def inseparable(blocks: Blocks, states: StateArray) -> InputError:
    """Return the refusal of patterns that cannot tell the live blocks apart."""
    live, remedy = blocks.live, "or say with group which elements move together"
    if not len(live):
        return InputError("surface has no element whose states differ, so there is nothing to estimate")
    if len(states) <= len(live):
        return InputError(
            f"patterns has {len(states)} rows, but {len(live)} elements or blocks and the direct path take "
            f"{len(live) + 1} at least: measure more, {remedy}"
        )
    reflections = blocks.live_reflections(states)
    centred = reflections - reflections.mean(axis=0)
    weakest = np.linalg.eigh(centred.conj().T @ centred)[1][:, 0]
    return InputError(
        f"patterns cannot tell element or block {live[np.abs(weakest).argmax()]} from the others and "
        f"the direct path: measure more varied patterns, {remedy}"
    )
