"""The held-out fit itself: its measure of error, its second attempts, and its repeated patterns."""

import numpy as np
import pytest

from irsctl.sounding.blocks import Blocks
from irsctl.sounding.held_out import HeldOutFit
from irsctl.sounding.readings import Layout, Readings
from irsctl.sounding.retrieval import Retrieval
from tests.sounding.radio import TWO_BITS, noise


def fitter_of(states, sigma):
    rng = np.random.default_rng(1)
    sizes = abs(1 + TWO_BITS[states] @ noise(rng, states.shape[1], 1) + noise(rng, len(states), sigma))
    readings = Readings(states, sizes.astype(complex)[:, None, None], Layout(1, 0, 1))
    return HeldOutFit(Blocks(TWO_BITS, states.shape[1]), readings), sizes


def random_states(count, elements):
    return np.random.default_rng(0).integers(0, 4, (count, elements), np.uint8)


def test_the_misfit_is_the_held_out_error_against_the_spread_of_the_readings():
    fitter, sizes = fitter_of(random_states(300, 8), sigma=0.3)
    fit = fitter.run(lambda misfits, _: misfits > 1)
    errors = (abs(fit.predicted[:, 0, 0]) - sizes)[fit.held_out]
    expected = np.sqrt(np.mean(errors**2)) / sizes[fit.held_out].std()
    assert fit.errors.misfits[0] == pytest.approx(expected, rel=0.1)


@pytest.mark.parametrize("spoilt", [0, 1])
def test_the_best_attempt_is_kept(monkeypatch, spoilt):
    """Either the first attempt is given its readings backwards, or every later one is."""
    attempts = []

    def retrieval(regressors, values, rng):
        attempts.append(values[:, ::-1] if min(len(attempts), 1) == spoilt else values)
        return Retrieval(regressors, attempts[-1], rng)

    monkeypatch.setattr("irsctl.sounding.held_out.Retrieval", retrieval)
    fit = fitter_of(random_states(80, 6), sigma=0.01)[0].run(lambda *_: np.array([len(attempts) < 2]))
    assert (len(attempts), fit.errors.misfits[0] < 0.05) == (2, True)


@pytest.mark.parametrize(("patterns", "together"), [(60, True), (12, False)])
def test_a_patterns_repeats_are_held_out_together_unless_no_pattern_can_be_spared(patterns, together):
    held = fitter_of(random_states(patterns, 8).repeat(5, axis=0), sigma=0.01)[0].held_out.reshape(-1, 5)
    assert (held.any(axis=1) == held.all(axis=1)).all() == together
