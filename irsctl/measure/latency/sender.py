"""An open-loop sender: it keeps its schedule whatever the replies do, and stamps what it sends and hears."""

import select
import struct
import time
from array import array
from collections.abc import Iterator
from itertools import cycle, islice

import msgspec
import zmq

from irsctl.model.channel import Channel
from irsctl.model.errors import InputError, RunError
from irsctl.wire import messages

_POOL_MESSAGES = 4096
_POOL_BYTES = 128 << 20
_CONNECT_MS = 60_000
_WIDEST = 2**62  # takes MessagePack's 8-byte form, so any later value fits in its place
_INTEGER = struct.Struct(">q")
_SEQ_AT = -_INTEGER.size
_TIME_AT = _SEQ_AT - len(b"\xa3seq\xcf") - _INTEGER.size
_EVENTS = int(zmq.EVENTS)
_send = zmq.backend.Socket.send  # beneath pyzmq's Python wrapper, to keep the sender light


class _Heard(msgspec.Struct, gc=False):
    kind: str
    seq: int = -1
    states: bytes = b""


def encode_pool(channels: Iterator[Channel], most: int) -> list[bytearray]:
    """Encode estimates that end with `time_ns` and `seq`, for the sender to fill in.

    The list runs forwards and then backwards, so that repeating it never makes the channel jump.
    """
    pool: list[bytearray] = []
    for channel in islice(channels, min(most, _POOL_MESSAGES)):
        fields = msgspec.to_builtins(messages.Estimate.of(channel, 0), builtin_types=(memoryview,))
        del fields["seq"]
        pool.append(bytearray(messages.encode(fields | {"time_ns": _WIDEST, "seq": _WIDEST})))
        if len(pool[0]) > messages.MAX_MESSAGE_BYTES:
            raise InputError(f"an estimate would take {len(pool[0]):,} bytes, past the limit of a message")
        if len(pool) * len(pool[0]) > _POOL_BYTES:
            break
    return pool + pool[-2:0:-1]


class Sender:
    """Sends to `estimates`, and listens to `decisions` if there is such a socket. `seq` indexes `sent`."""

    def __init__(self, pool: list[bytearray], estimates: str, decisions: str | None = None) -> None:
        self.sent = array("q")
        self.lag = array("q")  # how far behind its schedule each one left
        self.heard = array("q")  # for each decision: when it was in hand, its seq, and its pattern's hash
        self._pool = cycle(pool)
        self._decode = msgspec.msgpack.Decoder(_Heard).decode
        self._context = zmq.Context()
        self._context.linger = 0
        self._output: zmq.Socket[bytes] = self._context.socket(zmq.XPUB)
        self._output.connect(estimates)
        self._input: zmq.Socket[bytes] = self._context.socket(zmq.SUB)
        self._input.rcvhwm = 0
        self._input.subscribe(b"")
        if decisions is not None:
            self._input.connect(decisions)
        self._descriptors = (self._input.fileno(),)
        # A subscription shows that the other end hears us, and the daemon's first hold that we hear it.
        if not self._output.poll(_CONNECT_MS) or (decisions and not self._input.poll(_CONNECT_MS)):
            self.close()
            raise RunError(f"nothing answered at {estimates}")

    def send_for(self, seconds: float, rate: float) -> None:
        """Send `rate` estimates a second. After a late one, the next follow at once, to catch up."""
        clock, pool, output, fill = time.monotonic_ns, self._pool, self._output, _INTEGER.pack_into
        start = clock()
        end, period = start + seconds * 1e9, 1e9 / rate
        due = float(start)
        while due < end and clock() < end:
            message = next(pool)
            fill(message, _SEQ_AT, len(self.sent))
            self._listen_until(due)
            fill(message, _TIME_AT, time.time_ns())
            now = clock()
            _send(output, message)
            self.sent.append(now)
            self.lag.append(now - int(due))
            due += period
        self._listen_until(end)

    def listen_for(self, seconds: float) -> None:
        self._listen_until(time.monotonic_ns() + seconds * 1e9)

    @property
    def answered(self) -> bool:
        """Whether the last estimate has had a decision."""
        return len(self.heard) > 0 and self.heard[-2] == len(self.sent) - 1

    def close(self) -> None:
        self._context.destroy(0)

    def _listen_until(self, end_ns: float) -> None:
        socket, clock = self._input, time.monotonic_ns
        while True:
            # The descriptor is edge-triggered, so the socket is emptied before each wait.
            while socket.get(_EVENTS):
                frame = socket.recv()
                now = clock()
                if (message := self._decode(frame)).kind == "decision":
                    self.heard.extend((now, message.seq, hash(message.states)))
            wait_ns = end_ns - clock()
            if wait_ns <= 0 or not select.select(self._descriptors, (), (), wait_ns / 1e9)[0]:
                return
