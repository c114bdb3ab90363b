import json
import os
import signal
import subprocess
import time
from contextlib import closing

import pytest

from irsctl import InputError, RunError
from irsctl._native import irsp_codec
from irsctl.boards.config import BoardConfig, open_board
from irsctl.boards.waiting import wait_for
from irsctl.emulator import Emulator, LatchLog, emulator_process
from irsctl.emulator.process import command_line
from tests.emulator.driving import PATIENCE_S, connected, eventually, latch, random_pattern


def test_the_defaults(emulated_board):
    with connected(emulated_board, baud=None) as board:
        assert (board.info.kind, board.info.elements, board.info.bits, board.info.columns) == (
            "irsp",
            16,
            2,
            4,
        )


@pytest.mark.parametrize(("baud", "latch_us"), [(9600, 0), (921600, 5000), (4_000_000, 0), (12_345_678, 20)])
def test_nothing_is_faster_than_the_wire_and_the_latch(make_board, baud, latch_us):
    emulator = make_board(elements=256, bits=1, baud=baud, latch_us=latch_us)
    pattern = random_pattern(0, 256, 1)
    with connected(emulator) as board:
        sent_ns = time.monotonic_ns()
        assert latch(board, pattern) == pattern
        confirmed_ns = time.monotonic_ns()
    latched = emulator.latches.latest()
    request_ns, reply_ns = (
        len(irsp_codec.encode(irsp_codec.SET, 1, bytes(size))) * 1e10 / baud for size in (32, 1)
    )
    assert (latched.states, latched.cause) == (pattern, "host")
    assert sent_ns <= latched.first_byte_ns
    assert latched.latched_ns - latched.first_byte_ns >= request_ns + latch_us * 1000 - 1
    assert confirmed_ns - latched.first_byte_ns >= request_ns + latch_us * 1000 + reply_ns - 1


def test_the_largest_pattern_passes(make_board):
    emulator = make_board(elements=16384, bits=8, baud=3_000_000)
    pattern = random_pattern(0, 16384, 8)
    with connected(emulator) as board:
        assert latch(board, pattern) == pattern == emulator.pattern


def test_a_wrong_baud_rate_garbles_both_directions(emulated_board):
    with closing(open_board(BoardConfig(port=emulated_board.port, baud=115200, timeout_ms=10))) as board:
        assert wait_for(board, lambda: emulated_board.counters["wrong_baud"], PATIENCE_S)
        emulated_board.reboot()
        assert not wait_for(board, lambda: board.info or board.counters["reboots"], 0.2)
        assert wait_for(board, lambda: "--baud" in board.problem, PATIENCE_S)


def test_a_replug_gives_a_new_device_behind_the_same_link(emulated_board):
    before = os.readlink(emulated_board.port)
    emulated_board.unplug()
    assert not os.path.lexists(emulated_board.port)
    emulated_board.replug()
    assert os.readlink(emulated_board.port) != before


@pytest.mark.parametrize("taken", ["board", "board.latches"])
def test_a_users_file_is_never_replaced(tmp_path, taken):
    (tmp_path / taken).write_text("mine")
    with pytest.raises(InputError, match="exists"):
        Emulator(tmp_path / "board")
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [(taken, "mine")]


def test_a_users_link_is_never_replaced(tmp_path):
    (tmp_path / "notes").write_text("mine")
    (tmp_path / "board").symlink_to(tmp_path / "notes")
    with pytest.raises(InputError, match="exists"):
        Emulator(tmp_path / "board")
    assert (tmp_path / "board").read_text() == "mine"


def test_a_second_emulator_leaves_the_first_alone(emulated_board):
    with pytest.raises(RunError, match="another emulator"):
        Emulator(emulated_board.port)
    with connected(emulated_board) as board:
        assert latch(board, random_pattern(0)) == emulated_board.pattern


@pytest.mark.parametrize(
    "options",
    [{"elements": 0}, {"bits": 9}, {"baud": 0}, {"latch_us": -1}, {"bits": 2, "board": "opensourceris"}],
)
def test_a_bad_option_is_refused_by_name(options):
    with pytest.raises(InputError, match=next(iter(options))):
        Emulator(**options)


def test_a_stopped_emulator_says_so(emulated_board):
    emulated_board.close()
    with pytest.raises(RunError, match="has stopped"):
        emulated_board.reboot()


@pytest.mark.slow
def test_the_command_replaces_a_killed_one_and_cleans_up(tmp_path):
    port = tmp_path / "board"
    with emulator_process(port) as killed:
        killed.kill()
    with emulator_process(port, elements=64, bits=1) as process, LatchLog(port) as log:
        with closing(open_board(BoardConfig(port=str(port), watchdog_ms=0))) as board:
            assert latch(board, [1] * 64) == log.latest().states
        process.send_signal(signal.SIGINT)
        assert process.wait(PATIENCE_S) == 0
    assert list(tmp_path.iterdir()) == []


@pytest.mark.slow
def test_the_command_injects_faults_and_reports_them(tmp_path):
    port = tmp_path / "board"
    flags = {"port": port, "reboot_every_s": 0.01, "outage_ms": 1, "json": True}
    with subprocess.Popen(command_line("emulate", flags), stdout=subprocess.PIPE) as process:
        try:
            eventually(port.exists)
            with LatchLog(port) as log:
                eventually(lambda: log.count > 2)
        finally:
            process.terminate()
        assert json.loads(process.stdout.read())["counters"]["reboot"] >= 2


@pytest.mark.slow
def test_the_command_refuses_a_bad_fault(tmp_path):
    done = subprocess.run(
        command_line("emulate", {"port": tmp_path / "board", "drop": 2}), capture_output=True
    )
    assert (done.returncode, done.stderr) == (2, b"irsctl: drop is 2.0, but must be a chance from 0 to 1\n")
