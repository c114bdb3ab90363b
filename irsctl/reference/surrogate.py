"""Algorithm 1's surrogate and its two closed-form steps, in plain NumPy.

Everything is scaled to unit noise and unit power, and is in nats. H has a row for each of the K users and
then, if she counts, one for Eve. Y = H W holds what each receiver hears of each stream.
"""

import numpy as np

from irsctl.model.arrays import ComplexArray, RealArray

# √V has infinite slope at 0. Below this V the bound still holds, but is loose by up to ξ·5e-7.
LEAST_DISPERSION = 1e-12
_NEWTON_STEPS = 100


def dispersion(sinr: RealArray) -> RealArray:
    return 2 * sinr / (1 + sinr)


def margins_at(sinr: RealArray, eve_sinr: RealArray | None, penalties: tuple[float, float]) -> RealArray:
    """Return each stream's rate less its leak, not yet clipped at 0."""
    rate = np.log1p(sinr) - penalties[0] * np.sqrt(dispersion(sinr))
    if eve_sinr is not None:
        rate -= np.log1p(eve_sinr) + penalties[1] * np.sqrt(dispersion(eve_sinr))
    return np.asarray(rate)


def _signal_and_rest(Y: ComplexArray) -> tuple[RealArray, RealArray]:
    """Return |y_ik|² and ρ_ik. ρ is summed afresh, since υ − |y|² cancels at a high SINR."""
    signal = Y.real**2 + Y.imag**2
    return signal, 1 + signal @ (1 - np.eye(Y.shape[1]))


def sinrs(Y: ComplexArray) -> tuple[RealArray, RealArray | None]:
    """Return each user's SINR, and Eve's on each stream if Y has her row."""
    signal, rest = _signal_and_rest(Y)
    ratio = signal / rest
    return ratio.diagonal(), ratio[-1] if len(Y) > Y.shape[1] else None


def margins(Y: ComplexArray, penalties: tuple[float, float]) -> RealArray:
    return margins_at(*sinrs(Y), penalties)


def coefficients(
    Y: ComplexArray, weights: RealArray, penalties: tuple[float, float]
) -> tuple[ComplexArray, RealArray]:
    """Return L and C, for which weights·margins ≥ const + `bound`, with equal value and gradient at Y.

    A user who is not served has a weight of 0.
    """
    K = Y.shape[1]
    signal, rest = _signal_and_rest(Y)
    total = 1 + signal.sum(axis=1)
    root = np.sqrt(np.maximum(2 * signal / total[:, None], LEAST_DISPERSION))
    others = 1 - np.eye(K)
    L = np.zeros(Y.shape, dtype=np.complex128)
    C = np.zeros(Y.shape)

    own_signal, own_rest, own_total = signal.diagonal(), rest.diagonal(), total[:K]
    slope = weights * penalties[0] / root.diagonal()
    L[:K] = Y[:K] * (np.diag(weights / own_rest) + others * (slope / own_total)[:, None])
    C[:K] = (weights * own_signal / (own_rest * own_total) + slope * own_rest / own_total**2)[:, None]

    if len(Y) > K:
        slope = weights * penalties[1] / root[K]
        L[K] = Y[K] * (others @ (weights + slope / total[K]))
        C[K] = weights.sum() / total[K] + slope @ rest[K] / total[K] ** 2
        C[K] += others @ (weights * (rest[K] - 1) / rest[K])
    return L, C


def bound(Y: ComplexArray, L: ComplexArray, C: RealArray) -> float:
    """Return Σ 2Re(L̄ y) − C|y|², the surrogate less its constant."""
    return float(np.sum(2 * (L.conj() * Y).real - C * np.abs(Y) ** 2))


def beam_step(H: ComplexArray, L: ComplexArray, C: RealArray) -> ComplexArray:
    """Return the W with ‖W‖ ≤ 1 that maximises `bound`: w_j = (Hᴴ diag(C_j) H + μI)⁻¹ Hᴴ L_j."""
    curvature, basis = np.linalg.eigh(H.conj().T @ (C.T[:, :, None] * H))
    pull = np.einsum("jmi,mj->ji", basis.conj(), H.conj().T @ L)
    # A direction that nobody hears gets no power, which leaves the rest well defined at μ = 0.
    heard = curvature > 1e-15 * curvature[:, -1:]
    pull, curvature = np.where(heard, pull, 0), np.where(heard, curvature, 1)
    energy = np.abs(pull) ** 2

    # 1/‖W(μ)‖ is concave, so Newton's method climbs to the root without passing it.
    multiplier = max(0.0, float((np.abs(pull) - curvature).max()))
    for _ in range(_NEWTON_STEPS):
        terms = energy / (curvature + multiplier) ** 2
        power = terms.sum()
        if power <= 1 + 1e-12:
            break
        multiplier += power * (np.sqrt(power) - 1) / (terms / (curvature + multiplier)).sum()
    W = np.einsum("jmi,ji->mj", basis, pull / (curvature + multiplier))
    return np.asarray(W / max(1.0, float(np.linalg.norm(W))))


def phase_step(
    A: ComplexArray, x: ComplexArray, Y: ComplexArray, L: ComplexArray, C: RealArray
) -> ComplexArray:
    """Return unit reflections at which `bound` is no lower than at x, given that Y.ravel() = A x + const."""
    scaled = np.sqrt(C).reshape(-1, 1) * A
    gram = scaled @ scaled.conj().T if len(A) < len(x) else scaled.conj().T @ scaled
    target = A.conj().T @ (L - C * Y).ravel() + np.linalg.eigvalsh(gram)[-1] * x
    return np.asarray(np.where(target == 0, x, np.exp(1j * np.angle(target))))
