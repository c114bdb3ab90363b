"""What a real daemon makes of input that is old, early, foreign or incomplete."""

import os
import signal
import struct
import time

import msgpack
import pytest
import zmq

from irsctl.wire.messages import Decision, Estimate, encode
from tests.daemon.support import PATIENCE_S, PATIENT, daemon_in_thread, draw, until

pytestmark = pytest.mark.slow

PLAIN = msgpack.unpackb(encode(Estimate.of(draw(0), 0)))
HOUR_NS = 3600 * 10**9


@pytest.fixture
def publish():
    with zmq.Context() as context, context.socket(zmq.XPUB) as socket:
        socket.linger = 0

        def connect(daemon):
            socket.connect(daemon.estimates)
            assert socket.poll(PATIENCE_S * 1000)
            return socket.send

        yield connect


def test_what_waited_through_a_pause_is_not_taken_for_new(make_daemon, emulated_board, publish):
    daemon = make_daemon(emulated_board, **PATIENT | {"stale_ms": 500})
    send, client, decided = publish(daemon), daemon.client(), set()

    def is_decided(seq):
        send(msgpack.packb(PLAIN | {"seq": seq}))
        decided.update(got.seq for got in iter(lambda: client.receive(0), None) if isinstance(got, Decision))
        return seq in decided

    until(lambda: is_decided(1))
    daemon.process.send_signal(signal.SIGSTOP)
    os.waitpid(daemon.process.pid, os.WUNTRACED)
    for seq in range(100, 103):
        send(msgpack.packb(PLAIN | {"seq": seq}))
    send(msgpack.packb(PLAIN | {"seq": 103, "time_ns": time.time_ns() + HOUR_NS}))
    time.sleep(0.6)
    daemon.process.send_signal(signal.SIGCONT)
    daemon.wait_for(lambda status: status.counters["stale"] >= 4 and status.counters["pauses"])
    until(lambda: is_decided(2))
    assert decided == {1, 2}


def test_another_languages_estimate_is_decided_and_a_malformed_one_is_refused(served, publish):
    send, client = publish(served), served
    client.connect()
    lists = {key: list(PLAIN[key]) for key in ("G", "users", "eve")}
    for seq in range(2):
        send(msgpack.packb(PLAIN | lists | {"v": 1.0, "seq": float(seq), "M": 4.0}))
        assert client.receive_decision(seq).ssr > 0
    with pytest.raises(ValueError, match=r"refused estimate 7: malformed estimate.*\$\.M"):
        until(lambda: send(msgpack.packb(PLAIN | {"seq": 7, "M": 4.5})) or client.receive_decision(7))


def test_vectors_that_gnu_radio_dropped_are_counted_and_named(emulated_board, publish, caplog):
    with daemon_in_thread(emulated_board, gnuradio="M=4,N=16,K=2,G,users,eve") as client:
        send, vector = publish(client), PLAIN["G"] + PLAIN["users"] + PLAIN["eve"]
        for offset in (5, 6, 507):
            send(b"\xf0\x5f\x01" + struct.pack("<QQ", offset, 0) + vector)
        until(lambda: (status := client.status()).counters["vectors_dropped"] == 500 and status.decision)
        until(lambda: "dropped 500 vectors" in caplog.text)


def test_a_flood_that_is_slow_to_read_is_shed_and_the_estimate_behind_it_is_decided(
    make_daemon, emulated_board, publish
):
    daemon = make_daemon(emulated_board, **PATIENT)
    send, client = publish(daemon), daemon.client(PATIENCE_S)
    slow = msgpack.packb(PLAIN | {"G": [0] * 10_000})
    until(lambda: [send(slow, copy=False) for _ in range(500)] and client.status().counters["shed"])
    until(lambda: send(msgpack.packb(PLAIN | {"seq": 5})) or getattr(client.latest(), "seq", 0) == 5)
