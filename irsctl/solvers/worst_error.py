"""The channel error that attains a worst-case SINR. The certificate bounds it from the dual side."""

from collections.abc import Sequence

import numpy as np

from irsctl.model.arrays import ComplexArray
from irsctl.model.channel import Channel


def worst_channel(
    channel: Channel,
    reflection: ComplexArray,
    beams: ComplexArray,
    user: int,
    sinrs: Sequence[float],
    deltas: tuple[float, float],
) -> Channel:
    """Return the channel of one carrier on which a stream gets `sinrs`: its user's worst, and then Eve's."""
    arrays = {name: array.copy() for name, array in channel.arrays().items()}
    received = channel.effective(reflection) @ beams
    if "G" in arrays:
        prefix, reach = "", reflection[:, None] * arrays["G"] @ beams
    else:
        prefix, reach = "cascaded_", np.asarray(np.kron(reflection[:, None], beams))
    for is_eve, sinr in enumerate(sinrs):
        estimate = arrays[f"{prefix}eve"] if is_eve else arrays[f"{prefix}users"][user]
        radius = deltas[is_eve] * float(np.linalg.norm(estimate))
        error = worst_error(received[-1 if is_eve else user], reach, user, sinr, radius, bool(is_eve))
        estimate += error.reshape(estimate.shape)
    return Channel(**arrays)


def worst_error(
    received: ComplexArray, reach: ComplexArray, stream: int, sinr: float, radius: float, is_eve: bool
) -> ComplexArray:
    """Return the z with ‖z‖ ≤ radius at which `received + z @ reach` gives `stream` its worst SINR, `sinr`.

    That z is the extreme of |signal|² − sinr·‖interference‖² over the ball: a trust-region subproblem.
    """
    if radius == 0 or not reach.any():
        return np.zeros(len(reach), complex)
    basis, small = np.linalg.qr(reach * radius)
    signs = np.where(np.arange(len(received)) == stream, 1.0, -sinr) * (-1 if is_eve else 1)
    curvature, axes = np.linalg.eigh((small * signs) @ small.conj().T)
    slope = (received * signs) @ small.conj().T @ axes
    scale = max(np.abs(curvature).max(), np.abs(slope).max(), 1e-300)
    gaps, slope = (curvature - min(curvature[0], 0)) / scale, slope / scale

    low, high = 1e-30, 2 * np.sqrt(len(slope))
    for _ in range(80):
        shift = np.sqrt(low * high)
        low, high = (shift, high) if np.linalg.norm(slope / (gaps + shift)) > 1 else (low, shift)
    z = -slope / (gaps + high)
    if curvature[0] < 0:
        # The hard case: the rest of the radius goes along the axis that curves down most.
        z[0] = np.exp(1j * np.angle(z[0])) * np.sqrt(max(0.0, 1 - np.linalg.norm(z[1:]) ** 2))
    return np.asarray(radius * z @ axes.conj().T @ basis.conj().T)
