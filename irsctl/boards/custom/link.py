"""The transport as a blocking driver sees it. Only the loop's thread touches the real one."""

import threading
import time
from collections.abc import Callable

_MOST_BUFFERED_BYTES = 2**20


class Link:
    """The port that `--port` names, open and set up, whether it is a serial device or tcp://.

    Its calls need no time-out: irsctl times the driver, and ends a wait with ConnectionError. What has not
    been read by the time that `latch` or `read_back` is next called is dropped.
    """

    def __init__(self, wire_ns: Callable[[int], int], wake: Callable[[], None]) -> None:
        self._wire_ns, self._wake = wire_ns, wake
        self._changed = threading.Condition()
        self._incoming, self._outgoing = bytearray(), bytearray()
        self._sent_ns = 0  # when the last write will have crossed the wire, unless a reply has shown that
        self._waiting = self._closed = False

    def write(self, data: bytes) -> None:
        with self._changed:
            self._check_open()
            self._outgoing += memoryview(data)
            self._sent_ns = max(self._sent_ns, time.monotonic_ns()) + self._wire_ns(len(data))
        self._wake()

    def read(self, size: int = 1) -> bytes:
        """Wait for exactly `size` bytes."""
        return self._take(lambda: size if len(self._incoming) >= size else -1)

    def readline(self, end: bytes = b"\n") -> bytes:
        """Wait for a line, and return it with its `end`."""
        return self._take(lambda: at + len(end) if (at := self._incoming.find(end)) >= 0 else -1)

    def _take(self, size_ready: Callable[[], int]) -> bytes:
        with self._changed:
            self._waiting = True
            self._changed.wait_for(lambda: self._closed or size_ready() >= 0)
            self._waiting, self._sent_ns = False, 0
            self._check_open()
            data = bytes(self._incoming[: size_ready()])
            del self._incoming[: len(data)]
            return data

    def _check_open(self) -> None:
        if self._closed:
            raise ConnectionError("irsctl has closed the link")


class LinkEnd(Link):
    """A Link with the members that irsctl uses, and a driver does not."""

    @property
    def is_awaiting_reply(self) -> bool:
        return self._waiting

    def deliver(self, data: bytes) -> None:
        with self._changed:
            self._incoming += data
            del self._incoming[:-_MOST_BUFFERED_BYTES]
            self._changed.notify_all()

    def collect(self) -> bytes:
        """Return what the driver has written since the last call."""
        with self._changed:
            data, self._outgoing = bytes(self._outgoing), bytearray()
            return data

    def drop_unread(self) -> None:
        with self._changed:
            self._incoming.clear()

    def wait_until_sent(self) -> None:
        """For a board that never replies: a pattern cannot have latched before its last byte has arrived."""
        time.sleep(max(0, self._sent_ns - time.monotonic_ns()) / 1e9)

    def shut(self) -> None:
        with self._changed:
            self._closed = True
            self._changed.notify_all()
