"""The driver against the C core, over a wire and a clock that the test controls."""

import contextlib
import itertools
import random
import socket
import time
import weakref

import pytest

from irsctl._native import irsp_codec
from irsctl._native.irsp_driver import IrspBoard
from irsctl.boards.board import Transport
from irsctl.boards.transports.serial_port import SerialTransport
from irsctl.boards.waiting import wait_for
from irsctl.emulator import Emulator
from irsctl.model.errors import InputError

MS = 1_000_000
READ_SIZE = 4096
SAFE, A, B = bytes(4), b"\1\2\3\0", b"\3\3\0\1"


class Rig(Transport):
    """The driver's transport. Frames wait in `to_board` and `to_host` until delivered."""

    def __init__(
        self, elements=4, bits=2, baud=921_600, firmware=None, timeout_ms=100, connected=True, **options
    ):
        super().__init__("rig", baud)
        self.firmware = firmware or irsp_codec.Firmware(elements, bits)
        self.firmware.take_output()
        self.written, self.to_host, self.now = [], [], 0
        self.board = IrspBoard(self, timeout_ms=timeout_ms, **options)
        self.near, self.far = socket.socketpair(type=socket.SOCK_DGRAM)  # datagrams keep the frames apart
        self.near.setblocking(False)
        self.far.setblocking(False)
        weakref.finalize(self, self.near.close)
        weakref.finalize(self, self.far.close)
        self.run(0, connected)

    def open(self):
        self.fd = self.near.fileno()

    def close(self):
        self.fd = -1

    def advice(self):
        return "Check the rig."

    @property
    def to_board(self):
        with contextlib.suppress(BlockingIOError):
            while True:
                self.written.append(self.far.recv(65_536))
        return self.written

    def board_hears(self, data=None):
        self.firmware.feed(self.to_board.pop(0) if data is None else data, self.now)
        if output := self.firmware.take_output():
            self.to_host.append(output)

    def host_hears(self, data=None):
        data = self.to_host.pop(0) if data is None else data
        for start in range(0, len(data), READ_SIZE):
            self.far.send(data[start : start + READ_SIZE])
            self.board.service(self.now)

    def run(self, milliseconds, connected=True):
        """Let time pass, servicing the driver only when it asks to be."""
        end = self.now + milliseconds * MS
        while True:
            if self.now >= self.board.due_ns:
                self.board.service(self.now)
                assert self.board.due_ns > self.now
            self.board_hears(b"")
            while connected and (self.to_board or self.to_host):
                self.board_hears() if self.to_board else self.host_hears()
            if self.now >= end:
                return
            self.now = min(end, self.board.due_ns)

    def latch(self, states):
        self.board.send(states, self.now)
        self.run(0)
        assert self.board.confirmed == self.firmware.latched == states


@pytest.fixture
def rig():
    rig = Rig()
    rig.latch(A)
    return rig


def test_a_pattern_is_confirmed_only_by_its_acknowledgement(rig):
    board = rig.board
    board.send(B, rig.now)
    rig.board_hears()
    assert (board.confirmed, board.in_flight, board.ready) == (A, B, False)
    with pytest.raises(RuntimeError, match="in flight"):
        board.send(A, rig.now)
    rig.host_hears()
    assert (board.confirmed, board.in_flight, board.ready, board.problem) == (B, None, True, "")


@pytest.mark.parametrize("states", [A[:3], b"\4\0\0\0"])
def test_a_pattern_that_does_not_fit_is_refused_and_changes_nothing(rig, states):
    with pytest.raises(InputError, match="the pattern has"):
        rig.board.send(states, rig.now)
    rig.latch(B)


def test_keep_alives_hold_the_pattern_and_never_overlap_a_request(rig):
    rig.run(5000)
    assert rig.firmware.latched == A
    rig.run(100, connected=False)
    rig.board.send(B, rig.now)
    assert len(rig.to_board) == 1
    rig.run(0)
    assert rig.board.confirmed == B
    assert set(rig.board.counters) == {"opens", "latches"}


@pytest.mark.parametrize("latches", [True, False])
def test_read_back_settles_a_lost_request_or_acknowledgement(rig, latches):
    rig.board.send(B, rig.now)
    if latches:
        rig.board_hears()
    rig.to_board.clear()
    rig.to_host.clear()
    rig.run(110, connected=False)
    assert (rig.board.confirmed, rig.board.in_flight, rig.board.counters["timeouts"]) == (None, None, 1)
    rig.run(0)
    assert rig.board.confirmed == (B if latches else A)


def test_a_late_or_repeated_acknowledgement_is_not_taken_for_the_next(rig):
    rig.board.send(B, rig.now)
    rig.board_hears()
    late = rig.to_host.pop()
    rig.run(110)
    rig.board.send(A, rig.now)
    rig.host_hears(late + late)
    assert (rig.board.confirmed, rig.board.in_flight, rig.board.counters["stray_replies"]) == (B, A, 2)
    rig.run(0)
    assert rig.board.confirmed == A


def test_a_request_that_was_given_up_cannot_latch_after_the_read_back(rig):
    rig.board.send(B, rig.now)
    late = rig.to_board.pop()
    rig.run(110)
    rig.board_hears(late)
    rig.run(0)
    assert rig.board.confirmed == rig.firmware.latched == A


def test_a_damaged_request_costs_milliseconds_and_not_a_timeout(rig):
    rig.board.send(B, rig.now)
    rig.to_board[0] = rig.to_board[0][:-3] + b"\0"
    rig.run(0)
    assert (rig.board.confirmed, rig.board.counters["damaged_requests"]) == (None, 1)
    rig.run(5)
    assert rig.board.confirmed == A
    rig.latch(B)


def test_noise_casts_doubt_until_the_board_answers(rig):
    rig.host_hears(b"noise\0")
    assert (rig.board.confirmed, rig.board.ready, rig.board.counters["damaged_replies"]) == (None, False, 1)
    rig.run(0)
    assert rig.board.confirmed == A


@pytest.mark.parametrize("announced", [True, False])
def test_a_reboot_is_noticed_even_if_its_notice_is_lost(rig, announced):
    info = rig.board.info
    rig.firmware.reboot()
    notice = rig.firmware.take_output()
    if announced:
        rig.host_hears(notice)
        assert rig.board.confirmed is None
    rig.run(100)
    assert (rig.board.confirmed, rig.board.counters["reboots"]) == (SAFE, 1)
    assert rig.board.notices == ["rig: the board rebooted"]
    assert rig.board.info is info
    rig.latch(B)


def test_a_pattern_confirmed_by_reading_back_has_no_earlier_acknowledgements_time(rig):
    assert rig.board.acknowledged_ns > 0
    rig.board.send(B, rig.now)
    rig.board_hears()
    rig.to_host.clear()
    rig.run(200)
    assert (rig.board.confirmed, rig.board.acknowledged_ns) == (B, 0)


def test_a_pattern_that_waits_behind_a_keep_alive_reports_no_write_time(rig):
    assert rig.board.write_ns > 0
    rig.run(100, connected=False)
    assert len(rig.to_board) == 1
    rig.board.send(B, rig.now)
    assert (len(rig.to_board), rig.board.write_ns) == (1, 0)


def test_another_board_on_the_same_port_replaces_info(rig):
    rig.firmware = irsp_codec.Firmware(9, 3, name="evil\x1b[2J")
    rig.run(0)
    info = rig.board.info
    assert (info.elements, info.bits, info.columns, info.firmware) == (9, 3, 3, "evil\\x1b[2J")
    rig.latch(bytes(range(8)) + b"\7")


@pytest.mark.parametrize("acknowledged", [True, False])
def test_a_stalled_host_distrusts_the_pattern_without_being_told(rig, acknowledged):
    if acknowledged:
        rig.board.send(B, rig.now)
        rig.board_hears()
        rig.far.send(rig.to_host.pop())
    rig.now += 1500 * MS
    rig.board.service(rig.now)
    assert (rig.board.confirmed, rig.board.counters["keep_alives_missed"]) == (None, 1)
    rig.run(0)
    assert (rig.board.confirmed, rig.board.counters["watchdog_trips"]) == (SAFE, 1)


def test_the_pattern_outlasts_the_time_for_which_it_is_trusted(rig):
    rig.run(250)
    assert 800 * MS <= rig.board.trusted_until_ns - rig.now <= 900 * MS
    rig.firmware.tick(rig.board.trusted_until_ns)
    assert rig.firmware.latched == A
    rig.firmware.tick(rig.board.trusted_until_ns + 102 * MS)
    assert rig.firmware.latched == SAFE


def test_a_shorter_stall_is_not_blamed_on_the_board(rig):
    rig.board.send(B, rig.now)
    rig.board_hears()
    rig.now += 500 * MS
    rig.host_hears()
    assert (rig.board.confirmed, rig.board.counters["timeouts"]) == (B, 0)


def test_a_silent_board_gets_a_hint_and_is_taken_back(rig):
    rig.run(3000, connected=False)
    assert rig.board.confirmed is None
    assert rig.board.problem == "no answer came from rig. Check the rig."
    assert len(rig.board.notices) == 1
    rig.run(2000)
    assert (rig.board.confirmed, rig.board.counters["watchdog_trips"]) == (SAFE, 1)


def silences_ms(rig, seconds):
    """Drop whatever the driver sends for that long, and return the gaps between its requests."""
    times = []
    for _ in range(seconds * 100):
        rig.run(10, connected=False)
        times += [rig.now // MS] * len(rig.to_board)
        rig.to_board.clear()
        rig.to_host.clear()
    return [later - earlier for earlier, later in itertools.pairwise(times)]


def test_a_silent_port_is_reopened_with_growing_pauses_that_start_afresh_once_it_has_answered(rig):
    for _ in range(2):
        opens = rig.board.counters["opens"]
        gaps = silences_ms(rig, 30)
        pauses = [gap for gap in gaps if gap > 500]
        assert max(gaps[:5]) < 500
        assert [pause // 1000 for pause in pauses] == [0, 0, 1, 2, 4, 8, 8]
        assert rig.board.counters["opens"] - opens == len(pauses) + 1
        rig.run(9000)
        rig.latch(B)


@pytest.mark.parametrize(("resets", "found_by_s"), [(True, 4), (False, 12)])
def test_a_bootloader_that_stays_while_it_is_spoken_to_is_left_to_end(resets, found_by_s):
    """As a Mega's: it ends a second after a reset, or seven after the last byte that it has heard."""
    rig = Rig(connected=False)
    ends_ns, opens = 1000 * MS, 1
    while rig.now < ends_ns < 60_000 * MS:
        if rig.to_board:
            rig.to_board.clear()
            ends_ns = rig.now + 7000 * MS
        rig.run(10, connected=False)
        if resets and rig.board.counters["opens"] > opens:
            ends_ns, opens = rig.now + 1000 * MS, opens + 1
    rig.firmware.reboot()
    rig.run(0)
    rig.latch(A)
    assert rig.now < found_by_s * 1000 * MS


def test_noise_does_not_lengthen_the_pauses(rig):
    for _ in range(3000):
        rig.run(10, connected=False)
        rig.to_board.clear()
        rig.to_host.clear()
        rig.host_hears(b"noise")
    assert "only garbled bytes" in rig.board.problem
    rig.run(1000)
    rig.latch(B)


def test_timeouts_and_the_watchdog_stretch_with_the_wire():
    rig = Rig(16384, 8, baud=9600)
    rig.board.send(bytes([255]) * 16384, rig.now)
    rig.run(17_500, connected=False)
    rig.run(0)
    assert (rig.board.confirmed, rig.board.counters["timeouts"]) == (bytes([255]) * 16384, 0)


def test_keep_alives_follow_a_board_that_insists_on_a_short_watchdog():
    rig = Rig(firmware=irsp_codec.Firmware(4, 2, max_watchdog_ms=40), watchdog_ms=0)
    rig.latch(A)
    rig.run(1000)
    assert rig.firmware.latched == A
    assert rig.board.notices == ["rig: the board insists on a watchdog of 40 ms"]


def test_stage_commit_read_back_and_counters(rig):
    board = rig.board
    board.stage(B, rig.now)
    assert (board.staged, board.ready) == (None, False)
    rig.run(300)
    assert (board.staged, board.confirmed, rig.firmware.latched) == (B, A, A)
    board.commit(rig.now)
    assert board.in_flight == B
    rig.run(0)
    for ask in (board.read_back, board.read_counters):
        ask(rig.now)
        rig.run(0)
    assert board.confirmed == rig.firmware.latched == B
    assert board.board_counters == rig.firmware.counters
    with pytest.raises(RuntimeError, match="staged"):
        board.commit(rig.now)


def test_a_new_host_takes_over_and_the_old_ones_frames_are_void(rig):
    rig.board.send(B, rig.now)
    new = Rig(firmware=rig.firmware)
    new.board_hears(rig.to_board.pop())
    new.run(0)
    assert new.board.confirmed == new.firmware.latched == A


def test_a_passive_driver_neither_feeds_nor_stops_the_watchdog(rig):
    watcher = Rig(firmware=rig.firmware, passive=True)
    assert (watcher.board.confirmed, watcher.board.ready) == (A, False)
    watcher.run(1200)
    assert (watcher.board.confirmed, watcher.board.board_counters["watchdog_trips"]) == (SAFE, 1)


@pytest.mark.parametrize(
    ("place", "value", "cause"), [(1, 2, "version 2"), (2, 9, "9 bits"), (7, 0, "too few"), (21, 33, "short")]
)
def test_a_board_that_describes_itself_wrongly_is_refused(rig, place, value, cause):
    rig.firmware.reboot()
    rig.host_hears(rig.firmware.take_output())
    rig.board_hears()
    [(kind, seq, payload)] = irsp_codec.Parser().feed(rig.to_host.pop())
    rig.host_hears(irsp_codec.encode(kind, seq, payload[:place] + bytes([value]) + payload[place + 1 :]))
    assert cause in rig.board.problem
    assert (rig.board.confirmed, rig.board.counters["malformed_replies"]) == (None, 1)
    rig.run(200)
    rig.latch(B)


@pytest.mark.parametrize("seed", range(4))
def test_confirmed_is_never_wrong_when_frames_are_lost_damaged_reordered_and_replayed(seed):
    rng, rig = random.Random(seed), Rig(8, 8, watchdog_ms=0, timeout_ms=5)
    board, number, history = rig.board, 0, {rig.board_hears: [], rig.host_hears: []}
    for _ in range(15_000):
        if board.ready:
            number += 1
            if board.staged:
                board.commit(rig.now)
            else:
                rng.choice([board.send, board.stage])(number.to_bytes(8), rig.now)
        queue, hear = rng.choice([(rig.to_board, rig.board_hears), (rig.to_host, rig.host_hears)])
        fate = rng.random()
        if fate < 0.1 and history[hear]:
            hear(rng.choice(history[hear][-rng.choice([3, 10_000]) :]))
        elif queue:
            frame = bytearray(queue.pop(rng.randrange(len(queue))))
            history[hear].append(bytes(frame))
            if fate < 0.15:
                frame[rng.randrange(len(frame))] ^= 1 << rng.randrange(8)
            if fate < 0.95:
                hear(bytes(frame))
        rig.now += rng.randrange(MS)
        board.service(rig.now)
        assert board.confirmed is None or rig.firmware.latched in (board.confirmed, board.in_flight)
    latched = [int.from_bytes(states) for states in rig.firmware.take_latches()]
    assert latched == sorted(set(latched))
    assert len(latched) > 200
    assert latched[-1] <= number


def test_over_a_pty_it_starts_first_sends_the_largest_pattern_and_survives_a_replug(tmp_path):
    board = IrspBoard(SerialTransport(tmp_path / "board", 4_000_000), watchdog_ms=0, timeout_ms=1000)
    assert wait_for(board, lambda: "does not exist" in board.problem, 30)
    with Emulator(str(tmp_path / "board"), elements=16384, bits=8, baud=4_000_000) as emulator:
        assert wait_for(board, lambda: board.ready, 30)
        emulator.unplug()
        assert wait_for(board, lambda: board.counters["disconnects"], 30)
        assert (board.confirmed, board.descriptors) == (None, ())
        emulator.replug()
        assert wait_for(board, lambda: board.ready, 30)
        states = random.Random(0).randbytes(16384)
        board.send(states, time.monotonic_ns())
        assert wait_for(board, lambda: board.ready, 30)
        assert board.confirmed == emulator.pattern == states
        board.close()
