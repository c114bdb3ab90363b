"""Signals, clocks, refusals, counters and the guard, as a running daemon's peers see them."""

import contextlib
import re
import signal
import time
from pathlib import Path

import msgpack
import pytest
import zmq

from irsctl import Channel, RunError
from irsctl.boards.board import COUNTER_NAMES
from irsctl.daemon import tally
from irsctl.daemon.signals import ending_signals
from irsctl.wire.keys import make_keys
from tests.daemon.support import (
    MS,
    PATIENCE_S,
    PATIENT,
    daemon_in_thread,
    decide,
    draw,
    next_hold,
    until,
)

ROOT = Path(__file__).parents[2]


@pytest.fixture
def subscribe():
    """Return a raw subscriber's messages, from the time that its subscription has arrived."""
    with zmq.Context() as context, context.socket(zmq.SUB) as socket:

        def messages(address):
            socket.linger, socket.rcvtimeo = 0, PATIENCE_S * 1000
            socket.subscribe(b"")
            socket.connect(address)
            assert socket.poll(PATIENCE_S * 1000)
            return iter(lambda: msgpack.unpackb(socket.recv()), None)

        yield messages


def first(messages, kind):
    return next(message for message in messages if message["kind"] == kind)


@pytest.mark.slow
@pytest.mark.parametrize("ending", [signal.SIGHUP, signal.SIGQUIT])
def test_a_polite_signal_gives_the_last_hold(make_daemon, tmp_path, ending):
    inherited = signal.signal(signal.SIGHUP, signal.SIG_DFL)  # even if the tests run under nohup
    try:
        daemon = make_daemon(tmp_path / "board", **PATIENT)
    finally:
        signal.signal(signal.SIGHUP, inherited)
    client = daemon.client()
    next_hold(client, "board-lost")
    daemon.process.send_signal(ending)
    next_hold(client, "stopped")
    assert daemon.process.wait(PATIENCE_S) == 0


@pytest.mark.parametrize("name", ["SIGHUP", "SIGUSR2", "SIGXCPU", "SIGRTMAX"])
def test_a_signal_is_caught_unless_it_was_to_be_ignored(name):
    number = getattr(signal, name, None) or pytest.skip(f"this system has no {name}")
    before = signal.signal(number, signal.SIG_DFL)
    try:
        assert {number, signal.SIGINT, signal.SIGTERM} <= set(ending_signals())
        signal.signal(number, signal.SIG_IGN)
        assert number not in ending_signals()
    finally:
        signal.signal(number, before)


def test_a_late_subscriber_gets_the_decision_in_a_renewal_that_the_watchdog_bounds(emulated_board, subscribe):
    with daemon_in_thread(emulated_board, watchdog_ms=400) as client:
        decision = decide(client, draw(0))
        renewal = first(subscribe(client.decisions), "alive")
    assert (renewal["run"], renewal["decision"]["seq"]) == (decision.run, decision.seq)
    assert renewal["id"] == renewal["decision"]["id"]
    assert renewal["valid_ns"] <= 360 * MS


def test_a_refused_estimate_is_answered_with_the_reason(emulated_board, subscribe):
    with daemon_in_thread(emulated_board) as client:
        messages = subscribe(client.decisions)
        for seq, channel, cause in [
            (3, draw(0, N=8), "N is 8, but the board has 16"),
            (4, Channel(G=draw(0).G, users=draw(0).users), "eve is missing"),
        ]:
            client.send_estimate(channel, seq)
            refusal = first(messages, "refused")
            assert refusal["seq"] == seq
            assert cause in refusal["reason"]
            assert cause in first(messages, "hold")["detail"]
        assert decide(client, draw(0)).seq == 5


def test_a_clock_that_runs_ahead_is_counted_and_named(emulated_board, caplog):
    with daemon_in_thread(emulated_board) as client:
        for ahead_s in (0, 3600):
            client.receive_decision(client.send_estimate(draw(0), time_ns=time.time_ns() + ahead_s * 10**9))
            assert client.status().counters["clock_ahead"] == (ahead_s > 0)
    assert re.search(r"estimate 1 has a time_ns 3\d{6} ms in the future", caplog.text)


def test_every_counter_is_there_from_the_start(emulated_board):
    sources = [
        *ROOT.glob("irsctl/daemon/*.py"),
        *ROOT.glob("ext/loop/*.pxi"),
        ROOT / "irsctl/sounding/session.py",
    ]
    text = "".join(path.read_text() for path in sources)
    counted = set(re.findall(r'counters\["(\w+)"\]', text))
    counted |= {f"rejected_{cause}" for cause in re.findall(r'(?:reject|refuse)\w*\(\s*"(\w+)"', text)}
    assert {"holds", "rejected_values"} < counted <= set(tally.COUNTER_NAMES)
    with daemon_in_thread(emulated_board) as client:
        status = client.status()
    assert status.counters.keys() == set(tally.COUNTER_NAMES)
    assert status.board.counters.keys() == set(COUNTER_NAMES)
    manual = (ROOT / "docs/daemon.md").read_text()
    assert not [
        name for name in tally.COUNTER_NAMES if not re.search(f"`({name}|_{name.split('_')[-1]})`", manual)
    ]


def test_with_a_guard_each_latch_follows_a_hold_by_that_long(emulated_board, subscribe):
    with daemon_in_thread(emulated_board, guard_us=20_000) as client:
        messages, said = subscribe(client.decisions), []
        while client.status().counters["patterns"] < 4:
            client.send_estimate(draw(len(said)))
            said.append(next(messages))
        stop_ns = time.monotonic_ns()
        while said[-1]["sent_ns"] < stop_ns:
            said.append(next(messages))
    latches = [latch for latch in emulated_board.latches.since(0)[1:] if latch.latched_ns < stop_ns]
    assert len(latches) >= 3
    for latch in latches:
        earlier = [message for message in said if message["sent_ns"] <= latch.latched_ns - 20 * MS]
        during = [message for message in said[len(earlier) :] if message["sent_ns"] <= latch.latched_ns]
        assert {message["kind"] for message in earlier[-1:] + during} <= {"hold"}


@pytest.mark.slow
def test_the_guard_counts_from_when_the_hold_has_left_but_not_for_ever(emulated_board, tmp_path):
    guard_ms, wide = 100, {"M": 64, "K": 8}
    with (
        daemon_in_thread(emulated_board, decisions=f"ipc://{tmp_path}/d") as client,
        zmq.Context() as context,
        context.socket(zmq.SUB) as stalled,
    ):
        stalled.linger, stalled.rcvhwm = 0, 1
        stalled.subscribe(b"")
        stalled.connect(client.decisions)
        assert stalled.poll(PATIENCE_S * 1000)
        for _ in range(200):  # of 4 kB each, which is more than a socket holds
            decide(client, draw(0, **wide))
        client.configure(guard_us=1000 * guard_ms)
        latches = emulated_board.latches.count
        client.start_sounding()
        hold = next_hold(client, "probing")
        (latch, *_) = until(lambda: emulated_board.latches.since(latches))
    assert latch.latched_ns - hold.sent_ns >= 2 * guard_ms * MS


@pytest.mark.slow
def test_a_short_pause_counts_if_it_is_longer_than_stale_ms(make_daemon, tmp_path):
    daemon = make_daemon(tmp_path / "board", stale_ms=40)
    before = daemon.status().counters["pauses"]
    daemon.process.send_signal(signal.SIGSTOP)
    time.sleep(0.08)
    daemon.process.send_signal(signal.SIGCONT)
    daemon.wait_for(lambda status: status.counters["pauses"] > before, PATIENCE_S)


def test_settings_and_channels_that_flatter_are_warned_of(emulated_board, caplog):
    with daemon_in_thread(emulated_board, delta=0.1) as client:
        until(lambda: "delta" in caplog.text and "ignore" in caplog.text)
        client.configure(surface=[2, 2j, -2, -2j])
        decide(client, Channel(**{name: 1e4 * array for name, array in draw(0).arrays().items()}))
    assert "cannot reflect above 1" in caplog.text
    assert "which is absurd" in caplog.text


def test_gnu_radio_with_keys_is_told_at_the_start_to_use_the_radio_command(emulated_board, tmp_path, caplog):
    for name in ("daemon", "radio"):
        make_keys(tmp_path / name)
    keys = {"key": str(tmp_path / "daemon.key_secret"), "allow": str(tmp_path / "radio.key")}
    with daemon_in_thread(emulated_board, gnuradio="M=4,N=16,K=2,G,users,eve", **keys):
        pass
    (warning,) = [record.message for record in caplog.records if "CURVE" in record.message]
    assert "`irsctl radio`" in warning


def test_a_flood_of_requests_is_shed_and_the_next_is_answered(emulated_board):
    with (
        daemon_in_thread(emulated_board) as client,
        zmq.Context() as context,
        context.socket(zmq.DEALER) as flood,
    ):
        flood.linger = flood.sndhwm = 0
        flood.connect(client.control)
        for _ in range(3000):
            flood.send(msgpack.packb({"v": 1, "kind": "timings"}))
        client.timeout = 0.5

        def counters():
            with contextlib.suppress(RunError):  # this request may be among those shed
                return client.status().counters

        assert until(lambda: (seen := counters()) and seen["requests"] > 3000 and seen)["shed"] > 0
