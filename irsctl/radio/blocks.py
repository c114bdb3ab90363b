"""The far ends of GNU Radio's ZeroMQ blocks."""

import errno
from typing import Any

import numpy as np
import zmq
from numpy.typing import NDArray

from irsctl.model.errors import InputError, RunError, printable
from irsctl.wire.addresses import bind
from irsctl.wire.dialer import Dialer, Socket, has_input
from irsctl.wire.messages import MAX_MESSAGE_BYTES
from irsctl.wire.pmt import matrix_message, split_samples

_REPEAT_S = 0.1
_MOST_AT_ONCE = 1000


class Sink:
    """Reads a ZMQ PUB Sink."""

    def __init__(self, dialer: Dialer, address: str) -> None:
        self.address = address
        self.socket = dialer.socket(zmq.SUB)
        self.socket.maxmsgsize = MAX_MESSAGE_BYTES
        self.socket.subscribe(b"")
        dialer.attach(self.socket, address)

    def drain(self) -> list[list[bytes]]:
        """Return the frames of each waiting message."""
        messages: list[list[bytes]] = []
        while len(messages) < _MOST_AT_ONCE and has_input(self.socket):
            messages.append(self.socket.recv_multipart())
        return messages


def readings_in(frames: list[bytes], antennas: int | None) -> NDArray[Any]:
    """Return a sink's powers, or with `antennas` its complex vectors, as a row for each reading."""
    dtype, width = np.dtype("<f4" if antennas is None else "<c8"), antennas or 1
    _, samples = split_samples(frames, dtype.itemsize * width)
    if not samples or len(samples) % (dtype.itemsize * width):
        raise InputError(
            f"a message has {len(samples)} bytes, which are not whole vectors of {width} {dtype} values: "
            "check the sink's type and vector length against --reading and --antennas"
        )
    return np.frombuffer(samples, dtype).reshape(-1, width).astype(float if antennas is None else complex)


class MatrixPort:
    """Sets a Multiply by Matrix through a ZMQ SUB Message Source. It repeats itself for a late flowgraph."""

    def __init__(self, dialer: Dialer, address: str, shape: tuple[int, int]) -> None:
        self._zeros = self._message = matrix_message(np.zeros(shape))
        self._repeat_s = 0.0
        self._socket: Socket = dialer.socket(zmq.PUB)
        self._socket.linger, self._socket.ipv6 = 500, "[" in address  # lets the last zeros out
        try:
            bind(self._socket, address.replace("tcp://localhost:", "tcp://127.0.0.1:"))
        except (zmq.ZMQError, OSError) as error:
            if error.errno == errno.EADDRINUSE:
                raise RunError(
                    f"{printable(address)} is in use: stop any other `irsctl radio`, and leave Bind off in "
                    "the ZMQ SUB Message Source"
                ) from None
            raise InputError(f"cannot bind {printable(address)}: {error.strerror}") from None

    def set(self, matrix: NDArray[Any] | None, now_s: float) -> None:
        """Send `matrix`, or zeros for None, if it is new or a repeat is due."""
        message = self._zeros if matrix is None else matrix_message(matrix)
        if message != self._message or now_s >= self._repeat_s:
            self._message, self._repeat_s = message, now_s + _REPEAT_S
            self._socket.send(message)

    def close(self) -> None:
        self._socket.send(self._zeros)
        self._socket.close()
