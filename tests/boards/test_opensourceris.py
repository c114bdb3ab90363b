import itertools
import os
import select
import time

import numpy as np
import pytest

from irsctl import InputError
from irsctl.boards.config import BoardConfig, open_board
from irsctl.boards.opensourceris.states import opensourceris_states
from irsctl.boards.waiting import wait_for
from tests.emulator.driving import PATIENCE_S, connected, eventually, latch, random_pattern

LEFT, TOP, DARK = bytes([1] * 8 + [0] * 8) * 16, bytes([1] * 128 + [0] * 128), bytes(256)
DIGITS = {LEFT: b"FF00" * 16, TOP: b"F" * 32 + b"0" * 32, DARK: b"0" * 64}
READ, RESYNC = b"?Pattern\n", b"\r?Pattern\n"
BANNER = (
    b"\nOpen Source RIS\nFirmware version: 1.0\nSerial no.: 0\nRow count: 16\nColumn count: 16\n\n#READY!\n"
)


class Script:
    """The test plays the board on a pty, and owns the driver's clock."""

    def __init__(self, **config):
        self.pty, self.host_end = os.openpty()
        self.board = open_board(BoardConfig(port=os.ttyname(self.host_end), board="opensourceris", **config))
        self.now_ns = 0
        self.board.service(self.now_ns)
        self.resynchronise(DARK)

    def expect(self, command):
        heard = b""
        while not heard.endswith(b"\n"):
            assert select.select([self.pty], [], [], PATIENCE_S)[0]
            heard += os.read(self.pty, 4096)
        assert heard == command

    def say(self, reply):
        os.write(self.pty, reply)
        assert select.select(self.board.descriptors, [], [], PATIENCE_S)[0]
        self.board.service(self.now_ns)

    def show(self, pattern):
        self.say(b"#0X" + DIGITS[pattern] + b"\n")

    def send(self, pattern):
        self.board.send(pattern, self.now_ns)
        self.expect(b"!0x" + DIGITS[pattern] + b"\n")

    def wait_until_due(self):
        self.now_ns = self.board.due_ns
        self.board.service(self.now_ns)

    def resynchronise(self, pattern):
        for _ in range(2):
            assert self.board.confirmed is None
            self.expect(RESYNC)
            self.show(pattern)
        assert (self.board.confirmed, self.board.ready) == (pattern, True)


@pytest.fixture
def script(request):
    playing = Script(**getattr(request, "param", {}))
    yield playing
    playing.board.close()
    os.close(playing.pty)
    os.close(playing.host_end)


def test_one_command_is_in_flight_and_ok_confirms_it(script):
    script.send(LEFT)
    assert (script.board.confirmed, script.board.in_flight, script.board.ready) == (DARK, LEFT, False)
    with pytest.raises(RuntimeError, match="not ready"):
        script.board.send(TOP, 0)
    script.say(b"#OK\n")
    assert (script.board.confirmed, script.board.in_flight, script.board.ready) == (LEFT, None, True)


@pytest.mark.parametrize("states", [bytes(255), bytes([2]) * 256])
def test_a_pattern_of_another_board_is_refused(script, states):
    with pytest.raises(InputError, match="the pattern has"):
        script.board.send(states, 0)


def test_a_late_ok_confirms_nothing(script):
    script.send(LEFT)
    script.wait_until_due()
    script.say(b"#OK\n")
    assert (script.board.counters["timeouts"], script.board.counters["stray_replies"]) == (1, 1)
    script.resynchronise(DARK)


def test_the_first_pattern_after_a_fault_is_unknown_until_it_is_read_back(script):
    script.send(LEFT)
    script.wait_until_due()
    script.resynchronise(LEFT)
    script.send(TOP)
    script.say(b"#OK\n")
    assert (script.board.confirmed, script.board.in_flight) == (None, TOP)
    script.expect(READ)
    script.show(TOP)
    assert (script.board.confirmed, script.board.in_flight, script.board.problem) == (TOP, None, "")
    script.send(LEFT)
    script.say(b"#OK\n")
    assert script.board.confirmed == LEFT


def test_a_false_ok_after_a_fault_is_caught_and_leaves_the_driver_wary(script):
    script.send(LEFT)
    script.wait_until_due()
    script.resynchronise(LEFT)
    for mismatches in (1, 2):
        script.send(TOP)
        script.say(b"#OK\n")
        script.expect(READ)
        script.show(LEFT)
        assert script.board.counters["read_back_mismatches"] == mismatches
        script.resynchronise(LEFT)


def test_a_late_read_back_is_not_taken_for_the_present_pattern(script):
    script.wait_until_due()
    script.expect(READ)
    for _ in range(3):
        script.wait_until_due()
        script.expect(RESYNC)
    script.show(DARK)
    script.expect(RESYNC)
    script.show(DARK)  # three answers are still on their way
    script.send(LEFT)
    script.wait_until_due()
    script.expect(b"\r?Vext\n")
    for _ in range(3):
        script.show(DARK)
        assert script.board.confirmed is None
    script.say(b"#09.14 V\n")
    script.resynchronise(LEFT)


@pytest.mark.parametrize("script", [{"read_back_every": 2}], indirect=True)
def test_the_periodic_read_back_catches_a_corrupted_digit(script):
    for pattern in (LEFT, TOP):
        script.send(pattern)
        script.say(b"#OK\n")
    script.expect(READ)
    script.show(LEFT)
    assert script.board.counters["read_back_mismatches"] == 1
    script.resynchronise(LEFT)


def test_a_corrupted_read_back_is_outvoted(script):
    script.send(LEFT)
    script.wait_until_due()
    script.expect(RESYNC)
    script.show(TOP)
    script.resynchronise(LEFT)


@pytest.mark.parametrize("line", [b"#O\x0b\n", b"#RE@DY!\n", b"x" * 200])
def test_a_garbled_line_voids_the_pattern_as_it_may_have_been_the_banner(script, line):
    script.say(line)
    assert (script.board.confirmed, script.board.ready) == (None, False)
    assert script.board.counters["damaged_replies"] == 1
    script.wait_until_due()
    script.resynchronise(DARK)


def test_the_banner_voids_the_pattern(script):
    script.send(LEFT)
    script.say(b"#OK\n")
    script.say(BANNER)
    assert (script.board.confirmed, script.board.counters["reboots"]) == (None, 1)
    script.wait_until_due()
    script.resynchronise(DARK)
    assert script.board.info.firmware == "1.0"


def test_a_prompt_link_gets_no_word_of_the_latency_timer(script):
    for _ in range(40):
        script.wait_until_due()
        script.expect(READ)
        script.now_ns += 8_000_000
        script.show(DARK)
    assert script.board.notices == []


@pytest.mark.slow
def test_the_latency_timer_is_reported_once(make_board):
    with connected(make_board(board="opensourceris", latency_timer_ms=16)) as board:
        patterns = (random_pattern(seed, 256, 1) for seed in itertools.count())
        eventually(lambda: latch(board, next(patterns)) and board.counters["slow_replies"] >= 32)
        assert ["16 ms latency timer" in notice for notice in board.notices] == [True]


def test_it_takes_over_from_a_host_that_died_in_mid_line(make_board):
    emulator = make_board(board="opensourceris")
    descriptor = os.open(emulator.port, os.O_WRONLY | os.O_NOCTTY)
    os.write(descriptor, b"!0xFF")
    os.close(descriptor)
    with connected(emulator, frequency_ghz=5.3) as board:
        assert latch(board, LEFT) == LEFT == emulator.pattern
        assert board.counters["timeouts"] == 0
        assert np.array_equal(board.info.reflections, opensourceris_states(5.3))


def test_a_wrong_baud_rate_is_named(make_board):
    port = make_board(board="opensourceris").port
    board = open_board(BoardConfig(port=port, board="opensourceris", baud=57600, timeout_ms=10))
    assert wait_for(board, lambda: "--baud" in board.problem, PATIENCE_S)
    assert board.confirmed is None
    board.close()


def test_a_busy_port_is_named(make_board):
    emulator = make_board(board="opensourceris")
    with connected(emulator):
        second = open_board(BoardConfig(port=emulator.port, board="opensourceris"))
        second.service(time.monotonic_ns())
        assert "is busy" in second.problem
        assert second.counters["port_busy"] == 1
