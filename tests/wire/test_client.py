"""What a transmitter holds, over real sockets, when the daemon, the link or the transmitter itself fails."""

import gc
import os
import select
import selectors
import signal
import subprocess
import sys
import threading
import time

import msgspec
import pytest
import zmq

from irsctl import Channel, Client, InputError, RunError
from irsctl.wire.messages import INPUTS, Alive, Hold, Refused
from tests.daemon.support import PATIENCE_S, PATIENT, draw, until
from tests.wire.scripted import PATIENCE_MS, Link, ScriptedDaemon, clock_ms, decision

LONG_MS = 600_000  # a life that no load on the machine outlasts
SOCKETS = ("estimates", "decisions", "control")


@pytest.fixture
def daemon(monkeypatch):
    monkeypatch.setattr("irsctl.wire.subscription._SILENCE_NS", 10**15)  # a slow test is no dead link
    with ScriptedDaemon() as scripted:
        yield scripted


@pytest.fixture
def client(daemon):
    with Client(decisions=daemon.address, timeout=PATIENCE_S) as subscriber:
        yield subscriber


def put_in_force(daemon, client, number, valid_ms=LONG_MS):
    made = decision(number, clock_ms())
    return until(
        lambda: daemon.renew(made, valid_ms) or ((got := client.latest()) and got.id == number and got)
    )


def is_readable(descriptor, seconds=0):
    return bool(select.select([descriptor], [], [], seconds)[0])


def test_a_late_joiner_has_the_decision_in_force_but_does_not_take_it_for_an_answer(daemon, client):
    old = decision(1, clock_ms() - 60_000)
    assert until(lambda: daemon.renew(old, LONG_MS) or client.in_force()) == old
    assert client.receive(0) is None


def test_a_missed_decision_is_received_once(daemon, client):
    put_in_force(daemon, client, 1)
    missed = decision(2, clock_ms() + 30_000)
    for message in (Alive(1, 7, 2, missed.sent_ns, 1, missed),) * 3 + (Hold(1, "stale", run=7),):
        daemon.say(message)
    assert (client.receive(), client.receive().reason) == (missed, "stale")


@pytest.mark.parametrize("between", [b"\x82\xa1v\x09\xa4kind\xa3new", Refused(1, 5, "no", run=7)])
def test_a_hold_behind_another_message_is_not_missed(daemon, client, between):
    put_in_force(daemon, client, 1)
    daemon.say(between)
    daemon.say(Hold(1, "stale", run=7))
    assert client.receive().reason == "stale"
    assert client.latest() is None


def test_the_answer_to_an_estimate_is_its_own_settled_decision_or_else_the_hold(daemon, client):
    put_in_force(daemon, client, 1)
    other, settled = decision(2, clock_ms()), decision(3, clock_ms())
    for message in (other, msgspec.structs.replace(settled, switching=True), settled):
        daemon.say(message)
    assert client.receive_decision(3) == settled
    hold = Hold(1, "board-lost", "it is unplugged", run=7)
    (later := threading.Timer(0.1, daemon.say, [hold])).start()
    assert client.receive() == hold
    later.join()
    with pytest.raises(RunError, match="holds: it is unplugged"):
        client.receive_decision(4, timeout=0)


def test_a_message_that_cannot_be_read_voids_the_decision(daemon, client):
    put_in_force(daemon, client, 1)
    daemon.say(b"\x82\xa1v\x09\xa4kind\xa8decision")
    with pytest.raises(InputError, match="v is 9"):
        client.receive()
    assert client.latest() is None


def test_a_silent_daemon_is_trusted_no_longer_than_it_said(daemon, client):
    started = time.monotonic()
    put_in_force(daemon, client, 1, valid_ms=200)
    assert 0 <= client.seconds_left() <= 0.2
    time.sleep(0.2 + time.monotonic() - started)  # the link's own delay, which no client can see, is less
    assert (client.latest(), client.seconds_left()) == (None, 0)


def test_a_broken_connection_voids_the_decision_without_waiting_for_it_to_expire(daemon, client):
    put_in_force(daemon, client, 1)
    daemon.socket.close(0)
    until(lambda: client.latest() is None)


def test_a_transmitter_that_was_busy_behind_a_long_backlog_has_the_newest_at_once(daemon, client):
    put_in_force(daemon, client, 1)
    for number in range(2, 12_001):
        daemon.say(decision(number, clock_ms(), LONG_MS))
    subscription, newest = client._connection.subscription, decision(12_000, clock_ms())
    until(lambda: daemon.renew(newest, LONG_MS) or getattr(subscription.newest, "id", 0) == 12_000)
    got = client.latest()
    assert got is None or got.id == 12_000  # None only if the machine has just stalled this process
    assert put_in_force(daemon, client, 12_000)


def test_unread_messages_take_bounded_memory_and_the_oldest_go(daemon, client, monkeypatch):
    monkeypatch.setattr("irsctl.wire.subscription._MOST_QUEUED_BYTES", 2000)
    monkeypatch.setattr("irsctl.wire.subscription._ALWAYS_QUEUED", 1)
    put_in_force(daemon, client, 1)
    for number in range(2, 101):
        daemon.say(decision(number, clock_ms(), LONG_MS))
    newest = decision(100, clock_ms())
    until(lambda: daemon.renew(newest, LONG_MS) or getattr(client.in_force(), "id", 0) == 100)
    left = [message.id for message in iter(lambda: client.receive(0), None)]
    assert left == list(range(101 - len(left), 101))
    assert 1 < len(left) < 20


def test_the_descriptor_wakes_for_a_decision_and_for_its_expiry_and_rests_between(daemon, client):
    descriptor = client.fileno()

    def comes_to_rest():
        client.latest()
        return not is_readable(descriptor, 0.03)

    put_in_force(daemon, client, 1)
    until(comes_to_rest)
    daemon.say(decision(2, clock_ms(), valid_ms=150))
    time.sleep(0.05)  # the client's own thread has now read it
    while True:
        assert is_readable(descriptor, PATIENCE_S)
        if client.latest() is None:
            break
    until(comes_to_rest)


def test_a_link_that_dies_in_silence_is_replaced_under_the_same_descriptor(daemon, monkeypatch):
    monkeypatch.setattr("irsctl.wire.subscription._SILENCE_NS", 300_000_000)
    with Link(daemon.address) as link, Client(decisions=link.address) as client:
        descriptor = client.fileno()
        put_in_force(daemon, client, 1)
        link.stall()
        second = decision(2, clock_ms())
        until(lambda: daemon.renew(second) or (is_readable(descriptor) and client.latest() == second))
        assert client.fileno() == descriptor


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_child_gets_decisions_on_the_same_descriptor_and_the_parent_still_does(daemon, client):
    descriptor = client.fileno()
    made = put_in_force(daemon, client, 1)
    until(lambda: client.latest() and not is_readable(descriptor, 0.03))
    if not (child := os.fork()):
        status = 1
        try:
            signal.alarm(PATIENCE_S)
            assert is_readable(descriptor)  # or a child whose parent has gone would never ask
            with selectors.DefaultSelector() as loop:
                loop.register(descriptor, selectors.EVENT_READ)
                while not (loop.select() and client.latest() == made):
                    pass
            client.close()
            status = 0
        finally:
            os._exit(status)
    _, status = until(lambda: daemon.renew(made) or ((end := os.waitpid(child, os.WNOHANG))[0] and end))
    assert status == 0
    assert put_in_force(daemon, client, 2)


_TRANSMITTER = """
import sys, irsctl
client = irsctl.Client(decisions=sys.argv[1])
for _ in sys.stdin:
    print(getattr(client.latest(), "id", None), flush=True)
"""


@pytest.mark.slow
def test_a_frozen_transmitter_does_not_take_its_backlog_for_news(daemon):
    line = [sys.executable, "-c", _TRANSMITTER, daemon.address]
    with subprocess.Popen(line, stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0) as process:

        def ask():
            process.stdin.write(b"\n")
            return process.stdout.readline().strip()

        try:
            first = decision(1, clock_ms())
            for _ in range(20):
                until(lambda: daemon.renew(first) or ask() == b"1")
            process.send_signal(signal.SIGSTOP)
            os.waitpid(process.pid, os.WUNTRACED)
            for number in range(2, 3000):
                daemon.say(decision(number, clock_ms(), valid_ms=100))
            time.sleep(0.3)
            process.send_signal(signal.SIGCONT)
            assert {ask() for _ in range(200)} == {b"None"}
            last = decision(3000, clock_ms())
            until(lambda: daemon.renew(last) or ask() == b"3000")
        finally:
            process.kill()


_ENDING_PROGRAM = """
import atexit, sys, threading, time
atexit.register(time.sleep, 0.2)  # after the clients' own exit handler
import irsctl
transmitter, has_asked = irsctl.Client(decisions=sys.argv[1]), threading.Event()
def transmit():
    while True:
        transmitter.latest(), has_asked.set(), time.sleep(0.001)
threading.Thread(target=transmit, daemon=True).start()
has_asked.wait()
estimator = irsctl.Client(sys.argv[2], timeout=60)
estimator.send_estimate(irsctl.Scenario(4, 16, 2).draw(0), 5)
"""


@pytest.mark.slow
def test_a_program_that_just_ends_sends_its_last_estimate_and_upsets_no_thread(daemon):
    with daemon.context.socket(zmq.XSUB) as listener:
        listener.bind("tcp://127.0.0.1:*")
        listener.send(b"\x01")
        line = [sys.executable, "-c", _ENDING_PROGRAM, daemon.address, listener.last_endpoint.decode()]
        with subprocess.Popen(line, stderr=subprocess.PIPE) as program:
            assert listener.poll(PATIENCE_MS)
            assert INPUTS.read(listener.recv()).seq == 5
            assert (program.stderr.read(), program.wait()) == (b"", 0)


def test_an_estimate_sent_as_the_next_daemon_starts_reaches_it(tmp_path, monkeypatch):
    monkeypatch.setattr("irsctl.wire.sender._KEPT_NS", 10**15)
    address = f"ipc://{tmp_path}/estimates"
    with Client(address, timeout=PATIENCE_S) as client:
        for seq in range(3):
            with zmq.Context() as context, context.socket(zmq.XSUB) as listener:
                listener.bind(address)
                if seq:
                    until(lambda: not client._connection.sender._has_listener)
                    client.send_estimate(draw(0), seq)
                listener.send(b"\x01")
                if not seq:
                    threading.Thread(target=client.send_estimate, args=(draw(0), seq)).start()
                assert listener.poll(PATIENCE_MS)
                assert INPUTS.read(listener.recv()).seq == seq


@pytest.mark.slow
def test_a_client_gets_the_next_daemons_first_decision_and_leaves_it_no_old_request(
    make_daemon, emulated_board, tmp_path, monkeypatch
):
    monkeypatch.setattr("irsctl.wire.sender._KEPT_NS", 10**15)
    addresses = {name: f"ipc://{tmp_path}/{name}" for name in SOCKETS}
    first = make_daemon(emulated_board, **addresses, **PATIENT)
    with Client(**addresses, timeout=PATIENCE_S) as client:
        before = client.receive_decision(client.send_estimate(draw(0)))
        assert client.receive(timeout=0.2) is None
        until(lambda: client.latest() == before)
        first.process.kill()
        until(lambda: client.latest() is None)
        client.timeout = 0.1
        with pytest.raises(RunError, match="no daemon answered"):
            client.configure(mode="sum-rate")
        client.timeout = PATIENCE_S
        second = make_daemon(emulated_board, **addresses, **PATIENT)
        after = client.receive_decision(client.send_estimate(draw(1)))
        assert 0 != before.run != after.run != 0
        assert (client.status().pid, client.status().settings["mode"]) == (second.process.pid, "perfect")


@pytest.mark.slow
def test_the_sender_of_a_refused_estimate_is_told_why(served):
    client, good = served, draw(0)
    client.receive_decision(client.send_estimate(good))
    cases = {"N is 8, but the board has 16": draw(0, N=8), "[Ee]ve": Channel(G=good.G, users=good.users)}
    for cause, channel in cases.items():
        with pytest.raises(InputError, match=f"refused estimate 5: .*{cause}") as caught:
            client.receive_decision(client.send_estimate(channel, seq=5))
        assert isinstance(caught.value, RunError)
    client.send_estimate(good, time_ns=1)
    with pytest.raises(RunError, match=r"refused estimate 6: .*stale"):
        client.receive_decision()
    assert client.receive_decision(client.send_estimate(good, seq=5)).seq == 5


def test_a_client_does_not_bind_over_a_file(tmp_path):
    (tmp_path / "notes").write_text("results")
    with pytest.raises(InputError, match="a file is there"):
        Client(decisions=f"@ipc://{tmp_path}/notes")
    assert (tmp_path / "notes").read_text() == "results"


def test_a_client_names_a_bad_address():
    with pytest.raises(InputError, match="should look like"):
        Client(decisions="5556")


def test_a_forgotten_client_ends_its_thread_and_a_closed_one_says_so(daemon):
    client = Client(decisions=daemon.address)
    thread = client._connection._thread
    del client
    gc.collect()
    assert not thread.is_alive()
    with Client(decisions=daemon.address) as closed:
        pass
    with pytest.raises(RunError, match="has been closed"):
        closed.latest()
