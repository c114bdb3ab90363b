import math

import cvxpy as cp
import numpy as np
import pytest

import irsctl
from irsctl import Channel, InputError, RunError, Settings, evaluate
from irsctl.model.surface import reflection_of, varactor_states
from irsctl.reference.paper import solve_paper
from irsctl.simulation.scenario import as_cascaded
from tests.reference.oracle import nominal_rates, small_channel

FLAT = np.zeros(8)


def changed(channel, **arrays):
    return Channel(**channel.arrays() | arrays)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"mode": "sum-rate", "weights": [1, 3]},
        {"bits": 1, "noise_dbm": [-114, -110]},
        {"surface": varactor_states(2), "blocklength": math.inf},
    ],
)
def test_reported_rates_are_those_of_the_design(changes):
    channel, settings, seen = small_channel(direct=True), Settings(**changes), []
    design, history = solve_paper(channel, settings, progress=lambda *step: seen.append(step))
    reported = design.rates if settings.mode == "sum-rate" else design.secrecy_rates
    np.testing.assert_allclose(reported, nominal_rates(channel, design, settings), atol=1e-6)
    assert history[-1] == pytest.approx(reported @ settings.user_weights(2), abs=1e-6)
    assert history[-1] > 1
    assert (design.status, design.note, design.iterations) == ("ok", "", len(history))
    assert seen == list(enumerate(history, 1))
    assert design.power_w <= settings.power_w * (1 + 1e-9)
    if settings.table is not None:
        np.testing.assert_array_equal(design.reflection, reflection_of(settings.table, design.states))


@pytest.mark.slow
def test_solver_offers_it_as_a_method():
    channel = small_channel()
    assert irsctl.solve(channel, method="paper").ssr == solve_paper(channel, Settings())[0].ssr


def test_forms_and_beam_steps_agree():
    channel = small_channel(2, direct=True)
    expected = solve_paper(channel, Settings())[0].ssr
    for form in (channel, as_cascaded(channel)):
        assert solve_paper(form, Settings(), closed_form=True)[0].ssr == pytest.approx(expected, rel=1e-3)


def test_beams_are_solved_again_for_the_rounded_pattern():
    channel, settings = small_channel(K=3, M=6, N=24), Settings(bits=1)
    design = solve_paper(channel, settings, closed_form=True)[0]
    kept = solve_paper(channel, Settings(), closed_form=True)[0].W
    assert design.ssr > 2 * evaluate(channel, design, W=kept).ssr
    fixed = solve_paper(channel, settings, states=design.states, closed_form=True)[0]
    np.testing.assert_array_equal(fixed.states, design.states)
    np.testing.assert_array_equal(fixed.W, design.W)


def test_warm_start_keeps_the_rate_and_ignores_another_shape():
    channel = small_channel()
    cold = solve_paper(channel, Settings(), closed_form=True)[0]
    hurried = Settings(deadline_us=1)
    assert solve_paper(channel, hurried, start=cold)[0].ssr >= cold.ssr - 1e-9
    assert solve_paper(channel, hurried)[0].ssr < 0.9 * cold.ssr
    assert solve_paper(small_channel(N=5), hurried, start=cold)[0].theta.shape == (5,)


def test_stream_without_secrecy_gets_no_power():
    channel = small_channel()
    design = solve_paper(changed(channel, eve=channel.users[1]), Settings(), closed_form=True)[0]
    assert design.secrecy_rates[0] > 0
    assert not design.W[:, 1].any()


@pytest.mark.parametrize("mode", ["perfect", "robust"])
def test_no_secrecy(mode):
    channel = small_channel(K=1)
    design = solve_paper(changed(channel, eve=2 * channel.users[0]), Settings(mode=mode), closed_form=True)[0]
    assert (design.status, design.ssr, design.power_w) == ("no-secrecy", 0, 0)


@pytest.mark.parametrize(
    ("mode", "status"),
    [
        ("perfect", "no-secrecy"),
        ("robust", "no-secrecy"),
        ("unknown-eve", "infeasible"),
        ("sum-rate", "infeasible"),
    ],
)
def test_zero_channel(mode, status):
    design = solve_paper(changed(small_channel(), G=np.zeros((8, 4))), Settings(mode=mode))[0]
    assert (design.status, design.power_w) == (status, 0)
    assert np.isfinite(design.reflection).all()


def test_missing_eve_is_refused():
    with pytest.raises(InputError, match="eve is missing"):
        solve_paper(changed(small_channel(), eve=None), Settings())


@pytest.mark.parametrize("mode", ["perfect", "robust", "unknown-eve", "sum-rate"])
def test_deadline_still_gives_a_valid_design(mode):
    channel, settings = small_channel(), Settings(mode=mode, bits=2, deadline_us=1, power_dbm=40)
    design, history = solve_paper(channel, settings)
    assert (design.status, history) == ("deadline", [])
    np.testing.assert_allclose(design.rates, evaluate(channel, design, settings).rates)
    assert design.rates.max() >= 0.5


@pytest.mark.slow
def test_robust_beats_the_perfect_design_in_the_worst_case():
    channel, robust = (
        small_channel(1),
        Settings(mode="robust", power_dbm=35, delta=0.08, surface=varactor_states(2)),
    )
    states = np.arange(8) % 4
    design, history = solve_paper(channel, robust, states=states)
    trusting = solve_paper(channel, robust.replace(mode="perfect"), states=states)[0]
    assert design.ssr > evaluate(channel, trusting, robust).ssr
    assert design.ssr == pytest.approx(history[-1])
    assert design.ssr < nominal_rates(channel, design, robust).sum()
    assert solve_paper(channel, robust.replace(delta=0), states=states)[0].ssr == pytest.approx(trusting.ssr)


def test_least_power_for_one_user_is_the_matched_filter():
    channel, settings = small_channel(K=1), Settings(mode="unknown-eve", delta=0, power_dbm=40)
    design = solve_paper(channel, settings, theta=FLAT)[0]
    gain = np.linalg.norm(channel.effective(np.ones(8))[0]) ** 2 / settings.noise_w(1)[0]
    assert design.power_w == pytest.approx(settings.target_sinr / gain, rel=1e-4)


@pytest.mark.slow
def test_unknown_eve_spends_the_rest_on_noise_and_never_looks_at_eve():
    channel, settings = as_cascaded(small_channel()), Settings(mode="unknown-eve", power_dbm=35)
    design = solve_paper(channel, settings, theta=FLAT)[0]
    assert (design.status, design.Q.shape) == ("ok", (4, 2))
    assert (design.rates >= 0.5).all()
    assert design.power_w + np.linalg.norm(design.Q) ** 2 == pytest.approx(settings.power_w, rel=1e-5)
    rows = channel.effective(design.reflection)[:2]
    assert abs(rows @ design.Q).max() < 1e-9 * abs(rows @ design.W).max()
    blind = solve_paper(changed(channel, cascaded_eve=None), settings, theta=FLAT)[0]
    np.testing.assert_array_equal(blind.W, design.W)
    assert blind.ssr is None


@pytest.mark.slow
def test_unknown_eve_serves_whom_it_can():
    channel = small_channel(K=3)
    channel = changed(channel, users=channel.users * [[1], [1e-3], [1]])
    design = solve_paper(channel, Settings(mode="unknown-eve", power_dbm=35), theta=FLAT)[0]
    assert design.status == "infeasible"
    assert (design.rates[[0, 2]] >= 0.5).all()
    assert design.rates[1] == 0
    assert not design.W[:, 1].any()


def test_unknown_eve_says_when_no_null_space_is_left():
    design = solve_paper(small_channel(M=2), Settings(mode="unknown-eve", power_dbm=45), theta=FLAT)[0]
    assert (design.status, design.Q) == ("ok", None)
    assert "no null space" in design.note


def fail_after(monkeypatch, successes):
    solve, calls = cp.Problem.solve, []

    def failing(problem, **options):
        calls.append(problem)
        if len(calls) > successes:
            raise cp.SolverError("numerical trouble")
        return solve(problem, **options)

    monkeypatch.setattr(cp.Problem, "solve", failing)


@pytest.mark.parametrize("mode", ["perfect", "robust", "unknown-eve"])
def test_solver_that_never_answers_is_an_error(monkeypatch, mode):
    fail_after(monkeypatch, 0)
    with pytest.raises(RunError, match=r"Clarabel.*numerical trouble"):
        solve_paper(small_channel(), Settings(mode=mode))


def test_later_solver_failure_keeps_the_best_design_and_says_so(monkeypatch):
    fail_after(monkeypatch, 3)
    design, history = solve_paper(small_channel(), Settings())
    assert "Clarabel failed on 2 of 5 steps, first on the beam step" in design.note
    assert design.ssr == pytest.approx(history[-1])
