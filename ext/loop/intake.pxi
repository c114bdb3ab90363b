# Empties the estimates socket into the controller. The newest usable estimate wins.

cimport cython
from libc.stdint cimport int64_t

from irsctl.wire import messages
from irsctl.wire.messages import INPUTS, Estimate
from irsctl.daemon.sockets import QUEUE_MESSAGES
from irsctl.model.errors import InputError

cdef Py_ssize_t MAX_MESSAGE_BYTES = messages.MAX_MESSAGE_BYTES
cdef enum:
    SHORTEST_CATCH_UP_NS = 1 * MS
    LONGEST_CATCH_UP_NS = 100 * MS
    FLOODED_NS = 500 * MS
    REFILL_MS = 2
    READ_ALL = 4
    BATCH = 128
    BATCH_BYTES = 1 << 24


@cython.final
cdef class Intake:
    cdef Socket socket
    cdef Controller controller
    cdef EstimateReader reader
    cdef object endpoint, stream, tally
    cdef int64_t left_ns
    cdef int64_t behind_ns  # since when the queue has not been emptied
    cdef int64_t vectors
    cdef Py_ssize_t usual_bytes  # the size of the last estimate

    def __init__(self, endpoint, Controller controller not None, stream):
        self.endpoint, self.controller, self.stream = endpoint, controller, stream
        self.socket, self.reader = Socket(endpoint.socket), EstimateReader()
        self.tally = controller.tally
        self.left_ns, self.usual_bytes = monotonic_ns(), -1

    cdef bint take_one(self) except -1:
        """Read the oldest message, and return whether there was one."""
        cdef Frame frame = self.socket.receive()
        if frame is not None:
            self.take(frame, monotonic_ns())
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
        cdef Py_ssize_t usual, count = 0
        cdef Frame frame = None
        cdef list alike = []
        while monotonic_ns() < end:
            usual = -1 if self.controller.is_sounding else self.usual_bytes
            for _ in range(max(2, min(BATCH, BATCH_BYTES // max(usual, 1)))):
                frame = self.socket.receive()
                if frame is None:
                    break
                count += 1
                if frame.size == usual and not frame.more:
                    alike.append(frame)
                else:
                    self.take_newest(alike)
                    self.take(frame, monotonic_ns())
            self.take_newest(alike)
            if frame is None:
                # Behind a full queue, newer estimates are still in the kernel's buffers.
                if count < QUEUE_MESSAGES // 2 or not self.endpoint.socket.poll(REFILL_MS):
                    return False
                count = 0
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
        cdef int64_t now = monotonic_ns()
        for frame in alike[first:]:
            self.take(frame, now)
        alike.clear()

    cdef bint is_usable(self, Frame frame) except -1:
        cdef int64_t now = monotonic_ns()
        cdef Arrival arrival = self.reader.read_at(frame, frame.data, frame.size, now)
        try:
            if arrival is None:
                message = INPUTS.read(frame)
                if type(message) is not Estimate:
                    return False
                arrival = Arrival(message.channel(), message.seq, now, time_ns=message.time_ns)
            arrival.check_finite()
        except InputError:
            return False
        arrival.note_decoded()
        cdef Planner planner = self.controller.planner
        return arrival.transport < planner.stale_ns and planner.misfit_of(arrival) is None

    cdef shed_flood(self, int64_t now):
        # A connecting socket's queue has no limit of its own.
        self.behind_ns = self.behind_ns or now
        if self.endpoint.connects and now - self.behind_ns > FLOODED_NS:
            self.behind_ns = 0
            self.endpoint.reconnect(self.tally, "messages come faster than they can be read")

    cdef take(self, Frame frame, int64_t received):
        if frame.more or self.stream is not None:
            return self.take_frames(frame, received)
        if frame.size > MAX_MESSAGE_BYTES:
            return self.reject_oversized(frame.size)
        cdef Arrival arrival = self.reader.read_at(frame, frame.data, frame.size, received)
        if arrival is not None:
            self.controller.counts.estimates += 1
        elif (arrival := self.read_unusual(frame, received)) is None:
            return
        self.usual_bytes = frame.size
        arrival.note_decoded()
        self.controller.offer(arrival)

    cdef Arrival read_unusual(self, Frame frame, int64_t received):
        """Return an estimate that the reader did not take. Deal with any other message."""
        try:
            message = INPUTS.read(frame)
        except InputError as error:
            self.tally.reject("malformed", "a message", error)
            return None
        if message is None:
            self.tally.counters["ignored"] += 1
        elif type(message) is not Estimate:
            self.controller.sounder.measure(message, received)
        else:
            self.controller.counts.estimates += 1
            try:
                channel = message.channel()
            except InputError as error:
                self.tally.reject("size", f"estimate {message.seq}", error)
                return None
            self.reader.learn(channel)
            return Arrival(channel, message.seq, received, time_ns=message.time_ns)
        return None

    cdef take_frames(self, Frame frame, int64_t received):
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
        self.controller.counts.estimates += vectors
        self.controller.arrivals.superseded += vectors - 1
        self.controller.offer(Arrival(channel, self.vectors - 1, received, monotonic_ns()))

    cdef reject_oversized(self, size):
        reason = f"it is oversized: {size} bytes, past the limit of 64 MiB"
        self.tally.reject("oversized", "a message", reason)
