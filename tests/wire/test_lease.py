"""The rule for trusting a decision, on clocks that the test sets."""

import msgspec
import pytest

from irsctl.wire.lease import Lease
from irsctl.wire.messages import Alive, Hold, Probe, Refused
from tests.wire.scripted import MS, decision

HERE = 10**15  # this machine's clock as each test starts


def read(lease, message, at_ms, unseen_ms=None):
    lease.note(message, HERE + (at_ms if unseen_ms is None else unseen_ms) * MS, HERE + at_ms * MS)


def held(lease, at_ms):
    found = lease.in_force(HERE + at_ms * MS)
    return found and found.seq


def renewal(of, sent_ms, valid_ms=500):
    return Alive(1, of.run, of.id, sent_ms * MS, valid_ms * MS, of)


@pytest.mark.parametrize("daemon_ms", [0, 10**12, -(10**9)])
def test_a_decision_lasts_as_long_as_it_says_whatever_the_daemons_clock_reads(daemon_ms):
    lease, first = Lease(), decision(1, daemon_ms, valid_ms=300)
    read(lease, first, 0)
    assert (held(lease, 299), held(lease, 300)) == (1, None)
    read(lease, renewal(first, daemon_ms + 200, 400), 200)
    assert (held(lease, 599), held(lease, 600)) == (1, None)


def test_a_renewal_brings_the_decision_that_it_names_and_keeps_no_other():
    lease = Lease()
    read(lease, decision(1, 0), 0)
    read(lease, Alive(1, 7, 2, 400 * MS, 500 * MS), 400)
    assert held(lease, 500) is None
    read(lease, renewal(decision(2, 100), 600), 600)
    assert held(lease, 600) == 2


def test_a_renewal_from_another_run_does_not_keep_a_decision_of_the_same_number():
    lease = Lease()
    read(lease, decision(1, 5000), 0)
    read(lease, renewal(msgspec.structs.replace(decision(1, 0, run=8), seq=2), 50), 100)
    assert held(lease, 590) == 2


@pytest.mark.parametrize(
    ("message", "left"), [(Hold(1, "stale"), None), (Probe(1, 1, 0, 1, b""), None), (Refused(1, 4, "no"), 1)]
)
def test_what_voids_a_decision(message, left):
    lease = Lease()
    read(lease, decision(1, 0), 0)
    read(lease, msgspec.structs.replace(message, run=7, sent_ns=MS), 1)
    assert (held(lease, 2), held(lease, 500)) == (left, None)


def test_a_backlog_is_as_old_as_it_is_even_if_nothing_came_before_it():
    lease = Lease()
    for number in range(1, 100):
        read(lease, decision(number, 10 * number), 5000, unseen_ms=0)
    assert held(lease, 5000) is None
    read(lease, decision(100, 4990), 5000, unseen_ms=0)
    assert held(lease, 5000) == 100


def test_what_a_stalled_link_lets_through_is_old_although_it_has_only_just_come():
    lease = Lease()
    read(lease, Hold(1, "stale", run=int(1e15), sent_ns=0), 0)  # as from the wire: equal, but not the same
    read(lease, decision(1, 10, run=int(1e15)), 900)
    assert held(lease, 900) is None


@pytest.mark.parametrize("rate", [0.9995, 1.0005])
def test_clocks_may_run_at_different_rates_for_hours(rate):
    lease = Lease()
    for second in range(10_000):
        read(lease, decision(1, round(1000 * second * rate)), 1000 * second)
    assert (held(lease, 9_999_490), held(lease, 9_999_501)) == (1, None)


def test_after_a_pause_only_a_message_of_the_last_moment_counts():
    lease, first = Lease(), decision(1, 0)
    read(lease, first, 0)
    lease.doubt(HERE + 300 * MS)
    assert held(lease, 300) is None
    read(lease, renewal(first, 199), 300)
    assert held(lease, 300) is None
    read(lease, renewal(first, 201), 301)
    assert held(lease, 301) == 1


def test_a_released_daemon_is_trusted_for_the_second_and_a_half_that_the_manual_gives():
    lease = Lease()
    read(lease, decision(1, 0, valid_ms=0, run=0), 0)
    assert (held(lease, 1499), held(lease, 1500)) == (1, None)
    read(lease, Alive(1), 1000)
    assert (held(lease, 2499), held(lease, 2500)) == (1, None)
    read(lease, decision(2, 0, valid_ms=0, run=0), 9000, unseen_ms=1000)
    assert held(lease, 9000) is None


@pytest.mark.parametrize("ending", [Hold(1, "stale"), Probe(1, 1, 0, 1, b"")])
def test_a_released_daemons_alive_does_not_bring_back_what_it_has_ended(ending):
    lease = Lease()
    for message in (decision(1, 0, run=0), ending, Alive(1)):
        read(lease, message, 0)
    assert held(lease, 1) is None


def test_a_released_daemon_does_not_renew_the_decision_of_the_one_before():
    lease = Lease()
    read(lease, decision(1, 0), 0)
    read(lease, Alive(1), 400)
    assert held(lease, 401) is None


def test_a_voided_decision_stays_void():
    lease = Lease()
    read(lease, decision(1, 0), 0)
    lease.void()
    assert held(lease, 1) is None


def test_only_the_time_since_the_last_message_counts_as_drift():
    lease, hour_ms = Lease(), 3_600_000
    read(lease, decision(1, hour_ms), 0)
    read(lease, decision(2, 2 * hour_ms), hour_ms)
    read(lease, decision(3, 2 * hour_ms + 10), hour_ms + 900)
    assert held(lease, hour_ms + 900) is None


@pytest.mark.parametrize("daemon_ms", [10**6, -(10**6)])
def test_a_slow_reader_does_not_lengthen_a_life(daemon_ms):
    lease = Lease()
    read(lease, decision(1, daemon_ms), 400, unseen_ms=0)
    assert (held(lease, 499), held(lease, 500)) == (1, None)
