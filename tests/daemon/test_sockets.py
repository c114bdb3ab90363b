"""Who may reach the daemon, and how it recovers its peers. Everything here stays on loopback."""

import os
import signal
import socket
import struct
import subprocess
import sys
from contextlib import suppress

import pytest

from irsctl import Client, InputError, RunError
from irsctl.daemon.config import DaemonConfig
from irsctl.daemon.daemon import Daemon
from irsctl.daemon.sockets import check_address
from irsctl.wire.keys import make_keys
from irsctl.wire.messages import Estimate, encode
from tests.daemon.support import PATIENCE_S, PATIENT, draw, until

SOCKETS = ("estimates", "decisions", "control")
GREETING = b"\xff" + bytes(8) + b"\x7f\x03\x01" + b"NULL".ljust(52, b"\0")  # of ZMTP 3.1


def read_until(peer, word):
    heard = b""
    while word not in heard:
        more = peer.recv(4096)
        assert more
        heard += more


def open_daemon(tmp_path, **flags):
    addresses = {name: f"ipc://{tmp_path}/{name}" for name in SOCKETS}
    return Daemon(DaemonConfig.from_plain({"port": str(tmp_path / "board")} | addresses | flags))


@pytest.mark.parametrize("address", ["tcp://*:1", "tcp://0.0.0.0:1", ">tcp://192.0.2.1:1", "tcp://[::]:1"])
def test_an_address_beyond_loopback_needs_protection(address):
    with pytest.raises(InputError, match="--insecure"):
        check_address("estimates", address, protected=False)
    check_address("estimates", address, protected=True)


@pytest.mark.parametrize("name", [*SOCKETS, "metrics"])
def test_the_refusal_comes_before_anything_is_bound(tmp_path, monkeypatch, name):
    def forbidden(*_):
        pytest.fail("something was opened")

    monkeypatch.setattr("irsctl.daemon.daemon.Endpoint", forbidden)
    monkeypatch.setattr("irsctl.daemon.metrics.MetricsServer", forbidden)
    with pytest.raises(InputError, match=f"{name} is .* --insecure"):
        open_daemon(tmp_path, **{name: "0.0.0.0:1" if name == "metrics" else "tcp://*:1"})


@pytest.mark.parametrize(
    "address", ["5555", "tcp://127.0.0.1", "tcp://127.0.0.1:70000", ">tcp://127.0.0.1:*", "udp://127.0.0.1:1"]
)
def test_a_malformed_address_gets_an_example(address):
    with pytest.raises(InputError, match="must look like"):
        check_address("control", address, protected=True)


def test_a_second_daemon_cannot_take_over_an_ipc_path(tmp_path):
    with open_daemon(tmp_path):
        before = (tmp_path / "estimates").stat().st_ino
        with pytest.raises(RunError, match="in use, perhaps by another daemon"):
            open_daemon(tmp_path, record=str(tmp_path / "run"))
        assert (tmp_path / "estimates").stat().st_ino == before
        assert not (tmp_path / "run").exists()


def test_a_closed_daemon_refuses_to_run(tmp_path):
    daemon = open_daemon(tmp_path)
    daemon.close()
    with pytest.raises(RunError, match="has been closed"):
        daemon.run()


def test_an_ipc_path_may_be_a_dead_socket_but_not_a_file(tmp_path):
    with socket.socket(socket.AF_UNIX) as dead:
        dead.bind(str(tmp_path / "estimates"))
    (tmp_path / "control").write_text("results")
    with pytest.raises(InputError, match=r"control cannot use .* a file is there"):
        open_daemon(tmp_path)
    assert (tmp_path / "control").read_text() == "results"


def test_a_port_in_use_is_named(tmp_path):
    with open_daemon(tmp_path, control="tcp://localhost:*") as first:
        other = tmp_path / "b"
        other.mkdir()
        with pytest.raises(RunError, match="give --control another address"):
            open_daemon(other, control=first.addresses["control"])


@pytest.mark.slow
@pytest.mark.parametrize("stranger", ["unlisted", None])
def test_only_a_listed_key_can_send_read_or_ask(make_daemon, emulated_board, tmp_path, stranger):
    keys = {name: make_keys(tmp_path / name) for name in ("daemon", "listed", "unlisted")}
    daemon = make_daemon(emulated_board, key=keys["daemon"][1], allow=keys["listed"][0], **PATIENT)

    def client(name, timeout):
        own = {"key": keys[name][1], "server_key": keys["daemon"][0]} if name else {}
        return Client(daemon.estimates, daemon.decisions, daemon.control, timeout=timeout, **own)

    with client("listed", PATIENCE_S) as listed, client(stranger, 0.3) as other:
        with pytest.raises(RunError, match="no daemon answered"):
            other.send_estimate(draw(1))
        with pytest.raises(RunError, match="no daemon answered"):
            other.configure(mode="sum-rate")
        until(
            lambda: listed.status().counters.get("refused_keys" if stranger else "failed_handshakes", 0) >= 2
        )
        listed.receive_decision(listed.send_estimate(draw(0)))
        assert other.receive() is None
        status = listed.status()
    assert (status.curve, status.counters["estimates"], status.settings["mode"]) == (True, 1, "perfect")


@pytest.mark.slow
def test_a_connected_socket_recovers_from_an_oversized_frame(make_daemon, emulated_board):
    with socket.create_server(("127.0.0.1", 0)) as server:
        server.settimeout(PATIENCE_S)
        address = f"tcp://127.0.0.1:{server.getsockname()[1]}"
        daemon = make_daemon(emulated_board, estimates=f">{address}", **PATIENT)
        # A publisher by hand, so that the frame's header is enough: ZMTP's greeting, READY, then 1 GiB.
        with server.accept()[0] as peer:
            peer.sendall(GREETING)
            peer.sendall(b"\x04\x19\x05READY\x0bSocket-Type\0\0\0\x03PUB")
            read_until(peer, b"SUBSCRIBE")
            peer.sendall(b"\x02" + (2**30).to_bytes(8))
            daemon.wait_for(lambda status: status.counters["reconnects"])
    with Client(f"@{address}", daemon.decisions, timeout=PATIENCE_S) as client:
        client.receive_decision(client.send_estimate(draw(0)))
    assert "oversized" in daemon.log()


@pytest.mark.slow
def test_an_estimator_that_leaves_is_no_cause_for_a_warning(running_daemon):
    with Client(running_daemon.estimates, timeout=PATIENCE_S) as estimator:
        estimator.connect()
    until(lambda: "INFO an estimator disconnected" in running_daemon.log())
    assert running_daemon.status().counters["disconnects"] == 1


_PUBLISHER = """
import sys, time, zmq
socket = zmq.Context().socket(zmq.PUB)
socket.bind(sys.argv[1])
while True:
    socket.send(bytes.fromhex(sys.argv[2]))
    time.sleep(0.02)
"""


@pytest.mark.slow
def test_a_connected_socket_leaves_a_frozen_estimator_for_its_successor(
    make_daemon, emulated_board, tmp_path
):
    address = f"ipc://{tmp_path}/estimates"
    daemon = make_daemon(emulated_board, estimates=f">{address}", heartbeat_ms=200, **PATIENT)
    frames = [encode(Estimate.of(draw(0), seq)).hex() for seq in range(2)]
    estimators = []
    try:
        for seq, frame in enumerate(frames):
            estimators.append(subprocess.Popen([sys.executable, "-c", _PUBLISHER, address, frame]))
            daemon.wait_for(lambda status, seq=seq: status.decision and status.decision.seq == seq)
            estimators[-1].send_signal(signal.SIGSTOP)
        daemon.wait_for(lambda status: status.counters["disconnects"])
    finally:
        for estimator in estimators:
            estimator.kill()
            estimator.wait()


def test_an_address_that_the_machine_lacks_is_a_failure_worth_retrying(tmp_path):
    with pytest.raises(RunError, match="no such address at present"):
        open_daemon(tmp_path, control="tcp://absent0:5557", insecure=True)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "kind"), [("estimates", b"PUB"), ("control", b"DEALER")])
def test_heartbeats_behind_a_backlog_on_a_broken_connection_do_not_end_it(running_daemon, name, kind):
    ready = b"\x05READY\x0bSocket-Type" + len(kind).to_bytes(4) + kind
    message, ping = b"\x00\x01x", b"\x04\x07\x04PING\x00\x00"
    port = int(getattr(running_daemon, name).rpartition(":")[2])

    def answers():
        assert running_daemon.process.poll() is None
        with Client(control=running_daemon.control, timeout=0.5) as operator, suppress(RunError):
            return operator.status()  # it may be shed with the backlog

    for _ in range(3):
        with socket.create_connection(("127.0.0.1", port), PATIENCE_S) as peer:
            peer.sendall(GREETING + bytes([4, len(ready)]) + ready)
            read_until(peer, b"READY")
            peer.sendall(ping)
            read_until(peer, b"PONG")
            running_daemon.process.send_signal(signal.SIGSTOP)
            os.waitpid(running_daemon.process.pid, os.WUNTRACED)
            peer.sendall((message * 300 + ping) * 10)
            peer.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))  # ends in a reset
        running_daemon.process.send_signal(signal.SIGCONT)
        until(answers)
