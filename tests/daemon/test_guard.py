"""The guard, on a clock that the test sets."""

import random

import pytest

from irsctl import Settings
from irsctl.boards.opensourceris.states import opensourceris_states
from irsctl.simulation.scenario import Scenario
from irsctl.wire.messages import Decision, Hold, Probe
from tests.daemon.support import MS, Bench, assert_true, draw


def guarded(guard_ms, **options):
    """Return a bench whose first decision, for draw(0), has just gone out."""
    bench = Bench(guard_us=1000 * guard_ms, stale_ms=60_000, **options)
    bench.run(guard_ms)
    assert bench.decide(draw(0), 0).seq == 0
    return bench


def test_a_hold_goes_out_a_guard_before_the_write_and_no_decision_until_the_latch():
    bench = guarded(2)
    bench.run(500)
    (hold,) = bench.estimate(draw(1), 1)
    assert hold.reason == "switching"
    assert bench.controller.due_ns() == pytest.approx(bench.now + 2 * MS, abs=10)
    assert bench.run(1.99) + bench.estimate(draw(2), 2) == []
    assert len(bench.board.sent) == 1
    assert bench.run(0.01) + bench.estimate(draw(3), 3) + bench.estimate(draw(4), 4) == []
    assert len(bench.board.sent) == 2
    decision = bench.latch()[0]
    assert (decision.seq, decision.pattern, decision.switching) == (4, bench.board.sent[1], False)
    assert_true(draw(4), decision)


def test_a_gain_that_does_not_pay_yet_keeps_the_pattern_until_it_has_lasted():
    bench = guarded(200)
    old = bench.board.confirmed
    (staying,) = bench.estimate(draw(1), 1)
    assert (staying.seq, staying.pattern, bench.counters["below_guard_cost"]) == (1, old, 1)
    assert_true(draw(1), staying)
    started = bench.now
    while not (published := bench.run(1)):
        assert bench.now < started + 50_000 * MS
    waited_ms = (bench.now - started) / MS
    assert [hold.reason for hold in published] == ["switching"]
    moved = bench.settle(bench.run(200))[-1]
    assert waited_ms * (moved.ssr - staying.ssr) == pytest.approx(200 * staying.ssr, rel=0.02)


def test_the_first_probe_waits_for_the_guard_too():
    bench = guarded(5)
    bench.controller.start_sounding({}, bench.now)
    assert [hold.reason for hold in bench.run() + bench.run(4.9)] == ["probing"]
    assert len(bench.board.sent) == 1
    assert isinstance(bench.settle(bench.run(0.1))[-1], Probe)


@pytest.mark.parametrize("seed", range(6))
def test_no_order_of_events_latches_within_a_guard_of_a_decision(seed):
    rng, channels = random.Random(seed), [draw(index) for index in range(4)]
    bench = guarded(2, min_gain=0.02 * (seed % 2))
    board, held_ns = bench.board, None
    for seq in range(500):
        event = rng.choices("elbfpcw", [6, 4, 1, 0.3, 4, 0.3, 8])[0]
        if event == "e":
            bench.offer(rng.choice(channels), seq)
        elif event == "l" and board.in_flight is not None:
            board.latch()
        elif event == "b":  # busy with a read-back
            board.ready = False
        elif event == "f":
            board.lose()
        elif event == "p" and board.in_flight is None:
            board.ready = True
            if board.confirmed is None:
                board.plug()
        elif event == "c":
            bench.controller.configure({"seed": seq})
        elif event == "w":
            bench.now += int(rng.choice([0.5, 1, 3, 40]) * MS)
        writes, before_ns, was_in_flight = len(board.sent), bench.now, board.in_flight
        for message in bench.run():
            if isinstance(message, Decision):
                assert was_in_flight is None
                held_ns = None
            elif held_ns is None:
                held_ns = before_ns
        if len(board.sent) > writes:
            assert bench.now - held_ns >= 2 * MS
        assert bench.controller.due_ns() > bench.now
    assert len(board.sent) > 5


def mean_promise(scenario, bits, table, flight_ticks, guard_us):
    """Return the mean promised rate over 1.5 s of 200 estimates a second, with holds as zero."""
    bench = Bench(Settings(), plugged=False, guard_us=guard_us)
    bench.board.plug(scenario.N, bits, table)
    channels, promised, promise, flown = scenario.drift(0, 0.999), [], 0.0, 0
    for tick in range(3000):
        if tick % 10 == 0:
            bench.offer(next(channels), tick)
        flown = 0 if bench.board.in_flight is None else flown + 1
        if flown == flight_ticks:
            bench.board.latch()
            flown = 0
        for message in bench.run(0.5):
            promise = 0.0 if isinstance(message, Hold) else message.ssr
        promised.append(promise)
    return sum(promised[30:]) / len(promised[30:])


@pytest.mark.slow
@pytest.mark.parametrize(
    "board",
    [
        (Scenario(10, 16, 6, "rician"), 2, None, 1),
        (Scenario(4, 256, 3, "rician"), 1, opensourceris_states(5.53), 14),
    ],
    ids=["irsp", "opensourceris"],
)
def test_a_guard_of_2_ms_keeps_nine_tenths_of_the_promise(board):
    assert mean_promise(*board, guard_us=2000) > 0.9 * mean_promise(*board, guard_us=0)
