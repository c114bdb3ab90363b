"""The trends that the paper reports, at its own sizes."""

from dataclasses import replace

import numpy as np
import pytest

from irsctl.measure.figures import monte_carlo
from irsctl.measure.figures.experiments import choose_experiments
from irsctl.measure.figures.trials import RANDOM, REGIMES
from irsctl.simulation.scenario import Scenario

PERFECT_LONG, PERFECT_SHORT, IMPERFECT_LONG, IMPERFECT_SHORT = REGIMES


def means(name, trials=5, method="native", **changes):
    experiment = replace(choose_experiments([name])[0], **changes)
    curves = {}
    for point in monte_carlo.run(experiment, monte_carlo.plan(experiment, [method], trials, 0), lambda: None):
        curves.setdefault(point.curve, []).append(point.mean)
    return {curve: np.array(values) for curve, values in curves.items()}


def assert_short_packets_cost_rate(curves):
    assert (curves[PERFECT_SHORT] < curves[PERFECT_LONG]).all()
    assert (curves[IMPERFECT_SHORT] < curves[IMPERFECT_LONG]).all()


@pytest.mark.parametrize("name", ["antennas", "power"])
def test_rate_rises_with(name):
    curves = means(name)
    assert all((np.diff(curves[regime]) > 0).all() for regime in REGIMES)
    assert (curves[IMPERFECT_SHORT] < curves[PERFECT_SHORT]).all()
    assert_short_packets_cost_rate(curves)


def test_rate_rises_with_duration_and_stays_below_long_blocks():
    curves = means("duration")
    assert all((np.diff(curves[regime]) > 0).all() for regime in (PERFECT_SHORT, IMPERFECT_SHORT))
    assert_short_packets_cost_rate(curves)


def test_rate_falls_with_channel_error():
    curves = means("delta")
    assert all((np.diff(curves[regime]) < 0).all() for regime in (IMPERFECT_LONG, IMPERFECT_SHORT))
    assert curves[IMPERFECT_SHORT][0] == pytest.approx(curves[PERFECT_SHORT][0], rel=1e-3)
    assert_short_packets_cost_rate(curves)


def test_rate_rises_with_bits_and_beats_random_phases():
    curves = means("bits")
    one, two, *_, continuous = curves[PERFECT_SHORT]
    assert curves[RANDOM].max() < one < two < continuous


def test_rate_converges_from_below():
    curves = means("convergence")
    assert all((np.diff(curves[regime]) > -1e-6).all() for regime in REGIMES)
    assert all(curves[regime][0] < curves[regime][-1] for regime in REGIMES)
    assert_short_packets_cost_rate({regime: values[-1:] for regime, values in curves.items()})


def test_convergence_counts_the_perfect_search_that_robust_begins_with():
    (experiment,) = choose_experiments(["convergence"])
    (trial,) = monte_carlo.plan(experiment, ["native"], 1, 0)
    curves = {name: np.array(curve.y) for name, curve in experiment.trial(trial).items()}
    scored = np.isfinite(curves[IMPERFECT_SHORT])
    assert np.isfinite(curves[PERFECT_SHORT]).sum() > scored.sum() > 0
    assert (curves[IMPERFECT_SHORT][scored] < curves[PERFECT_SHORT][scored]).all()


def test_power_falls_as_it_converges_and_short_packets_need_more():
    curves = means("least-power")
    assert all(curves[regime][-1] < curves[regime][0] for regime in REGIMES)
    assert curves[PERFECT_LONG][-1] < curves[PERFECT_SHORT][-1] < curves[IMPERFECT_SHORT][-1]
    assert curves[IMPERFECT_LONG][-1] < curves[IMPERFECT_SHORT][-1]


def test_distribution_for_long_blocks_lies_to_the_right():
    curves = means("cdf")
    assert all((np.diff(values) >= 0).all() and values[-1] == 1 for values in curves.values())
    assert curves[PERFECT_LONG].sum() < curves[PERFECT_SHORT].sum()
    assert curves[IMPERFECT_LONG].sum() < curves[IMPERFECT_SHORT].sum()


@pytest.mark.parametrize("name", ["convergence", "power", "bits", "cdf"])
def test_algorithm_1_is_drawn_where_the_channel_is_perfect(name):
    curves = means(name, 3, "closed-form")
    assert set(curves) == {PERFECT_LONG, PERFECT_SHORT}
    assert all(values[-1] > values[0] for values in curves.values())


def test_only_outage_keeps_its_goodput_under_error():
    perfect, robust, outage = means("goodput", 2, grid=(0, 0.15)).values()
    assert outage[0] == pytest.approx(perfect[0], rel=0.01)
    assert perfect[1] < robust[1] < outage[1] < outage[0]


@pytest.mark.slow
def test_paper_method_shows_the_same_trend():
    curves = means("power", 1, "paper", scenario=Scenario(M=2, N=2, K=1, model="rician"), grid=(30,))
    assert 0 < curves[IMPERFECT_SHORT] < curves[PERFECT_SHORT]
    assert_short_packets_cost_rate(curves)


@pytest.mark.slow
def test_time_figure_sets_irsctl_beside_the_paper():
    curves = means("time", 1, scenario=Scenario(M=4, N=8, K=2))
    cold, warm, in_numpy, on_cvxpy, warm_numpy, closed_form = curves.values()
    assert on_cvxpy[0] < on_cvxpy[-1] == pytest.approx(in_numpy[-1], rel=1e-2)
    assert min(cold[-1], warm[0]) >= 0.99 * on_cvxpy[-1]
    assert closed_form[-1] > 0.97 * on_cvxpy[-1]
    assert warm_numpy[0] <= warm[0]
