# The loop: gives the controller its sockets, its board and the time, and carries out its steps.

cimport cython
from cpython.exc cimport PyErr_CheckSignals
from cpython.mem cimport PyMem_Free, PyMem_Realloc
from libc.errno cimport EINTR, errno
from libc.stdint cimport int64_t

from irsctl._native.board cimport Board

import os

from irsctl.wire.messages import Hold, Refused, encode

cdef extern from "<poll.h>" nogil:
    cdef struct pollfd:
        int fd
        short events, revents

    short POLLIN

# A guard is a few milliseconds of silence, so its end must not be rounded up to the next one.
cdef extern from * nogil:
    """
    static int poll_ns(struct pollfd *descriptors, nfds_t count, int64_t timeout_ns) {
    #ifdef __linux__
        struct timespec timeout = {timeout_ns / 1000000000, timeout_ns % 1000000000};
        return ppoll(descriptors, count, &timeout, NULL);
    #else
        return poll(descriptors, count, (int)((timeout_ns + 999999) / 1000000));
    #endif
    }
    """
    int poll_ns(pollfd *descriptors, unsigned long count, int64_t timeout_ns)

cdef extern from "<sched.h>" nogil:
    int sched_yield()

cdef enum:
    SHORTEST_ROUND_NS = 20 * MS  # from one round of chores to the next
    LONGEST_ROUND_NS = 100 * MS
    SLEPT_NS = 100_000  # a poll that took this long had to wait
    LONGEST_SPIN_NS = 2 * MS  # at a stretch, as a signal interrupts only a poll that sleeps
    LONG_TURN_NS = 1 * MS
    MOST_REFUSALS = 32  # in one round
    MOST_STEPS = 8  # in one turn: more than landing one pattern and sending the next takes

cdef enum:
    ESTIMATES, CONTROL, FIRST_PORT  # places among the polled descriptors


@cython.final
cdef class Loop:
    cdef public bint stopping  # any thread or signal handler may set it
    cdef readonly int64_t chores_ns  # when they are next due
    cdef Controller controller
    cdef Board board
    cdef Intake intake
    cdef Socket decisions
    cdef Backlog backlog
    cdef Guard guard
    cdef object note_hold, refusals
    cdef int refusals_left
    cdef object last_published  # a repeat of it is neither logged nor recorded
    cdef int estimates_fd, control_fd
    cdef tuple ports
    cdef pollfd *polled
    cdef int polled_count
    cdef bint busy_poll
    cdef int64_t spin_ns, awake_until, suspended_ns
    cdef int64_t queued_ns  # when the hold that began the last guard was given to libzmq

    def __init__(self, Intake intake not None, decisions, control_fd, process, note_hold):
        self.controller, self.board, self.intake = intake.controller, intake.controller.board, intake
        self.backlog, self.guard = self.controller.planner.backlog, self.controller.planner.guard
        self.decisions, self.note_hold = Socket(decisions), note_hold
        self.estimates_fd, self.control_fd = intake.endpoint.socket.fileno(), control_fd
        self.busy_poll, self.spin_ns = process.busy_poll, process.spin_ns
        self.refusals, self.suspended_ns = self.controller.tally.refusals, suspended_ns()

    def __dealloc__(self):
        PyMem_Free(self.polled)

    def record_with(self, recorder):
        """Tell `recorder` of every solve and every message, each once it can delay nothing."""
        self.backlog.recorder = recorder

    def run(self, serve_request, do_chores):
        """Loop until `stopping`. `serve_request()` tells whether there was one. `do_chores` gets the time."""
        cdef Board board = self.board
        cdef Intake intake = self.intake
        # ZeroMQ's descriptors are edge-triggered: a socket counts as readable until it has been emptied.
        cdef bint estimates = True, requests = True, steps = True, was_idle
        cdef int64_t now
        cdef int index
        while not self.stopping:
            if board.descriptors is not self.ports:
                self.watch(board.descriptors)
            was_idle = self.wait(estimates or requests or steps)
            PyErr_CheckSignals()
            self.notice_suspension()
            now = monotonic_ns()
            if self.polled[<int>ESTIMATES].revents:
                estimates, self.awake_until = True, now + self.spin_ns
            if self.polled[<int>CONTROL].revents:
                requests = True
            for index in range(FIRST_PORT, self.polled_count):
                if self.polled[index].revents:
                    board.service(now)
            if estimates and was_idle and now < self.chores_ns:
                # The message that woke the loop is the newest, so the look for others can wait for the write.
                intake.take_one()
                steps = self.act(now)
                estimates = intake.socket.has_input()
            else:
                estimates = (estimates or now >= self.chores_ns) and intake.drain(now)
                steps = self.act(now)
            self.publish_refusals()
            self.backlog.flush()
            if not steps:
                self.controller.planner.learn()
            if not (estimates or steps) and board.in_flight is None:
                self.controller.planner.run_deferred_search()
            if requests:
                requests = serve_request()
            if now >= self.chores_ns:
                self.begin_round(now)
                do_chores(now)
                estimates = requests = True  # reconnecting and long solves use up a socket's edge

    cdef void begin_round(self, int64_t now) noexcept:
        """Rounds are short enough for any pause that could make a waiting estimate stale to show."""
        cdef int64_t span = self.controller.planner.stale_ns // 2
        span = min(max(span, <int64_t>SHORTEST_ROUND_NS), <int64_t>LONGEST_ROUND_NS)
        self.chores_ns, self.intake.socket.pause_ns, self.refusals_left = now + span, 2 * span, MOST_REFUSALS

    cpdef publish(self, message):
        cdef bytes frame = None
        if type(message) is DecisionFrame:
            self.decisions.send((<DecisionFrame>message).data, (<DecisionFrame>message).size)
        elif type(message) is Hold and self.guard.guard_ns and not self.guard.held_ns:
            frame, self.queued_ns = self.encode(message), monotonic_ns()
            send_watched(self.decisions, frame)
        else:
            frame = self.encode(message)
            self.decisions.send(<const char *>frame, len(frame))
        if message is self.last_published or type(message) is Renewal or type(message) is Refused:
            return
        self.last_published = message
        if self.backlog.recorder is not None:
            self.backlog.add_message(frame or bytes(message))
        if frame is not None and type(message) is Hold:
            self.note_hold(message)
            self.backlog.flush()  # it may be the last word

    cdef bytes encode(self, message):
        if type(message) is Renewal:
            return (<Renewal>message).frame
        message.run, message.sent_ns = self.controller.lease.run, monotonic_ns()
        return encode(message)

    cdef publish_refusals(self):
        """A flood of bad estimates must not fill the subscribers' queues, so only some are answered."""
        while self.refusals and self.refusals_left:
            self.refusals_left -= 1
            self.publish(self.refusals.popleft())

    cdef notice_suspension(self):
        cdef int64_t span = suspended_ns() - self.suspended_ns
        if span > MS:
            self.suspended_ns += span
            self.controller.note_suspension(span)

    cdef watch(self, tuple ports):
        descriptors = (self.estimates_fd, self.control_fd, *ports)
        cdef pollfd *polled = <pollfd *>PyMem_Realloc(self.polled, len(descriptors) * sizeof(pollfd))
        if polled == NULL:
            raise MemoryError
        self.polled, self.polled_count, self.ports = polled, len(descriptors), ports
        for index, descriptor in enumerate(descriptors):
            polled[index] = pollfd(descriptor, POLLIN, 0)

    cdef bint wait(self, bint has_work) except -1:
        """Poll until something is readable or due, or for a while. Return whether nothing was at first."""
        cdef int64_t due = min(self.board.due_ns, self.controller.due_ns(), self.chores_ns)
        cdef int64_t now, entered = monotonic_ns()
        cdef bint awake, spun = False
        cdef int ready, index, cause
        with nogil:
            now = entered
            while True:
                awake = has_work or self.busy_poll or now < self.awake_until or now >= due
                ready = poll_ns(self.polled, self.polled_count, 0 if awake else due - now)
                cause = errno
                now = monotonic_ns()
                if ready or has_work or now >= due or now - entered > LONGEST_SPIN_NS:
                    break
                spun = True
                if not self.busy_poll:
                    sched_yield()
        if ready < 0:
            if cause != EINTR:
                raise OSError(cause, os.strerror(cause))
            for index in range(self.polled_count):
                self.polled[index].revents = 0
        return not has_work and (spun or now - entered > SLEPT_NS)

    cdef bint act(self, int64_t polled) except -1:
        """Carry out the controller's steps. Return whether there are more."""
        cdef Board board = self.board
        cdef int64_t now = monotonic_ns()
        for _ in range(MOST_STEPS):
            if now >= board.due_ns:
                board.service(now)
            if self.guard.held_ns:
                self.guard.left_ns = departed_ns if departed_ns >= self.queued_ns else now
            action = self.controller.step(now)
            if action is None:
                return False
            if type(action) is Plan:
                now = monotonic_ns()
                # The board may have spoken since the poll, and then these beams are already wrong.
                if board.in_flight is not None or now - polled > LONG_TURN_NS:
                    board.service(now)
                continue
            if type(action) is bytes:
                board.send(<bytes>action, now)
            else:
                self.publish(action)
            now = monotonic_ns()
            self.controller.done(now, board.write_ns if type(action) is bytes else self.decisions.send_ns)
        return True
