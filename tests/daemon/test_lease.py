"""Lifetimes, renewals and refusals, on a clock that the test sets."""

import itertools
import time

import pytest

from irsctl import Channel
from irsctl.wire.messages import LONGEST_LIFE_NS, RENEW_NS, Alive, Decision
from tests.daemon.support import MS, Bench, draw, unstamped


def end_ns(lease):
    return lease.sent_ns + lease.valid_ns


def idle(bench, ms, each_step=lambda: None):
    """Step only when the controller asks for it, as the loop does."""
    published, end = [], bench.now + ms * MS
    while (due := bench.controller.due_ns()) < end:
        bench.now = max(bench.now, due)
        each_step()
        published += bench.run()
    return published


def test_each_decision_names_its_run_and_has_its_own_id():
    one, other = Bench(), Bench()
    for bench, seq in itertools.product((one, other), range(3)):
        bench.decide(draw(seq), 5)
    assert [lease.id for lease in one.leases] == [1, 2, 3]
    assert len({lease.run for lease in one.leases}) == 1
    assert 0 < one.leases[0].run != other.leases[0].run


def test_renewals_carry_the_decision_without_a_gap_and_end_with_its_estimate():
    bench = Bench(stale_ms=2000)
    received = bench.now
    decision = bench.decide(draw(0), 0)
    assert {hold.reason for hold in idle(bench, 2500)} == {"stale"}
    first, *renewals = bench.leases
    assert first.valid_ns == LONGEST_LIFE_NS
    for before, renewal in itertools.pairwise(bench.leases):
        assert (type(renewal), renewal.run, renewal.id) == (Alive, first.run, first.id)
        assert unstamped(renewal.decision) == decision
        assert renewal.sent_ns - before.sent_ns <= RENEW_NS + 10
    assert max(map(end_ns, renewals)) == received + 2000 * MS
    assert (bench.counters["decisions"], bench.counters["renewals"]) == (1, len(renewals))


@pytest.mark.parametrize("guard_ms", [0, 5])
def test_a_lifetime_ends_a_guard_before_the_watchdog_and_follows_its_feeding(guard_ms):
    bench, limits = Bench(stale_ms=60_000, guard_us=1000 * guard_ms), {}
    bench.run(guard_ms)

    def feed():
        bench.board.trusted_until_ns = limits[len(bench.leases)] = bench.now // (10 * MS) * 10 * MS + 36 * MS

    feed()
    bench.decide(draw(0), 0)
    assert idle(bench, 1000, feed) == []
    assert len(bench.leases) > 20
    for index, lease in enumerate(bench.leases):
        assert end_ns(lease) == limits[index] - guard_ms * MS
    assert all(later.sent_ns < end_ns(lease) for lease, later in itertools.pairwise(bench.leases))


def test_nothing_is_renewed_for_a_lost_pattern_or_under_a_guard():
    lost, guarded = Bench(stale_ms=60_000), Bench(stale_ms=60_000, guard_us=200_000)
    for bench in (lost, guarded):
        bench.run(200)
        bench.decide(draw(0), 0)
        bench.run(20_000)
        bench.leases.clear()
    lost.board.lose()
    guarded.offer(draw(1), 1)
    for bench in (lost, guarded):
        assert bench.run() + idle(bench, 1000)
        assert bench.leases == []


def test_a_shorter_stale_ms_cuts_the_lifetime_at_once():
    bench = Bench(stale_ms=60_000)
    received = bench.now
    bench.decide(draw(0), 0)
    bench.controller.configure({"stale_ms": 30})
    bench.run()
    assert end_ns(bench.leases[-1]) == received + 30 * MS


def test_a_long_solve_renews_the_old_decision_only_while_it_stands():
    bench = Bench(stale_ms=200)
    bench.decide(draw(0), 0)
    assert b"alive" in bytes(bench.controller.hold_during_solve(bench.now + 100 * MS))
    bench.board.confirmed = bytes(16)
    assert bench.controller.hold_during_solve(bench.now + 160 * MS).reason == "stale"


def test_time_that_the_machine_spent_suspended_ages_the_estimate():
    bench = Bench()
    bench.decide(draw(0), 0)
    bench.controller.note_suspension(1001 * MS)
    assert [hold.reason for hold in bench.run()] == ["stale"]


@pytest.mark.parametrize(
    ("channel", "more", "cause"),
    [
        (draw(1, N=8), {}, "N is 8, but the board has 16"),
        (Channel(G=draw(1).G, users=draw(1).users), {"time_ns": time.time_ns()}, "eve is missing"),
        (draw(1), {"transport": 5000 * MS}, "do the clocks agree"),
    ],
)
def test_a_refusal_is_queued_and_is_named_in_the_hold_until_a_good_estimate_comes(channel, more, cause):
    bench = Bench()
    bench.offer(channel, 7, **more)
    (refusal,) = bench.controller.tally.refusals
    assert refusal.seq == 7
    assert cause in refusal.reason
    assert cause in bench.run(100)[0].detail
    assert isinstance(bench.decide(draw(0), 8), Decision)
    assert "older than stale_ms" in bench.run(1001)[0].detail


def test_the_time_under_decisions_and_holds_adds_up():
    bench = Bench(stale_ms=300)
    bench.run(200)
    decision = bench.decide(draw(0), 0)
    idle(bench, 1000)
    seconds, promised = bench.controller.airtime.totals(2200 * MS)
    assert seconds == pytest.approx(dict.fromkeys(seconds, 0) | {"decision": 0.3, "stale": 0.9}, abs=1e-6)
    assert promised == pytest.approx(0.3 * decision.ssr, abs=1e-5)
