"""Opens a client's sockets."""

import time

import zmq

from irsctl.model.errors import InputError, printable
from irsctl.wire.addresses import bind
from irsctl.wire.keys import ClientKeys

Socket = zmq.Socket[bytes]

_CLOCK = getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC)
_RECONNECT_MS = 20
_EVENTS, _POLLIN = int(zmq.EVENTS), int(zmq.POLLIN)


def now_ns() -> int:
    """Read a monotonic clock that also counts the time for which the machine is suspended."""
    return time.clock_gettime_ns(_CLOCK)


def has_input(socket: Socket) -> bool:
    """Tell whether a message is waiting. This also re-arms the socket's edge-triggered descriptor."""
    events = socket.get(_EVENTS)
    return isinstance(events, int) and bool(events & _POLLIN)


class Dialer:
    def __init__(self, keys: ClientKeys | None) -> None:
        self.context: zmq.Context[Socket] = zmq.Context()
        self._keys = keys

    def socket(self, kind: int) -> Socket:
        socket = self.context.socket(kind)
        socket.linger, socket.reconnect_ivl = 0, _RECONNECT_MS
        if self._keys:
            self._keys.secure(socket)
        return socket

    @staticmethod
    def attach(socket: Socket, address: str) -> None:
        """Connect to `address`, or bind one that starts with `@`. A failure closes the socket."""
        socket.ipv6 = "[" in address
        try:
            if address.startswith("@"):
                bind(socket, address[1:])
            else:
                socket.connect(address)
        except (zmq.ZMQError, OSError) as error:
            socket.close(0)
            raise InputError(
                f"cannot use the address {printable(address)} ({printable(error.strerror)}): "
                "it should look like tcp://127.0.0.1:5555 or ipc:///run/irsctl/estimates"
            ) from None
