# When each estimate passed each stage, in a ring that is allocated once.

cimport cython
from cpython.bytearray cimport PyByteArray_AS_STRING
from libc.stdint cimport int64_t

from irsctl.wire.messages import VERSION, Timings

# From `received` to `published`, each is a time.monotonic_ns() value, or 0 for a stage that was not passed.
ctypedef struct timing_row:
    int64_t seq, outcome
    int64_t superseded  # estimates dropped for newer ones since the row before
    int64_t transport  # ns from the estimate's time_ns to `received`, or NO_TRANSPORT
    int64_t received, decoded
    int64_t started  # the solve began
    int64_t solved  # `started` plus the engine's own time, so what surrounds a solve counts in the next stage
    int64_t written, confirmed
    int64_t published  # for LATCHED, the first decision for this pattern
    int64_t write_call  # ns inside the kernel's write of the pattern
    int64_t send_call  # ns inside libzmq's send of the decision

COLUMNS = (
    "seq", "outcome", "superseded", "transport", "received", "decoded", "started", "solved", "written",
    "confirmed", "published", "write_call", "send_call",
)

# An estimate has a row for each solve that led to a pattern or a decision.
cdef enum:
    LATCHED = 0  # its pattern was written, confirmed and published
    UNCHANGED = 1  # a decision for the pattern already there
    SWITCHING = 2  # a decision for the old pattern, while another was in flight
    LOST = 3  # its pattern was written, but no decision came of it

cdef enum:
    NO_TRANSPORT = -1

OUTCOMES, UNKNOWN_TRANSPORT = (LATCHED, UNCHANGED, SWITCHING, LOST), NO_TRANSPORT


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
        self.next_row()[0] = dict(zip(COLUMNS, row, strict=True))

    def since(self, cursor):
        """Return the rows added since `cursor`, oldest first."""
        end = self.cursor
        asked = end if cursor is None else min(max(cursor, 0), end)
        first = max(asked, end - self.capacity)
        start, size = first % self.capacity * sizeof(timing_row), (end - first) * sizeof(timing_row)
        rows = self.buffer[start:start + size]
        rows += self.buffer[:size - len(rows)]
        return Timings(VERSION, end, first - asked, list(COLUMNS), bytes(rows))
