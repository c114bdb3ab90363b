"""Timing a radio and answering probes, with radios whose delays the test knows."""

import numpy as np
import pytest

from irsctl import InputError
from irsctl.radio.answering import Answerer, averaged
from irsctl.radio.options import RadioOptions
from irsctl.radio.settling import find_step
from irsctl.wire.messages import Probe

SINKS = {"user": ("ipc://user",), "eve": ("ipc://eve",)}
POWERS = [(4.0, 2.0), (9.0, 1.0)] * 3 + [(1.0, 7.0), (5.0, 3.0), (2.0, 6.0)]
TOGGLES = 6


def sound(answerer, delays_ms, burst_ms=4, pilot_ms=None, powers=POWERS):
    """Play `powers` as probes to receivers that read once a millisecond. Return the answers."""
    rng, shown, pilots, answers = np.random.default_rng(0), [], [], []
    for ms in range(60_000):
        if len(answers) == len(powers):
            return np.array(answers)
        if answerer.probe is None:
            answerer.begin(Probe(1, ms, len(answers), 9, b"", "power", len(answers) < TOGGLES), ms / 1000)
        shown.append(powers[len(answers)])
        pilots.append(pilot_ms is None or answerer.wants_pilots)
        if ms % burst_ms == 0:
            for receiver, delay in enumerate(delays_ms):
                taken = [max(at - delay, 0) for at in range(ms - burst_ms, ms)]
                clean = [[shown[at][receiver] * pilots[max(at - (pilot_ms or 0), 0)] + 1e-3] for at in taken]
                jitter = 10 ** (rng.normal(0, 0.03, (burst_ms, 1)))
                answerer.add(receiver, clean * jitter, (ms - 1) / 1000, ms / 1000)
        if answer := answerer.answer(ms / 1000):
            answers.append([*answer[1], *answer[2]])
    raise AssertionError("a probe was never answered")


@pytest.mark.parametrize(
    ("delays_ms", "burst_ms"), [((0, 0), 2), ((15, 124), 4), ((40, 5), 40), ((600, 0), 10)]
)
def test_the_settling_time_is_that_of_the_slowest_receiver_and_older_readings_go(delays_ms, burst_ms):
    answerer = Answerer(RadioOptions(**SINKS))
    answers = sound(answerer, delays_ms, burst_ms)
    assert max(delays_ms) + burst_ms <= 1000 * answerer.settle_s <= 1.5 * max(delays_ms) + 3 * burst_ms + 5
    np.testing.assert_allclose(answers[TOGGLES:], POWERS[TOGGLES:], rtol=0.15)
    assert answerer.delay_s is None


def test_too_short_a_settling_time_gives_the_pattern_before():
    answers = sound(Answerer(RadioOptions(**SINKS, settle_ms=5, gain_db=10)), (40, 40))
    np.testing.assert_allclose(10 * answers[TOGGLES], POWERS[TOGGLES - 1], rtol=0.15)


def test_switching_the_pilots_measures_the_way_to_the_air_too():
    answerer = Answerer(RadioOptions(**SINKS, pilots="ipc://pilots"))
    answers = sound(answerer, (10, 10), pilot_ms=80)
    assert (0.014 <= answerer.settle_s < 0.03, 0.094 <= answerer.delay_s < 0.16) == (True, True)
    np.testing.assert_allclose(answers[TOGGLES:], POWERS[TOGGLES:], rtol=0.15)
    answerer.stop()
    assert not answerer.wants_pilots


def test_readings_that_ignore_the_surface_are_not_given_a_settling_time():
    with pytest.raises(InputError, match="did not step"):
        sound(Answerer(RadioOptions(**SINKS)), (0, 0), 40, powers=[(1.0, 1.0)] * 7)


@pytest.mark.parametrize(
    ("reading", "cause"), [("power", "--toggle 6"), ("coherent", "--sound-reading power")]
)
def test_a_probe_that_cannot_be_answered_names_the_remedy(reading, cause):
    with pytest.raises(InputError, match=cause):
        Answerer(RadioOptions(**SINKS)).begin(Probe(1, 1, 0, 9, b"", reading), 0.0)


def test_a_ramp_has_settled_at_its_end():
    assert 86 <= find_step(np.concatenate([np.ones(50), np.linspace(1, 2, 40), np.full(150, 2)])) <= 90


def test_values_that_turn_with_a_frequency_offset_do_not_average_away():
    channel = np.array([1 + 2j, -3j, 0.5])
    mean = averaged(np.exp(2j * np.pi * np.arange(8) / 8)[:, None] * channel, has_free_phase=True)
    np.testing.assert_allclose(mean * channel[0] / mean[0], channel)
    assert np.linalg.norm(mean) == pytest.approx(np.linalg.norm(channel))
