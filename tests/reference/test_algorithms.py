"""The iterates themselves, before `solve_paper` keeps the best of them."""

import math
from itertools import islice

import cvxpy as cp
import numpy as np
import pytest

from irsctl import Settings, evaluate
from irsctl.reference import surrogate
from irsctl.reference.alternation import algorithm_1, ascend
from irsctl.reference.convex import Convex, interference_at_least, interference_at_most
from irsctl.reference.least_power import algorithm_4
from irsctl.reference.links import Links, Point, random_reflections
from irsctl.reference.robust import _beam_step, _Bound, algorithm_3
from irsctl.simulation.scenario import as_cascaded, complex_normal
from tests.reference.oracle import small_channel


def scored(links, point):
    root = math.sqrt(links.settings.power_w)
    Q = None if point.Q is None else root * point.Q
    return evaluate(links.channel, None, links.settings, W=root * point.W, reflection=point.x, Q=Q)


def nominal_optimum(links):
    *_, point = algorithm_1(links, random_reflections(links.channel.N, 0), surrogate.beam_step, True)
    return point


@pytest.mark.parametrize("blocklength", [100, math.inf])
@pytest.mark.parametrize("seed", range(3))
def test_objective_of_algorithm_1_never_falls(seed, blocklength):
    links = Links(
        small_channel(seed, K=3), Settings(blocklength=blocklength, power_dbm=25, weights=[1, 2, 3])
    )
    start = links.first_point(random_reflections(8, seed))
    points = [start, *islice(ascend(links, start, links.penalties, Convex().beam_step, True), 25)]
    values = [links.weights @ scored(links, point).secrecy_rates for point in points]
    assert (np.diff(values) >= -1e-6).all()
    assert values[-1] > 1.05 * values[0]


@pytest.mark.parametrize("form", [lambda channel: channel, as_cascaded])
def test_links_are_affine_in_the_reflections(form):
    channel, settings = form(small_channel(direct=True)), Settings(noise_dbm=[-110, -113], eve_noise_dbm=-100)
    links, x = Links(channel, settings), random_reflections(8, 3)
    W = complex_normal(np.random.default_rng(0), (4, 2))
    expected = channel.effective(x) @ W * np.sqrt(settings.power_w / settings.noise_w(2))[:, None]
    A, direct = links.through_elements(W)
    np.testing.assert_allclose(A @ x + direct, expected)
    np.testing.assert_allclose(links.rows(x) @ W, expected)


def test_interference_constraints_are_exact_for_one_interferer():
    rng = np.random.default_rng(0)
    y, error = np.array([3 + 4j]), 0.3 * complex_normal(rng, (3, 1))
    reach, bound = np.linalg.norm(error), cp.Variable()
    most = cp.Problem(cp.Minimize(bound), interference_at_most(y, error, bound)).solve(cp.CLARABEL)
    least = cp.Problem(cp.Maximize(bound), interference_at_least(y, error, y, error, bound)).solve(
        cp.CLARABEL
    )
    assert most**2 == pytest.approx(1 + (5 + reach) ** 2, rel=1e-5)
    assert least == pytest.approx(1 + (5 - reach) ** 2, rel=1e-5)


@pytest.mark.parametrize("form", [lambda channel: channel, as_cascaded])
@pytest.mark.slow
def test_exact_worst_case_never_falls_in_algorithm_3(form):
    links = Links(form(small_channel(1, N=16)), Settings(mode="robust", delta=0.05, eve_delta=0.04))
    start, convex = nominal_optimum(links), Convex()
    values = [
        scored(links, point).ssr for point in (start, *islice(algorithm_3(links, start, convex, True), 3))
    ]
    assert (np.diff(values) >= 0).all()
    assert values[-1] > values[0] + 1e-3
    assert not convex.failures


def test_robust_beam_step_gains_without_the_safeguard():
    links = Links(small_channel(1, N=16), Settings(mode="robust", delta=0.05))
    start = nominal_optimum(links)
    start = Point(start.W * [0.9, 0.4], start.x)
    assert scored(links, _beam_step(_Bound(links, start), Convex())).ssr > scored(links, start).ssr + 0.1


@pytest.mark.slow
def test_power_never_rises_in_algorithm_4_and_every_iterate_meets_the_target():
    links = Links(small_channel(0), Settings(mode="unknown-eve", delta=0.05, power_dbm=30))
    _, *points = islice(algorithm_4(links, random_reflections(8, 0), Convex(), True), 5)
    powers = [point.powers.sum() for point in points]
    assert (np.diff(powers) <= 0).all()
    assert powers[-1] < 0.95 * powers[0]
    for point in points:
        rates = scored(links, point).rates
        assert (rates >= 0.5).all()
        np.testing.assert_allclose(rates, 0.5, rtol=1e-4)
