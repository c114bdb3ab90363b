"""Warm starts and deadlines."""

import itertools
import tracemalloc

import numpy as np
import pytest

from irsctl import Channel, InputError, Settings, Solver, evaluate, solve
from irsctl.model.design import merit
from irsctl.model.settings import MODES
from irsctl.simulation.scenario import Scenario
from tests.solvers.formulas import assert_valid


def drifting(count, seed=0, **scenario):
    return itertools.islice(Scenario(**scenario).drift(seed, 0.999), count)


@pytest.mark.parametrize("model", ["paper", "rician"])
@pytest.mark.parametrize("bits", [None, 1, 2])
@pytest.mark.slow
def test_tracking_keeps_the_cold_rate_in_few_iterations(model, bits):
    solver, warm, cold = Solver(bits=bits), [], []
    for step, channel in enumerate(drifting(2500, seed=2, model=model)):
        design = solver.solve(channel)
        if step % 50 == 49:
            warm.append(design)
            cold.append(solve(channel, bits=bits))
    assert sum(each.ssr for each in warm) >= 0.98 * sum(each.ssr for each in cold)
    assert 10 * np.median([each.iterations for each in warm]) < np.median([each.iterations for each in cold])


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("steps", [1, 300], ids=["at once", "slowly"])
def test_a_user_comes_back_with_its_channel(mode, steps):
    base, solver = Scenario(N=32, K=3, model="rician").draw(0), Solver(mode=mode, bits=2)

    def with_gain(gain):
        return solver.solve(Channel(G=base.G, users=base.users * [[gain], [1], [1]], eve=base.eve))

    assert with_gain(1).rates[0] > 0
    for gain in np.geomspace(1, 0.01, steps + 1):
        faded = with_gain(gain)
    assert not faded.W[:, 0].any()
    for gain in np.geomspace(0.01, 1, steps + 1):
        back = with_gain(gain)
    assert back.rates[0] > 0


def test_users_who_began_alike_are_served_once_they_part():
    apart, solver = Scenario(N=32, model="rician").draw(1), Solver(mode="sum-rate")
    for share in np.linspace(0, 1, 400):
        channel = Channel(G=apart.G, users=(1 - share) * apart.users[:1] + share * apart.users)
        design = solver.solve(channel)
    assert design.rates.sum() > 0.97 * solve(channel, mode="sum-rate").rates.sum()


@pytest.mark.parametrize("mode", ["perfect", "robust"])
def test_tracking_at_the_edge_of_secrecy(mode):
    solver = Solver(mode=mode, bits=2)
    channels = list(drifting(2000, M=3, N=4, K=2))
    warm = np.array([solver.solve(channel).ssr for channel in channels])[::20]
    cold = np.array([solve(channel, solver.settings).ssr for channel in channels[::20]])
    assert cold.min() == 0 < cold.max()
    assert warm.sum() > 0.98 * cold.sum()


@pytest.mark.parametrize("mode", MODES)
def test_it_recovers_from_an_abrupt_change(mode):
    solver = Solver(mode=mode, bits=2)
    for channel in itertools.chain(drifting(20, seed=0), drifting(3, seed=1)):
        design = solver.solve(channel)
    assert merit(design, solver.settings) >= 0.97 * merit(solve(channel, solver.settings), solver.settings)


@pytest.mark.parametrize("mode", MODES)
def test_a_still_channel_keeps_its_pattern_whatever_each_receivers_phase(mode):
    channel, solver = Scenario(model="rician").draw(0), Solver(mode=mode, bits=2)
    first = solver.solve(channel)
    for turn in (1, 1, 1j, np.exp(1j * np.arange(6))[:, None]):
        design = solver.solve(Channel(G=channel.G, users=channel.users * turn, eve=channel.eve))
        np.testing.assert_array_equal(design.states, first.states)
        assert merit(design, solver.settings) == pytest.approx(merit(first, solver.settings), rel=1e-3)


def test_sizes_may_change_and_a_refused_channel_costs_nothing():
    disturbed, steady = Solver(bits=2), Solver(bits=2)
    disturbed.solve(Scenario(M=4, K=2).draw(0))
    not_finite = np.full(160, np.nan, np.complex64).tobytes()
    for channel in drifting(5):
        with pytest.raises(InputError, match="eve is missing"):
            disturbed.solve(Channel(G=channel.G, users=channel.users))
        with pytest.raises(InputError, match="G holds NaN"):
            disturbed.solve(Channel._from_wire(10, 16, 6, (not_finite, bytes(768), bytes(128), *[None] * 4)))
        np.testing.assert_array_equal(disturbed.solve(channel).W, steady.solve(channel).W)


def test_python_memory_stays_flat():
    channels, solver = list(drifting(500)), Solver(bits=2)
    for channel in channels:  # NumPy keeps a small record for each array whose buffer has been read
        solver.solve(channel)
    tracemalloc.start()
    for channel in channels:
        solver.solve(channel)
    held, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert held < 5000


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("bits", [None, 2])
@pytest.mark.parametrize("deadline_us", [0.001, 30, 300])
def test_a_design_cut_short_is_valid_and_truly_scored(mode, bits, deadline_us):
    settings = Settings(mode=mode, bits=bits, deadline_us=deadline_us, power_dbm=30, effort="thorough")
    solver = Solver(settings)
    for step, channel in enumerate(drifting(5, N=64, model="rician")):
        design = solver.solve(channel)
        assert_valid(design, channel, settings)
        assert design.status == "deadline" or step > 0
        assert design.rates.sum() > 0
        np.testing.assert_allclose(design.rates, evaluate(channel, design, settings).rates, atol=1e-7)
