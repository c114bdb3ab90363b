import itertools
import random

import numpy as np
import pytest

from irsctl import Channel, InputError, Settings, Solver
from irsctl.daemon import timing
from irsctl.model.design import merit
from irsctl.model.surface import varactor_states
from irsctl.wire.messages import Decision, Estimate, Hold
from tests.daemon.support import MS, TWO_BITS, Bench, as_message, assert_true, draw


def poisoned(channel, value=np.nan):
    estimate = Estimate.of(channel, 0)
    users = np.frombuffer(estimate.users, "<c8").copy()
    users[-1] = complex(0, value)
    estimate.users = memoryview(users.tobytes())
    return estimate.channel()


def reasons(published):
    return [message.reason for message in published]


def test_a_decision_waits_for_its_pattern():
    bench = Bench()
    assert bench.estimate(draw(0), 7) == []
    (decision,) = bench.latch()
    assert (decision.seq, decision.pattern, decision.switching) == (7, bench.board.sent[0], False)
    assert decision.ssr > 0
    assert_true(draw(0), decision)


def test_estimates_during_a_flight_get_beams_for_the_old_pattern_and_nothing_queues():
    bench = Bench()
    old = bench.decide(draw(0), 0).pattern
    bench.estimate(draw(1), 1)
    for seq in range(2, 6):
        (decision,) = bench.estimate(draw(seq), seq)
        assert (decision.seq, decision.pattern, decision.switching) == (seq, old, True)
        assert_true(draw(seq), decision)
    assert len(bench.board.sent) == 2

    (decision,) = bench.latch()
    assert (decision.seq, decision.pattern, decision.switching) == (5, bench.board.sent[1], False)
    assert_true(draw(5), decision)
    assert len(bench.board.sent) == 3
    assert [each.seq for each in bench.latch()] == [5]
    assert len(bench.board.sent) == 3


def test_a_stream_that_outpaces_the_board_gets_a_decision_for_every_estimate():
    bench, answered = Bench(), set()
    for seq in range(20):
        published = bench.estimate(draw(seq // 3), seq)
        if seq % 3 == 2 and bench.board.in_flight is not None:
            published += bench.latch()
        answered |= {decision.seq for decision in published}
    assert answered == set(range(1, 20))


def test_sparse_estimates_get_one_decision_each_unless_one_comes_during_a_flight():
    bench = Bench()

    def marks(published):
        return [(decision.seq, decision.switching) for decision in published]

    for seq in range(3):
        assert marks(bench.settle(bench.estimate(draw(seq), seq))) == [(seq, False)]
    bench.estimate(draw(3), 3)
    late = bench.settle(bench.estimate(draw(4), 4))
    assert marks(late) == [(4, True), (4, False), (4, False)]
    assert [decision.pattern for decision in late] == bench.board.sent[-3:]
    for decision in late:
        assert_true(draw(4), decision)
    assert marks(bench.settle(bench.estimate(draw(5), 5))) == [(5, False)]


def test_waiting_for_the_board_publishes_nothing_in_flight_but_still_goes_stale():
    bench = Bench(wait_for_board=True, stale_ms=50)
    bench.decide(draw(0), 0)
    assert bench.estimate(draw(1), 1) + bench.run(40) + bench.estimate(draw(2), 2) == []
    assert reasons(bench.run(20)) == ["switching"]
    assert bench.latch()[0].seq == 2


def test_an_unchanged_pattern_is_not_sent_again():
    bench = Bench()
    for seq in range(30):
        assert bench.decide(draw(0), seq).seq == seq
    sent = bench.board.sent
    assert all(one != other for one, other in itertools.pairwise(sent))
    assert bench.counters["unchanged"] == 30 - len(sent) > 20


def test_a_minimum_gain_keeps_the_pattern_unless_a_new_one_earns_it():
    free, damped = Bench(), Bench(min_gain=1.0)
    for bench in (free, damped):
        for seq in range(12):
            assert_true(draw(seq), bench.decide(draw(seq), seq))
    assert len(damped.board.sent) < len(free.board.sent)
    assert 0 < damped.controller.planner.below_min_gain <= 12 - len(damped.board.sent)
    slight = Bench(min_gain=1e-6)
    slight.decide(draw(0), 0)
    assert slight.board.sent


@pytest.mark.parametrize(
    "changes",
    [{}, {"weights": [0.01, 5]}, {"objective": "max-min"}, {"mode": "sum-rate"}, {"min_rate": [0, 500]}],
)
def test_the_gain_is_in_what_the_settings_maximise(changes):
    settings, channel = Settings(power_dbm=45, **changes), draw(1)
    moving = merit(Solver(settings, bits=2).solve(channel), settings)
    staying = merit(Solver(settings, bits=2).solve_beams(channel, bytes(16)), settings)
    for share, sent in ((0.97, 1), (1.03, 0)):
        bench = Bench(settings, min_gain=share * (moving / staying - 1))
        bench.decide(channel, 0)
        assert len(bench.board.sent) == sent


def test_a_lost_board_gives_repeated_holds_and_no_decision_until_it_is_back():
    bench = Bench()
    bench.decide(draw(0), 0)
    bench.board.lose()
    assert bench.run() == [Hold(1, "board-lost", "it is silent")]
    assert bench.estimate(draw(1), 1) == []
    assert reasons(bench.run(100) + bench.run(50) + bench.run(50)) == ["board-lost"] * 2
    bench.board.plug()
    decision = bench.settle()[-1]
    assert (decision.seq, decision.pattern) == (1, bench.board.sent[-1])


def test_a_pattern_that_changes_unasked_voids_the_decision_and_is_sent_again():
    bench = Bench()
    bench.decide(draw(0), 0)
    bench.board.confirmed = bytes(16)
    assert reasons(bench.run()) == ["board-lost"]
    assert_true(draw(0), bench.latch()[0])


def test_an_estimate_may_come_before_the_board():
    bench = Bench(plugged=False)
    bench.estimate(draw(0), 0)
    bench.estimate(draw(1, N=8), 1)
    bench.board.plug()
    assert bench.settle()[-1].seq == 0
    assert bench.counters["rejected_size"] == 1


def test_estimates_go_stale_by_their_own_time():
    bench = Bench(stale_ms=500)
    bench.offer(draw(0), 0, transport=400 * MS)
    assert bench.settle()[-1].seq == 0
    assert bench.run(99) == []
    assert bench.controller.due_ns() <= bench.now + MS
    assert reasons(bench.run(1) + bench.run(100)) == ["stale"] * 2
    bench.offer(draw(1), 1, transport=501 * MS)
    assert bench.settle() == []
    assert bench.counters["stale"] == 1
    assert bench.decide(draw(2), 2).seq == 2


def test_a_new_stale_ms_applies_to_the_estimate_in_force():
    bench = Bench(stale_ms=60_000)
    bench.decide(draw(0), 0)
    bench.controller.configure({"stale_ms": 100})
    assert bench.run(99) == []
    assert reasons(bench.run(2)) == ["stale"]
    bench.controller.configure({"stale_ms": 200})
    (decision,) = bench.run()
    assert_true(draw(0), decision)
    assert reasons(bench.run(100)) == ["stale"]


def test_a_pattern_that_lands_after_its_estimate_went_stale_gets_no_decision():
    bench = Bench(stale_ms=10)
    bench.estimate(draw(0), 0)
    bench.now += 200 * MS
    (hold,) = bench.latch()
    assert "took longer than stale_ms" in hold.detail


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize("bad", [1, 50])
def test_non_finite_estimates_do_not_hide_the_one_before(value, bad):
    bench = Bench()
    bench.offer(draw(0), 0)
    bench.offer(draw(1), 1)
    for seq in range(2, 2 + bad):
        bench.offer(poisoned(draw(2), value), seq)
    (decision,) = bench.settle()
    assert decision.seq == 1
    assert (bench.counters["rejected_values"], bench.controller.arrivals.superseded) == (bad, 1)
    assert "users" in bench.controller.tally.last_rejection


@pytest.mark.parametrize("seed", range(20))
def test_bad_estimates_around_a_flight_add_no_decision(seed):
    rng, bench = random.Random(seed), Bench()
    for seq in range(3):
        bench.offer(draw(seq), seq)
        published = []
        for event in rng.choices("nrl", k=8):
            if event == "n":
                bench.offer(poisoned(draw(9)), 99)
            elif event == "r":
                published += bench.run()
            elif bench.board.in_flight is not None:
                bench.board.latch()
        assert [(each.seq, each.switching) for each in bench.settle(published)] == [(seq, False)]


def test_a_bad_estimate_leaves_the_decision_in_force_but_does_not_keep_it_fresh():
    bench = Bench(stale_ms=100)
    bench.decide(draw(0), 0)
    bench.run(60)
    assert bench.estimate(poisoned(draw(1)), 1) == []
    assert reasons(bench.run(60)) == ["stale"]


def test_an_estimate_without_eve_is_refused_in_a_mode_that_needs_her():
    bench = Bench()
    blind = Channel(G=draw(0).G, users=draw(0).users)
    assert bench.estimate(blind, 0) == []
    assert "eve is missing" in bench.controller.tally.last_rejection
    bench.controller.configure({"mode": "sum-rate"})
    assert bench.decide(blind, 1).ssr is None
    with pytest.raises(InputError, match="eve is missing"):
        bench.controller.configure({"mode": "perfect"})


def test_a_decision_carries_the_artificial_noise_within_the_budget():
    decision = Bench(Settings(mode="unknown-eve", qos=0.1)).decide(draw(0), 0)
    assert decision.Q.shape[0] == 4
    assert np.linalg.norm(np.hstack([decision.W, decision.Q])) ** 2 == pytest.approx(0.1, rel=1e-4)


def test_seq_may_restart_and_sizes_may_change():
    bench = Bench()
    for seq, antennas, users in [(2**64 - 1, 4, 2), (0, 1, 1), (-3, 3, 5)]:
        channel = draw(1, M=antennas, K=users)
        decision = bench.decide(channel, seq)
        assert (decision.seq, decision.W.shape) == (seq, (antennas, users))
        assert_true(channel, decision)


def test_new_settings_apply_at_once_even_to_a_pattern_in_flight():
    bench = Bench()
    bench.estimate(draw(0), 0)
    bench.controller.configure({"power_dbm": 10})
    published = bench.settle()
    assert published
    for decision in published:
        assert np.linalg.norm(decision.W) ** 2 <= 0.01 * (1 + 1e-5)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"delta": 7}, "delta"),
        ({"moed": "robust"}, "Did you mean 'mode'"),
        ({"bits": 1}, "the board has 2"),
        ({"surface": [1, -1]}, "2 states"),
        ({"surface": "/etc/hostname"}, "must hold numbers"),
        ({"weights": [1, 1, 1]}, "K is 2"),
        ({"stuck": "16=0"}, "element 16"),
        ({"stale_ms": "soon"}, "stale_ms"),
        ({"baud": 9600}, "restart"),
    ],
)
def test_a_bad_change_is_refused_whole(changes, cause):
    bench = Bench()
    bench.decide(draw(0), 0)
    planner = bench.controller.planner
    before = planner.settings, planner.asked, planner.options
    with pytest.raises(InputError, match=cause):
        bench.controller.configure({"power_dbm": 0, "min_gain": 0.5} | changes)
    assert (planner.settings, planner.asked, planner.options) == before
    assert bench.run() == []


def test_the_table_is_the_users_or_else_the_boards():
    measured, own = varactor_states(2), 0.5 * TWO_BITS
    for settings, table in [
        (Settings(), measured),
        (Settings(bits=2), measured),
        (Settings(surface=own), own),
    ]:
        bench = Bench(settings, plugged=False)
        bench.board.plug(reflections=measured)
        assert_true(draw(0), bench.decide(draw(0), 0), table)


def test_stuck_elements_count_as_they_really_reflect():
    decision = Bench(stuck="0=1, 5=3").decide(draw(0), 0)
    states = decision.states.copy()
    states[[0, 5]] = 1, 3
    decision.pattern = states.tobytes()
    assert_true(draw(0), decision)


def test_another_board_is_adopted_if_it_fits_and_held_if_not():
    bench = Bench(Settings(bits=2))
    bench.decide(draw(0), 0)
    bench.board.plug(bits=1)
    (hold,) = bench.run()
    assert "bits is 2, but the board has 1" in hold.detail
    bench.board.plug(elements=8)
    assert reasons(bench.run()) == ["stale"]
    assert bench.decide(draw(1, N=8), 1).N == 8


def test_a_long_solve_does_not_delay_a_hold():
    bench = Bench(stale_ms=100)
    bench.decide(draw(0), 0)
    assert bench.controller.hold_during_solve(bench.now) is None
    assert bench.controller.hold_during_solve(bench.now + 101 * MS).reason == "stale"
    bench.board.lose()
    assert bench.controller.hold_during_solve(bench.now + 102 * MS).reason == "board-lost"


def test_each_stage_is_stamped_in_order():
    bench = Bench()
    bench.estimate(draw(0), 0)
    bench.offer(draw(1), 1)
    bench.estimate(draw(2), 2)
    bench.latch()
    bench.board.lose()
    bench.run()
    rows = timing.rows_of(bench.controller.timings.since(0))
    assert rows[["seq", "outcome", "superseded"]].tolist() == [
        (2, timing.SWITCHING, 1),
        (0, timing.LATCHED, 0),
        (2, timing.LOST, 0),
    ]
    stamps = [
        rows[1][name]
        for name in timing.COLUMNS[timing.COLUMNS.index("received") : timing.COLUMNS.index("write_call")]
    ]
    assert stamps[0] > 0
    assert stamps == sorted(stamps)


@pytest.mark.parametrize("seed", range(8))
def test_the_invariant_holds_through_any_order_of_events(seed):
    rng = random.Random(seed)
    channels = [draw(index) for index in range(4)]
    bench = Bench(stale_ms=50, min_gain=rng.choice([0.0, 0.05]), wait_for_board=seed % 4 == 3)
    board, sent_at, decisions = bench.board, {}, 0
    for seq in range(400):
        for event in rng.choices("elnbfprcw", [8, 6, 1, 1, 1, 3, 1, 1, 2], k=rng.randint(1, 3)):
            if event == "e":
                bench.offer(channels[seq % 4], seq)
                sent_at[seq] = bench.now
            elif event == "n":
                bench.offer(poisoned(channels[0]), -1)
            elif event == "l" and board.in_flight is not None:
                board.latch()
            elif event == "f":
                board.lose()
            elif event == "p" and board.in_flight is None:
                board.ready = True
                if board.confirmed is None and rng.random() < 0.7:
                    board.plug()
            elif event == "b" and board.in_flight is None:  # busy with a read-back
                board.ready = False
            elif event == "r":
                board.plug()
            elif event == "c":
                bench.controller.configure({"seed": seq})
            elif event == "w":
                bench.now += rng.choice([1, 30, 120]) * MS
        for message in bench.run():
            if isinstance(message, Decision):
                decisions += 1
                assert message.seq == max(sent_at)
                assert_true(channels[message.seq % 4], message)
        in_force = as_message(bench.controller.in_force)
        if isinstance(in_force, Decision):
            assert in_force.pattern == board.confirmed
            assert bench.now - sent_at[in_force.seq] <= 50 * MS + 100
        assert bench.controller.due_ns() > bench.now
    assert decisions > 40
    board.plug()
    last = bench.decide(channels[0], 400)
    assert (last.seq, last.switching) == (400, False)
