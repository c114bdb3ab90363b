import pytest
from msgspec.structs import replace

from irsctl.web.view import Truth, View
from irsctl.wire.messages import Hold, Sounding
from tests.web.statuses import status


def spans_of(*looks):
    view = View()
    for second, look in enumerate(looks):
        view.add(second, *look) if look else view.lose(second, "no answer")
    return view.state(len(looks) - 1, 2)["spans"]


def test_holds_between_two_looks_are_shown_and_lower_the_promise():
    before = status(seconds_in={"decision": 5, "stale": 2}, promised_bits_per_hz=50)
    after = status(seconds_in={"decision": 5.75, "stale": 2, "switching": 0.25}, promised_bits_per_hz=56)
    (span,) = spans_of([before], [after])
    assert (span.start_s, span.end_s, span.holds, span.promised) == (-1, 0, {"switching": 0.25}, 6)


def test_a_released_daemon_is_shown_as_it_is_at_each_look():
    live, held = spans_of([status()], [status()], [status(decision=None, hold=Hold(1, "stale"))])
    assert (live.promised, live.holds, held.promised, held.holds) == (5, {}, 0, {"stale": 1})


def test_goodput_is_shown_only_for_time_that_the_world_has_scored():
    first, second = Truth(1, promised=9, goodput=9), Truth(3, promised=17, goodput=15)
    scored, unscored = spans_of([status(), first], [status(), second], [status(), second])
    assert (scored.promised, scored.truth.goodput / scored.truth.seconds, unscored.truth) == (4, 3, None)


@pytest.mark.parametrize("between", [[], [None]], ids=["unseen", "seen"])
def test_a_restart_is_a_gap_and_not_a_rate(between):
    old = status(seconds_in={"decision": 5}, promised_bits_per_hz=50)
    new = status(uptime_s=1, seconds_in={"stale": 9}, promised_bits_per_hz=0)
    assert {(span.promised, *span.holds) for span in spans_of([old], *between, [new])} == {(None, "gone")}


def test_old_figures_are_withheld_and_only_a_minute_is_kept():
    view = View()
    for second in range(200):
        view.add(second, status())
    assert 60 <= len(view.state(199, 2)["spans"]) <= 61
    assert view.state(200, 2)["daemon"]["decision"]["ssr"] == 5
    assert view.state(202, 2)["daemon"] is None


def test_a_sounded_decision_shows_the_error_that_was_sounded():
    view, fit = View(), {"delta": 0.3, "outage_delta": 0.1, "eve_outage_delta": 0.2}
    view.add(0, status(sounding=Sounding(1, 1, "done", 9, 9, "", fit)))
    assert view.state(0, 2)["daemon"]["sounded_deltas"] is None
    view.add(1, status(decision=replace(status().decision, sounded=True)))
    assert view.state(1, 2)["daemon"]["sounded_deltas"] == {"delta": 0.1, "eve_delta": 0.2}
