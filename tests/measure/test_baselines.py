import numpy as np
import pytest

from irsctl import Settings
from irsctl.measure import baselines
from irsctl.reference.links import Links, Point, random_reflections
from irsctl.simulation.scenario import complex_normal
from tests.reference.oracle import small_channel


@pytest.mark.parametrize("mode", ["perfect", "sum-rate"])
def test_gradient_matches_finite_differences(mode):
    links, rng = (
        Links(small_channel(direct=True), Settings(mode=mode, weights=[1, 2])),
        np.random.default_rng(0),
    )
    point = links.first_point(random_reflections(8, 0))
    point = Point(point.W + 0.05 * complex_normal(rng, (4, 2)), point.x)
    dW, dx = 1e-7 * complex_normal(rng, (4, 2)), 1e-7 * complex_normal(rng, (8,))

    def at(sign):
        moved = Point(point.W + sign * dW, point.x + sign * dx)
        return baselines.value_and_gradient(links, moved, links.penalties, serve_all=True)

    _, in_beams, in_phases = at(0)
    slope = (np.vdot(in_beams, dW) + np.vdot(in_phases, dx)).real
    assert slope == pytest.approx((at(1)[0] - at(-1)[0]) / 2, rel=1e-4)


@pytest.mark.parametrize("bits", [None, 2])
def test_conjugate_gradient_beats_random_phases(bits):
    pytest.importorskip("pymanopt")
    channel, settings = small_channel(N=32), Settings(bits=bits)
    found = baselines.as_design(baselines.conjugate_gradient(channel, settings), channel, settings)
    assert found.power_w <= settings.power_w * (1 + 1e-9)
    assert found.ssr > 1.1 * max(baselines.random_phases(channel, settings, draw).ssr for draw in range(3))
