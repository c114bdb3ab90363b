"""A link between a daemon's decisions and a transmitter, which can be made to fail."""

import threading
from collections import deque
from typing import Self

import zmq

_POLL_MS = 5


class FaultyLink:
    """Forwards from the address `source` to whoever connects to `address`, in a thread of its own.

    Set `fault` to "cut", which hangs up; "delay", which delivers only afterwards; "lose"; or None.
    """

    def __init__(self, source: str, address: str) -> None:
        self.fault: str | None = None
        self._source, self._address = source, address
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._run, name="irsctl-link", daemon=True)
        self._thread.start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._stop.set()
        self._thread.join()

    def _run(self) -> None:
        while not self._stop.wait(_POLL_MS / 1e3):
            if self.fault != "cut":
                self._forward_until_cut()

    def _forward_until_cut(self) -> None:
        waiting: deque[bytes] = deque()
        with zmq.Context() as context, context.socket(zmq.SUB) as source, context.socket(zmq.XPUB) as sink:
            source.linger = sink.linger = source.rcvhwm = sink.sndhwm = 0
            sink.xpub_verbose = True
            source.subscribe(b"")
            source.connect(self._source)
            sink.bind(self._address)
            while self.fault != "cut" and not self._stop.is_set():
                if source.poll(_POLL_MS):
                    frame = source.recv()
                    if self.fault != "lose":
                        waiting.append(frame)
                if waiting and self.fault != "delay":
                    while sink.poll(0):  # as in TCP, a new connection gets none of the old one's backlog
                        sink.recv()
                        waiting.clear()
                    while waiting:
                        sink.send(waiting.popleft())
