"""A blocking irsp host that hides nothing and repairs nothing, for the conformance checks."""

import random
import select
import struct
import time
from collections import deque

from irsctl._native import irsp_codec
from irsctl._native.irsp_codec import CLAIM, COUNTERS, HELLO, OK, READ, REPLY, SET
from irsctl.boards.board import Transport
from irsctl.boards.irsp.handshake import SEQ_MASK, claim_seq, fault_in_info, parse_counters

_KINDS = {
    getattr(irsp_codec, name): name
    for name in ("HELLO", "READ", "COUNTERS", "CLAIM", "PING", "SET", "STAGE", "COMMIT")
}
_STATUSES = {
    getattr(irsp_codec, name): name
    for name in ("OK", "BOOTED", "TRIPPED", "STALE", "MALFORMED", "UNKNOWN", "NOT_STAGED", "DAMAGED")
}
_GREETING_SECONDS = 0.25


class Violation(Exception):
    """The board broke the protocol. The message says how."""


def require(condition: object, violation: str) -> None:
    if not condition:
        raise Violation(violation)


class Link:
    """`seconds` is how long any reply may take beyond its time on the wire."""

    info: "irsp_codec.Info"

    def __init__(self, transport: Transport, seconds: float) -> None:
        self.transport, self.seconds = transport, seconds
        self.seq = claim_seq(0)
        self.notices: list[int] = []  # their statuses
        self.random = random.Random(0)
        self._parser = irsp_codec.Parser()
        self._frames: deque[tuple[int, int, bytes] | None] = deque()
        self._work_seconds = 0.0

    def greet(self) -> None:
        """Say HELLO until it is answered, which also leaves behind whatever an earlier exchange sent."""
        end = time.monotonic() + self.seconds + self._work_seconds
        reply = None
        while reply is None and time.monotonic() < end:
            self.write(self.frame(HELLO))
            retry = time.monotonic() + _GREETING_SECONDS + self.transport.wire_ns(100) / 1e9
            while reply is None and self._fill(retry):
                frame = self._frames.popleft()
                if frame and frame[:2] == (HELLO | REPLY, self.seq):
                    reply = frame[2][1:]
        if reply is None:
            raise Violation(f"no reply to HELLO. {self.transport.advice()}")
        info = irsp_codec.read_info(reply)
        if (fault := fault_in_info(reply)) or info is None:
            raise Violation(f"the board {fault}")
        self.info = info
        self._work_seconds = self.transport.wire_ns(irsp_codec.wire_size(info["max_payload"])) / 1e9
        self._work_seconds += min(info["latch_us"] / 1e6, 10)
        self.notices.clear()

    def claim(self, watchdog_ms: int = 0, seq: int | None = None) -> int:
        """Open a session, and return the watchdog time that was granted."""
        self.greet()
        self.seq = claim_seq(self.info["last_seq"]) if seq is None else seq - 1
        granted = self.ask(CLAIM, struct.pack("<II", self.info["last_seq"], watchdog_ms))
        require(len(granted) >= 4, "the reply to CLAIM lacks the watchdog time")
        return int.from_bytes(granted[:4], "little")

    def frame(self, kind: int, payload: bytes = b"") -> bytes:
        self.seq = (self.seq + 1) & SEQ_MASK
        return irsp_codec.encode(kind, self.seq, payload)

    def write(self, data: bytes) -> None:
        """Return once `data` has had time to cross the wire."""
        crossed = time.monotonic() + self.transport.wire_ns(len(data)) / 1e9
        self.transport.write(data)
        while self.transport.backlog:
            require(
                select.select((), (self.transport.fd,), (), self.seconds)[1], "the board has stopped reading"
            )
            self.transport.pump()
        time.sleep(max(0, crossed - time.monotonic()))

    def ask(
        self, kind: int, payload: bytes = b"", *, expect: int = OK, seq: int | None = None, what: str = ""
    ) -> bytes:
        """Send a request, with the next seq unless given, and return what follows the status `expect`."""
        self.write(
            self.frame(kind, payload) if seq is None else irsp_codec.encode(kind, seq & SEQ_MASK, payload)
        )
        return self.reply(kind, self.seq if seq is None else seq & SEQ_MASK, expect, what)

    def reply(self, kind: int, seq: int, expect: int = OK, what: str = "") -> bytes:
        what = what or _KINDS[kind]
        end = time.monotonic() + self.seconds + self._work_seconds
        while (frame := self._next_reply(end)) is None:
            require(time.monotonic() < end, f"no reply to {what}")
        require(
            frame[:2] == (kind | REPLY, seq),
            f"expected the reply to {what} (kind {kind | REPLY:#x}, seq {seq}), "
            f"but got kind {frame[0]:#x}, seq {frame[1]}",
        )
        status = _STATUSES.get(frame[2][0], f"status {frame[2][0]}")
        require(frame[2][0] == expect, f"{what} got {status}, but must get {_STATUSES[expect]}")
        return frame[2][1:]

    def listen(self, seconds: float, until: int | None = None) -> None:
        """Collect notices for `seconds`, or until one has the status `until`. No reply is due."""
        end = time.monotonic() + seconds
        while until not in self.notices and time.monotonic() < end:
            require(self._next_reply(end) is None, "the board sent a reply that nothing asked for")

    def new_pattern(self, unlike: bytes = b"") -> bytes:
        highest = 2 ** self.info["bits"] - 1
        while True:
            states = bytes(byte & highest for byte in self.random.randbytes(self.info["elements"]))
            if (pattern := irsp_codec.pack(states, self.info["bits"])) != unlike:
                return pattern

    def set_new_pattern(self) -> tuple[bytes, bytes]:
        """Latch a pattern, and return it with a different one."""
        pattern = self.new_pattern()
        self.ask(SET, pattern)
        return pattern, self.new_pattern(unlike=pattern)

    def require_shown(self, pattern: bytes, violation: str) -> None:
        require(self.ask(READ) == pattern, violation)

    def counters(self, expect: int = OK) -> dict[str, int]:
        if (counters := parse_counters(self.ask(COUNTERS, expect=expect))) is None:
            raise Violation("the reply to COUNTERS is too short")
        return counters

    def _fill(self, end: float) -> bool:
        while not self._frames:
            left = end - time.monotonic()
            if select.select((self.transport.fd,), (), (), max(0, left))[0]:
                self._frames.extend(self._parser.feed(self.transport.read()))
            if left <= 0:
                break
        return (
            bool(self._frames) and time.monotonic() < end + self.seconds
        )  # a babbling board must not trap us

    def _next_reply(self, end: float) -> tuple[int, int, bytes] | None:
        """Return the next frame, or None if it is a notice or none comes by `end`."""
        if not self._fill(end):
            return None
        frame = self._frames.popleft()
        if frame is None or not frame[2]:
            raise Violation("the board sent a damaged frame, or a reply with no status")
        if frame[0] != REPLY:
            return frame
        self.notices.append(frame[2][0])
        return None
