"""Drivers that users write."""

import select
import socket
import sys
import textwrap
import threading
import time
import types
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from pathlib import Path

import numpy as np
import pytest

import irsctl
from irsctl import InputError
from irsctl.boards import registry
from irsctl.boards.check import check_patterns
from irsctl.boards.config import BoardConfig, open_board
from irsctl.boards.custom import blocking
from irsctl.boards.waiting import wait_for
from irsctl.measure.soak import SOLVER_FLAGS, unrelated_channels
from irsctl.wire.messages import Hold
from tests.boards.text_firmware import EXAMPLE, text_firmware
from tests.emulator.driving import PATIENCE_S, eventually, latch, random_pattern, settle
from tests.sounding.radio import TWO_BITS, heard, true_channel

A, B = b"\1\0\1\1", b"\0\1\0\0"


@pytest.fixture
def bench(monkeypatch):
    """A module that the tests share with their drivers."""
    shared = types.SimpleNamespace(latched=[], events=[], gate=threading.Event(), fault=None)
    monkeypatch.setitem(sys.modules, "bench", shared)
    monkeypatch.setattr(sys, "path", sys.path.copy())
    yield shared
    shared.gate.set()


@pytest.fixture
def drive(bench):
    with ExitStack() as opened:

        def start(board, **config):
            config = BoardConfig.from_plain({"board": board, "timeout_ms": 10_000, **config})
            return opened.enter_context(closing(open_board(config)))

        yield start


@pytest.fixture
def written(tmp_path):
    def write(body, head="class Mine:\n    elements = 4\n"):
        source = "import bench\n" + head + textwrap.indent(textwrap.dedent(body), "    ")
        (tmp_path / "My_driver.py").write_text(source)
        return f"{tmp_path / 'My_driver.py'}:Mine"

    return write


FAULTY = """
def __init__(self):
    bench.events.append("open")
def latch(self, states):
    fault, bench.fault = bench.fault, None
    if fault and fault() is False:
        return False
    bench.latched.append(states)
def close(self):
    bench.events.append("close")
"""


def test_a_size_and_a_latch_are_enough_and_nothing_latches_unasked(drive, written, bench):
    board = drive(written("def latch(self, states): bench.latched.append(states)"))
    settle(board)
    assert (board.confirmed, board.info.bits, board.info.columns) == (None, 1, 2)
    assert "unknown until one is sent" in board.problem
    assert (latch(board, A), bench.latched, board.problem) == (A, [A], "")


def test_ports_are_tiles_and_take_a_wiring(drive, written, bench):
    body = """
    reflections = [0.9, -0.5j]
    def __init__(self, port, baud, spare=1): self.where = port, baud
    def latch(self, states): bench.latched.append((self.where, states))
    """
    board = drive(written(body), port=["left", "right"], tile_columns=2, flip="vertical", baud=9600)
    assert latch(board, [1, 0, 0, 0, 0, 0, 1, 1]) == bytes([1, 0, 0, 0, 0, 0, 1, 1])
    assert dict(bench.latched) == {("left", 9600): b"\0\0\1\0", ("right", 9600): b"\1\1\0\0"}
    assert np.array_equal(board.info.reflections, [0.9, -0.5j])


@pytest.mark.parametrize(
    ("fault", "line"),
    [
        (lambda: int("\x1b"), "Mine.latch raised ValueError: invalid literal"),
        (lambda: sys.exit(3), "My_driver.py, line 9)"),
        (lambda: False, "Mine.latch failed: it returned False"),
    ],
)
def test_a_driver_that_raises_is_named_and_made_anew(drive, written, bench, fault, line):
    board = drive(written(FAULTY))
    latch(board, A)
    info, bench.fault = board.info, fault
    assert latch(board, B) is None
    assert line in board.problem
    assert board.problem.isprintable()
    assert (board.notices, board.counters["driver_errors"]) == ([board.problem], 1)
    assert (latch(board, B), bench.latched, bench.events) == (B, [A, B], ["open", "close", "open"])
    assert board.info is info
    board.close()
    eventually(lambda: bench.events[3:] == ["close"])


def test_a_slow_latch_voids_the_old_pattern_and_still_counts(drive, written, bench):
    board = drive(written(FAULTY))
    latch(board, A)
    bench.fault = bench.gate.wait
    board.send(B, time.monotonic_ns())
    board.service(overdue_ns := board.due_ns)
    assert board.due_ns == overdue_ns + 2 * 10**9
    board.on_timer(overdue_ns + 1)
    assert (board.confirmed, board.in_flight, board.counters["timeouts"]) == (None, B, 1)
    assert "Mine.latch has not returned after 10000 ms" in board.notices[0]
    bench.gate.set()
    settle(board)
    assert board.confirmed == B


def test_every_nth_pattern_is_read_back(drive, written, bench, monkeypatch):
    monkeypatch.setattr(blocking, "_IDLE_READ_NS", 10**12)
    body = """
    shown = bytes(4)
    def latch(self, states): self.shown = states; bench.events.append("L")
    def read_back(self): bench.events.append("R"); return self.shown
    """
    board = drive(written(body), read_back_every=3)
    assert [latch(board, states) for states in (A, B) * 3] == [A, B] * 3
    assert "".join(bench.events) == "RLLLRLLLR"


def test_no_second_instance_is_made_while_the_first_may_still_latch(drive, written, bench):
    board = drive(written(FAULTY))
    settle(board)
    assert board.longest_pause_ns == 10**9  # no bootloader is behind a driver with no link
    bench.fault = bench.gate.wait
    board.send(A, now_ns := time.monotonic_ns() - 2 * 10**9)
    board.start_over("disconnects", "as if the port had gone", now_ns)
    for tenths in range(1, 20):
        board.service(now_ns + tenths * 10**8)
    assert board._worker is None
    bench.gate.set()
    eventually(lambda: board._retiring.has_ended)
    settle(board)
    assert (bench.latched, bench.events) == ([A], ["open", "close", "open"])


def test_a_driver_that_hangs_is_replaced_and_cannot_latch_its_old_pattern(drive, written, bench, monkeypatch):
    monkeypatch.setattr(blocking, "_HANG_NS", 50_000_000)
    board = drive(written(FAULTY), timeout_ms=50)
    assert any(latch(board, A) == A for _ in range(20))
    bench.fault = lambda: bench.events.append("hang") or bench.gate.wait()
    assert latch(board, B) is None
    assert "Mine.latch hangs" in board.problem
    eventually(lambda: "hang" in bench.events)
    assert any(latch(board, A) == A for _ in range(20))
    bench.gate.set()
    assert wait_for(board, lambda: "came back from a hang" in board.problem, PATIENCE_S)
    assert board.confirmed is None
    assert any(latch(board, A) == A for _ in range(20))
    assert B not in bench.latched


@pytest.mark.parametrize(
    ("body", "line"),
    [
        ("elements = None", "`elements` is missing"),
        ("elements = 4.5", "`elements` is 4.5"),
        ("bits = 9", "`bits` is 9, but must be a number from 1 to 8"),
        ("reflections = [1, 1j, -1]", "reflections lists 3 states"),
        ("reflections = [[1, -1]] * 4", "must be one list"),
        ("def __init__(self): open('')", "Mine.__init__ raised FileNotFoundError"),
        ("def read_back(self): return [0, 1, 2, 0]", "must return 4 states from 0 to 1"),
        ("def read_back(self): return [0.0, 0.5, 1, 0]", "must return 4 states from 0 to 1"),
        ("def read_back(self): pass", "it returned None"),
    ],
)
def test_a_driver_that_misdescribes_its_board_is_told_how(drive, written, body, line):
    board = drive(written(f"def latch(self, states): pass\n{body}"))
    assert wait_for(board, lambda: board.counters["driver_errors"], PATIENCE_S)
    assert line in board.problem
    assert (board.ready, board.confirmed) == (False, None)


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("def latch(self states): pass", r"raised SyntaxError.*My_driver.py, line 4"),
        ("import nothing_of_that_name", "raised ModuleNotFoundError"),
        ("def set(self, states): pass", r"a method latch\(states\)"),
        ("async def latch(self, states): pass", "a plain function"),
        ("def latch(self, states): pass\nbaud = 'fast'", "baud is 'fast'"),
        ("def latch(self, states): pass\ndef __init__(self, host): pass", "needs `host`"),
        ("def latch(self, states): pass\ndef __init__(self, link): pass", "port is missing"),
        ("def latch(self, states): pass\ndef __init__(self, port): pass", "port is missing"),
    ],
)
def test_a_class_that_is_no_driver_is_refused_at_the_start(drive, written, body, message):
    with pytest.raises(InputError, match=message):
        drive(written(body))


def test_a_missing_file_or_class_is_named(drive, written):
    board = written("def latch(self, states): pass")
    with pytest.raises(InputError, match=r"has no class 'Yours'\. Its drivers: Mine"):
        drive(board.replace(":Mine", ":Yours"))
    with pytest.raises(InputError, match="does not exist"):
        drive(board.replace("My_driver", "other"))


def test_naming_a_driver_runs_none_of_its_code(written, bench):
    config = BoardConfig(port="a", board=written("bench.events.append('ran')"))
    config.check_reflections(has_table=False)
    assert (config.baud_rate, bench.events) == (None, [])


def test_a_settings_file_finds_its_driver_beside_it():
    assert registry.beside(Path("/lab"), "drivers/Mine.py:Mine") == "/lab/drivers/Mine.py:Mine"
    assert registry.beside(Path("/lab"), "openris") == "openris"


def test_an_installed_package_can_offer_a_driver(drive, written, bench, tmp_path, monkeypatch):
    written("def latch(self, states): bench.latched.append(states)")
    (metadata := tmp_path / "lab-1.0.dist-info").mkdir()
    (metadata / "METADATA").write_text("Name: lab\nVersion: 1.0\n")
    (metadata / "entry_points.txt").write_text("[irsctl.boards]\nOurs = My_driver:Mine\nbad = My_driver:No\n")
    monkeypatch.syspath_prepend(tmp_path)
    assert latch(drive("ours"), A) == A == bench.latched[0]
    with pytest.raises(InputError, match="raised AttributeError"):
        drive("bad")
    del sys.modules["My_driver"]


def test_a_latch_with_no_reply_is_confirmed_only_after_its_time_on_the_wire(drive, written, tmp_path):
    body = """
    baud = 300
    def __init__(self, link): self.link = link
    def latch(self, states): self.link.write(states)
    """
    with text_firmware(tmp_path / "port") as firmware:
        board = drive(written(body), port=firmware.port)
        settle(board)
        began = time.monotonic()
        assert latch(board, A) == A
        assert time.monotonic() - began >= 4 * 10 / 300


TALKER = """
def __init__(self, link):
    self.link = link
    bench.events.append(link.readline())
def latch(self, states):
    self.link.write(states)
    assert self.link.readline() == b"OK\\n"
"""


class Played:
    """The test plays a board behind TCP, and owns the driver's clock."""

    def __init__(self, board, listener):
        self.board, self.listener, self.now_ns, self.line = board, listener, 0, None

    def let_pass(self, seconds):
        self.now_ns += int(seconds * 1e9)
        self.board.service(self.now_ns)

    def until(self, condition, step_s=0):
        eventually(lambda: self.let_pass(step_s) or condition())

    def say(self, line):
        read_ns = self.board.transport.read_ns
        self.line.send(line)
        self.until(lambda: self.board.transport.read_ns != read_ns)

    def accept(self):
        self.until(lambda: self.board.descriptors, 0.001)
        if self.line:
            self.line.close()
        self.line, _ = self.listener.accept()
        self.say(b"READY\n")
        self.until(lambda: self.board.ready, 0.0001)

    def send(self, states):
        self.board.send(states, self.now_ns)
        self.until(lambda: select.select([self.line], [], [], 0)[0] and self.board._link.is_awaiting_reply)
        assert self.line.recv(99) == states

    def acknowledge(self):
        self.say(b"OK\n")
        self.until(lambda: self.board._worker.results or self.board.ready)


@pytest.fixture
def played(drive, written):
    with socket.create_server(("127.0.0.1", 0)) as listener:
        port = f"tcp://127.0.0.1:{listener.getsockname()[1]}"
        script = Played(drive(written(TALKER), port=port, timeout_ms=200), listener)
        script.accept()
        yield script
        script.line.close()


def test_a_late_reply_confirms_its_own_pattern_and_not_the_next(played):
    board = played.board
    played.send(A)
    played.let_pass(2.1)
    assert (board.confirmed, board.ready, board.counters["timeouts"]) == (None, False, 1)
    played.acknowledge()
    played.until(lambda: board.confirmed == A)


def test_after_a_fault_a_banner_is_kept_and_a_reply_counts_once_the_line_is_quiet(played, bench):
    board = played.board
    played.send(A)
    played.let_pass(2.3)
    assert board.in_flight is None
    played.accept()
    assert bench.events == [b"READY\n"] * 2
    played.send(B)
    for _ in range(2):  # as through a serial bridge, the first is still for A
        played.acknowledge()
        played.let_pass(0.19)
        assert board.confirmed is None
    played.let_pass(0.02)
    assert board.confirmed == B


def test_a_board_that_never_falls_quiet_is_still_taken_back(played):
    played.send(A)
    played.say(b"NO\n")
    played.until(lambda: played.board.in_flight is None)
    played.accept()
    played.send(B)
    for _ in range(12):
        assert played.board.confirmed is None
        played.acknowledge()
        played.let_pass(0.19)
    assert played.board.confirmed == B


def test_a_state_machine_that_skips_the_constructor_is_refused(drive, written):
    head = "from irsctl.boards import Driver\nclass Mine(Driver):\n"
    with pytest.raises(InputError, match=r"must call super\(\)"):
        drive(written("def __init__(self, transport): pass", head), port="unopened")


def test_a_state_machine_can_be_a_driver_and_its_errors_stop_nothing(drive, written, tmp_path):
    head = "from irsctl.boards import BoardInfo, Driver\nclass Mine(Driver):\n"
    body = """
    def greet(self, now_ns):
        self.info = self.info or BoardInfo("mine", "1.0", 64, 1, 8, can_read_back=False)
        self.ready, self.timer_ns = True, now_ns + 10**12
    def start_latch(self, states, now_ns):
        self.transport.write(b"SET " + bytes(48 + state for state in states) + b"\\n")
    def on_bytes(self, data, now_ns):
        assert data == b"OK\\r\\n", "a bug"
        self.confirm(self.in_flight)
        self.ready = True
    def give_up(self, problem):
        raise KeyError("another")
    """
    pattern = random_pattern(1, 64, 1)
    with text_firmware(tmp_path / "port") as firmware:
        board = drive(written(body, head), port=firmware.port)
        firmware.fault = "grumpy"
        assert latch(board, pattern) is None
        assert "Mine raised AssertionError('a bug')" in board.problem
        assert "give_up raised KeyError" in board.problem
        firmware.fault = None
        assert latch(board, pattern) == pattern == firmware.pattern


@pytest.mark.parametrize("over_tcp", [False, True])
def test_the_example_passes_the_check_unless_its_board_only_pretends(drive, tmp_path, over_tcp):
    with text_firmware(None if over_tcp else tmp_path / "port") as firmware:
        board = drive(EXAMPLE, port=firmware.port, read_back_every=1)
        assert [each.passed for each in check_patterns(board, PATIENCE_S)] == [True] * 7
        firmware.fault = "idle"
        outcomes = check_patterns(board, PATIENCE_S)
        assert next(outcomes).passed
        assert "read-back differs" in next(outcomes).detail


@pytest.mark.parametrize(
    ("fault", "counter", "line"),
    [("mute", "timeouts", "no answer came"), ("grumpy", "driver_errors", "text_board.py, line")],
)
def test_an_idle_board_that_fails_is_noticed_and_taken_back(drive, tmp_path, fault, counter, line):
    pattern = random_pattern(1, 64, 1)
    with text_firmware(tmp_path / "port") as firmware:
        board = drive(EXAMPLE, port=firmware.port, timeout_ms=50)
        assert any(latch(board, pattern) == pattern for _ in range(20))
        firmware.fault = fault
        assert wait_for(board, lambda: line in board.problem, PATIENCE_S)
        assert (board.confirmed, board.counters[counter] > 0) == (None, True)
        firmware.fault = None
        assert wait_for(board, lambda: board.confirmed == pattern, PATIENCE_S)


@pytest.mark.slow
def test_the_daemon_holds_while_the_example_fails_and_then_recovers(make_daemon, tmp_path):
    channels = unrelated_channels(2, 64, 0)
    with text_firmware(tmp_path / "port") as firmware:
        daemon = make_daemon(firmware.port, board=EXAMPLE, stale_ms=600_000, **SOLVER_FLAGS)
        client = daemon.client()
        assert client.receive_decision(client.send_estimate(channels[0])).pattern == firmware.pattern
        firmware.fault = "grumpy"
        eventually(lambda: isinstance(client.receive(), Hold))
        eventually(lambda: "text_board.py, line" in daemon.log())
        firmware.fault = None
        assert client.receive_decision(client.send_estimate(channels[1])).pattern == firmware.pattern
        assert any(firmware.pattern)
        assert daemon.stop() == 0


SCRIPT = """
import os, pathlib, time

class Mine:
    elements, bits = 16, 2
    folder = pathlib.Path(__file__).parent

    def latch(self, states):
        while (self.folder / "hang").exists():
            time.sleep(0.01)
        (self.folder / "next").write_bytes(states)
        os.replace(self.folder / "next", self.folder / "pattern")
"""


@pytest.mark.slow
def test_a_driver_named_in_a_settings_file_is_guarded_and_sounded_and_may_hang(make_daemon, tmp_path):
    (tmp_path / "mine.py").write_text(SCRIPT)
    (tmp_path / "lab.toml").write_text('board = "mine.py:Mine"\nguard_us = 2000\ntimeout_ms = 500\n')
    daemon = make_daemon(config=tmp_path / "lab.toml", stale_ms=600_000, sound_timeout_ms=5000)
    daemon.wait_for(lambda status: status.board.elements)
    client, channel, shown = daemon.client(), true_channel(16), (tmp_path / "pattern").read_bytes
    client.connect()

    def measure(probe):
        rows = heard(channel, TWO_BITS, shown())
        return rows[:-1], rows[-1]

    radio, stop = daemon.client(), threading.Event()
    radio.connect()
    with ThreadPoolExecutor(1) as pool, ExitStack() as ending:
        ending.callback(stop.set)
        pool.submit(radio.answer_probes, measure, stop)
        client.start_sounding()
        decision = client.receive_decision()
    assert decision.pattern == shown()
    assert decision.ssr == pytest.approx(irsctl.solve(channel, bits=2).ssr, rel=0.2)

    (tmp_path / "hang").touch()
    client.send_estimate(irsctl.Scenario(N=16).draw(5))
    daemon.wait_for(lambda status: status.hold and "Mine.latch" in status.hold.detail)
    assert daemon.stop() == 0
