"""Empties the estimates socket into the controller. Every message is read, and the newest estimate wins."""

from time import monotonic_ns, time_ns

import zmq

from irsctl.loop.arrivals import FOREVER, Arrival
from irsctl.loop.controller import Controller
from irsctl.loop.gnuradio import GnuRadioStream
from irsctl.loop.messages import INPUTS, MAX_MESSAGE_BYTES, Estimate
from irsctl.loop.sockets import QUEUE_MESSAGES, Endpoint
from irsctl.model.errors import InputError

# Plain integers: arithmetic on pyzmq's enums takes longer than decoding an estimate.
_NOBLOCK, _EVENTS, _POLLIN = int(zmq.NOBLOCK), int(zmq.EVENTS), int(zmq.POLLIN)
_SHORTEST_NS, _LONGEST_NS = 1_000_000, 100_000_000
_REFILL_MS = 2
_FLOODED_NS = 500_000_000


class Intake:
    def __init__(self, endpoint: Endpoint, controller: Controller, stream: GnuRadioStream | None) -> None:
        self._endpoint, self._controller, self._stream = endpoint, controller, stream
        self._recv, self._get = endpoint.socket.recv, endpoint.socket.get
        self._tally, self._counters = controller.tally, controller.tally.counters
        self._left_ns = self._emptied_ns = monotonic_ns()
        self._vectors = 0

    def drain(self, now: int) -> bool:
        """Read what is waiting. Return whether more is left, so that a flood cannot starve the solver."""
        # Twice the time away is enough to catch up, unless the sender is nearly as quick as this loop.
        end = now + min(max(2 * (now - self._left_ns), _SHORTEST_NS), _LONGEST_NS)
        run = 0
        while True:
            try:
                frame = self._recv(_NOBLOCK, False)
            except zmq.Again:
                # Behind a full queue, newer estimates are still in the kernel's buffers.
                if run < QUEUE_MESSAGES // 2 or not self._endpoint.socket.poll(_REFILL_MS):
                    break
                run = 0
                continue
            now = monotonic_ns()
            self._take(frame, now)
            run += 1
            # Asking is cheaper than an exception, and the usual count is one.
            if run == 1 and not self._get(_EVENTS) & _POLLIN:  # type: ignore[operator]
                break
            if now > end:
                self._left_ns = now
                self._shed_flood(now)
                return True
        self._left_ns = self._emptied_ns = now
        return False

    def _shed_flood(self, now: int) -> None:
        # A connecting socket's queue has no limit of its own.
        if self._endpoint.connects and now - self._emptied_ns > _FLOODED_NS + 2 * _LONGEST_NS:
            self._emptied_ns = now
            self._endpoint.reconnect(self._tally, "messages come faster than they can be read")

    def _take(self, frame: zmq.Frame, received: int) -> None:
        data = frame.buffer
        if frame.more or self._stream is not None:
            self._take_frames(frame, received)
            return
        if len(data) > MAX_MESSAGE_BYTES:
            self._reject_oversized(len(data))
            return
        try:
            message = INPUTS.read(data)
        except InputError as error:
            self._tally.reject("malformed", "a message", error)
            return
        if type(message) is Estimate:
            self._counters["estimates"] += 1
            try:
                channel = message.channel()
            except InputError as error:
                self._tally.reject("size", f"estimate {message.seq}", error)
                return
            now = monotonic_ns()
            arrival = Arrival(channel, message.seq, received, now, message.time_ns)
            if message.time_ns is not None:
                arrival.transport = min(max(time_ns() - (now - received) - message.time_ns, 0), FOREVER)
            self._controller.offer(arrival)
        elif message is None:
            self._counters["ignored"] += 1
        else:
            self._controller.sounder.measure(message, received)

    def _take_frames(self, frame: zmq.Frame, received: int) -> None:
        frames = [frame.buffer]
        while frame.more:
            frame = self._recv(_NOBLOCK, False)
            frames.append(frame.buffer)
        if self._stream is None:
            self._tally.reject(
                "multipart",
                "a message",
                f"it is multipart, with {len(frames)} frames, but an estimate is one frame with no topic. "
                "For GNU Radio's stream, start the daemon with --gnuradio",
            )
        elif (size := sum(map(len, frames))) > MAX_MESSAGE_BYTES:
            self._reject_oversized(size)
        else:
            try:
                channel = self._stream.read(frames)
            except InputError as error:
                self._tally.reject("malformed", "a message", error)
                return
            vectors = self._stream.vectors
            self._vectors += vectors
            self._counters["estimates"] += vectors
            self._controller.arrivals.superseded += vectors - 1
            self._controller.offer(Arrival(channel, self._vectors - 1, received, monotonic_ns()))

    def _reject_oversized(self, size: int) -> None:
        self._tally.reject(
            "oversized", "a message", f"it is oversized: {size} bytes, past the limit of 64 MiB"
        )
