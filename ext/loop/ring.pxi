# When each estimate passed each stage, in a ring that is allocated once. loop/timing.py has the columns.

cimport cython
from cpython.bytearray cimport PyByteArray_AS_STRING
from libc.stdint cimport int64_t

from irsctl.daemon import timing
from irsctl.wire.messages import VERSION, Timings

ctypedef struct timing_row:
    int64_t seq, outcome, superseded, transport
    int64_t received, decoded, started, solved, written, confirmed, published
    int64_t write_call, send_call

cdef int LATCHED = timing.LATCHED, UNCHANGED = timing.UNCHANGED, SWITCHING = timing.SWITCHING
cdef int LOST = timing.LOST, NO_TRANSPORT = timing.NO_TRANSPORT


@cython.final
cdef class TimingRing:
    cdef readonly int64_t cursor  # the count of rows ever added
    cdef int64_t capacity
    cdef bytearray buffer

    def __init__(self, capacity=65_536):
        self.capacity, self.buffer = capacity, bytearray(capacity * sizeof(timing_row))

    cdef timing_row *next_row(self) except NULL:
        self.cursor += 1
        return <timing_row *>PyByteArray_AS_STRING(self.buffer) + (self.cursor - 1) % self.capacity

    def add(self, *row):
        self.next_row()[0] = dict(zip(timing.COLUMNS, row, strict=True))

    def since(self, cursor):
        """Return the rows added since `cursor`, oldest first."""
        end = self.cursor
        asked = end if cursor is None else min(max(cursor, 0), end)
        first = max(asked, end - self.capacity)
        start, size = first % self.capacity * sizeof(timing_row), (end - first) * sizeof(timing_row)
        rows = self.buffer[start:start + size]
        rows += self.buffer[:size - len(rows)]
        return Timings(VERSION, end, first - asked, list(timing.COLUMNS), bytes(rows))
