from concurrent.futures import Future

import numpy as np
import pytest

from irsctl import InputError, Settings
from irsctl.simulation.scenario import as_cascaded
from irsctl.sounding.session import BOARD_PATIENCE_NS, Session, SoundingOptions
from tests.sounding.radio import ONE_BIT, heard, new_session, play, true_channel

CHANNEL = true_channel()
WRONG = np.ones((4, 4), complex)


def radio(pattern):
    return heard(CHANNEL, ONE_BIT, pattern)


@pytest.fixture
def session():
    """A session that is five probes in."""
    session = new_session(ONE_BIT, 16)
    for _ in range(5):
        session.measure(session.step(session.pattern, None, 0), radio(session.pattern), 3, 0)
    return session


def assert_recovers(session):
    play(session, radio)
    truth = as_cascaded(CHANNEL).cascaded_users
    np.testing.assert_allclose(session.estimate.channel.cascaded_users, truth, rtol=1e-9)


def test_a_probe_goes_out_once_and_only_after_its_pattern_is_confirmed(session):
    other = bytes(16)
    assert session.step(other, session.pattern, 0) is None
    assert session.step(session.pattern, other, 0) is None
    assert session.step(session.pattern, None, 0) == 105
    assert session.step(session.pattern, None, session.due_ns - 1) is None


def test_a_lost_measurement_is_retried_and_refused_if_it_comes_late(session):
    first = session.step(session.pattern, None, 0)
    assert session.due_ns == 200_000_000
    second = session.step(session.pattern, None, session.due_ns)
    assert (second, session.index) == (first + 1, 5)
    with pytest.raises(InputError, match="came after it was given up"):
        session.measure(first, WRONG, 3, 0)
    assert session.counters["probe_retries"] == session.counters["measurements_late"] == 1
    session.measure(second, radio(session.pattern), 3, 0)
    assert_recovers(session)


@pytest.mark.parametrize(
    ("offset", "rows", "users", "kind"),
    [
        (-1, WRONG, 3, "repeated"),
        (-6, WRONG, 3, "unknown"),
        (1, WRONG, 3, "unknown"),
        (0, WRONG[:3], 3, "misshapen"),
        (0, WRONG, 4, "misshapen"),
        (0, WRONG[:, :2], 3, "misshapen"),
    ],
)
def test_a_wrong_measurement_is_refused_and_counted(session, offset, rows, users, kind):
    probe = session.step(session.pattern, None, 0)
    with pytest.raises(InputError):
        session.measure(probe + offset, rows, users, 0)
    assert session.counters[f"measurements_{kind}"] == 1
    session.measure(probe, radio(session.pattern), 3, 0)
    assert_recovers(session)


def test_a_silent_radio_ends_the_sounding(session):
    probes = [session.step(session.pattern, None, 0)]
    while not session.finished:
        probes.append(session.step(session.pattern, None, session.due_ns))
    assert probes == [105, 106, 107, 108, 109, None]
    assert "probe 6 of 28" in session.problem
    assert "is the radio answering" in session.problem
    with pytest.raises(InputError):
        session.measure(109, WRONG, 3, 0)
    assert session.estimate is None


def test_a_measurement_is_void_if_the_pattern_changed_under_it(session):
    probe = session.step(session.pattern, None, 0)
    assert session.step(bytes(16), None, 0) is None
    with pytest.raises(InputError):
        session.measure(probe, WRONG, 3, 0)
    assert session.counters["measurements_late"] == 1
    assert_recovers(session)


def test_the_last_measurement_before_a_reboot_is_taken_again(session):
    session.measure(session.step(session.pattern, None, 0), radio(bytes(16)), 3, 0)
    for _ in range(3):
        assert session.step(None, None, 0) is None
    assert (session.index, session.counters["probe_retries"]) == (5, 1)
    assert_recovers(session)


def test_a_board_that_faults_before_every_probe_still_lets_the_sounding_end(session):
    for _ in range(2 * session.count):
        session.step(None, None, 0)
        if not session.finished:
            session.measure(session.step(session.pattern, None, 0), radio(session.pattern), 3, 0)
    assert session.estimate.misfit < 1e-9


def test_a_lost_board_ends_the_sounding(session):
    session.step(None, None, 0)
    session.step(None, None, BOARD_PATIENCE_NS - 1)
    assert not session.finished
    session.step(None, None, BOARD_PATIENCE_NS)
    assert "board did not confirm" in session.problem


def test_a_channel_too_large_for_a_message_is_refused_at_the_first_measurement():
    session = new_session(ONE_BIT, 1024)
    with pytest.raises(InputError, match="use larger groups"):
        session.measure(session.step(session.pattern, None, 0), np.ones((65, 256), complex), 64, 0)
    assert session.finished


def test_toggling_alternates_two_patterns_and_ignores_the_answers():
    session, patterns = new_session(ONE_BIT, 16, toggle=4.0), []
    while session.is_toggling:
        probe = session.step(session.pattern, None, 0)
        assert session.due_ns > 2_000_000_000
        patterns.append(session.pattern)
        session.measure(probe, np.ones((1, 1)), 1, 0)
    assert patterns[0] == patterns[2] != patterns[1] == patterns[3]
    assert (session.index, session.count) == (4, 32)
    assert_recovers(session)


@pytest.fixture
def fitting():
    """A session whose fit has been handed to a runner, with that job and its outcome."""
    options, jobs, outcome = SoundingOptions(reading="free-phase"), [], Future()
    method = options.method(Settings(bits=1), 16, 4)
    session = Session(options, method, 100, 0, lambda job: jobs.append(job) or outcome)
    while not jobs:
        session.measure(session.step(session.pattern, None, 0), radio(session.pattern), 3, 0)
    return session, jobs[0], outcome


def test_the_session_waits_for_its_fit_whatever_the_board_does(fitting):
    session, job, outcome = fitting
    done, later = session.index, 10 * BOARD_PATIENCE_NS
    assert session.step(None, None, later) is None
    assert (session.finished, session.index) == (False, done)
    assert later < session.due_ns < later + 10_000_000
    outcome.set_result(job())
    session.step(session.pattern, None, later)
    assert session.step(session.pattern, None, later) == 100 + done


def test_a_fit_that_raises_fails_the_sounding(fitting):
    session, _, outcome = fitting
    outcome.set_exception(MemoryError())
    session.step(session.pattern, None, 0)
    assert session.problem == "the readings could not be fitted: MemoryError"


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"spare": 3}, "from 4 to 256"),
        ({"spare": 8.5}, "whole number"),
        ({"reading": "powers"}, "Did you mean 'power'"),
        ({"retries": True}, "whole number"),
        ({"probe_timeout_ms": float("nan")}, "probe_timeout_ms"),
        ({"group": "0"}, "group is"),
        ({"grop": 2}, "Did you mean 'group'"),
    ],
)
def test_bad_options_are_refused(changes, message):
    with pytest.raises(InputError, match=message):
        SoundingOptions().replace(**changes)
