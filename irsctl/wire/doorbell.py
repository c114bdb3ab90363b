"""One descriptor for an event loop, which stands for sockets that come and go, and for a bell."""

import os
import selectors
from typing import Any

from irsctl.wire.dialer import Socket


class Doorbell:
    def __init__(self) -> None:
        self._selector: Any = selectors.DefaultSelector()  # epoll or kqueue, which have a descriptor
        self._bell, self._clapper = os.pipe()
        self._selector.register(self._bell, selectors.EVENT_READ)
        self._is_ringing = False

    def fileno(self) -> int:
        return int(self._selector.fileno())

    def watch(self, socket: Socket) -> None:
        self._selector.register(socket.fileno(), selectors.EVENT_READ)

    def forget(self, socket: Socket) -> None:
        self._selector.unregister(socket.fileno())

    def ring(self, is_ringing: bool) -> None:
        if is_ringing and not self._is_ringing:
            os.write(self._clapper, b"!")
        elif self._is_ringing and not is_ringing:
            os.read(self._bell, 1)
        self._is_ringing = is_ringing

    def wait(self, seconds: float) -> None:
        self._selector.select(seconds)

    def close(self) -> None:
        self._selector.close()
        os.close(self._bell)
        os.close(self._clapper)
