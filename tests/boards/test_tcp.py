import os
import socket
import time
from contextlib import closing

import pytest

from irsctl import InputError, RunError
from irsctl.boards.config import BoardConfig, open_board
from irsctl.boards.transports import tcp_address
from irsctl.boards.waiting import wait_for
from irsctl.emulator import Emulator, LatchLog, emulator_process
from irsctl.emulator.process import spare_port
from tests.emulator.driving import PATIENCE_S, connected, latch, random_pattern

ANY_PORT = "tcp://127.0.0.1:0"


@pytest.fixture
def server():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.settimeout(PATIENCE_S)
        yield listener


def url_of(listener):
    return f"tcp://127.0.0.1:{listener.getsockname()[1]}"


@pytest.mark.parametrize(
    ("port", "address"),
    [("TCP://Pi:80/", ("pi", 80)), ("tcp://[::1]:5", ("::1", 5)), ("tcp://pi", ("pi", 7)), ("a:5", None)],
)
def test_addresses(port, address):
    assert tcp_address(port, 7) == address


@pytest.mark.parametrize("kind", ["irsp", "opensourceris", "openris"])
@pytest.mark.slow
def test_every_driver_latches_over_tcp_and_reconnects(make_board, kind):
    emulator = make_board(ANY_PORT, board=kind)
    first, second = (random_pattern(seed, emulator.options.elements, 1) for seed in (1, 2))
    with connected(emulator, timeout_ms=10_000 if kind == "openris" else 200) as board:
        assert any(latch(board, first) == first == emulator.pattern for _ in range(20))
        emulator.unplug()
        assert wait_for(board, lambda: board.counters["port_missing"], PATIENCE_S)
        assert (board.confirmed, board.ready) == (None, False)
        assert f"cannot connect to {emulator.port} (Connection refused)" in board.problem
        emulator.replug()
        assert any(latch(board, second) == second == emulator.pattern for _ in range(20))
        assert board.counters["disconnects"] == 1


def test_small_writes_are_not_delayed_and_a_vanished_host_is_probed(make_board):
    with connected(make_board(ANY_PORT)) as board, socket.socket(fileno=os.dup(board.transport.fd)) as ours:
        assert ours.getsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY)
        assert ours.getsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE)


def test_a_connection_that_takes_long_does_not_block_the_loop(server, monkeypatch):
    connect, (gate, opener) = socket.create_connection, socket.socketpair()
    monkeypatch.setattr(socket, "create_connection", lambda *call: gate.recv(1) and connect(*call))
    with gate, opener, closing(open_board(BoardConfig(port=url_of(server)))) as board:
        for _ in range(3):
            board.service(time.monotonic_ns())
        assert board.descriptors == ()
        opener.send(b"!")
        assert wait_for(board, lambda: board.descriptors, PATIENCE_S)


@pytest.mark.slow
def test_a_silent_server_is_called_again_and_no_baud_rate_is_blamed(server):
    with closing(open_board(BoardConfig(port=url_of(server), timeout_ms=10))) as board:
        assert wait_for(board, lambda: board.counters["opens"] == 2, PATIENCE_S)
        assert "no other client is connected" in board.notices[0]
        assert "baud" not in board.notices[0]


def test_the_emulator_refuses_a_taken_port_and_other_urls(server):
    with pytest.raises(RunError, match="cannot listen"):
        Emulator(url_of(server))
    with pytest.raises(InputError, match="kind of URL"):
        Emulator("socket://127.0.0.1:0")


@pytest.mark.slow
def test_the_command_serves_a_port_and_its_log_of_latches(tmp_path):
    port = spare_port("openris", tmp_path)
    with (
        emulator_process(port, board="openris"),
        LatchLog(port.replace("127.0.0.1", "localhost")) as log,
        closing(open_board(BoardConfig(port=port, board="openris", timeout_ms=10_000))) as board,
    ):
        assert latch(board, random_pattern(1, 256, 1)) == log.latest().states == random_pattern(1, 256, 1)
    with pytest.raises(RunError, match="no emulator runs"):
        LatchLog(port)
