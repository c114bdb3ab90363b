"""One process's sockets to a daemon, and the thread that tends them while their owner is busy."""

import os
import threading

import zmq

from irsctl.wire.dialer import Dialer, Socket
from irsctl.wire.keys import ClientKeys
from irsctl.wire.sender import Sender
from irsctl.wire.subscription import TICK_S, Subscription


class Connection:
    """Each socket opens on first use."""

    def __init__(self, keys: ClientKeys | None) -> None:
        self.pid = os.getpid()
        self.user = threading.get_ident()  # the thread that used it last
        self.is_closed = False
        self.subscription: Subscription | None = None
        self.sender: Sender | None = None
        self._requester: Socket | None = None
        self._dialer = Dialer(keys)
        self._closing = threading.Event()
        self._thread: threading.Thread | None = None

    def subscribe(self, address: str) -> Subscription:
        if self.subscription is None:
            subscription = Subscription(self._dialer, address)
            try:
                subscription.open()
            except BaseException:
                subscription.close()
                raise
            self.subscription = subscription
        self._start_tending()
        return self.subscription

    def subscribe_later(self, address: str) -> Subscription:
        """This starts no thread and opens no socket, so a child that never asks pays nothing."""
        self.subscription = Subscription(self._dialer, address)
        return self.subscription

    def publish(self, address: str) -> Sender:
        if self.sender is None:
            self.sender = Sender(self._dialer, address)
        return self.sender

    def send(self, address: str, frame: bytes) -> None:
        self.publish(address).send(frame)
        self._start_tending()

    def ask(self, address: str, request: bytes, milliseconds: int) -> bytes | None:
        """Return the reply, or None if there is none in time."""
        socket, self._requester = self._requester, None
        if socket is None:
            socket = self._dialer.socket(zmq.REQ)
            self._dialer.attach(socket, address)
        try:
            if socket.poll(milliseconds, zmq.POLLOUT):
                socket.send(request)
                if socket.poll(milliseconds):
                    reply, self._requester = socket.recv(), socket
                    return reply
            return None
        finally:
            if self._requester is None:  # a request left queued would be obeyed by whichever daemon came next
                socket.close()

    def close(self) -> None:
        if self.is_closed:
            return
        self.is_closed = True
        if os.getpid() == self.pid:
            self._closing.set()
            if self._thread is not None and self._thread is not threading.current_thread():
                self._thread.join()
            for part in (self.subscription, self.sender):
                if part is not None:
                    part.close()
        elif self.subscription is not None:
            self.subscription.doorbell.close()  # the sockets and the lock are the parent's
        self._dialer.context.destroy()  # in a forked child, pyzmq leaves the parent's sockets alone

    def _start_tending(self) -> None:
        if self._thread is None:
            self._thread = threading.Thread(target=self._tend, name="irsctl-client", daemon=True)
            self._thread.start()

    def _tend(self) -> None:
        wait_s = TICK_S
        while not self._closing.wait(wait_s):
            try:
                if self.sender is not None:
                    self.sender.tend()
                if self.subscription is not None:
                    wait_s = self.subscription.tend()
            except (zmq.ZMQError, OSError, ValueError):
                if not self.is_closed:  # the collector may close a forgotten client from this very thread
                    raise
