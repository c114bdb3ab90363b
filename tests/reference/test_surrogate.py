import numpy as np
import pytest

from irsctl import Settings
from irsctl.reference import surrogate
from irsctl.reference.convex import Convex
from irsctl.simulation.scenario import complex_normal
from irsctl.solvers.native import make_engine
from tests.reference.oracle import BACKOFFS, random_heard, small_channel, stream_margins

SHAPES = [(1, True), (1, False), (3, True), (4, False)]


@pytest.mark.parametrize(("users", "with_eve"), SHAPES)
@pytest.mark.parametrize("penalties", [BACKOFFS, (0.0, 0.0)])
def test_surrogate_is_a_lower_bound(users, with_eve, penalties):
    rng = np.random.default_rng(users)
    for _ in range(200):
        here = random_heard(rng, users, with_eve)
        there = here + random_heard(rng, users, with_eve) * 10 ** rng.uniform(-3, 0)
        weights = rng.uniform(0, 2, users) * (rng.random(users) < 0.8)
        L, C = surrogate.coefficients(here, weights, penalties)
        true_gain = weights @ (stream_margins(there, penalties) - stream_margins(here, penalties))
        assert surrogate.bound(there, L, C) - surrogate.bound(here, L, C) <= true_gain + 1e-8


@pytest.mark.parametrize(("users", "with_eve"), SHAPES)
def test_surrogate_is_tight_as_it_shares_the_gradient(users, with_eve):
    rng = np.random.default_rng(users)
    for _ in range(30):
        Y, weights = random_heard(rng, users, with_eve), rng.uniform(0.1, 2, users)
        step = 1e-6 * abs(Y) * complex_normal(rng, Y.shape)
        L, C = surrogate.coefficients(Y, weights, BACKOFFS)
        true = weights @ (stream_margins(Y + step, BACKOFFS) - stream_margins(Y - step, BACKOFFS))
        assert 4 * np.vdot(L - C * Y, step).real == pytest.approx(true, rel=1e-4, abs=1e-13)
        np.testing.assert_allclose(surrogate.margins(Y, BACKOFFS), stream_margins(Y, BACKOFFS), atol=1e-12)


def beam_problems():
    """Yield H, L and C for tall and wide channels, with the budget both binding and slack."""
    rng = np.random.default_rng(1)
    for antennas, users, size in [(10, 6, 1), (4, 4, 1), (2, 5, 1), (1, 1, 1), (6, 2, 1), (2, 3, 0.02)]:
        H = 5 * complex_normal(rng, (users + 1, antennas))
        W = complex_normal(rng, (antennas, users))
        yield H, *surrogate.coefficients(H @ W * size / np.linalg.norm(W), np.ones(users), BACKOFFS)


def native_beam_step(H, L, C):
    return make_engine(Settings(), small_channel(M=H.shape[1], K=L.shape[1])).beam_step(H, L, C)


@pytest.mark.parametrize("beam_step", [surrogate.beam_step, native_beam_step])
def test_closed_form_beam_step_equals_cvxpy(beam_step):
    powers = []
    for H, L, C in beam_problems():
        W, expected = beam_step(H, L, C), Convex().beam_step(H, L, C)
        powers.append(np.linalg.norm(W) ** 2)
        # With power to spare, W is free where nobody hears it, so compare what is heard.
        np.testing.assert_allclose(H @ W, H @ expected, atol=1e-3 * abs(H @ expected).max())
        assert surrogate.bound(H @ W, L, C) == pytest.approx(surrogate.bound(H @ expected, L, C), rel=1e-6)
    assert max(powers) == pytest.approx(1, abs=1e-6)
    assert min(powers) < 0.5


@pytest.mark.parametrize("elements", [3, 40])
def test_phase_step_raises_the_objective(elements):
    rng = np.random.default_rng(elements)
    A, direct = complex_normal(rng, (12, elements)) / elements**0.5, complex_normal(rng, (4, 3))
    x, values = np.ones(elements, complex), []
    for _ in range(30):
        Y = (A @ x).reshape(4, 3) + direct
        values.append(stream_margins(Y, BACKOFFS).sum())
        x = surrogate.phase_step(A, x, Y, *surrogate.coefficients(Y, np.ones(3), BACKOFFS))
    np.testing.assert_allclose(abs(x), 1)
    assert (np.diff(values) >= -1e-12).all()
    assert values[-1] > values[0] + 0.1
