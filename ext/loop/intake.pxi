# Empties the estimates socket into the controller. The newest usable estimate wins.

cimport cython
from libc.stdint cimport int64_t

from irsctl.model.errors import InputError
from irsctl.wire import messages
from irsctl.wire.messages import INPUTS, Estimate
from irsctl.wire.reader import Malformed

cdef Py_ssize_t MAX_MESSAGE_BYTES = messages.MAX_MESSAGE_BYTES
cdef enum:
    SHORTEST_CATCH_UP_NS = 1 * MS
    LONGEST_CATCH_UP_NS = 100 * MS
    FLOODED_NS = 500 * MS
    KEPT_IN_FLOOD = 256
    KEPT_IN_BURST = 1 << 18
    READ_ALL = 4
    BATCH = 128
    BATCH_BYTES = 1 << 24


@cython.final
cdef class Intake:
    cdef Inbox socket
    cdef Controller controller
    cdef EstimateReader reader
    cdef object endpoint, stream, tally
    cdef int64_t left_ns
    cdef int64_t behind_ns  # since when the queue has not been emptied
    cdef int64_t vectors
    cdef Py_ssize_t usual_bytes  # the size of the last estimate
    cdef bint clock_was_ahead  # at the last estimate that did not wait through a pause

    def __init__(self, endpoint, Controller controller not None, stream):
        self.endpoint, self.controller, self.stream = endpoint, controller, stream
        self.tally = controller.tally
        self.socket, self.reader = Inbox(endpoint.socket, self.tally), EstimateReader()
        self.left_ns, self.usual_bytes = monotonic_ns(), -1

    cpdef set_aside(self):
        """Note when waiting messages came, and drop all but the newest. Call it during a long solve."""
        self.socket.set_aside(KEPT_IN_FLOOD, monotonic_ns() + LONGEST_CATCH_UP_NS)

    cdef bint take_one(self) except -1:
        """Read the oldest message, and return whether there was one."""
        cdef Frame frame = self.socket.receive()
        if frame is not None:
            self.take(frame)
        return frame is not None

    cdef bint drain(self, int64_t now) except -1:
        """Read what is waiting. Return whether more is left, so that a flood cannot starve the solver."""
        cdef bint more = self.take_one() and self.socket.has_input() and self.read_backlog(now)
        self.left_ns = now = monotonic_ns()
        if more:
            self.shed_flood(now)
        else:
            self.behind_ns = 0
        return more

    cdef bint read_backlog(self, int64_t now) except -1:
        # Twice the time away is enough to catch up, unless the sender is nearly as quick as this loop.
        cdef int64_t end = now + min(max(2 * (now - self.left_ns), SHORTEST_CATCH_UP_NS), LONGEST_CATCH_UP_NS)
        cdef Py_ssize_t usual
        cdef Frame frame = None
        cdef list alike = []
        while monotonic_ns() < end:
            usual = -1 if self.controller.is_sounding else self.usual_bytes
            for _ in range(max(2, min(BATCH, BATCH_BYTES // max(usual, 1)))):
                frame = self.socket.receive()
                if frame is None:
                    break
                if frame.size == usual and not frame.more:
                    alike.append(frame)
                    continue
                self.take_newest(alike)
                self.take(frame)
                if frame.received > end:
                    break
            self.take_newest(alike)
            if frame is None:
                return False
        return True

    cdef take_newest(self, list alike):
        """Take and clear a run of frames of the last estimate's size.

        Of a long run, those before the newest usable one go unread. That is what keeps up with a flood.
        """
        cdef Py_ssize_t first = 0
        if len(alike) > READ_ALL:
            first = len(alike) - 1
            while first and not self.is_usable(alike[first]):
                first -= 1
            self.controller.counts.estimates += first
            self.controller.arrivals.superseded += first
        for frame in alike[first:]:
            self.take(frame)
        alike.clear()

    cdef bint is_usable(self, Frame frame) except -1:
        cdef Arrival arrival = self.reader.read_at(frame, frame.data, frame.size, frame.received)
        try:
            if arrival is None:
                message = INPUTS.read(frame)
                if type(message) is not Estimate:
                    return False
                arrival = Arrival(message.channel(), message.seq, frame.received, time_ns=message.time_ns)
            arrival.check_finite()
        except InputError:
            return False
        self.find_age(arrival, frame)
        cdef Planner planner = self.controller.planner
        return arrival.age < planner.stale_ns and planner.mismatch_of(arrival) is None

    cdef void find_age(self, Arrival arrival, Frame frame) noexcept:
        arrival.note_decoded()
        if not frame.waited:
            self.clock_was_ahead = arrival.ahead_ns > 0
        elif not arrival.estimate.has_time or arrival.ahead_ns or self.clock_was_ahead:
            arrival.age = max(arrival.age, frame.waited)

    cdef shed_flood(self, int64_t now):
        self.behind_ns = self.behind_ns or now
        if now - self.behind_ns <= FLOODED_NS:
            return self.socket.set_aside(KEPT_IN_BURST, now + LONGEST_CATCH_UP_NS)
        self.behind_ns = 0
        self.set_aside()
        if self.endpoint.connects:
            self.endpoint.reconnect(self.tally, "messages come faster than they can be read")
        else:
            self.tally.notices.append("dropped old messages, as they come faster than they can be read")

    cdef take(self, Frame frame):
        if frame.more or self.stream is not None:
            return self.take_frames(frame)
        if frame.size > MAX_MESSAGE_BYTES:
            return self.reject_oversized(frame.size)
        cdef Arrival arrival = self.reader.read_at(frame, frame.data, frame.size, frame.received)
        if arrival is not None:
            self.controller.counts.estimates += 1
        elif (arrival := self.read_unusual(frame)) is None:
            return
        self.usual_bytes = frame.size
        self.find_age(arrival, frame)
        self.controller.offer(arrival)

    cdef Arrival read_unusual(self, Frame frame):
        """Return an estimate that the reader did not take. Deal with any other message."""
        try:
            message = INPUTS.read(frame)
        except Malformed as error:
            if error.seq is None:
                self.tally.reject("malformed", "a message", error)
            else:
                self.tally.refuse("malformed", error.seq, error)
            return None
        if message is None:
            self.tally.counters["ignored"] += 1
        elif type(message) is not Estimate:
            self.controller.sounder.measure(message, frame.received)
        else:
            self.controller.counts.estimates += 1
            try:
                channel = message.channel()
            except InputError as error:
                self.tally.refuse("size", message.seq, error)
                return None
            self.reader.learn(channel)
            return Arrival(channel, message.seq, frame.received, time_ns=message.time_ns)
        return None

    cdef take_frames(self, Frame first):
        cdef Frame frame = first
        frames = [memoryview(frame)]
        while frame.more and (frame := self.socket.receive()) is not None:
            frames.append(memoryview(frame))
        if self.stream is None:
            return self.tally.reject(
                "multipart",
                "a message",
                f"it is multipart, with {len(frames)} frames, but an estimate is one frame with no topic. "
                "For GNU Radio's stream, start the daemon with --gnuradio",
            )
        if (size := sum(map(len, frames))) > MAX_MESSAGE_BYTES:
            return self.reject_oversized(size)
        try:
            channel = self.stream.read(frames)
        except InputError as error:
            return self.tally.reject("malformed", "a message", error)
        cdef int64_t vectors = self.stream.vectors
        self.vectors += vectors
        if self.stream.dropped:
            self.tally.counters["vectors_dropped"] += self.stream.dropped
            self.tally.notices.append(
                f"GNU Radio's sink dropped {self.stream.dropped} vectors: the link or the daemon fell behind"
            )
        self.controller.counts.estimates += vectors
        self.controller.arrivals.superseded += vectors - 1
        cdef Arrival arrival = Arrival(channel, self.vectors - 1, first.received)
        self.find_age(arrival, first)
        self.controller.offer(arrival)

    cdef reject_oversized(self, size):
        reason = f"it is oversized: {size} bytes, past the limit of 64 MiB"
        self.tally.reject("oversized", "a message", reason)
