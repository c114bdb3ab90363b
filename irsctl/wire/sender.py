"""A client's end of the estimates socket."""

import threading

import zmq

from irsctl.wire.dialer import Dialer, has_input, now_ns

_HEARTBEAT_MS = 1000
_KEPT_NS = 500_000_000


class Sender:
    """Keeps no backlog for a daemon that is away, but gives a new one what was sent as it connected."""

    def __init__(self, dialer: Dialer, address: str) -> None:
        self._lock = threading.RLock()
        self._has_listener = False
        self._kept: bytes | None = None
        self._kept_until_ns = 0
        self._socket = socket = dialer.socket(zmq.XPUB)
        socket.linger = 1000  # lets a last estimate out
        socket.immediate = True
        socket.heartbeat_ivl, socket.heartbeat_timeout = _HEARTBEAT_MS, 3 * _HEARTBEAT_MS
        dialer.attach(socket, address)

    def wait_for_listener(self, milliseconds: int) -> bool:
        with self._lock:
            return self._has_listener or bool(self._socket.poll(milliseconds))

    def send(self, frame: bytes) -> None:
        with self._lock:
            self._kept, self._kept_until_ns = frame, now_ns() + _KEPT_NS
            self.tend()

    def tend(self) -> None:
        with self._lock:
            while has_input(self._socket):
                self._has_listener = self._socket.recv()[:1] == b"\x01"  # a subscription, or its end
            if self._kept is not None and self._has_listener:
                frame, self._kept = self._kept, None
                if now_ns() < self._kept_until_ns:
                    self._socket.send(frame)

    def close(self) -> None:
        with self._lock:
            self._socket.close()
