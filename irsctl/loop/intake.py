"""Empties the estimates socket into the controller. The newest usable estimate wins."""

from time import monotonic_ns, time_ns

import zmq

from irsctl.loop.arrivals import FOREVER, Arrival, check_finite
from irsctl.loop.controller import Controller
from irsctl.loop.gnuradio import GnuRadioStream
from irsctl.loop.messages import INPUTS, MAX_MESSAGE_BYTES, Estimate
from irsctl.loop.sockets import QUEUE_MESSAGES, Endpoint
from irsctl.model.errors import InputError

# Plain integers: arithmetic on pyzmq's enums takes longer than decoding an estimate.
_NOBLOCK, _EVENTS, _POLLIN = int(zmq.NOBLOCK), int(zmq.EVENTS), int(zmq.POLLIN)
_SHORTEST_NS, _LONGEST_NS = 1_000_000, 100_000_000
_REFILL_MS = 2
_READ_ALL = 4
_BATCH, _BATCH_BYTES = 128, 2**24
_FLOODED_NS = 500_000_000


class Intake:
    def __init__(self, endpoint: Endpoint, controller: Controller, stream: GnuRadioStream | None) -> None:
        self._endpoint, self._controller, self._stream = endpoint, controller, stream
        self._recv, self._get = endpoint.socket.recv, endpoint.socket.get
        self._tally, self._counters = controller.tally, controller.tally.counters
        self._left_ns = monotonic_ns()
        self._behind_ns = 0  # since when the queue has not been emptied
        self._vectors = 0
        self._usual_bytes = -1  # the size of the last estimate

    def take_one(self) -> bool:
        """Read the oldest message, and return whether there was one."""
        try:
            frame = self._recv(_NOBLOCK, False)
        except zmq.Again:
            return False
        self._take(frame, monotonic_ns())
        return True

    def has_more(self) -> bool:
        """Asking is cheaper than the exception of a failed read, and usually there is no second message."""
        return bool(self._get(_EVENTS) & _POLLIN)  # type: ignore[operator]

    def drain(self, now: int) -> bool:
        """Read what is waiting. Return whether more is left, so that a flood cannot starve the solver."""
        more = self.take_one() and self.has_more() and self._read_backlog(now)
        self._left_ns = now = monotonic_ns()
        if more:
            self._shed_flood(now)
        else:
            self._behind_ns = 0
        return more

    def _read_backlog(self, now: int) -> bool:
        # Twice the time away is enough to catch up, unless the sender is nearly as quick as this loop.
        end = now + min(max(2 * (now - self._left_ns), _SHORTEST_NS), _LONGEST_NS)
        recv, count = self._recv, 0
        alike: list[zmq.Frame] = []
        while monotonic_ns() < end:
            usual = self._usual_bytes if self._controller.sounder.session is None else -1
            try:
                for _ in range(max(2, min(_BATCH, _BATCH_BYTES // max(usual, 1)))):
                    frame = recv(_NOBLOCK, False)
                    count += 1
                    if len(frame) == usual and not frame.more:
                        alike.append(frame)
                    else:
                        self._take_newest(alike)
                        self._take(frame, monotonic_ns())
            except zmq.Again:
                self._take_newest(alike)
                # Behind a full queue, newer estimates are still in the kernel's buffers.
                if count < QUEUE_MESSAGES // 2 or not self._endpoint.socket.poll(_REFILL_MS):
                    return False
                count = 0
            else:
                self._take_newest(alike)
        return True

    def _take_newest(self, alike: list[zmq.Frame]) -> None:
        """Take and clear a run of frames of the last estimate's size.

        Of a long run, those before the newest usable one go unread. That is what keeps up with a flood.
        """
        first = 0
        if len(alike) > _READ_ALL:
            first = next((at for at in reversed(range(len(alike))) if self._is_usable(alike[at])), 0)
            self._counters["estimates"] += first
            self._controller.arrivals.superseded += first
        now = monotonic_ns()
        for frame in alike[first:]:
            self._take(frame, now)
        alike.clear()

    def _is_usable(self, frame: zmq.Frame) -> bool:
        try:
            message = INPUTS.read(frame.buffer)
            if type(message) is not Estimate:
                return False
            check_finite(channel := message.channel())
        except InputError:
            return False
        planner = self._controller.planner
        fresh = message.time_ns is None or time_ns() - message.time_ns < planner.options.stale_ms * 1e6
        return fresh and planner.misfit_of(channel) is None

    def _shed_flood(self, now: int) -> None:
        # A connecting socket's queue has no limit of its own.
        self._behind_ns = self._behind_ns or now
        if self._endpoint.connects and now - self._behind_ns > _FLOODED_NS:
            self._behind_ns = 0
            self._endpoint.reconnect(self._tally, "messages come faster than they can be read")

    def _take(self, frame: zmq.Frame, received: int) -> None:
        if frame.more or self._stream is not None:
            self._take_frames(frame, received)
            return
        data = frame.buffer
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
            self._usual_bytes = len(data)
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
