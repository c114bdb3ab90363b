import numpy as np
import pytest

from irsctl import Channel, InputError, RunError, Settings
from irsctl.sounding.session import SoundingOptions
from irsctl.wire.messages import Decision, Hold, Measurement, Probe
from tests.daemon.support import TWO_BITS, Bench, draw, true_ssr


def answer(bench, probe, channel, eve=True, noise=0.0):
    rows = channel.effective(TWO_BITS[probe.states])
    rows = rows * (1 + noise * np.random.default_rng(probe.index).standard_normal(rows.shape))
    measurement = Measurement.of(probe.id, rows[:-1], rows[-1] if eve else None)
    bench.controller.sounder.measure(measurement, bench.now)


def play(bench, channel, **radio):
    """Answer every probe, and return all that was published."""
    published = bench.settle()
    while isinstance(published[-1], Probe):
        assert published[-1].pattern == bench.board.confirmed
        answer(bench, published[-1], channel, **radio)
        published += bench.settle()
    return published


@pytest.mark.parametrize(("group", "blocks"), [("1", 16), ("2x2", 4)])
def test_a_sounding_holds_probes_and_then_decides_for_the_true_channel(group, blocks):
    bench = Bench()
    bench.controller.start_sounding({"group": group}, bench.now)
    first, *probes, decision = play(bench, draw(0))
    assert first.reason == "probing"
    assert [probe.index for probe in probes] == list(range(probes[0].count))
    assert (decision.sounded, decision.seq, decision.N) == (True, 1, 16)
    assert decision.ssr == pytest.approx(true_ssr(draw(0), decision), abs=0.02)
    progress = bench.controller.sounder.progress(with_channel=True)
    assert (progress.state, progress.estimate.channel().N) == ("done", blocks)


def test_the_hold_goes_out_before_the_first_probe_pattern():
    bench = Bench()
    bench.decide(draw(0), 0)
    bench.controller.start_sounding({}, bench.now)
    assert bench.controller.step(bench.now).reason == "probing"
    assert isinstance(bench.controller.step(bench.now), bytes)


def test_a_sounded_channel_never_goes_stale_and_returns_after_a_reboot():
    bench = Bench(stale_ms=10)
    bench.controller.start_sounding({}, bench.now)
    decision = play(bench, draw(0))[-1]
    assert bench.run(60_000) == [decision]
    bench.board.plug()
    hold, again = bench.settle()
    assert (hold.reason, again.sounded) == ("board-lost", True)
    assert again.ssr >= 0.99 * decision.ssr
    assert not bench.decide(draw(1), 5).sounded
    assert bench.run(11)[0].reason == "stale"


@pytest.mark.parametrize("stale_ms", [60_000, 100])
def test_a_silent_radio_restores_the_pattern_and_any_decision_that_is_still_fresh(stale_ms):
    bench = Bench(stale_ms=stale_ms)
    before = bench.decide(draw(0), 3)
    bench.controller.start_sounding({"retries": 1}, bench.now)
    published = bench.settle()
    assert not any(isinstance(message, Decision) for message in published)
    while bench.controller.sounder.session is not None:
        published = bench.settle(bench.run(201))
    assert bench.board.confirmed == before.pattern
    assert published[-1] == before if stale_ms > 1000 else published[-1].reason == "stale"
    assert bench.controller.sounder.progress().state == "failed"
    assert bench.counters["soundings_failed"] == 1
    assert bench.decide(draw(1), 4).seq == 4


def test_estimates_leave_the_board_alone_while_it_probes():
    bench = Bench()
    bench.controller.start_sounding({}, bench.now)
    bench.settle()
    sent = len(bench.board.sent)
    assert bench.estimate(draw(0), 0) == []
    assert len(bench.board.sent) == sent


def test_measurements_that_are_unasked_repeated_or_malformed_are_counted():
    bench = Bench()
    sounder = bench.controller.sounder
    answer(bench, Probe(1, 5, 0, 1, bytes(16)), draw(0))
    bench.controller.start_sounding({}, bench.now)
    probe = bench.settle()[-1]
    sounder.measure(Measurement(1, probe.id, 4, 2, memoryview(b"short")), bench.now)
    answer(bench, probe, draw(0))
    answer(bench, probe, draw(0))
    assert bench.counters["rejected_measurement"] == 3
    assert play(bench, draw(0))[-1].sounded


def test_a_measurement_is_refused_while_the_pattern_is_unknown():
    bench = Bench()
    bench.controller.start_sounding({}, bench.now)
    probe = bench.settle()[-1]
    bench.board.lose()
    answer(bench, probe, draw(1))
    assert (bench.counters["rejected_measurement"], bench.controller.sounder.progress().done) == (1, 0)
    assert "pattern is unknown" in bench.controller.tally.last_rejection
    bench.board.plug()
    decision = play(bench, draw(0))[-1]
    assert decision.ssr == pytest.approx(true_ssr(draw(0), decision), abs=0.02)


def test_a_channel_that_the_mode_cannot_use_is_kept_for_the_caller():
    bench = Bench()
    before = bench.decide(draw(0), 0)
    bench.controller.start_sounding({}, bench.now)
    assert play(bench, draw(0), eve=False)[-1] == before
    progress = bench.controller.sounder.progress(with_channel=True)
    assert (progress.state, bench.counters["soundings_failed"]) == ("failed", 1)
    assert "eve is missing" in progress.problem
    assert not progress.estimate.channel().has_eve


def test_a_sounding_is_not_done_until_the_solver_has_taken_its_channel():
    bench = Bench()
    sounder = bench.controller.sounder
    bench.controller.start_sounding({}, bench.now)
    for _ in range(sounder.session.count):
        answer(bench, bench.settle()[-1], draw(0))
    assert sounder.step(bench.now).channel.K == 2
    assert sounder.progress().state == "probing"
    sounder.solved(0)
    assert sounder.progress().state == "probing"
    sounder.solved(1)
    assert sounder.progress().state == "done"


def test_a_channel_that_the_solver_refuses_fails_the_sounding():
    bench = Bench(Settings(power_dbm=300, noise_dbm=-300))
    bench.controller.start_sounding({}, bench.now)
    published = play(bench, Channel(G=1e18 * draw(0).G, users=1e18 * draw(0).users, eve=draw(0).eve))
    assert not any(isinstance(message, Decision) for message in published)
    progress = bench.controller.sounder.progress()
    assert (progress.state, bench.counters["soundings_failed"]) == ("failed", 1)
    assert (bench.counters["rejected_values"], "cannot use this channel" in progress.problem) == (1, True)


def test_the_schedule_starts_with_the_board_and_counts_from_each_end():
    bench = Bench(plugged=False, sound_every=5.0, sounding=SoundingOptions(group=4))
    bench.board.plug()
    assert play(bench, draw(0))[-1].seq == 1
    assert all(isinstance(message, Decision) for message in bench.run(4900))
    bench.run(101)
    assert play(bench, draw(1))[-1].seq == 2


def test_no_sounding_is_due_while_the_board_is_away_or_a_pattern_waits_to_go_back():
    bench = Bench()
    sounder = bench.controller.sounder
    assert sounder.is_due(bench.now)
    sounder.restore = bytes(16)
    assert not sounder.is_due(bench.now)
    sounder.restore = None
    bench.board.lose()
    assert not sounder.is_due(bench.now)


def test_a_caller_waits_for_the_solver_while_the_board_is_busy_but_not_once_it_is_lost():
    bench = Bench()
    sounder, board = bench.controller.sounder, bench.board
    sounder.start({}, bench.now)
    while sounder.session is not None:
        if isinstance(action := sounder.step(bench.now), Probe):
            answer(bench, action, draw(0))
        elif isinstance(action, bytes):
            board.send(action, bench.now)
            board.latch()
    board.send(bytes(16), bench.now)
    assert sounder.progress().state == "probing"
    board.lose()
    assert sounder.progress().state == "done"


@pytest.mark.parametrize("mode", ["robust", "outage"])
def test_the_sounded_delta_is_used_unless_the_daemon_keeps_its_own(mode):
    promised = []
    for keep in (False, True):
        bench = Bench(Settings(mode=mode, delta=0), sound_keep_delta=keep)
        bench.controller.start_sounding({}, bench.now)
        promised.append(play(bench, draw(0), noise=0.01)[-1].ssr)
    assert promised[0] < promised[1]


def test_a_sounding_is_refused_with_its_cause():
    bench = Bench(plugged=False)
    with pytest.raises(RunError, match="without a board"):
        bench.controller.start_sounding({}, bench.now)
    bench.board.plug()
    bench.run()
    with pytest.raises(InputError, match="Did you mean 'group'"):
        bench.controller.start_sounding({"grop": 2}, bench.now)
    bench.controller.start_sounding({}, bench.now)
    with pytest.raises(RunError, match="already running"):
        bench.controller.start_sounding({}, bench.now)
    with pytest.raises(RunError, match="during a sounding"):
        bench.controller.configure({"stuck": "1=1"})


def test_another_board_ends_a_sounding():
    bench = Bench()
    bench.controller.start_sounding({}, bench.now)
    bench.settle()
    bench.board.plug(elements=8)
    assert isinstance(bench.run()[-1], Hold)
    assert bench.controller.sounder.progress().problem == "another board was plugged in"
    assert bench.decide(draw(0, N=8), 0).N == 8
