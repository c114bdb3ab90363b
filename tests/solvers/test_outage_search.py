"""The search of `outage` climbs what it promises, and follows a channel and a changing δ."""

import itertools

import numpy as np
import pytest

from irsctl import Channel, Scenario, Settings, Solver, evaluate, solve
from irsctl.model.surface import varactor_states
from irsctl.solvers.native import make_engine
from tests.solvers.formulas import UNIT, gaussian
from tests.solvers.monte_carlo import sample, secrecy_at_quantiles, share_broken
from tests.solvers.test_joint import wide_channel

PROBLEMS = {
    "plain": ((4, 12, 3, 1), {}, {}),
    "direct": ((4, 12, 2, 1), {"direct": True}, {}),
    "cascaded": ((3, 12, 2, 1), {"cascaded": True, "direct": True}, {}),
    "cancels": ((4, 12, 2, 2), {}, {"eve_cancels": True}),
    "array": ((5, 12, 3, 2), {"direct": True}, {"eve_antennas": 2}),
    "array that cancels": ((5, 12, 2, 2), {"direct": True}, {"eve_antennas": 2, "eve_cancels": True}),
    "band": ((3, 8, 2, 2, 3), {}, {}),
    "max-min": ((4, 12, 3, 1), {}, {"objective": "max-min"}),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_gradient_matches_finite_differences(name):
    sizes, form, changes = PROBLEMS[name]
    channel, rng = wide_channel(1, *sizes, snr_db=10, **form), np.random.default_rng(0)
    engine = make_engine(Settings(mode="outage", delta=0.1, **UNIT, **changes), channel)
    point = rng.uniform(0.3, 0.9, engine.variable_count) * rng.choice([-1, 1], engine.variable_count)
    _, gradient = engine.objective(channel, point, 0.5)
    found, expected = [], []
    for _ in range(30):
        step = 5e-3 * rng.standard_normal(len(point))  # well above the saddle points' tolerance
        step[: 3 * channel.K] = 0  # those set the loading, which an ascent holds fixed
        up, down = (engine.objective(channel, point + sign * step, 0.5)[0] for sign in (1, -1))
        found.append(up - down)
        expected.append(2 * gradient @ step)
    # An array's weights are held fixed, though they are only near their best.
    assert np.linalg.norm(np.subtract(found, expected)) < (0.2 if name == "array" else 0.06) * np.linalg.norm(
        found
    )


@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.parametrize("surface", [{}, {"surface": varactor_states(2)}], ids=["continuous", "measured"])
def test_a_design_keeps_its_promise_and_beats_the_perfect_beams(name, surface):
    sizes, form, changes = PROBLEMS[name]
    channel = wide_channel(2, *sizes, snr_db=20, **form)
    perfect = solve(channel, **UNIT, **changes, **surface)
    chosen = perfect.settings.replace(mode="outage", outage=0.1, delta=0.15)
    design = solve(channel, chosen)
    np.testing.assert_allclose(
        evaluate(channel, design, chosen).secrecy_rates, design.secrecy_rates, atol=1e-6
    )
    own, others = (sample(channel, d.W, d.Q, d.reflection, chosen, 4000) for d in (design, perfect))
    assert share_broken(design, *own).max() < 0.105
    figure = np.min if name == "max-min" else np.sum
    assert (
        figure(design.secrecy_rates)
        > (0.9 if name == "array" else 0.97) * figure(secrecy_at_quantiles(*others, 0.1))
        > 0
    )


def test_tiny_surfaces_match_exhaustive_search():
    for seed in range(4):
        channel = wide_channel(seed, 1, 5, 1, 1, snr_db=20, direct=True)
        chosen = Settings(mode="outage", delta=0.05, bits=1, **UNIT)
        best = max(
            evaluate(channel, None, chosen, W=[[1]], reflection=x).ssr
            for x in itertools.product([1, -1], repeat=5)
        )
        assert solve(channel, chosen, effort="thorough").ssr >= best - 0.02


def test_a_noise_beam_drowns_what_the_error_leaks():
    channel = wide_channel(0, 4, 12, 1, 1, snr_db=30, eve_db=0)
    design = solve(channel, mode="outage", delta=0.2, **UNIT)
    assert evaluate(channel, design, design.settings, Q=0 * design.Q).ssr < design.ssr - 1


def test_the_promise_lies_between_robust_and_perfect_and_falls_with_the_outage():
    channel = Scenario(N=64, model="rician").draw(0)
    promised = [solve(channel, mode="outage", delta=0.15, outage=p, bits=2).ssr for p in (1e-4, 1e-2, 0.1)]
    assert 2 * solve(channel, mode="robust", delta=0.15, bits=2).ssr < promised[0]
    assert promised == sorted(promised)
    assert promised[-1] < solve(channel, bits=2).ssr


@pytest.mark.parametrize("bits", [None, 2])
def test_floors_are_met_by_the_promise_itself(bits):
    stream = Scenario(M=6, N=12, K=3, model="rician").drift(0, 0.9999)
    channel, chosen = next(stream), Settings(mode="outage", delta=0.1, bits=bits)
    fair = solve(channel, chosen, objective="max-min").secrecy_rates
    assert fair.min() > 0.99 * fair.max()
    solver = Solver(chosen, min_rate=0.85 * fair.min())
    for each in [channel, *itertools.islice(stream, 10)]:
        design = solver.solve(each)
        assert design.status == "ok"
        assert 0.85 * fair.min() <= design.secrecy_rates.min() < 0.87 * fair.min()
    assert solve(channel, chosen, min_rate=1.5 * fair.min()).status == "infeasible"


@pytest.mark.parametrize("sizes", [{}, {"E": 2, "F": 2}], ids=["plain", "general"])
def test_delta_changes_without_a_cold_start(sizes):
    channels = list(itertools.islice(Scenario(M=4, N=16, K=2, model="rician", **sizes).drift(1, 0.9999), 12))
    engine = make_engine(Settings(mode="outage", delta=0, bits=2), channels[0])
    cold = engine.solve(channels[0])
    engine.set_deltas(0.1, 0.2)
    chosen = cold.settings.replace(delta=0.1, eve_delta=0.2)
    for channel in channels:
        design = engine.solve(channel)
        assert design.iterations < cold.iterations / 3
        assert design.ssr == pytest.approx(evaluate(channel, design, chosen).ssr, abs=1e-6)
    assert design.ssr > 0.9 * solve(channel, chosen).ssr


@pytest.mark.parametrize("name", ["plain", "band", "max-min"])
def test_a_given_pattern_and_a_missed_deadline_still_give_true_figures(name):
    sizes, form, changes = PROBLEMS[name]
    channel = wide_channel(4, *sizes, snr_db=20, **form)
    chosen, states = Settings(mode="outage", delta=0.1, bits=1, **UNIT, **changes), np.arange(channel.N) % 2
    given, late = Solver(chosen).solve_beams(channel, states), solve(channel, chosen, deadline_us=1e-3)
    np.testing.assert_array_equal(given.states, states)
    assert given.ssr > 0
    assert late.status in ("deadline", "infeasible")
    for design in (given, late):
        np.testing.assert_allclose(np.abs(design.reflection.real), 1)
        assert design.ssr == pytest.approx(evaluate(channel, design, chosen).ssr, abs=1e-6)


@pytest.mark.parametrize("sizes", [(1, None), (2, 2)], ids=["plain", "general"])
def test_a_channel_of_zeros_promises_nothing(sizes):
    arrays = wide_channel(0, 3, 8, 2, *sizes).arrays()
    design = solve(Channel(**arrays | {"users": 0 * arrays["users"]}), mode="outage", bits=1, **UNIT)
    assert (design.status, design.ssr, design.power_w) == ("no-secrecy", 0, 0)


def test_very_many_noise_beams_at_an_array():
    channel, rng = wide_channel(0, 4, 8, 2, 2, snr_db=25), np.random.default_rng(0)
    design = solve(channel, eve_antennas=2, **UNIT)
    chosen, Q = design.settings.replace(mode="outage", outage=0.1, delta=0.05), 1e-4 * gaussian(rng, 4, 120)
    promise = evaluate(channel, design, chosen, Q=Q)
    broken = share_broken(promise, *sample(channel, design.W, Q, design.reflection, chosen, 1000))
    assert ((broken > 0.04) & (broken < 0.12)).all()
