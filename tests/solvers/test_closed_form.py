"""method="closed-form": Algorithm 1 on the native kernels."""

from itertools import islice

import numpy as np
import pytest

from irsctl import Channel, InputError, Scenario, Settings, Solver, solve
from irsctl.measure.numpy_baseline import NumpySolver
from irsctl.model.design import merit
from irsctl.model.surface import varactor_states, with_stuck_elements
from tests.solvers.formulas import UNIT, assert_valid, random_channel, score

METHOD = Settings(method="closed-form")
SURFACES = {
    "continuous": {},
    "one bit": {"bits": 1},
    "measured": {"surface": with_stuck_elements(varactor_states(2), 13, {4: 1})},
}


@pytest.mark.parametrize("surface", SURFACES)
@pytest.mark.parametrize("mode", ["perfect", "sum-rate"])
@pytest.mark.parametrize(("M", "K"), [(6, 3), (1, 1), (2, 5), (12, 9)])
def test_rates_are_true_and_the_objective_never_falls(surface, mode, M, K):
    channel = random_channel(M, M, 13, K, direct=K % 2, cascaded=M == 2)
    solver = Solver(METHOD, mode=mode, weights=np.arange(K) + 1, **UNIT, **SURFACES[surface])
    design = solver.solve(channel)
    assert_valid(design, channel, solver.settings)
    np.testing.assert_allclose([design.rates, design.secrecy_rates], score(channel, design), atol=1e-9)
    assert (np.diff(solver.history) > -1e-6).all()
    assert solver.history[-1] == pytest.approx(merit(design, solver.settings))
    assert design.status == "ok" or M == 1


@pytest.mark.slow
def test_it_does_as_well_as_the_same_algorithm_in_numpy():
    channels = [Scenario(M=6, N=24, K=3, model="rician").draw(seed) for seed in range(10)]
    in_numpy = sum(NumpySolver(Settings()).solve(channel).rates.sum() for channel in channels)
    native = sum(solve(channel, METHOD).ssr for channel in channels)
    assert 0.97 * in_numpy < native < 0.99 * sum(solve(channel).ssr for channel in channels)


def test_beams_are_solved_again_for_the_rounded_pattern():
    channel = Scenario(N=64, model="rician").draw(0)
    design = solve(channel, METHOD, bits=1)
    best_beams = Solver(bits=1).solve_beams(channel, design.states)
    assert design.ssr > 0.93 * best_beams.ssr
    given = Solver(METHOD, bits=1).solve_beams(channel, design.states)
    np.testing.assert_array_equal(given.states, design.states)
    assert given.ssr == pytest.approx(design.ssr)


@pytest.mark.parametrize("bits", [None, 2])
def test_warm_solves_keep_the_cold_rate_in_few_iterations(bits):
    solver, channels = Solver(METHOD, bits=bits), list(islice(Scenario(model="rician").drift(1, 0.999), 400))
    warm = [solver.solve(channel) for channel in channels][20::20]
    cold = [solve(channel, solver.settings) for channel in channels[20::20]]
    assert sum(each.ssr for each in warm) > 0.98 * sum(each.ssr for each in cold)
    assert 4 * np.median([each.iterations for each in warm]) < np.median([each.iterations for each in cold])
    assert solver.solve(channels[-1]).iterations == 1  # nothing has moved


def test_a_user_comes_back_with_its_channel():
    base, solver = Scenario(N=32, K=3, model="rician").draw(0), Solver(METHOD)
    designs = [
        solver.solve(Channel(G=base.G, users=base.users * [[gain], [1], [1]], eve=base.eve))
        for gain in np.geomspace(0.01, 1, 300)
    ]
    assert designs[0].rates[0] == 0 < designs[-1].rates[0]


@pytest.mark.parametrize("bits", [None, 2])
def test_a_design_cut_short_is_valid(bits):
    solver = Solver(METHOD, bits=bits, deadline_us=0.001, **UNIT)
    for seed in range(2):
        channel = random_channel(seed, 6, 40, 3)
        design = solver.solve(channel)
        assert_valid(design, channel, solver.settings)
        assert design.status == "deadline"
        assert design.ssr == pytest.approx(score(channel, design)[1].sum())
        assert design.ssr > 0


@pytest.mark.parametrize("bits", [None, 1])
@pytest.mark.parametrize("eve_gain", [0, 2])
def test_channels_without_secrecy(bits, eve_gain):
    one = random_channel(0, 3, 8, 1)
    channel = Channel(G=one.G * eve_gain, users=one.users, eve=eve_gain * one.users[0])
    design = solve(channel, METHOD, bits=bits, **UNIT)
    assert (design.status, design.ssr, design.power_w) == ("no-secrecy", 0, 0)


@pytest.mark.parametrize(
    ("scenario", "changes"),
    [({}, {"mode": "robust"}), ({}, {"objective": "max-min"}), ({"E": 2}, {}), ({"F": 2}, {})],
)
def test_what_it_cannot_do_is_refused_with_the_method_that_can(scenario, changes):
    with pytest.raises(InputError, match="use method 'native'"):
        solve(Scenario(**scenario).draw(0), METHOD, **changes)
