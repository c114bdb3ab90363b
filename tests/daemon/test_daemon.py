"""The real daemon, on real sockets and a real pty."""

import contextlib
import json
import os
import signal
import subprocess
import sys
import threading
import time
import urllib.request
from types import SimpleNamespace

import msgpack
import numpy as np
import pytest
import zmq

from irsctl import Client, InputError, RunError
from irsctl.boards.opensourceris.states import opensourceris_states
from irsctl.daemon import timing
from irsctl.daemon.config import DaemonConfig
from irsctl.daemon.daemon import Daemon
from irsctl.daemon.solving import Solving
from irsctl.recording.format import Published, Recording
from irsctl.wire.messages import INPUTS, MAX_MESSAGE_BYTES, OUTPUTS, Decision, Estimate, Hold, encode
from tests.daemon.support import (
    ANY_ADDRESSES,
    PATIENCE_S,
    PATIENT,
    TWO_BITS,
    assert_true,
    command_json,
    daemon_in_thread,
    decide,
    draw,
    next_hold,
    run_command,
    true_ssr,
    until,
)

FREE_PORTS = [f"--{name}={address}" for name, address in ANY_ADDRESSES.items()]


@pytest.fixture
def daemon(make_daemon, emulated_board):
    daemon = make_daemon(emulated_board, **PATIENT)
    daemon.wait_for(lambda status: status.board.states)
    return daemon


@pytest.fixture
def in_thread(make_board):
    with contextlib.ExitStack() as started:
        yield lambda board, /, **flags: started.enter_context(daemon_in_thread(board, **flags))


@pytest.fixture
def client(in_thread, emulated_board):
    return in_thread(emulated_board)


@pytest.fixture
def context():
    context = zmq.Context()
    context.linger = 0
    yield context
    context.destroy()


def raw_sender(context, address):
    socket = context.socket(zmq.XPUB)
    socket.sndhwm = 0
    socket.connect(address)
    assert socket.poll(PATIENCE_S * 1000)
    return socket


@pytest.mark.slow
def test_estimates_latch_patterns_and_a_signal_stops_it_with_a_hold(daemon, emulated_board):
    client = daemon.client()
    cursor = client.timings().cursor
    for seed in range(3):
        decision = client.receive_decision(client.send_estimate(draw(seed), time_ns=time.time_ns()))
        assert decision.pattern == emulated_board.pattern
        assert_true(draw(seed), decision)
    status = client.status()
    assert (status.decision, status.hold, status.counters["decisions"]) == (decision, None, 3)
    rows = timing.rows_of(client.timings(cursor))
    assert rows["seq"].tolist() == [0, 1, 2]
    assert all((durations >= 0).all() for durations in timing.stage_durations_us(rows).values())
    daemon.process.send_signal(signal.SIGINT)
    next_hold(client, "stopped")
    assert client.latest() is None
    assert daemon.process.wait(PATIENCE_S) == 0
    assert "Traceback" not in daemon.log()


@pytest.mark.slow
def test_bad_messages_are_counted_logged_sparingly_and_skipped(daemon, context):
    client, sender = daemon.client(), raw_sender(context, daemon.estimates)
    next_hold(client, "stale")
    good = msgpack.unpackb(encode(Estimate.of(draw(0), 1)))
    sender.send(bytes(MAX_MESSAGE_BYTES + 1))
    sender.send(msgpack.packb(good | {"seq": 77}))
    for _ in range(200):
        sender.send(b"\x1b[2J garbage")
        sender.send_multipart([b"topic", msgpack.packb(good)])
        sender.send(msgpack.packb(good | {"G": b"\0" * 8}))
        sender.send(encode(Estimate.of(draw(0, N=8), 1)))
        sender.send(msgpack.packb(good | {"eve": np.full(16, np.nan, "<c8").tobytes()}))
        sender.send(msgpack.packb(good | {"time_ns": 1}))
        sender.send(msgpack.packb({"v": 1, "kind": "gossip"}))
    assert client.receive_decision().seq == 77
    daemon.wait_for(
        lambda status: status.counters["ignored"] == status.counters.get("rejected_values") == 200
    )
    counters = daemon.status().counters
    causes = ("oversized", "malformed", "multipart", "size")
    assert [counters[f"rejected_{cause}"] for cause in causes] == [1, 200, 200, 400]
    assert (counters["stale"], counters["decisions"]) == (200, 1)
    assert decide(client, draw(1)).seq == 0
    daemon.stop()
    for cause in (
        "oversized",
        "MessagePack",
        "multipart",
        "G has 8 bytes",
        "N is 8",
        "eve holds NaN",
        "stale",
    ):
        assert cause in daemon.log()
    assert len(daemon.log().splitlines()) < 80


@pytest.mark.slow
def test_after_a_backlog_the_newest_usable_estimate_wins(daemon, context):
    client, sender = daemon.client(), raw_sender(context, daemon.estimates)
    next_hold(client, "stale")
    estimate = Estimate.of(draw(0), 0)
    daemon.process.send_signal(signal.SIGSTOP)
    for estimate.seq in range(5000):
        sender.send(encode(estimate))
    estimate.eve = memoryview(np.full(16, np.inf, "<c8").tobytes())
    for estimate.seq in range(5000, 5300):
        sender.send(encode(estimate))
    daemon.process.send_signal(signal.SIGCONT)
    client.receive_decision(4999)
    daemon.wait_for(lambda status: status.counters["rejected"] == 300)
    counters = daemon.status().counters
    assert counters["estimates"] == 5300
    assert counters["superseded"] > 2500


def test_only_the_first_estimate_of_a_layout_goes_through_python(emulated_board, monkeypatch):
    calls = []

    def noting(function):
        return lambda *arguments: calls.append(function.__name__) or function(*arguments)

    monkeypatch.setattr(INPUTS, "read", noting(INPUTS.read))
    monkeypatch.setattr(Solving, "solve", noting(Solving.solve))
    with daemon_in_thread(emulated_board) as client:
        for channel in (draw(seed, K=users) for users in (2, 3) for seed in range(5)):
            assert_true(channel, decide(client, channel))
    assert calls == ["read", "solve", "read", "solve", "solve"]  # the old engine declines the new layout


@pytest.mark.slow
def test_a_slow_board_does_not_slow_the_beams(make_board, in_thread):
    board = make_board(latch_us=300_000)
    client = in_thread(board)
    decide(client, draw(0))
    channels, switching = [draw(seed) for seed in range(1, 9)], 0
    while switching < 20:
        seq = client.send_estimate(channels[switching % 8], seq=switching)
        decision = client.receive(0.05)
        if isinstance(decision, Decision):
            assert_true(channels[decision.seq % 8], decision)
            assert decision.pattern in [latch.states for latch in board.latches.since(0)]
            switching += decision.switching and decision.seq <= seq
    assert client.status().counters["patterns"] < 20


@pytest.mark.slow
def test_it_starts_before_its_board_and_outlives_it(make_board, in_thread, tmp_path):
    client = in_thread(SimpleNamespace(port=tmp_path / "board"))
    client.send_estimate(draw(0))
    until(lambda: "does not exist" in next_hold(client, "board-lost").detail)
    board = make_board(tmp_path / "board")
    assert client.receive_decision(0).pattern == board.pattern
    board.unplug()
    next_hold(client, "board-lost")
    client.send_estimate(draw(1))
    assert [type(client.receive()) for _ in range(3)] == [Hold] * 3
    board.replug()
    assert client.receive_decision(1).pattern == board.pattern
    assert client.status().board.counters["disconnects"] == 1


def test_stale_estimates_give_a_hold_that_repeats(client):
    decide(client, draw(0))
    client.configure(stale_ms=10)
    assert [client.receive().reason for _ in range(3)] == ["stale"] * 3
    with pytest.raises(RunError, match="older than stale_ms"):
        client.receive_decision(timeout=0.2)


def test_opensourceris_is_solved_with_its_measured_states(make_board):
    board = make_board(board="opensourceris")
    with daemon_in_thread(board, board="opensourceris", frequency_ghz=5.3) as client:
        decision = decide(client, draw(0, N=256))
    assert decision.pattern == board.pattern
    assert_true(draw(0, N=256), decision, opensourceris_states(5.3))


def test_settings_that_contradict_the_board_end_it_with_the_cause(emulated_board):
    config = DaemonConfig.from_plain({"port": str(emulated_board.port), "bits": 3, **ANY_ADDRESSES})
    with Daemon(config) as daemon, pytest.raises(InputError, match="bits is 3, but the board has 2"):
        daemon.run()


def test_settings_change_while_it_runs(client):
    decide(client, draw(0))
    command = ("set", "--control", client.control)
    changed = command_json(*command, "--mode", "unknown-eve", "--qos", 0.1, "--guard-us", 50)
    assert changed.items() >= {"mode": "unknown-eve", "qos": 0.1, "bits": 2, "guard_us": 50}.items()
    assert client.receive_decision(0).mode == "unknown-eve"
    run_command(*command, "--mode", "robust", "--delta", 9, status=2)
    assert client.configure()["mode"] == "unknown-eve"
    assert client.status().counters["settings_changes"] == 1
    assert run_command(*command, "--reset", "mode").stdout == "mode = perfect\n"
    assert "warning: " in run_command(*command, "--delta", 0.1).stderr
    client.configure(surface=0.5 * TWO_BITS, weights=np.ones(2), blocklength=np.float64(100))
    assert_true(draw(1), decide(client, draw(1)), 0.5 * TWO_BITS)
    with pytest.raises(InputError, match="Did you mean 'power_dbm'"):
        client.configure(powr_dbm=3)


def test_every_request_gets_a_reply(client, context):
    socket = context.socket(zmq.REQ)
    socket.rcvtimeo = PATIENCE_S * 1000
    socket.connect(client.control)
    status = msgpack.packb({"v": 1, "kind": "status"})
    wrong = [
        {"v": 1, "kind": "dance"},
        {"v": 2, "kind": "status"},
        {"v": 1, "kind": "settings", "settings": 3},
    ]
    for frames in [
        [b""],
        [b"status"],
        [status, status],
        [b"", status],
        *([msgpack.packb(each)] for each in wrong),
    ]:
        socket.send_multipart(frames)
        assert msgpack.unpackb(socket.recv())["kind"] == "error"
    socket.send(status)
    assert msgpack.unpackb(socket.recv())["counters"]["refused_requests"] == 7


def test_one_callback_makes_a_radio(client, emulated_board):
    channel, stop, operator = draw(0), threading.Event(), client
    until(lambda: client.status().board.states)

    def measure(probe):
        rows = channel.effective(TWO_BITS[np.frombuffer(emulated_board.pattern, np.uint8)])
        return None if probe.id % 20 == 0 else (rows[:-1], rows[-1])

    radio = Client(client.estimates, client.decisions, timeout=PATIENCE_S)
    radio.connect()
    thread = threading.Thread(target=radio.answer_probes, args=(measure, stop))
    thread.start()
    try:
        assert operator.start_sounding(retries=100).state == "probing"
        decision = operator.receive_decision()
    finally:
        stop.set()
        thread.join()
        radio.close()
    assert (decision.sounded, decision.pattern) == (True, emulated_board.pattern)
    assert decision.ssr == pytest.approx(true_ssr(channel, decision), abs=0.02)
    cascaded = channel.users[:, :, None] * channel.G
    sounded = operator.sounding(channel=True).estimate.channel()
    assert np.linalg.norm(sounded.cascaded_users - cascaded) < 1e-5 * np.linalg.norm(cascaded)
    assert client.status().counters["probe_retries"] >= 1


def test_it_reads_a_gnu_radio_stream(in_thread, emulated_board, context):
    sink = context.socket(zmq.XPUB)
    sink.bind("tcp://127.0.0.1:*")
    address = f">{sink.last_endpoint.decode()}"
    client = in_thread(emulated_board, estimates=address, gnuradio="M=4,N=16,K=2,eve,G,users")
    vectors = [b"".join(draw(seed).buffers[index] for index in (2, 0, 1)) for seed in range(3)]
    assert client.receive()
    assert sink.poll(PATIENCE_S * 1000)
    sink.send(vectors[0][:-8])
    sink.send_multipart([b"key", b"".join(vectors)])
    assert_true(draw(2), client.receive_decision(2))
    assert "wrong vector length" in client.status().last_rejection
    assert client.status().counters["superseded"] == 2


@pytest.mark.slow
def test_it_records_serves_metrics_and_reports_its_tuning(make_daemon, emulated_board, tmp_path):
    cpu = min(os.sched_getaffinity(0))
    flags = {"record": tmp_path / "run", "metrics": 0, "cpu": cpu, "busy_poll": True}
    daemon = make_daemon(emulated_board, **flags, **PATIENT)
    decision = decide(daemon.client(), draw(0))
    assert daemon.status().realtime == {"cpu": "granted", "busy_poll": "granted"}
    assert os.sched_getaffinity(daemon.process.pid) == {cpu}
    url = until(lambda: daemon.log().partition("metrics at ")[2].split())[0]
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url) as page:
        assert 'irsctl_events_total{event="decisions"} 1.0' in page.read().decode()
    assert daemon.stop() == 0
    assert decision in [
        OUTPUTS.read(each.message) for each in Recording(tmp_path / "run") if isinstance(each, Published)
    ]


def test_a_recording_is_replaced_only_with_overwrite(tmp_path):
    (tmp_path / "run").write_text("a day's work")
    flags = {"port": str(tmp_path / "board"), "record": str(tmp_path / "run"), **ANY_ADDRESSES}
    with pytest.raises(InputError, match="--overwrite"):
        Daemon(DaemonConfig.from_plain(flags)).close()
    assert (tmp_path / "run").read_text() == "a day's work"
    Daemon(DaemonConfig.from_plain(flags | {"overwrite": True})).close()
    assert len(list(Recording(tmp_path / "run"))) == 1


@pytest.mark.slow
def test_the_priority_that_it_reports_is_the_one_that_it_has(make_daemon, emulated_board):
    daemon = make_daemon(emulated_board, priority=1, cpu=60_000)
    report = daemon.status().realtime
    assert report["cpu"].startswith("refused")
    assert (report["priority"] == "granted") == (os.sched_getscheduler(daemon.process.pid) == os.SCHED_FIFO)


@pytest.mark.slow
def test_a_full_log_pipe_stalls_neither_the_loop_nor_the_exit(emulated_board):
    reader, writer = os.pipe()
    os.set_blocking(writer, False)
    with pytest.raises(BlockingIOError):  # noqa: PT012
        while True:
            os.write(writer, bytes(4096))
    os.set_blocking(writer, True)
    command = [sys.executable, "-m", "irsctl", "daemon", "--port", emulated_board.port, "--json", *FREE_PORTS]
    with subprocess.Popen([*command, "--stale-ms=120000"], stdout=subprocess.PIPE, stderr=writer) as process:
        try:
            addresses = json.loads(process.stdout.readline())
            with Client(addresses["estimates"], addresses["decisions"], timeout=PATIENCE_S) as client:
                assert decide(client, draw(0)).seq == 0
            process.terminate()
            assert process.wait(PATIENCE_S) == 0
        finally:
            process.kill()
            os.close(reader)
            os.close(writer)
