"""The driver for the OpenSourceRIS board, whose protocol has neither checksums nor sequence numbers.

Replies keep their order, so a reply of one kind proves that no earlier reply is still on its way. After a
fault, a read-back therefore flushes any late `#OK`. If a read-back may itself be late, `?Vext` goes first.
"""

import re
import statistics

import numpy as np

from irsctl.boards.board import Board, BoardInfo
from irsctl.boards.transports.serial_port import Port, PortError
from irsctl.model.arrays import ComplexArray
from irsctl.model.errors import InputError, printable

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
_RETRY_NS = 100 * _MS
_IDLE_READ_NS = 100 * _MS
_FOREVER_NS = 1 << 62
_TIMER_SAMPLES = 16
_TIMER_LAG_NS = 7 * _MS  # FTDI's default timer adds about 10 ms to a busy link


class OpenSourceRisBoard(Board):
    """Confirms a pattern on `#OK`, and then reads back every `read_back_every`th, and whenever idle.

    The first pattern after a fault is unknown from its `#OK` until it has been read back.
    """

    def __init__(
        self,
        port: str,
        baud: int,
        *,
        reflections: ComplexArray | None,
        read_back_every: int,
        timeout_ms: float,
    ) -> None:
        super().__init__()
        self.port = Port(port, baud)
        self._name = printable(port)
        self._reflections = reflections
        self._read_back_every = read_back_every
        self._timeout_ns = int(timeout_ms * _MS)
        self._firmware = "unknown"  # only the banner tells
        self._partial = b""  # of a line
        self._awaited = 0  # the one request in flight
        self._expected_ns = 0  # when the wire alone would deliver its reply
        self._heard = False  # any byte, since that request
        self._stale_reads = False  # whether a read-back that was given up may still be answered
        self._query = _READ  # the next one to send, and the only one whose reply counts
        self._reading: bytes | None = None  # a read-back that waits for a second one to agree
        self._wary = False  # whether there has been a fault since the last pattern was verified
        self._unchecked = 0  # patterns since the last read-back
        self._timeouts = 0  # in a row
        self._lags_ns: list[int] = []
        self._announced: set[str] = set()

    def service(self, now_ns: int) -> None:
        try:
            if self.port.fd >= 0:
                self._exchange(now_ns)
            elif now_ns >= self.due_ns:
                self._connect(now_ns)
        except PortError as error:
            self._disconnect(error, now_ns)

    def send(self, states: bytes, now_ns: int) -> None:
        if not self.ready:
            raise RuntimeError(f"the board is not ready: {self.problem or 'a request is in flight'}")
        if len(states) != ELEMENTS or max(states) > 1:
            raise InputError(f"the pattern must have {ELEMENTS} states, each 0 or 1")
        digits = np.packbits(np.frombuffer(states, np.uint8)).tobytes().hex().upper()
        self.in_flight = states
        try:
            self._request(_SET, f"!0x{digits}\n".encode(), now_ns)
        except PortError as error:
            self._disconnect(error, now_ns)

    def close(self) -> None:
        self.port.close()
        self.descriptors = ()
        self._give_up("the port is closed")
        self.due_ns = _FOREVER_NS

    def _connect(self, now_ns: int) -> None:
        self.port.open()  # pyserial asserts RTS, which this board needs, and Port asks for low latency
        self.descriptors = (self.port.fd,)
        self.counters["opens"] += 1
        self.problem = f"waiting for the board on {self._name} to answer"
        self._timeouts = 0
        self._ask(now_ns)

    def _disconnect(self, error: PortError, now_ns: int) -> None:
        if str(error) != self.problem:
            self.counters["disconnects" if error.cause == "lost" else f"port_{error.cause}"] += 1
            self.notices.append(str(error))
        self.descriptors = ()
        self._give_up(str(error))
        self.due_ns = now_ns + _RETRY_NS

    def _exchange(self, now_ns: int) -> None:
        # Replies come before time-outs: if this process was held up, the board is not to blame.
        if data := self.port.read():
            self._heard = True
            *lines, self._partial = (self._partial + data).split(b"\n")
            if len(self._partial) > _LONGEST_LINE:
                lines.append(self._partial)
                self._partial = b""
            for line in lines:
                self._on_line(line, now_ns)
        if now_ns >= self.due_ns:
            if self._awaited:
                self._on_timeout()
            self._ask(now_ns)

    def _ask(self, now_ns: int) -> None:
        command = _QUERIES[self._query]
        if self.confirmed is None and self.in_flight is None:
            self.port.discard_output()
            self._partial = b""
            command = _EMPTY_PARSER + command
        self._request(self._query, command, now_ns)

    def _request(self, kind: int, command: bytes, now_ns: int) -> None:
        self.ready = self._heard = False
        self._awaited = kind
        self._expected_ns = now_ns + self.port.wire_ns(len(command) + kind)
        self.due_ns = self._expected_ns + self._timeout_ns
        self.port.write(command)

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
            self.notices.append(f"{self._name}: the board rebooted")
            self._give_up("the board rebooted")
        elif banner := _BANNER_LINE.fullmatch(line):
            if banner["version"]:
                self._firmware = banner["version"].decode()
            self._give_up("the board is booting")
        else:
            self.counters["damaged_replies"] += 1
            self._give_up(self._diagnosis())

    def _on_reply(self, kind: int, match: re.Match[bytes], now_ns: int) -> None:
        self._awaited = 0
        self.due_ns = now_ns  # for the next query, unless the board turns out to be ready
        if not self._timeouts:
            self._note_lag(now_ns - self._expected_ns)
        self._timeouts = 0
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
            self._give_up("the board's read-back differs from the pattern that it acknowledged")
            return
        elif self.in_flight is not None:
            self.counters["latches"] += 1
            self._wary = False
        if self.info is None or self.info.firmware != self._firmware:
            self.info = BoardInfo(
                "opensourceris", self._firmware, ELEMENTS, 1, COLUMNS, False, self._reflections
            )
        self.confirmed, self.in_flight = states, None
        self.problem, self._unchecked = "", 0
        self._announced.discard("silence")
        self._rest(now_ns)

    def _rest(self, now_ns: int) -> None:
        self.ready = True
        self.due_ns = now_ns + _IDLE_READ_NS

    def _on_timeout(self) -> None:
        self.counters["timeouts"] += 1
        self._timeouts += 1
        self._give_up(self._diagnosis())
        self._stale_reads |= self._awaited == _READ
        if self._timeouts == 4:  # longer than a boot
            self._announce("silence", self.problem)

    def _diagnosis(self) -> str:
        if self._heard:
            return (
                f"the replies on {self._name} are garbled. Check the cable, that the board runs at "
                f"{self.port.baud} baud (--baud), and that it is an OpenSourceRIS (--board)."
            )
        return f"the board on {self._name} does not answer. Check its power, --baud and --board."

    def _give_up(self, problem: str) -> None:
        """Forget the pattern. A request in flight keeps its time, since one sent on its heels is lost."""
        if self._awaited == _SET:
            # Its #OK must count for nothing, and a read-back from before it would tell of the old pattern.
            self._query = _MARK if self._stale_reads else _READ
            self._awaited = _ABANDONED
        self._wary |= self.confirmed is not None
        self.confirmed = self.in_flight = self._reading = None
        self.ready, self.problem = False, problem

    def _note_lag(self, lag_ns: int) -> None:
        self._lags_ns.append(lag_ns)
        if len(self._lags_ns) < _TIMER_SAMPLES:
            return
        lag_ns, self._lags_ns = statistics.median_low(self._lags_ns), []
        if lag_ns > _TIMER_LAG_NS:
            self.counters["slow_replies"] += _TIMER_SAMPLES
            self._announce(
                "timer",
                f"{self._name}: replies come {lag_ns / _MS:.0f} ms later than the wire explains, which is "
                "the mark of FTDI's 16 ms latency timer. Low-latency mode was "
                f"{'granted' if self.port.low_latency else 'refused'}. Write 1 to "
                "/sys/bus/usb-serial/devices/ttyUSB*/latency_timer.",
            )

    def _announce(self, topic: str, notice: str) -> None:
        if topic not in self._announced:
            self._announced.add(topic)
            self.notices.append(notice)
