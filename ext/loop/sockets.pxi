# Receiving and sending on a socket that pyzmq has made and still owns. Its own calls cost more than the rest
# of a cycle's work together. The functions come from the libzmq that it has loaded, so no other is linked.

cimport cython
from cpython.buffer cimport PyBuffer_FillInfo
from libc.errno cimport EAGAIN, EINTR, errno
from libc.stdint cimport int64_t, uint8_t, uint64_t

import ctypes
import sys
from collections import deque

import zmq

from irsctl.model.errors import RunError

ctypedef struct zmq_msg_t:
    uint64_t opaque[8]

ctypedef int (*message_call)(zmq_msg_t *) noexcept nogil
ctypedef void *(*data_call)(zmq_msg_t *) noexcept nogil
ctypedef size_t (*size_call)(zmq_msg_t *) noexcept nogil
ctypedef int (*receive_call)(zmq_msg_t *, void *, int) noexcept nogil
ctypedef int (*send_call)(void *, const void *, size_t, int) noexcept nogil
ctypedef int (*option_call)(void *, int, void *, size_t *) noexcept nogil


cdef void *libzmq_function(str name) except NULL:
    try:
        library = ctypes.CDLL(sys.modules[zmq.backend.Socket.__module__].__file__)
        return <void *><size_t>ctypes.cast(library[name], ctypes.c_void_p).value
    except (OSError, AttributeError) as error:
        raise RunError(
            f"cannot reach libzmq through this pyzmq ({error}). The daemon needs its usual, compiled "
            "backend: unset PYZMQ_BACKEND, or run `pip install --force-reinstall pyzmq`"
        ) from None


cdef message_call zmq_msg_init = <message_call>libzmq_function("zmq_msg_init")
cdef message_call zmq_msg_close = <message_call>libzmq_function("zmq_msg_close")
cdef message_call zmq_msg_more = <message_call>libzmq_function("zmq_msg_more")
cdef data_call zmq_msg_data = <data_call>libzmq_function("zmq_msg_data")
cdef size_call zmq_msg_size = <size_call>libzmq_function("zmq_msg_size")
cdef receive_call zmq_msg_recv = <receive_call>libzmq_function("zmq_msg_recv")
cdef send_call zmq_send = <send_call>libzmq_function("zmq_send")
cdef option_call zmq_getsockopt = <option_call>libzmq_function("zmq_getsockopt")
cdef int ZMQ_DONTWAIT = zmq.DONTWAIT, ZMQ_EVENTS = zmq.EVENTS, ZMQ_POLLIN = zmq.POLLIN


@cython.final
@cython.freelist(8)
cdef class Frame:
    """A received frame, as a read-only buffer."""

    cdef zmq_msg_t message
    cdef const uint8_t *data
    cdef Py_ssize_t size
    cdef bint more
    cdef int64_t received  # when it was read
    cdef int64_t waited  # how long it may have lain unread through a pause of this process

    def __cinit__(self):
        zmq_msg_init(&self.message)

    def __dealloc__(self):
        zmq_msg_close(&self.message)

    def __getbuffer__(self, Py_buffer *view, int flags):
        PyBuffer_FillInfo(view, self, <void *>self.data, self.size, True, flags)


@cython.final
cdef class Socket:
    """No call waits. Use it only while the pyzmq socket is open, and from that socket's thread."""

    cdef object owner
    cdef void *handle
    cdef int64_t send_ns  # how long the last send took

    def __init__(self, socket):
        self.owner, self.handle = socket, <void *><size_t>socket.underlying

    cdef Frame receive(self):
        """Return the next frame, or None if there is none."""
        cdef Frame frame = Frame.__new__(Frame)
        while zmq_msg_recv(&frame.message, self.handle, ZMQ_DONTWAIT) < 0:
            if errno == EAGAIN:
                return None
            raise_unless_interrupted(errno)
        frame.data = <const uint8_t *>zmq_msg_data(&frame.message)
        frame.size, frame.more = zmq_msg_size(&frame.message), zmq_msg_more(&frame.message)
        return frame

    cdef bint has_input(self) except -1:
        cdef int events = 0
        cdef size_t size = sizeof(events)
        while zmq_getsockopt(self.handle, ZMQ_EVENTS, &events, &size) < 0:
            raise_unless_interrupted(errno)
        return events & ZMQ_POLLIN != 0

    cdef int send(self, const void *data, size_t size) except -1:
        cdef int64_t called = monotonic_ns()
        while zmq_send(self.handle, data, size, ZMQ_DONTWAIT) < 0:
            raise_unless_interrupted(errno)
        self.send_ns = monotonic_ns() - called
        return 0


cdef enum:
    PAUSE_NS = 200 * MS
    SETTLE_NS = 100 * MS  # for what waited in the kernel and at the sender to start coming
    LULL_NS = 2 * MS  # a gap this long ends that backlog
    LONGEST_DOUBT_NS = 1000 * MS
    KEPT_BYTES = 1 << 24  # unless one message is larger


@cython.final
cdef class Inbox:
    """A socket's input, with how old each frame may be.

    libzmq's queue has no limit here, and does not say when a message came. So `set_aside` bounds it, and
    after a pause every frame is taken to be as old as the pause, until the backlog has passed.
    """

    cdef Socket socket
    cdef object tally
    cdef object aside  # frames that were read early, oldest first
    cdef Py_ssize_t aside_messages, aside_bytes
    cdef int64_t pause_ns  # twice the longest that a running loop leaves its input unread
    cdef int64_t looked_ns, looked_unix_ns  # the second clock runs on while the machine is suspended
    cdef int64_t paused_ns  # when the last pause began, or 0 once its backlog has passed
    cdef int64_t lull_ns, last_doubt_ns  # the earliest and the latest time for that
    cdef bint was_emptied

    def __init__(self, socket, tally):
        self.socket, self.tally, self.aside = Socket(socket), tally, deque()
        self.pause_ns = PAUSE_NS

    cdef bint has_input(self) except -1:
        return self.aside_messages or self.socket.has_input()

    cdef Frame receive(self):
        """Return the next frame, or None if there is none."""
        if not self.aside_messages:
            return self.read()
        cdef Frame frame = self.aside.popleft()
        self.aside_messages -= not frame.more
        self.aside_bytes -= frame.size
        return frame

    cdef set_aside(self, Py_ssize_t most_messages, int64_t until):
        """Empty the socket's queue, and keep only the newest messages."""
        cdef Frame frame
        while (frame := self.read()) is not None:
            self.aside.append(frame)
            self.aside_bytes += frame.size
            if not frame.more:
                self.aside_messages += 1
                self.shed(most_messages)
                if frame.received > until:
                    break
        self.shed(most_messages)

    cdef shed(self, Py_ssize_t most_messages):
        cdef Py_ssize_t before = self.aside_messages
        while self.aside_messages > (1 if self.aside_bytes > KEPT_BYTES else most_messages):
            while self.receive().more:
                pass
        if self.aside_messages < before:
            self.tally.counters["shed"] += before - self.aside_messages

    cdef Frame read(self):
        cdef Frame frame = self.socket.receive()
        cdef int64_t now = monotonic_ns(), unix_now = unix_ns()
        cdef int64_t away = max(now - self.looked_ns, unix_now - self.looked_unix_ns)
        if away > self.pause_ns and self.looked_ns:
            self.note_pause(now, away)
        elif self.paused_ns and (now > self.last_doubt_ns or (self.was_emptied and now > self.lull_ns)):
            self.paused_ns = 0
        self.looked_ns, self.looked_unix_ns = now, unix_now
        if frame is not None:
            frame.received = now
            if self.paused_ns:
                frame.waited, self.lull_ns = now - self.paused_ns, max(self.lull_ns, now + LULL_NS)
        if self.paused_ns:
            self.was_emptied = not self.socket.has_input()
        return frame

    cdef note_pause(self, int64_t now, int64_t away):
        self.paused_ns = self.paused_ns or now - away
        self.lull_ns, self.last_doubt_ns = now + SETTLE_NS, now + min(away, <int64_t>LONGEST_DOUBT_NS)
        self.tally.counters["pauses"] += 1
        self.tally.news.append(f"the daemon was paused for {away // MS} ms: its backlog counts as old")


cdef int raise_unless_interrupted(int cause) except -1:
    if cause != EINTR:
        raise zmq.ZMQError(cause)
    return 0
