"""The worst case is exact: it equals the S-procedure's, an error attains it, and no error does worse."""

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from irsctl import Channel, FigureWarning, InputError, evaluate, solve
from tests.solvers.formulas import UNIT, effective, gaussian, random_channel, sinrs


def lmi_sinr(row, reach, radius, stream, is_eve):
    """The S-procedure on all N entries of the error, as one semidefinite program."""
    lifted = np.vstack([radius * reach, row])
    own = np.outer(lifted[:, stream], lifted[:, stream].conj())
    rest = lifted @ lifted.conj().T - own + np.diag([0] * len(reach) + [1])
    sinr, multiplier = cp.Variable(), cp.Variable(nonneg=True)
    sign = 1 if is_eve else -1
    matrix = sign * (sinr * rest - own) + multiplier * np.diag([1] * len(reach) + [-1])
    cp.Problem(cp.Minimize(sign * sinr), [(matrix + matrix.H) / 2 >> 0]).solve(solver=cp.CLARABEL)
    return float(sinr.value)


def beams_for(kind, rng, channel, x):
    H = effective(channel, x)
    if kind == "random":
        return (H[:-1].conj().T / np.linalg.norm(H) + 0.1 * gaussian(rng, channel.M, channel.K)), None
    # Exact nulls at Eve and between the users make the trust-region subproblem's hard case.
    W = np.linalg.pinv(H)[:, :-1]
    Q = np.linalg.svd(H[:-1])[2][channel.K :].conj().T / 3 if kind == "noise" else None
    return W / np.linalg.norm(W), Q


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("kind", ["random", "nulling", "noise"])
@pytest.mark.parametrize("delta", [0.02, 0.2])
@pytest.mark.parametrize("K", [1, 3])
def test_equals_the_full_lmi(kind, delta, K):
    rng = np.random.default_rng(K)
    channel = random_channel(K, 5, 7, K, snr_db=8, direct=True)
    x = rng.uniform(0.5, 1, 7) * np.exp(1j * rng.uniform(0, 7, 7))
    W, Q = beams_for(kind, rng, channel, x)
    worst = evaluate(channel, W=W, Q=Q, reflection=x, delta=delta, eve_delta=1.5 * delta, **UNIT)
    beams = W if Q is None else np.hstack([W, Q])
    Y, reach = effective(channel, x) @ beams, x[:, None] * channel.G @ beams
    for k in range(K):
        user = lmi_sinr(Y[k], reach, delta * np.linalg.norm(channel.users[k]), k, False)
        eve = lmi_sinr(Y[K], reach, 1.5 * delta * np.linalg.norm(channel.eve), k, True)
        assert (worst.sinr[k], worst.eve_sinr[k]) == pytest.approx((user, eve), rel=1e-5, abs=1e-7)


@settings(max_examples=250)
@given(
    seed=st.integers(0, 10**6),
    M=st.integers(1, 9),
    N=st.integers(1, 12),
    K=st.integers(1, 5),
    snr_db=st.integers(-30, 60),
    delta=st.sampled_from([1e-6, 0.02, 0.1, 0.6]),
    kind=st.sampled_from(["random", "nulling", "noise"]),
    cascaded=st.booleans(),
)
@pytest.mark.slow
def test_the_worst_error_attains_it_and_no_other_does_worse(seed, M, N, K, snr_db, delta, kind, cascaded):
    rng = np.random.default_rng(seed)
    channel = random_channel(seed, M, N, K, snr_db, direct=bool(seed % 2), cascaded=cascaded)
    x = rng.uniform(0.5, 1, N) * np.exp(1j * rng.uniform(0, 7, N))
    W, Q = beams_for(kind, rng, channel, x)
    beams = W if Q is None else np.hstack([W, Q])
    worst = evaluate(channel, W=W, Q=Q, reflection=x, delta=delta, **UNIT)
    k, arrays = seed % K, channel.arrays()
    users, eve = ("cascaded_users", "cascaded_eve") if cascaded else ("users", "eve")
    found = worst.worst_channel(k).arrays()
    errors = [found[users][k] - arrays[users][k], found[eve] - arrays[eve]]
    radii = [delta * np.linalg.norm(arrays[users][k]), delta * np.linalg.norm(arrays[eve])]
    assert all(
        np.linalg.norm(error) <= radius * (1 + 1e-8) for error, radius in zip(errors, radii, strict=True)
    )

    def sinrs_with(user_error, eve_error):
        moved = arrays | {users: arrays[users] + user_error, eve: arrays[eve] + eve_error}
        user, leak = sinrs(effective(Channel(**moved), x) @ beams, K)
        return user[k], leak[k]

    assert sinrs_with(*errors) == pytest.approx((worst.sinr[k], worst.eve_sinr[k]), rel=1e-5, abs=1e-10)
    for nudge in (0, 1e-4, 1e-2, 0.3, 10):
        tried = [
            error + nudge * radius * gaussian(rng, *error.shape)
            for error, radius in zip(errors, radii, strict=True)
        ]
        user, leak = sinrs_with(
            *(e * min(1, r / (np.linalg.norm(e) or r)) for e, r in zip(tried, radii, strict=True))
        )
        assert user >= worst.sinr[k] * (1 - 1e-8) - 1e-14
        assert leak <= worst.eve_sinr[k] * (1 + 1e-8) + 1e-14


def test_orthogonal_beams_of_equal_power():
    # Every eigenvalue is the same, and every null is exact.
    channel = Channel(G=np.eye(4), users=5 * np.eye(4)[:3], eve=3 * np.eye(4)[3])
    worst = evaluate(channel, W=np.eye(4, 3) / 2, reflection=np.ones(4), delta=0.1, **UNIT)
    along = np.linspace(0, 0.5, 200_001)
    least = np.min((5 - along) ** 2 / 4 / (1 + (0.25 - along**2) / 4))
    np.testing.assert_allclose(worst.sinr, least, rtol=1e-6)
    np.testing.assert_allclose(worst.eve_sinr, 0.3**2 / 4, rtol=1e-6)


def test_the_error_counts_only_where_it_is_asked_for():
    channel = random_channel(0, 4, 8, 2)
    design = solve(channel, **UNIT)
    assert evaluate(channel, design, **UNIT).ssr == pytest.approx(design.ssr)
    with pytest.warns(FigureWarning, match="ignores delta"):
        assert evaluate(channel, design, mode="perfect", delta=0.1, **UNIT).ssr == pytest.approx(design.ssr)
    worst = evaluate(channel, design, mode="robust", **UNIT).ssr
    assert evaluate(channel, design, delta=0.02, **UNIT).ssr == worst < design.ssr - 0.1
    assert worst < evaluate(channel, design, delta=0.02, eve_delta=0, **UNIT).ssr < design.ssr


def test_eve_delta_alone_asks_for_the_worst_case():
    channel = random_channel(0, 4, 8, 2)
    design = solve(channel, **UNIT)
    worst = evaluate(channel, design, mode="robust", eve_delta=0.2, **UNIT).ssr
    assert evaluate(channel, design, eve_delta=0.2, **UNIT).ssr == worst < design.ssr - 1


@pytest.mark.parametrize(
    ("parts", "named"),
    [
        ({"W": np.ones((4, 2))}, "reflection is missing"),
        ({"W": np.ones((2, 4)), "reflection": np.ones(8)}, "W has shape"),
        ({"W": np.ones((4, 2)), "reflection": np.full(8, np.nan)}, "reflection holds NaN"),
        ({"W": np.ones((4, 2)), "reflection": np.ones(8), "Q": np.ones(4)}, "Q has shape"),
        ({"W": np.full((4, 2), 1e200), "reflection": np.ones(8)}, "absurdly large"),
    ],
)
def test_a_bad_design_is_refused(parts, named):
    with pytest.raises(InputError, match=named):
        evaluate(random_channel(0, 4, 8, 2), **parts)
