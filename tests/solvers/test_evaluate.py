"""`evaluate` takes designs, decisions and any kind of problem, and says what its figures mean."""

import numpy as np
import pytest

from irsctl import FigureWarning, InputError, Settings, evaluate, solve
from irsctl.model.surface import varactor_states
from irsctl.wire.messages import Decision
from tests.solvers.formulas import UNIT, gaussian, random_channel
from tests.solvers.test_joint import rates_of, rows_of, wide_channel

pytestmark = pytest.mark.filterwarnings("error::irsctl.FigureWarning")

CHANNEL = random_channel(0, 4, 8, 2)


def decision_of(design):
    (M, K), N = design.W.shape[-2:], len(design.states)
    W, Q = (None if beams is None else beams.astype("<c8").tobytes() for beams in (design.W, design.Q))
    figures = {
        "rates": design.rates.tolist(),
        "secrecy_rates": design.secrecy_rates.tolist(),
        "ssr": design.ssr,
    }
    sizes = {"M": M, "N": N, "K": K, "F": None if design.W.ndim == 2 else len(design.W)}
    return Decision(
        v=1 if design.W.ndim == 2 else 2,
        seq=1,
        status="ok",
        W_bytes=W,
        Q_bytes=Q,
        pattern=design.states.tobytes(),
        solve_us=1.0,
        mode=design.settings.mode,
        switching=False,
        **sizes,
        **figures,
    )


@pytest.mark.parametrize(("antennas", "cancels"), [(1, False), (2, False), (2, True)])
def test_subcarriers_and_eves_agree_with_numpy(antennas, cancels):
    channel, rng = wide_channel(0, 4, 8, 2, 4, 3, direct=True, eve_db=-25), np.random.default_rng(0)
    x = np.exp(1j * rng.uniform(0, 7, 8))
    W, Q = np.linalg.pinv(rows_of(channel, x)[:, :2]), 0.01 * gaussian(rng, 3, 4, 1)
    scored = evaluate(channel, W=W, Q=Q, reflection=x, eve_antennas=antennas, eve_cancels=cancels, **UNIT)
    expected = rates_of(rows_of(channel, x), np.concatenate([W, Q], -1), 2, antennas, cancels)
    np.testing.assert_allclose([scored.rates, scored.secrecy_rates], expected, atol=1e-9)
    assert scored.sinr.shape == scored.eve_sinr.shape == (3, 2)
    with pytest.raises(InputError, match="outage"):
        evaluate(channel, W=W, reflection=x, delta=0.1, **UNIT)
    with pytest.raises(InputError, match="F×M×A with F=3"):
        evaluate(channel, W=W, Q=Q[0], reflection=x, **UNIT)


@pytest.mark.parametrize(
    "board", [{"bits": 2}, {"surface": np.tile(varactor_states(2), (8, 1))}], ids=["bits", "table"]
)
@pytest.mark.parametrize("channel", [CHANNEL, wide_channel(0, 4, 8, 2, 2, 2)], ids=["plain", "general"])
def test_a_decision_scores_as_its_design(channel, board):
    design = solve(channel, mode="outage", delta=0.1, **board, **UNIT)
    decision = decision_of(design)
    scored = evaluate(channel, decision, design.settings)
    assert scored.ssr == pytest.approx(design.ssr, abs=1e-3)
    assert 0.003 < scored.break_probability(decision).max() <= 0.01
    with pytest.warns(FigureWarning, match="made in mode 'outage'"):
        assert evaluate(channel, decision, **board, **UNIT).ssr > design.ssr


def test_a_decision_needs_the_right_board():
    decision = decision_of(solve(CHANNEL, bits=3, **UNIT))
    for channel, board, named in [
        (CHANNEL, {}, "bits"),
        (CHANNEL, {"bits": 1}, "has 2 states"),
        (random_channel(0, 4, 9, 2), {"bits": 3}, "N=9"),
    ]:
        with pytest.raises(InputError, match=named):
            evaluate(channel, decision, **board, **UNIT)


def test_a_design_under_other_defaults_is_warned_of():
    design = solve(CHANNEL, mode="outage", delta=0.1, **UNIT)
    with pytest.warns(FigureWarning, match="design.settings"):
        assert evaluate(CHANNEL, design, **UNIT).ssr > design.ssr
    assert evaluate(CHANNEL, design, design.settings).ssr == pytest.approx(design.ssr)


def test_the_mode_follows_from_what_is_passed():
    design, stated = solve(CHANNEL, **UNIT), Settings(mode="outage", delta=0.1, outage=0.05, **UNIT)
    expected = evaluate(CHANNEL, design, stated).ssr
    assert evaluate(CHANNEL, design, outage=0.05, delta=0.1, **UNIT).ssr == expected
    assert evaluate(CHANNEL, design, stated.replace(delta=0.3), delta=0.1).ssr == expected
    fair = Settings(objective="max-min", **UNIT)
    assert evaluate(CHANNEL, design, fair, delta=0.1).ssr == evaluate(CHANNEL, design, delta=0.1, **UNIT).ssr


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({}, "estimate is exact"),
        ({"delta": 0.1}, "worst error within delta=0.1"),
        ({"outage": 0.05}, "outage of 0.05"),
    ],
)
def test_it_prints_as_a_short_summary(changes, said):
    scored = evaluate(CHANNEL, solve(CHANNEL, **UNIT), **changes, **UNIT)
    assert repr(scored).startswith(f"Evaluation: ssr {scored.ssr:.4g} bit/s/Hz")
    assert said in str(scored)
    assert len(repr(scored)) < 300


@pytest.mark.parametrize(
    ("promise", "named"),
    [
        ({"rates": [1]}, "must be 2 rates"),
        ({"rates": [1, -1]}, "below 0"),
        ({"rates": [1, np.nan]}, "NaN"),
        ({"rates": [1, 1], "secrecy_rates": [2, 0]}, "exceeds"),
    ],
)
def test_a_bad_promise_is_refused(promise, named):
    with pytest.raises(InputError, match=named):
        evaluate(CHANNEL, solve(CHANNEL, **UNIT), mode="outage", **UNIT).break_probability(**promise)


def test_each_kind_of_error_has_its_own_question():
    design = solve(CHANNEL, **UNIT)
    with pytest.raises(InputError, match="mode='outage'"):
        evaluate(CHANNEL, design, delta=0.1, **UNIT).break_probability()
    with pytest.raises(InputError, match="no worst case"):
        evaluate(CHANNEL, design, mode="outage", **UNIT).worst_channel(0)
    with pytest.raises(InputError, match="not Settings"):
        evaluate(CHANNEL, Settings())


def test_mistakes_in_the_arguments_are_named():
    channel = random_channel(0, 3, 4, 2)
    W, x = np.ones((3, 2)), np.ones(4)
    with pytest.raises(InputError, match="absurdly large"):
        evaluate(channel, W=1e9 * W, reflection=1e9 * x, **UNIT)
    with pytest.raises(InputError, match=r"needs \(3, 2\): transpose it"):
        evaluate(channel, W=W.T, reflection=x, **UNIT)
    with pytest.raises(InputError, match=r"users are 0 to 1$"):
        evaluate(channel, W=W / 3, reflection=x, **UNIT).worst_channel(2)


@pytest.mark.parametrize("changes", [{}, {"eve_cancels": True}, {"outage": 0.1, "delta": 1e-6}], ids=str)
def test_one_noise_beam_split_into_very_many_scores_the_same(changes):
    channel, rng = random_channel(0, 3, 4, 2, snr_db=25), np.random.default_rng(0)
    design, Q = solve(channel, **UNIT), 0.01 * gaussian(rng, 3, 1)
    one, many = (evaluate(channel, design, Q=each, **UNIT, **changes) for each in (Q, np.tile(Q, 256) / 16))
    assert one.ssr > 1
    assert many.ssr == pytest.approx(one.ssr, rel=1e-3)
