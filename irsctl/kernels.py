"""The three steps of the paper's Algorithm 1 on NumPy arrays, as parts for your own algorithm.

Everything is at unit noise and unit power, and in nats: multiply each receiver's channel by √(power/noise).
There are R receivers: the K users and then, if she counts, Eve. So R is K + 1 or K.
examples/algorithm_1.py builds the whole algorithm from these.
"""

from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from irsctl.model.arrays import ComplexArray, RealArray, complex_array
from irsctl.model.channel import Channel, check_sizes
from irsctl.model.errors import InputError
from irsctl.model.settings import Settings
from irsctl.solvers.native import Engine, make_engine

__all__ = ["beam_step", "phase_step", "surrogate"]

_UNIT = Settings(mode="sum-rate", power_dbm=30, noise_dbm=30)
_LARGEST = 1e25  # past this, products of gains could overflow


def surrogate(
    Y: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    blocklength: float = _UNIT.blocklength,
    error_prob: float = _UNIT.error_prob,
    leakage_prob: float = _UNIT.leakage_prob,
) -> tuple[ComplexArray, RealArray]:
    """Return the R×K coefficients L and C of the surrogate at Y = H W, the streams as they are heard.

    The weighted sum of the streams' secrecy rates, not clipped at 0, is at least const + Σ 2 Re(L̄ y) − C |y|²
    everywhere, with equal value and gradient at Y. Give a user whom you do not serve a weight of 0.
    """
    heard = _by_receiver_and_stream("Y", Y)
    R, K = heard.shape
    given = np.ones(K) if weights is None else _reals("weights", weights, "K", (K,), least=0)
    scale = given.max()
    settings = _UNIT.replace(
        mode="perfect" if R > K else "sum-rate",
        weights=given / scale if scale else None,
        blocklength=blocklength,
        error_prob=error_prob,
        leakage_prob=leakage_prob,
    )
    L, C = _engine(settings, 1, K).surrogate(_with_eve(heard, K))
    return scale * L[:R], scale * C[:R]


def beam_step(H: ArrayLike, L: ArrayLike, C: ArrayLike) -> ComplexArray:
    """Return the M×K beams with ‖W‖ ≤ 1 that maximise the surrogate, for the R×M channels H.

    They are w_j = (Hᴴ diag(C_j) H + μI)⁻¹ Hᴴ L_j, with μ set by the power limit.
    """
    linear, quadratic = _coefficients(L, C)
    R, K = linear.shape
    rows = _array("H", H, "R×M", (R, None))
    engine = _engine(_UNIT, rows.shape[1], K)
    return engine.beam_step(_with_eve(rows, K), _with_eve(linear, K), _with_eve(quadratic, K))


def phase_step(
    cascaded: ArrayLike,
    theta: ArrayLike,
    W: ArrayLike,
    L: ArrayLike,
    C: ArrayLike,
    direct: ArrayLike | None = None,
) -> RealArray:
    """Return N phases, from 0 to 2π, at which the surrogate is no lower than at `theta`, for the beams W.

    The channels are H = direct + exp(1j θ) @ cascaded, with `cascaded` R×N×M and `direct` R×M. The result is
    ∠(Aᴴ vec(L − C∘Y) + λ exp(1j θ)), for the A with vec(Y) = A exp(1j θ) + const, and a λ just above the
    largest eigenvalue of Aᴴ diag(C) A. It is good to about six digits.
    """
    linear, quadratic = _coefficients(L, C)
    R, K = linear.shape
    paths = _with_eve(_array("cascaded", cascaded, "R×N×M", (R, None, None)), K)
    _, N, M = paths.shape
    phases, beams = _reals("theta", theta, "N", (N,)), _array("W", W, "M×K", (M, K))
    rows = np.zeros((K + 1, M)) if direct is None else _with_eve(_array("direct", direct, "R×M", (R, M)), K)
    channel = Channel(
        cascaded_users=paths[:K], cascaded_eve=paths[K], direct_users=rows[:K], direct_eve=rows[K]
    )
    stepped, _ = make_engine(_UNIT, channel).phase_step(
        channel, phases % (2 * np.pi), beams, _with_eve(linear, K), _with_eve(quadratic, K)
    )
    return stepped % (2 * np.pi)


def _engine(settings: Settings, M: int, K: int) -> Engine:
    """Each call has an engine of its own, so that threads share nothing."""
    return make_engine(settings, _blank_channel(M, K))


@lru_cache(maxsize=16)
def _blank_channel(M: int, K: int) -> Channel:
    check_sizes({"M": M, "K": K})
    return Channel(G=np.zeros((1, M)), users=np.zeros((K, 1)), eve=np.zeros(1))


def _with_eve(rows: ComplexArray | RealArray, K: int) -> np.ndarray:
    return rows if len(rows) > K else np.concatenate([rows, np.zeros_like(rows[:1])])


def _array(name: str, value: ArrayLike, axes: str, shape: tuple[int | None, ...]) -> ComplexArray:
    """Return `value` as a checked array. None in `shape` stands for any size."""
    array = complex_array(name, value)
    fits = array.ndim == len(shape) and all(a in (None, b) for a, b in zip(shape, array.shape, strict=True))
    if not fits or not array.size:
        known = [f"{axis}={size}" for axis, size in zip(axes.split("×"), shape, strict=True) if size]
        raise InputError(
            f"{name} has shape {array.shape}, but must be {axes}" + f" with {', '.join(known)}" * bool(known)
        )
    if np.abs(array).max() > _LARGEST:
        raise InputError(f"{name} is absurdly large: scale it to unit noise and unit power")
    return array


def _reals(
    name: str, value: ArrayLike, axes: str, shape: tuple[int, ...], least: float = -np.inf
) -> RealArray:
    array = _array(name, value, axes, shape)
    if array.imag.any():
        raise InputError(f"{name} is complex, but must be real")
    if array.real.min() < least:
        raise InputError(f"{name} holds {array.real.min():g}, but must be at least {least:g}")
    return array.real


def _by_receiver_and_stream(name: str, value: ArrayLike) -> ComplexArray:
    array = _array(name, value, "R×K", (None, None))
    if len(array) - array.shape[1] not in (0, 1):
        raise InputError(
            f"{name} has shape {array.shape}, but must have a column for each of K streams, "
            "and a row for each of their users and then one for Eve, if she counts"
        )
    return array


def _coefficients(L: ArrayLike, C: ArrayLike) -> tuple[ComplexArray, RealArray]:
    linear = _by_receiver_and_stream("L", L)
    quadratic = _reals("C", C, "R×K", linear.shape, least=0)
    if linear[quadratic == 0].any():
        raise InputError("C is 0 where L is not, but a surrogate of rates curves wherever it slopes")
    return linear, quadratic
