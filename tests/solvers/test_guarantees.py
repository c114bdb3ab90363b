"""The modes `robust` and `unknown-eve`."""

import cvxpy as cp
import numpy as np
import pytest

from irsctl import Channel, Settings, Solver, evaluate, solve
from irsctl.model.surface import varactor_states
from irsctl.simulation.scenario import Scenario, as_cascaded
from tests.solvers.formulas import UNIT, assert_valid, effective, random_channel

surfaces = pytest.mark.parametrize(
    "surface",
    [{}, {"bits": 1}, {"bits": 5}, {"surface": varactor_states(2)}],
    ids=["free", "1", "5", "table"],
)
forms = pytest.mark.parametrize("form", [lambda channel: channel, as_cascaded], ids=["factored", "cascaded"])


def assert_certified(design, channel, settings):
    assert_valid(design, channel, settings)
    worst = evaluate(channel, design, settings)
    np.testing.assert_allclose(
        [design.rates, design.secrecy_rates], [worst.rates, worst.secrecy_rates], atol=1e-7
    )


@surfaces
@forms
@pytest.mark.parametrize("delta", [1e-4, 0.02, 0.1])
def test_robust_is_never_worse_than_perfect_scored_the_same_way(surface, form, delta):
    settings = Settings(mode="robust", delta=delta, **surface)
    robust, perfect = Solver(settings), Solver(**surface)
    for _, drawn in zip(range(12), Scenario(model="rician").drift(3, 0.999), strict=False):
        channel = form(drawn)
        design = robust.solve(channel)
        assert_certified(design, channel, settings)
        assert design.ssr >= evaluate(channel, perfect.solve(channel), settings).ssr * (1 - 1e-6)


def test_a_stream_that_only_jams_eve_is_kept_as_noise():
    channel, common = Scenario(4, 4, 6, "rician").draw(167), {"power_dbm": 60, "bits": 1}
    settings = Settings(mode="robust", delta=0.005, eve_delta=0.6, **common)
    design = solve(channel, settings)
    assert_certified(design, channel, settings)
    assert design.ssr >= evaluate(channel, solve(channel, **common), settings).ssr * (1 - 1e-6)


def test_robust_gains_much_when_the_error_is_large():
    channels = [Scenario(N=64, model="rician").draw(seed) for seed in range(6)]
    robust = sum(solve(channel, mode="robust", delta=0.1).ssr for channel in channels)
    assert robust > 1.1 * sum(evaluate(channel, solve(channel), delta=0.1).ssr for channel in channels)


def test_robust_holds_power_back_so_a_larger_budget_does_no_harm():
    channel = random_channel(0, 6, 16, 3, snr_db=20)
    designs = [
        solve(channel, mode="robust", delta=0.05, noise_dbm=30, power_dbm=dbm) for dbm in (30, 40, 60, 80)
    ]
    assert designs[1].power_w < 5  # of 10 W
    assert min(design.ssr for design in designs) > 0.98 * designs[0].ssr


@surfaces
def test_robust_without_error_is_perfect(surface):
    channel = Scenario().draw(1)
    np.testing.assert_array_equal(
        solve(channel, mode="robust", delta=0, **surface).W, solve(channel, **surface).W
    )


def test_robust_says_when_no_user_can_be_made_secret():
    design = solve(Scenario().draw(1), mode="robust", delta=0.99)
    assert (design.status, design.ssr, design.power_w) == ("no-secrecy", 0, 0)


@surfaces
@forms
@pytest.mark.parametrize("delta", [0, 0.02, 0.08])
def test_unknown_eve_just_meets_the_target_and_spends_the_rest_on_noise(surface, form, delta):
    settings = Settings(mode="unknown-eve", delta=delta, power_dbm=27, **surface)
    solver = Solver(settings)
    for _, drawn in zip(range(5), Scenario(N=32, K=4, model="rician").drift(0, 0.999), strict=False):
        channel = form(drawn)
        design = solver.solve(channel)
        assert_certified(design, channel, settings)
        assert (design.status, design.note) == ("ok", "")
        assert 0.5 <= design.rates.min() <= design.rates.max() < 0.53
        H = effective(channel, design.reflection)[:4]
        assert np.abs(H @ design.Q).max() < 1e-10 * np.abs(H).max()
        spare = (settings.power_w - design.power_w) / 6
        np.testing.assert_allclose(design.Q.conj().T @ design.Q, spare * np.eye(6), atol=1e-10)


def test_least_power_equals_the_cone_program():
    channel, settings = random_channel(5, 5, 10, 4, snr_db=5), Settings(mode="unknown-eve", delta=0, **UNIT)
    design = solve(channel, settings)
    W = cp.Variable((5, 4), complex=True)
    Y = effective(channel, design.reflection)[:4] @ W
    reach = np.sqrt(1 + 1 / settings.target_sinr)
    cones = [cp.norm(cp.hstack([Y[k], 1])) <= reach * cp.real(Y[k, k]) for k in range(4)]
    least = cp.Problem(cp.Minimize(cp.norm(W, "fro")), cones).solve(solver=cp.CLARABEL)
    assert design.power_w == pytest.approx(least**2, rel=1e-5)


def test_eve_is_used_for_scoring_only():
    known = Channel(**Scenario(N=20, K=5, model="rician").draw(0).arrays(), direct_eve=np.full(10, 1e-8))
    with_eve, without = (
        solve(each, mode="unknown-eve", bits=2) for each in (known, Channel(G=known.G, users=known.users))
    )
    np.testing.assert_array_equal(with_eve.W, without.W)
    assert with_eve.ssr is not None
    assert without.ssr is None


@pytest.mark.parametrize(("power", "served"), [(0.5, 0), (1.5, 1), (5.5, 2), (15, 3), (31, 4)])
def test_out_of_reach_serves_as_many_as_it_can(power, served):
    # Orthogonal users, who need 16, 1, 9 and 4 times the power that reaches the target at unit gain.
    channel = Channel(G=np.eye(4, 6), users=np.diag([1 / 4, 1, 1 / 3, 1 / 2]))
    settings = Settings(mode="unknown-eve", delta=0, noise_dbm=30)
    design = solve(channel, settings, power_dbm=30 + 10 * np.log10(power * settings.target_sinr))
    assert sorted(np.flatnonzero(design.rates)) == sorted([1, 3, 2, 0][:served])
    assert (design.rates[design.rates > 0] >= 0.5).all()
    assert not design.W[:, design.rates == 0].any()
    assert design.status == ("ok" if served == 4 else "infeasible")
    assert (f"{4 - served} of 4 users" in design.note) == (served < 4)


def test_it_says_when_no_null_space_is_left():
    design = solve(random_channel(0, 3, 16, 3), mode="unknown-eve", **UNIT)
    assert (design.status, design.Q) == ("ok", None)
    assert "no null space" in design.note


@pytest.mark.parametrize("method", ["native", "paper"])
@pytest.mark.parametrize("mode", ["perfect", "unknown-eve"])
def test_beams_for_the_wire_are_scored_after_rounding(mode, method):
    channel, settings = (
        random_channel(0, 4, 6, 2, snr_db=40),
        Settings(mode=mode, method=method, delta=0, **UNIT),
    )
    design = Solver(settings, _round_to_complex64=True).solve(channel)
    np.testing.assert_array_equal(design.W, design.W.astype(np.complex64))
    assert_certified(design, channel, settings)
    assert design.rates.max() >= 0.5
