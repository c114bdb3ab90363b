# The newest estimate wins, but one that turns out to be unusable must not hide the one before it.

cimport cython
from cpython.buffer cimport PyBUF_SIMPLE, PyBuffer_Release, PyObject_GetBuffer
from engine_api cimport IRS_ARRAYS
from libc.stdint cimport INT64_MAX, int64_t, uint8_t, uint32_t
from libc.string cimport memcmp, memcpy
from wire_api cimport irs_estimate, irs_integer, irs_layout, irs_read_estimate

from irsctl.model.errors import InputError
from irsctl.wire.messages import INPUTS

cdef int64_t FOREVER = INT64_MAX


cdef irs_integer wire_integer(value) except *:
    return irs_integer(value % 2**64, value < 0)


cdef irs_layout layout_of(channel) except *:
    cdef irs_layout layout
    layout.M, layout.N, layout.K, layout.E = channel.M, channel.N, channel.K, channel.E
    layout.F = 0 if channel.frequencies is None else channel.F
    layout.bytes = [-1 if buffer is None else memoryview(buffer).nbytes for buffer in channel.buffers]
    return layout


@cython.final
@cython.no_gc
@cython.freelist(8)
cdef class Arrival:
    """One estimate. Times are monotonic nanoseconds, but for the estimator's own `time_ns`."""

    cdef irs_estimate estimate
    cdef object message, made_channel  # whichever it came as holds the arrays of `estimate`
    cdef object sounding  # where the channel came from, if not from an estimator
    cdef int64_t received, decoded, fresh_until
    cdef int64_t transport  # from `time_ns` to `received`
    cdef int64_t ahead_ns  # how far `time_ns` lay in the future
    cdef int64_t age  # when it was received, at the most
    cdef bint solved, answered

    def __cinit__(self):
        self.transport, self.fresh_until = NO_TRANSPORT, FOREVER

    def __init__(self, channel, seq, received, decoded=0, time_ns=None, transport=None, sounding=None):
        self.made_channel, self.sounding, self.received, self.decoded = channel, sounding, received, decoded
        self.estimate.layout, self.estimate.seq = layout_of(channel), wire_integer(seq)
        if time_ns is not None:
            self.estimate.time_ns, self.estimate.has_time = wire_integer(time_ns), True
        if transport is not None:
            self.transport, self.age = transport, max(transport, 0)
        cdef Py_buffer view
        for index, buffer in enumerate(channel.buffers):
            if buffer is not None:
                PyObject_GetBuffer(buffer, &view, PyBUF_SIMPLE)
                self.estimate.arrays.array[index] = view.buf
                self.estimate.arrays.is_double = view.itemsize == 2 * sizeof(double)
                PyBuffer_Release(&view)

    @property
    def channel(self):
        if self.made_channel is None:
            self.made_channel = INPUTS.read(self.message).channel()
        return self.made_channel

    @property
    def seq(self):
        if self.estimate.seq.negative:
            return <int64_t>self.estimate.seq.bits
        return self.estimate.seq.bits

    cdef bint has_eve(self) noexcept:
        return self.estimate.layout.E > 0

    cdef void note_decoded(self) noexcept:
        self.decoded = monotonic_ns()
        if not self.estimate.has_time:
            return
        cdef int64_t unix_received = unix_ns() - (self.decoded - self.received)
        cdef int64_t sent = <int64_t>self.estimate.time_ns.bits
        if self.estimate.time_ns.negative:
            self.transport = FOREVER if sent < unix_received - FOREVER else unix_received - sent
        elif sent < 0 or sent > unix_received:
            self.transport, self.ahead_ns = 0, FOREVER if sent < 0 else sent - unix_received
        else:
            self.transport = unix_received - sent
        self.age = self.transport

    cdef int check_finite(self) except -1:
        """Raise InputError for NaN or infinity. NumPy is too slow for a flood, and only names the array."""
        cdef bint suspect = False
        cdef const irs_estimate *estimate = &self.estimate
        cdef int index
        for index in range(IRS_ARRAYS):
            suspect |= has_non_finite(estimate.arrays.array[index], estimate.layout.bytes[index])
        if suspect:
            self.channel.arrays()
        return 0


cdef bint has_non_finite(const void *floats, Py_ssize_t size) noexcept nogil:
    """On doubles it may be wrong, but only by saying yes."""
    cdef uint32_t bits, carries = 0
    cdef Py_ssize_t place
    for place in range(0, size - 3, 4):
        memcpy(&bits, <const uint8_t *>floats + place, 4)
        carries |= (bits & 0x7F800000U) + 0x00800000U  # only an exponent of all ones reaches the top bit
    return carries >> 31


@cython.final
cdef class EstimateReader:
    """Reads, in place, the estimates that are laid out as the last channel that was `learnt`.

    So every rule on sizes, and every error's wording, stays with the general decoder.
    """

    cdef irs_layout layout
    cdef bint has_layout
    cdef bytes frequencies

    def learn(self, channel):
        """Take the layout of a channel that came from the wire."""
        self.layout, self.has_layout = layout_of(channel), True
        self.frequencies = b"" if channel.frequencies is None else channel.frequencies.tobytes()

    def read(self, bytes message not None, int64_t received):
        cdef Arrival arrival = self.read_at(message, message, len(message), received)
        if arrival is not None:
            arrival.decoded = received
        return arrival

    cdef Arrival read_at(self, owner, const uint8_t *data, size_t size, int64_t received):
        """Return the estimate, or None if the message is anything else."""
        cdef Arrival arrival = Arrival.__new__(Arrival)
        if not (self.has_layout and irs_read_estimate(data, size, &arrival.estimate)):
            return None
        if memcmp(&arrival.estimate.layout, &self.layout, sizeof(irs_layout)):
            return None
        cdef const char *learnt = self.frequencies
        if self.layout.F and memcmp(arrival.estimate.frequencies, learnt, len(self.frequencies)):
            return None
        arrival.message, arrival.received = owner, received
        return arrival


@cython.final
cdef class Arrivals:
    """The newest estimate, and the last usable one before it.

    The solver checks values as it loads them, so a lone estimate is never read twice. One that is
    overtaken first is checked here.
    """

    cdef readonly int64_t superseded
    cdef Arrival newest, reserve
    cdef object tally

    def __init__(self, tally):
        self.tally = tally

    cdef add(self, Arrival arrival):
        cdef Arrival overtaken = self.newest
        self.newest = arrival
        if overtaken is None:
            return
        if not overtaken.solved:
            try:
                overtaken.check_finite()
            except InputError as error:
                self.tally.refuse("values", overtaken.seq, error)
                return
        self.drop_reserve()
        self.reserve = overtaken

    cdef void drop_reserve(self) noexcept:
        if self.reserve is not None and not self.reserve.solved:
            self.superseded += 1
        self.reserve = None

    cdef reject_newest(self, cause, reason):
        self.tally.refuse(cause, self.newest.seq, reason)
        self.newest, self.reserve = self.reserve, None
