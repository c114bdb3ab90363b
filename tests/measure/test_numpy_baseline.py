from itertools import islice

import numpy as np
import pytest

from irsctl import Scenario, Settings, evaluate
from irsctl.measure.numpy_baseline import NumpySolver
from irsctl.reference import surrogate
from irsctl.reference.alternation import algorithm_1
from irsctl.reference.links import Links, random_reflections
from irsctl.simulation.scenario import as_cascaded
from tests.reference.oracle import small_channel


@pytest.mark.parametrize("mode", ["perfect", "sum-rate"])
@pytest.mark.parametrize("channel", [small_channel(K=3), as_cascaded(small_channel(M=2, N=30, direct=True))])
def test_its_iterates_are_those_of_the_plain_algorithm(mode, channel):
    settings, iterates = Settings(mode=mode), []
    NumpySolver(settings, iterates.append).solve(channel)
    links = Links(channel, settings)
    _, *plain = islice(algorithm_1(links, random_reflections(channel.N, 0), surrogate.beam_step, True), 4)
    np.testing.assert_allclose(iterates[0].W, plain[0].W * np.sqrt(settings.power_w), atol=1e-4)
    for fast, point in zip(iterates, plain, strict=False):
        np.testing.assert_allclose(fast.reflection, point.x, atol=0.03)


@pytest.mark.parametrize("bits", [None, 2])
def test_warm_solves_follow_the_channel_and_are_truly_scored(bits):
    settings = Settings(bits=bits)
    solver, channels = (
        NumpySolver(settings),
        list(islice(Scenario(N=32, K=3, model="rician").drift(0, 0.999), 60)),
    )
    first, *_, last = map(solver.solve, channels)
    followed, stale = (
        evaluate(channels[-1], None, W=each.W, reflection=each.reflection) for each in (last, first)
    )
    np.testing.assert_allclose(last.rates, followed.secrecy_rates, atol=1e-5)
    assert followed.ssr > max(0.95 * first.rates.sum(), stale.ssr)
