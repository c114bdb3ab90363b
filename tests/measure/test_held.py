"""The audit at the transmitter, on histories that are written by hand. Times are in milliseconds."""

from types import SimpleNamespace

import pytest

from irsctl.emulator import Latch
from irsctl.measure.held import GuardedLatches, HeldPatterns, Shown
from irsctl.measure.transmitter import Answer
from irsctl.wire.messages import Hold

A, B, SAFE = b"\1", b"\2", b"\0"
MS = 10**6


@pytest.fixture
def shown():
    """A latches at 0 and B at 1000, and the board reboots at 1500."""
    shown = Shown()
    for index, (time, states, cause) in enumerate([(0, A, "host"), (1000, B, "host"), (1500, SAFE, "boot")]):
        shown.add(Latch(index, states, 0, time * MS, cause))
    return shown


def follow(held, *answers):
    for asked, answered, pattern in answers:
        held.add(Answer(0, asked * MS, answered * MS, pattern, 100 * MS))
    return held


def test_an_answer_is_held_until_the_next(shown):
    held = follow(HeldPatterns(shown), (0, 0, None), (900, 900, A), (1030, 1030, None), (1100, 1100, B))
    assert (held.wrong_ns, held.audited_ns, held.served_ns) == (30 * MS, 200 * MS, 1100 * MS)
    assert held.longest_wrong_ns == held.overdue == 0


@pytest.mark.parametrize(
    ("answer", "overdue"),
    [
        ((1100, 1100, A), 0),
        ((1130, 1130, A), 1),
        ((990, 1400, A), 0),  # the process was held up inside the call, which was true when it began
        ((990, 1010, B), 0),
        ((900, 900, B), 1),  # it has never been on the surface
        ((1700, 1700, B), 1),
    ],
)
def test_wrong_beams_are_overdue_after_their_lifetime(shown, answer, overdue):
    assert follow(HeldPatterns(shown), answer).overdue == overdue


def test_a_stopped_transmitter_is_judged_by_what_it_gets_on_waking(shown):
    held = HeldPatterns(shown)
    held.excuse(950 * MS, 1300 * MS)
    follow(held, (900, 900, A), (1310, 1310, A), (1320, 1320, B))
    assert (held.wrong_ns, held.audited_ns, held.overdue) == (10 * MS, 60 * MS, 1)


@pytest.mark.parametrize(
    ("messages", "checked", "unguarded"),
    [
        ([(900, A), (998, None), (999, None), (1001, B)], 1, 0),
        ([(900, A), (999, None), (1001, B)], 1, 1),
        ([(900, A), (1001, B)], 1, 1),
        ([(900, A), (950, None), (999, A), (1001, B)], 1, 1),
        ([(900, A), (950, A)], 0, 0),
        ([(1400, B), (1600, SAFE)], 0, 0),
    ],
)
def test_a_hold_must_lead_each_latch_by_the_guard(shown, messages, checked, unguarded):
    guarded = GuardedLatches(shown, 2 * MS)
    for time, pattern in messages:
        stamp = {"run": 1, "sent_ns": time * MS}
        guarded.add(SimpleNamespace(pattern=pattern, **stamp) if pattern else Hold(1, "switching", **stamp))
    assert (guarded.checked, guarded.unguarded) == (checked, unguarded)
