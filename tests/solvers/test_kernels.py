"""Each native kernel against a NumPy formula, on every vector path that this machine has."""

import numpy as np
import pytest

from irsctl import Channel, Settings, evaluate
from irsctl._native import engine as _engine
from irsctl.model.surface import varactor_states
from irsctl.reference import surrogate
from irsctl.solvers.native import make_engine
from tests.solvers.formulas import (
    UNIT,
    XI,
    cascade,
    effective,
    following_beams,
    gaussian,
    margins,
    random_channel,
    sinrs,
)

pytestmark = pytest.mark.usefixtures("vector_path")

# Sizes on both sides of every vector width.
LAYOUTS = [(10, 16, 6, {}), (3, 5, 2, {"direct": True}), (12, 19, 9, {"cascaded": True, "direct": True})]
CROWDED = [(1, 7, 1, {"direct": True}), (2, 9, 3, {})]
layouts = pytest.mark.parametrize(("M", "N", "K", "form"), LAYOUTS + CROWDED)


@pytest.fixture(params=_engine.vector_paths())
def vector_path(request, monkeypatch):
    monkeypatch.setenv("IRSCTL_VECTOR_PATH", request.param)


def set_up(M, N, K, form, **changes):
    rng = np.random.default_rng([M, N, K])
    channel = random_channel(1, M, N, K, snr_db=8, **form)
    weights = np.append(1, rng.uniform(0.3, 1, K - 1))
    settings = Settings(**UNIT, weights=weights, **changes)
    engine = make_engine(settings, channel)
    variables = np.concatenate([rng.uniform(0.3, 0.9, 3 * K), rng.uniform(-20, 20, N)])
    return rng, channel, weights, settings, engine, variables


def numpy_value(channel, x, variables, weights, smoothing, eve):
    H = effective(channel, x)
    W = following_beams(H, *variables[: 3 * channel.K].reshape(3, -1), eve)
    return weights @ margins(H @ W, smoothing=smoothing, eve=eve)


def robust_variables(rng, channel, variables):
    """Free beams near good ones, so that every user has a positive worst case."""
    H = effective(channel, np.exp(1j * variables[3 * channel.K :]))
    base = following_beams(H, *variables[: 3 * channel.K].reshape(3, -1)).T
    aim = base @ H.T + 0.05 * gaussian(rng, channel.K, channel.K + 1)
    parts = [part.ravel() for free in (aim, base) for part in (free.real, free.imag)]
    return np.concatenate([variables, *parts, [0.4]]), H, aim.T, base.T


def assert_gradient(engine, channel, variables, smoothing, indices, tolerance):
    _, gradient = engine.objective(channel, variables, smoothing)
    steps = 1e-5 * np.eye(len(variables))[indices]
    rises = [
        engine.objective(channel, variables + step, smoothing)[0]
        - engine.objective(channel, variables - step, smoothing)[0]
        for step in steps
    ]
    assert np.abs(gradient[indices]).max() > 1e-3
    np.testing.assert_allclose(gradient[indices], np.array(rises) / 2e-5, atol=tolerance, rtol=tolerance)


@layouts
@pytest.mark.parametrize("mode", ["perfect", "sum-rate"])
def test_joint_value_and_gradient(M, N, K, form, mode):
    _, channel, weights, _, engine, variables = set_up(M, N, K, form, mode=mode)
    expected = numpy_value(
        channel, np.exp(1j * variables[3 * K :]), variables, weights, 1e-3, mode == "perfect"
    )
    assert engine.objective(channel, variables, 1e-3)[0] == pytest.approx(expected, rel=1e-8)
    assert_gradient(engine, channel, variables, 1e-3, slice(None), 1e-6)


@layouts
@pytest.mark.parametrize("delta", [0.02, 0.15])
def test_robust_value_and_gradient(M, N, K, form, delta):
    rng, channel, weights, settings, engine, start = set_up(M, N, K, form, mode="robust", delta=delta)
    variables, H, aim, base = robust_variables(rng, channel, start)
    loading = np.append(np.minimum(1 / start[K : 2 * K] ** 2, 4 * K), 0.3)
    W = base + H.conj().T @ np.linalg.solve(H @ H.conj().T + np.diag(loading), aim - H @ base)
    W /= np.linalg.norm(W) * np.hypot(1, 0.4)
    worst = evaluate(channel, None, settings, W=W, reflection=np.exp(1j * start[3 * K :]))
    expected = weights @ surrogate.margins_at(worst.sinr, worst.eve_sinr, (XI, XI))
    assert engine.objective(channel, variables, 0)[0] == pytest.approx(expected, rel=1e-6)
    assert_gradient(engine, channel, variables, 1e-2, slice(3 * K, None, 1 + M * K // 30), 2e-4)


@pytest.mark.parametrize(("M", "N", "K", "form"), LAYOUTS)
def test_least_power_value_and_gradient(M, N, K, form):
    _, channel, _, settings, engine, variables = set_up(M, N, K, form, mode="unknown-eve")
    H = effective(channel, np.exp(1j * variables[3 * K :]))[:K]
    uplink, sinr = np.ones(K), settings.target_sinr
    for _ in range(300):
        spread = np.linalg.inv(np.eye(M) + H.conj().T @ np.diag(uplink) @ H)
        uplink = 1 / ((1 + 1 / sinr) * np.einsum("km,mn,kn->k", H, spread, H.conj()).real)
    assert np.exp(-engine.objective(channel, variables, 0)[0]) == pytest.approx(uplink.sum(), rel=1e-7)
    assert_gradient(engine, channel, variables, 0, slice(3 * K, None), 1e-4)


@layouts
@pytest.mark.parametrize("mode", ["perfect", "sum-rate"])
def test_each_move_is_scored_as_a_fresh_evaluation_would(M, N, K, form, mode):
    table = varactor_states(3)
    rng, channel, weights, _, engine, variables = set_up(M, N, K, form, mode=mode, surface=table)
    states, moved = rng.integers(0, 8, (2, N), dtype=np.uint8)
    patterns = np.where(np.eye(N, dtype=bool), moved, states)
    expected = [
        numpy_value(channel, table[each], variables, weights, 0, mode == "perfect") for each in patterns
    ]
    values = engine.move_values(channel, variables, states.tobytes(), moved.tobytes())
    np.testing.assert_allclose(values, expected, rtol=1e-6, atol=1e-6)


@layouts
def test_surrogate_is_a_tight_lower_bound(M, N, K, form):
    rng, _, weights, _, engine, _ = set_up(M, N, K, form)
    for scale in (0.1, 1, 10):
        Y = scale * gaussian(rng, K + 1, K)
        L, C = engine.surrogate(Y)
        for native, formula in zip((L, C), surrogate.coefficients(Y, weights, (XI, XI)), strict=True):
            np.testing.assert_allclose(native, formula, rtol=1e-9, atol=1e-13)
        for distance in np.geomspace(1e-5, 10, 40):
            other = Y + scale * distance * gaussian(rng, K + 1, K)
            gap = (
                weights @ (margins(other) - margins(Y))
                - surrogate.bound(other, L, C)
                + surrogate.bound(Y, L, C)
            )
            assert -1e-11 <= gap <= 1e4 * K * distance**2


@layouts
@pytest.mark.parametrize("pull", [1, 0.01], ids=["at the power limit", "inside it"])
def test_closed_form_beams(M, N, K, form, pull):
    rng, channel, weights, _, engine, _ = set_up(M, N, K, form)
    H = effective(channel, np.ones(N))
    L, C = surrogate.coefficients(H @ gaussian(rng, M, K) * 0.9, weights, (XI, XI))
    np.testing.assert_allclose(
        engine.beam_step(H, pull * L, C), surrogate.beam_step(H, pull * L, C), atol=2e-5
    )


@layouts
def test_closed_form_phases(M, N, K, form):
    rng, channel, weights, _, engine, variables = set_up(M, N, K, form)
    theta, W = variables[3 * K :], gaussian(rng, M, K) / np.sqrt(M * K)
    Y = effective(channel, np.exp(1j * theta)) @ W
    L, C = surrogate.coefficients(Y, weights, (XI, XI))
    A = np.einsum("inm,mj->ijn", cascade(channel)[0], W).reshape(-1, N)
    stepped, bound = engine.phase_step(channel, theta, W, L, C)
    assert 1 <= bound / np.linalg.eigvalsh(A.conj().T @ (C.reshape(-1, 1) * A))[-1] < 1.03
    target = A.conj().T @ (L - C * Y).ravel() + bound * np.exp(1j * theta)
    np.testing.assert_allclose(np.exp(1j * stepped), target / np.abs(target), atol=1e-6)
    assert weights @ margins(effective(channel, np.exp(1j * stepped)) @ W) > weights @ margins(Y)


@layouts
def test_scoring(M, N, K, form):
    rng, channel, _, settings, _, _ = set_up(M, N, K, form)
    for scale in (1e-4, 1, 1e4):
        x, beams = gaussian(rng, N), scale * gaussian(rng, M, K + 2)
        scored = evaluate(
            channel, None, settings, W=beams[:, :K], Q=beams[:, K:], reflection=x, blocklength=np.inf
        )
        user, eve = sinrs(effective(channel, x) @ beams, K)
        np.testing.assert_allclose([scored.sinr, scored.eve_sinr], [user, eve], rtol=1e-11)
        np.testing.assert_allclose(scored.rates, np.log1p(user) / np.log(2), rtol=1e-11)


@pytest.mark.parametrize("M", [1, 3, 8, 21])
@pytest.mark.parametrize("kind", [np.complex64, np.complex128])
def test_rates_on_a_cascade_are_exact_in_either_width(M, kind):
    """The cascade is kept in floats, and a null 120 dB deep shows any digit that is lost."""
    drawn = random_channel(M, M, 37, 2, snr_db=-100, cascaded=True)
    channel = Channel(**{name: array.astype(kind) for name, array in drawn.links().items()})
    rng, paths = np.random.default_rng(0), cascade(channel)[0]
    x, W = gaussian(rng, 37), gaussian(rng, M, 2)
    to_eve = paths[2] @ W
    x -= (1 - 1e-6) * x @ to_eve @ np.linalg.pinv(to_eve)
    scored = evaluate(channel, None, W=W, reflection=x / np.abs(x).max(), power_dbm=50, noise_dbm=-100)
    expected = sinrs(effective(channel, x / np.abs(x).max()) @ W / np.sqrt(1e-13), 2)
    np.testing.assert_allclose([scored.sinr, scored.eve_sinr], expected, rtol=1e-6)
