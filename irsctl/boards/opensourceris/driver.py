"""The driver for the OpenSourceRIS board, whose protocol has neither checksums nor sequence numbers.

Replies keep their order, so a reply of one kind proves that no earlier reply is still on its way. After a
fault, a read-back therefore flushes any late `#OK`. If a read-back may itself be late, `?Vext` goes first.
One command is in flight at a time, since the board loses any other.
"""

import re
import statistics

import numpy as np

from irsctl.boards.board import BoardInfo, Driver, Transport
from irsctl.model.arrays import ComplexArray

ELEMENTS = 256
COLUMNS = 16

# The three requests, by the length of their replies.
_SET, _READ, _MARK = 4, 68, 9
_ABANDONED = -1  # a pattern whose reply is no longer believed
_QUERIES = {_READ: b"?Pattern\n", _MARK: b"?Vext\n"}
_REPLIES = {
    _SET: re.compile(rb"#OK"),
    _READ: re.compile(rb"#0X([0-9A-F]{64})"),
    _MARK: re.compile(rb"#\d\d\.\d\d V"),
}
_EMPTY_PARSER = b"\r"  # illegal anywhere, so the board forgets a half-sent line
_BANNER_END = b"#READY!"
_BANNER_LINE = re.compile(
    rb"|Open Source RIS|Firmware version: (?P<version>\d+\.\d+)|(Serial no\.|\w+ count): .*"
)
_LONGEST_LINE = 128

_MS = 1_000_000
_IDLE_READ_NS = 100 * _MS
_TIMER_SAMPLES = 16
_TIMER_LAG_NS = 7 * _MS  # FTDI's default timer adds about 10 ms to a busy link


class OpenSourceRisBoard(Driver):
    """Confirms a pattern on `#OK`, and then reads back every `read_back_every`th, and whenever idle.

    The first pattern after a fault is unknown from its `#OK` until it has been read back.
    """

    def __init__(
        self,
        transport: Transport,
        *,
        reflections: ComplexArray | None,
        read_back_every: int,
        timeout_ms: float,
    ) -> None:
        super().__init__(transport)
        self._reflections = reflections
        self._read_back_every = read_back_every
        self._timeout_ns = int(timeout_ms * _MS)
        self._firmware = "unknown"  # only the banner tells
        self._partial = b""  # of a line
        self._awaited = 0  # the one request in flight
        self._expected_ns = 0  # when the wire alone would deliver its reply
        self._stale_reads = False  # whether a read-back that was given up may still be answered
        self._query = _READ  # the next one to send, and the only one whose reply counts
        self._reading: bytes | None = None  # a read-back that waits for a second one to agree
        self._wary = False  # whether there has been a fault since the last pattern was verified
        self._unchecked = 0  # patterns since the last read-back
        self._lags_ns: list[int] = []
        self._has_named_timer = False

    def greet(self, now_ns: int) -> None:
        self._ask(now_ns)

    def start_latch(self, states: bytes, now_ns: int) -> None:
        digits = np.packbits(np.frombuffer(states, np.uint8)).tobytes().hex().upper()
        self._request(_SET, f"!0x{digits}\n".encode(), now_ns)

    def on_bytes(self, data: bytes, now_ns: int) -> None:
        *lines, self._partial = (self._partial + data).split(b"\n")
        if len(self._partial) > _LONGEST_LINE:
            lines.append(self._partial)
            self._partial = b""
        for line in lines:
            self._on_line(line, now_ns)

    def on_timer(self, now_ns: int) -> None:
        self._stale_reads |= self._awaited == _READ
        if not self._awaited or self.time_out(now_ns):
            self._ask(now_ns)

    def give_up(self, problem: str) -> None:
        """Forget the pattern. A request in flight keeps its time, since one sent on its heels is lost."""
        if self._awaited == _SET:
            # Its #OK must count for nothing, and a read-back from before it would tell of the old pattern.
            self._query = _MARK if self._stale_reads else _READ
            self._awaited = _ABANDONED
        self._wary |= self.confirmed is not None
        self._reading = None
        super().give_up(problem)

    def _ask(self, now_ns: int) -> None:
        command = _QUERIES[self._query]
        if self.confirmed is None and self.in_flight is None:
            self.transport.discard_output()
            self._partial = b""
            command = _EMPTY_PARSER + command
        self._request(self._query, command, now_ns)

    def _request(self, kind: int, command: bytes, now_ns: int) -> None:
        self.ready = False
        self._awaited = kind
        self._expected_ns = now_ns + self.transport.wire_ns(len(command) + kind)
        self.timer_ns = self._expected_ns + self._timeout_ns
        self.transport.write(command)

    def _on_line(self, line: bytes, now_ns: int) -> None:
        for kind, form in _REPLIES.items():
            if match := form.fullmatch(line):
                if kind == self._awaited:
                    self._on_reply(kind, match, now_ns)
                else:
                    self.counters["stray_replies"] += 1
                return
        if line.endswith(_BANNER_END):
            self.counters["reboots"] += 1
            self.notices.append(f"{self.transport.name}: the board rebooted")
            self.give_up("the board rebooted")
        elif banner := _BANNER_LINE.fullmatch(line):
            if banner["version"]:
                self._firmware = banner["version"].decode()
            self.give_up("the board is booting")
        else:
            self.counters["damaged_replies"] += 1
            self.give_up(f"a garbled line came from {self.transport.name}. {self.transport.advice()}")

    def _on_reply(self, kind: int, match: re.Match[bytes], now_ns: int) -> None:
        self._awaited = 0
        self.timer_ns = now_ns  # for the next query, unless the board turns out to be ready
        if not self.failures:
            self._note_lag(now_ns - self._expected_ns)
        self.note_answer()
        if kind == _READ:
            packed = np.frombuffer(bytes.fromhex(match[1].decode()), np.uint8)
            self._on_reading(np.unpackbits(packed).tobytes(), now_ns)
            return
        self._stale_reads, self._query = False, _READ
        if kind == _SET and self._wary:
            # The old pattern has very likely gone, so it must get no more beams.
            self.confirmed, self.problem = None, "reading back the first pattern after a fault"
        elif kind == _SET:
            self.counters["latches"] += 1
            self._unchecked += 1
            self.confirmed, self.in_flight = self.in_flight, None
            if not 0 < self._read_back_every <= self._unchecked:
                self._rest(now_ns)

    def _on_reading(self, states: bytes, now_ns: int) -> None:
        self.counters["read_backs"] += 1
        expected = self.in_flight or self.confirmed
        if expected is None:
            # A reply can be corrupted too, so with nothing to compare it with, two must agree.
            agreed, self._reading = states == self._reading, states
            if not agreed:
                return
        elif states != expected:
            self.counters["read_back_mismatches"] += 1
            self.give_up("the board's read-back differs from the pattern that it acknowledged")
            return
        elif self.in_flight is not None:
            self.counters["latches"] += 1
            self._wary = False
        if self.info is None or self.info.firmware != self._firmware:
            self.info = BoardInfo(
                "opensourceris", self._firmware, ELEMENTS, 1, COLUMNS, False, self._reflections
            )
        self.confirm(states)
        self._unchecked = 0
        self._rest(now_ns)

    def _rest(self, now_ns: int) -> None:
        self.ready = True
        self.timer_ns = now_ns + _IDLE_READ_NS

    def _note_lag(self, lag_ns: int) -> None:
        self._lags_ns.append(lag_ns)
        if len(self._lags_ns) < _TIMER_SAMPLES:
            return
        lag_ns, self._lags_ns = statistics.median_low(self._lags_ns), []
        if lag_ns <= _TIMER_LAG_NS:
            return
        self.counters["slow_replies"] += _TIMER_SAMPLES
        if not self._has_named_timer:
            self._has_named_timer = True
            self.notices.append(
                f"{self.transport.name}: replies come {lag_ns / _MS:.0f} ms later than the wire explains, "
                "which is the mark of FTDI's 16 ms latency timer. Where the board is plugged in, "
                "write 1 to /sys/bus/usb-serial/devices/ttyUSB*/latency_timer."
            )
