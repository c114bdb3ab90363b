"""Pauses, backlogs and silences, on a clock that the test sets and a link that has no delay."""

import select

import pytest
import zmq

from irsctl.wire import subscription as module
from irsctl.wire.dialer import Dialer
from irsctl.wire.messages import Alive, Hold, Refused, encode
from tests.wire.scripted import MS, decision


class Bench:
    def __init__(self, monkeypatch):
        self.ms, self.ticks, self.dialer = 10**6, 0, Dialer(None)
        monkeypatch.setattr(module, "now_ns", self.now_ns)
        self.daemon = self.dialer.socket(zmq.XPUB)
        self.daemon.xpub_verbose = True
        self.daemon.bind("inproc://decisions")
        self.subscription = module.Subscription(self.dialer, "inproc://decisions")
        assert (self.held(), self.connections()) == (None, 1)

    def now_ns(self):
        self.ticks += 1
        return self.ms * MS + self.ticks

    def connections(self):
        """Count those made since the last call."""
        count = 0
        while self.daemon.poll(0):
            count += self.daemon.recv() == b"\x01"
        return count

    def say(self, message):
        self.daemon.send(encode(message))

    def decide(self, number, ago_ms=0, **more):
        self.say(decision(number, self.ms - ago_ms, **more))

    def held(self):
        return getattr(self.subscription.in_force(discard=True), "seq", None)

    def run(self, ms):
        for _ in range(ms // 10):
            self.ms += 10
            self.subscription.tend()

    def rings(self):
        return bool(select.select([self.subscription.doorbell._bell], [], [], 0)[0])


@pytest.fixture
def bench(monkeypatch):
    made = Bench(monkeypatch)
    yield made
    made.subscription.close()
    made.dialer.context.destroy(0)


@pytest.mark.parametrize(("pause_ms", "left"), [(190, 1), (210, None)])
def test_a_pause_suspends_the_decision_until_it_is_renewed(bench, pause_ms, left):
    bench.decide(1)
    assert bench.held() == 1
    bench.ms += pause_ms
    assert bench.subscription.seconds_left() == pytest.approx(0.31 if left else 0, abs=1e-4)
    assert bench.held() == left
    bench.decide(2)
    assert (bench.held(), bench.connections()) == (2, 0)


def test_a_backlog_with_nothing_to_date_it_by_is_left_behind(bench):
    bench.ms += 300
    assert (bench.held(), bench.connections()) == (None, 1)
    bench.decide(1)
    assert (bench.held(), bench.connections()) == (1, 0)


def test_a_released_daemons_decision_outlives_a_pause_as_it_is_never_sent_again(bench):
    bench.decide(1, run=0)
    bench.ms += 300
    assert (bench.held(), bench.connections()) == (1, 0)


def test_nothing_is_in_force_while_newer_messages_are_unread(bench, monkeypatch):
    monkeypatch.setattr(module, "_MOST_AT_ONCE", 2)
    bench.subscription.fileno()
    for number in (1, 2, 3):
        bench.decide(number)
    assert (bench.held(), bench.rings()) == (None, True)
    assert (bench.held(), bench.rings()) == (3, False)


@pytest.mark.parametrize(("run", "silence_ms"), [(7, 2000), (0, 4000)])
def test_a_silent_link_is_replaced_and_not_before(bench, run, silence_ms):
    bench.run(500)
    bench.decide(1, run=run)
    assert bench.held() == 1
    bench.run(silence_ms - 20)
    assert bench.connections() == 0
    bench.run(40)
    assert bench.connections() == 1


def test_a_bound_socket_waits_through_a_silence_but_drops_a_peer_that_is_far_behind(bench):
    bench.subscription._address = "@inproc://next"
    sockets = bench.subscription._sockets
    bench.decide(1)
    assert bench.held() == 1
    bench.run(3000)
    assert bench.subscription._sockets is sockets
    bench.decide(2, ago_ms=2500)
    assert bench.held() is None
    assert bench.subscription._sockets is not sockets


def test_the_descriptor_wakes_for_a_message_that_no_thread_has_read(bench):
    descriptor = bench.subscription.fileno()
    assert (bench.held(), select.select([descriptor], [], [], 0)[0]) == (None, [])
    bench.decide(1)
    assert select.select([descriptor], [], [], 0)[0]


def test_waiting_for_a_message_rests_unless_one_is_there(bench, monkeypatch):
    waits = []
    monkeypatch.setattr(bench.subscription.doorbell, "wait", waits.append)
    bench.decide(1)
    assert (bench.subscription.take(1).seq, bench.subscription.take(0), waits) == (1, None, [])
    assert (bench.subscription.take(1), waits) == (None, [module.TICK_S])


def test_a_relays_backlog_is_old_on_a_new_connection_too(bench):
    bench.decide(1)
    assert bench.held() == 1
    for stalled_ms in (40_000, 80_000):
        bench.ms += 40_000
        assert (bench.held(), bench.connections()) == (None, 1)
        bench.decide(2, ago_ms=stalled_ms - 100)
        assert bench.held() is None
        bench.connections()
    bench.decide(3)
    assert bench.held() == 3


def test_a_daemon_whose_clock_stood_still_is_trusted_again_after_half_a_minute(bench):
    bench.decide(1)
    assert bench.held() == 1
    bench.ms += 5000
    held = []
    for _ in range(340):
        bench.ms += 100
        bench.connections()
        bench.decide(2, ago_ms=5000)
        held.append(bench.held())
    assert (set(held[:299]), held[-1]) == ({None}, 2)


def test_the_bell_rings_for_a_message_that_the_thread_has_read_and_for_an_expiry(bench):
    bench.subscription.fileno()
    bench.say(Hold(1, "stale", run=7, sent_ns=bench.ms * MS))
    bench.run(20)
    assert (bench.rings(), bench.held(), bench.rings()) == (True, None, False)
    bench.decide(1, valid_ms=105)
    assert bench.held() == 1
    bench.run(100)
    assert (bench.subscription.tend(), bench.rings()) == (pytest.approx(0.005, abs=1e-4), False)
    bench.run(10)
    assert (bench.subscription.tend(), bench.rings()) == (module.TICK_S, True)


@pytest.mark.parametrize(("made_ago_ms", "is_news"), [(90, True), (110, False)])
def test_only_a_decision_made_since_the_client_started_is_news(bench, made_ago_ms, is_news):
    bench.run(100)
    made = decision(1, bench.ms - made_ago_ms)
    bench.say(Alive(1, 7, 1, bench.ms * MS, 500 * MS, made))
    assert (bench.subscription.take(0) == made, bench.held()) == (is_news, 1)


def test_only_the_newest_refusals_are_kept(bench, monkeypatch):
    monkeypatch.setattr(module, "_MOST_REFUSALS", 2)
    for seq in range(3):
        bench.say(Refused(1, seq, "no", run=7))
    assert (bench.held(), bench.subscription.refusals) == (None, {1: "no", 2: "no"})
