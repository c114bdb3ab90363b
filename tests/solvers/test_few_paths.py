"""Channels on which the surface has to null Eve: few paths, or as many users as antennas."""

from itertools import islice

import numpy as np
import pytest

from irsctl import Scenario, Settings, Solver, solve
from irsctl.model.surface import varactor_states, with_stuck_elements
from irsctl.simulation.scenario import as_cascaded
from tests.solvers.formulas import UNIT, assert_valid, random_channel, score


@pytest.mark.slow
@pytest.mark.parametrize(("N", "bits"), [(64, None), (64, 2), (256, 1)])
def test_normal_effort_comes_close_to_thorough_with_few_paths(N, bits):
    channels = [Scenario(M=8, N=N, K=4, model="few-path").draw(seed) for seed in range(5)]
    shares = [solve(each, bits=bits).ssr / solve(each, bits=bits, effort="thorough").ssr for each in channels]
    assert np.mean(shares) > 0.96
    assert min(shares) > 0.9


@pytest.mark.slow
@pytest.mark.parametrize(("M", "bits"), [(1, 1), (4, 1), (2, 2)])
def test_tracking_holds_a_null_that_the_surface_makes(M, bits):
    solver, warm, cold = Solver(bits=bits), 0, 0
    drift = Scenario(M=M, N=256, K=M, model="rician").drift(0, 0.999)
    for step, channel in enumerate(map(as_cascaded, islice(drift, 200))):
        design = solver.solve(channel)
        if step % 20 == 19:
            warm, cold = warm + design.ssr, cold + solve(channel, bits=bits).ssr
    assert warm > 0.97 * cold


def test_one_bit_elements_null_an_eve_as_strong_as_the_user():
    """Left to chance she would hear the stream at 10 dB, and cost over 4 bit/s/Hz."""
    channels = [random_channel(seed, 1, 200, 1, snr_db=16) for seed in range(8)]
    without_eve = np.mean([solve(each, bits=1, mode="sum-rate", **UNIT).rates[0] for each in channels])
    assert np.mean([solve(each, bits=1, **UNIT).ssr for each in channels]) > without_eve - 0.3


def test_the_walk_on_the_leak_model_keeps_to_a_measured_table():
    table = with_stuck_elements(varactor_states(2), 61, {0: 1, 60: 3})
    channel, settings = random_channel(0, 2, 61, 2, direct=True), Settings(surface=table, **UNIT)
    design = solve(channel, settings)
    assert_valid(design, channel, settings)
    np.testing.assert_allclose(design.secrecy_rates, score(channel, design)[1], atol=1e-9)
    assert design.ssr > 0
