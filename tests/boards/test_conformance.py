"""Sound boards pass the conformance check, and each kind of broken one fails the check meant for it."""

import os
import select
import threading
import time
import tty
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager

import pytest

from irsctl.boards.check import check_patterns
from irsctl.boards.config import BoardConfig, open_board
from irsctl.boards.irsp import conformance
from irsctl.boards.transports.serial_port import SerialTransport
from irsctl.emulator import Emulator
from tests.firmware import from_the_page as page
from tests.firmware.from_the_page import PageBoard


@contextmanager
def behind_a_pty(board):
    far, near = os.openpty()
    tty.setraw(near)
    stop = threading.Event()

    def serve():
        while not stop.is_set():
            data = os.read(far, 4096) if select.select([far], [], [], 0.005)[0] else b""
            board.feed(data, time.monotonic_ns())
            os.write(far, board.take_output())

    thread = threading.Thread(target=serve)
    thread.start()
    try:
        yield os.ttyname(near)
    finally:
        stop.set()
        thread.join()
        os.close(far)
        os.close(near)


def outcomes_at(port, seconds):
    with closing(SerialTransport(port, 921_600)) as transport:
        transport.open()
        return list(conformance.check_irsp(transport, seconds))


def failures(port, seconds=10):
    return {each.check: each.detail for each in outcomes_at(port, seconds) if not each.passed}


def side_by_side(*jobs):
    """These checks mostly wait, for a watchdog or for a reply that never comes."""
    with ThreadPoolExecutor(len(jobs)) as pool:
        return [future.result() for future in [pool.submit(*job) for job in jobs]]


@pytest.mark.slow
def test_the_emulator_and_a_board_written_from_the_page_pass(make_board):
    emulators = [make_board(elements=elements, bits=bits) for elements, bits in [(1, 1), (256, 1), (1001, 3)]]
    with behind_a_pty(PageBoard(21, 3)) as port:
        ports = [port, *(emulator.port for emulator in emulators)]
        assert side_by_side(*((failures, port) for port in ports)) == [{}] * 4
    assert not any(any(emulator.pattern) for emulator in emulators)


def keep_pattern(self, cause):
    self.session, self.watchdog_ms = cause, 0
    self.pattern, self.staged = getattr(self, "pattern", self.safe), None
    self.notify(cause)


def keep_session(self, cause):
    PageBoard.end_session(self, cause)
    self.session = page.OK


def latch_when_staging(self, seq, pattern):
    self.pattern, self.staged = pattern, (seq, pattern)


def reply_with_the_next_seq(self, kind, seq, status, data):
    PageBoard.reply(self, kind, seq + (kind == page.SET), status, data)


def drop_the_last_byte(self, pattern):
    PageBoard.latch(self, pattern[:-1] + b"\0")


def ignore_pings(self, kind):
    if kind != page.PING:
        PageBoard.feed_watchdog(self, kind)


def stay_deaf_after_overflow(self, data, now_ns):
    PageBoard.feed(self, b"" if self.skipping else data, now_ns)


BREAKAGES = [
    ("set and read back", "latch", drop_the_last_byte, "READ differs"),
    ("set and read back", "reply", reply_with_the_next_seq, "expected the reply to SET"),
    ("stage and commit", "stage", latch_when_staging, "STAGE latched"),
    ("stage and commit", "is_staged", lambda self, seq: self.staged, "must get NOT_STAGED"),
    ("damaged frames", "crc_matches", lambda self, body: True, "after a SET with a flipped bit"),
    ("sequence numbers", "in_window", lambda self, seq: True, "a repeated seq got OK"),
    ("sequence numbers", "in_window", lambda self, seq: 0 < seq - self.last_seq < 2**16, "wrapped"),
    ("malformed requests", "well_formed", lambda self, kind, payload: True, "one byte short got OK"),
    ("takeover", "claim_is_fresh", lambda self, seq, quoted: True, "a replayed CLAIM got OK"),
    ("counters", "on_damage", lambda self: self.notify(page.DAMAGED), "exactly one DAMAGED"),
]
SLOW_BREAKAGES = [
    ("resynchronisation", "feed", stay_deaf_after_overflow, "no reply to the SET after"),
    ("watchdog", "tick", lambda self, now_ns: None, "no TRIPPED notice"),
    ("watchdog", "feed_watchdog", ignore_pings, "a PING that came in time got TRIPPED"),
    ("watchdog", "end_session", keep_pattern, "one safe pattern"),
    ("watchdog", "end_session", keep_session, "a SET after the watchdog tripped got OK"),
]


def verdict(check, method, broken):
    with (
        behind_a_pty(type("Broken", (PageBoard,), {method: broken})(21, 3)) as port,
        closing(SerialTransport(port, 921_600)) as transport,
    ):
        transport.open()
        _, outcome = conformance.check_irsp(transport, 2, {check: conformance.CHECKS[check]})
    return outcome.detail


@pytest.mark.parametrize("breakage", BREAKAGES, ids=[each[3] for each in BREAKAGES])
def test_a_broken_board_fails(breakage):
    assert breakage[3] in verdict(*breakage[:3])


@pytest.mark.slow
def test_a_board_that_goes_deaf_or_has_a_broken_watchdog_fails():
    details = side_by_side(*((verdict, *breakage[:3]) for breakage in SLOW_BREAKAGES))
    for breakage, detail in zip(SLOW_BREAKAGES, details, strict=True):
        assert breakage[3] in detail


@pytest.mark.slow
def test_a_wrong_baud_rate_fails_the_handshake_and_nothing_else_is_tried():
    with Emulator(baud=115_200) as emulator:
        [outcome] = outcomes_at(emulator.port, 0.3)
    assert (outcome.check, outcome.passed) == ("handshake", False)
    assert "--baud" in outcome.detail


def test_an_opensourceris_passes_until_its_link_is_damaged():
    with Emulator(board="opensourceris") as emulator:
        config = BoardConfig(port=emulator.port, board="opensourceris", read_back_every=1, timeout_ms=2000)
        with closing(open_board(config)) as board:
            assert [each.passed for each in check_patterns(board, 30)] == [True] * 7
            outcomes = check_patterns(board, 0.3)
            assert next(outcomes).passed
            emulator.inject(bit_flip=0.5)
            assert not next(outcomes).passed
