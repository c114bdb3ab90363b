"""The driver against a server that the test plays, and the emulator against a bare socket."""

import select
import socket
from contextlib import closing

import numpy as np
import pytest

from irsctl.boards.config import BoardConfig, open_board
from irsctl.boards.transports import tcp_address
from irsctl.boards.waiting import wait_for
from irsctl.measure.audit import beam_fits
from irsctl.measure.soak import SOLVER_FLAGS, unrelated_channels
from tests.emulator.driving import PATIENCE_S, connected, latch, random_pattern

FIRST, SECOND = (np.reshape(list(random_pattern(seed, 256, 1)), (16, 16)) for seed in (1, 2))
DARK = np.zeros((16, 16), int)


def request(tile, first, second):
    """As the MATLAB client does it: row i is column i of the user's matrix, from its last row up."""
    rows = (" ".join(f"{first[r][i]} {second[r][i]}" for r in reversed(range(16))) for i in range(16))
    return f"{tile:02d}{';'.join(rows)}".encode()


def flat(grid):
    return bytes(np.ravel(grid).tolist())


class Script:
    """The test plays the server, and owns the driver's clock."""

    def __init__(self, listener, **config):
        self.listener, self.now_ns, self.connection = listener, 0, None
        port = f"tcp://127.0.0.1:{listener.getsockname()[1]}"
        self.board = open_board(BoardConfig(port=port, board="openris", **config))
        self.accept()

    def accept(self):
        while not self.board.ready:
            self.wait_until_due()
        if self.connection:
            assert self.connection.recv(1) == b""  # closed, and not reset
            self.connection.close()
        self.connection, _ = self.listener.accept()
        self.connection.settimeout(PATIENCE_S)

    def wait_until_due(self):
        self.now_ns = self.board.due_ns
        self.board.service(self.now_ns)

    def heard(self):
        return self.connection.recv(4096)

    def say(self, reply):
        self.connection.send(reply)
        assert select.select(self.board.descriptors, [], [], PATIENCE_S)[0]
        self.board.service(self.now_ns)

    def send(self, grid):
        self.board.send(flat(grid), self.now_ns)
        return self.heard()


@pytest.fixture
def play():
    scripts = []
    with socket.create_server(("127.0.0.1", 0)) as listener:
        yield lambda **config: scripts.append(Script(listener, **config)) or scripts[-1]
    for script in scripts:
        script.board.close()
        script.connection.close()


@pytest.mark.parametrize(
    ("polarisation", "grid", "digits"),
    [
        ("both", FIRST, (FIRST, FIRST)),
        ("first", FIRST, (FIRST, DARK)),
        ("second", FIRST, (DARK, FIRST)),
        ("separate", np.stack([FIRST, SECOND], axis=2), (FIRST, SECOND)),
    ],
)
def test_a_request_is_the_clients_own_and_only_its_reply_confirms_it(play, polarisation, grid, digits):
    script = play(polarisation=polarisation)
    assert script.board.confirmed is None
    heard = script.send(grid)
    assert (len(heard), heard) == (1025, request(1, *digits))
    assert (script.board.confirmed, script.board.ready) == (None, False)
    script.say(b"a")
    assert (script.board.confirmed, script.board.ready, script.board.problem) == (flat(grid), True, "")


@pytest.mark.parametrize(("tile_columns", "join"), [(1, np.vstack), (3, np.hstack)])
def test_tiles_go_one_by_one_and_the_last_reply_confirms_them(play, tile_columns, join):
    script, parts = play(tiles=3, tile_columns=tile_columns), [FIRST, SECOND, 1 - FIRST]
    script.board.send(flat(join(parts)), 0)
    for tile, part in enumerate(parts, 1):
        assert script.board.confirmed is None
        assert script.heard() == request(tile, part, part)
        script.say(b"a")
    assert (script.board.confirmed, script.board.info.columns) == (flat(join(parts)), 16 * tile_columns)


def test_the_old_pattern_is_unknown_while_a_tile_lags(play):
    script = play(tiles=2)
    for grid, replies in ((np.vstack([DARK, DARK]), 2), (np.vstack([FIRST, SECOND]), 1)):
        script.board.send(flat(grid), script.now_ns)
        for _ in range(replies):
            script.heard()
            script.say(b"a")
    script.wait_until_due()
    assert (script.board.confirmed, script.board.counters["tiles_out_of_step"]) == (None, 1)
    script.say(b"a")
    assert script.board.confirmed == flat(grid)


@pytest.mark.parametrize(
    ("reply", "counter"),
    [(None, "timeouts"), (b"b", "refusals"), (b"aa", "damaged_replies"), (b"#OK\n", "damaged_replies")],
)
def test_a_fault_ends_the_connection_so_that_no_late_reply_can_count(play, reply, counter):
    script = play()
    script.send(FIRST)
    script.say(b"a")
    script.send(SECOND)
    script.wait_until_due() if reply is None else script.say(reply)
    assert (script.board.confirmed, script.board.in_flight, script.board.counters[counter]) == (None, None, 1)
    script.accept()
    assert script.board.confirmed is None
    script.send(SECOND)
    script.say(b"a")
    assert script.board.confirmed == flat(SECOND)


def test_a_reply_that_nothing_asked_for_voids_the_pattern(play):
    script = play()
    script.send(FIRST)
    script.say(b"a")
    script.say(b"a")
    assert (script.board.confirmed, script.board.counters["stray_replies"]) == (None, 1)


def test_closing_with_a_reply_unread_does_not_reset_the_connection_which_would_end_the_server(play):
    script = play()
    script.send(FIRST)
    script.connection.send(b"a")
    assert select.select(script.board.descriptors, [], [], PATIENCE_S)[0]
    script.board.close()
    assert script.heard() == b""


def call(emulator):
    return socket.create_connection(tcp_address(emulator.port), PATIENCE_S)


@pytest.mark.parametrize(
    ("polarisation", "seen"),
    [
        ("first", FIRST),
        ("second", SECOND),
        ("both", FIRST & SECOND),
        ("separate", np.stack([FIRST, SECOND], axis=2)),
    ],
)
def test_the_emulator_latches_a_tile_before_it_replies(make_board, polarisation, seen):
    emulator = make_board(board="openris", tiles=2, polarisation=polarisation)
    with call(emulator) as client:
        client.send(request(2, FIRST, SECOND))
        assert client.recv(9) == b"a"
    assert emulator.pattern == bytes(seen.size) + flat(seen)


@pytest.mark.parametrize(
    ("malformed", "reply"),
    [
        (request(1, FIRST, FIRST)[:-2] + b"  ", b"b"),
        (request(1, FIRST, FIRST).replace(b";", b"0"), b"b"),
        (request(1, FIRST, FIRST).replace(b";", b","), b""),
        (request(4, FIRST, FIRST), b""),
    ],
)
def test_the_emulator_hangs_up_on_a_malformed_request(make_board, malformed, reply):
    emulator = make_board(board="openris")
    with call(emulator) as client:
        client.send(malformed)
        assert client.makefile("rb").read() == reply
    assert emulator.latches.count == 1


def test_the_emulator_drops_a_request_that_comes_in_pieces(make_board):
    emulator, (heard, tap) = make_board(board="openris"), socket.socketpair()
    emulator.tap(lambda data: data and tap.send(b"!"))
    whole = request(1, FIRST, FIRST)
    with heard, tap, call(emulator) as client:
        for piece in (whole[:500], whole[500:], request(1, SECOND, SECOND)):
            client.send(piece)
            heard.recv(1)
        assert client.recv(9) == b"a"
    assert [each.states for each in emulator.latches.since(1)] == [flat(SECOND)]


def test_a_second_client_waits_until_the_first_has_left(make_board):
    emulator = make_board(board="openris")
    config = BoardConfig(port=emulator.port, board="openris", timeout_ms=20)
    with closing(open_board(config)) as second:
        with connected(emulator) as first:
            latch(first, flat(FIRST))
            assert latch(second, flat(SECOND)) is None
            assert "no answer" in second.problem
            assert emulator.pattern == flat(FIRST)
        assert any(latch(second, flat(DARK)) == flat(DARK) == emulator.pattern for _ in range(100))


def test_two_servers_are_tiles_and_take_a_wiring(make_board):
    top, bottom = make_board(board="openris"), make_board(board="openris")
    pattern = flat([FIRST, SECOND])
    with connected(top, bottom, rotate=180) as board:
        assert (board.confirmed, board.info.can_read_back) == (None, False)
        assert latch(board, pattern) == pattern == (top.pattern + bottom.pattern)[::-1]
        bottom.reboot()
        assert wait_for(board, lambda: board.confirmed is None, PATIENCE_S)
        assert latch(board, pattern) == pattern == (top.pattern + bottom.pattern)[::-1]


@pytest.mark.slow
def test_the_daemon_solves_for_its_states_and_restores_the_pattern_after_a_reboot(make_board, make_daemon):
    emulator = make_board(board="openris", tiles=2)
    daemon = make_daemon(emulator, stale_ms=600_000, timeout_ms=10_000, **SOLVER_FLAGS)
    client, [channel] = daemon.client(), unrelated_channels(1, 512, 0)
    decision = client.receive_decision(client.send_estimate(channel))
    assert decision.pattern == emulator.pattern != bytes(512)
    states = np.array([0.891251, 0.794328]) * np.exp(1j * np.radians([-80, -280]))
    assert beam_fits(decision, channel, states)
    emulator.reboot()
    daemon.wait_for(lambda status: status.board.counters.get("latches") == 2 and status.decision)
    assert daemon.status().decision.pattern == emulator.pattern != bytes(512)
