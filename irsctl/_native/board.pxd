from libc.stdint cimport int64_t, uint8_t

cdef enum:
    READ_SIZE = 4096


cdef class Board:
    cdef public object info, counters
    cdef public bytes confirmed, in_flight
    cdef public bint ready
    cdef public str problem
    cdef public tuple descriptors
    cdef public int64_t due_ns, write_ns, acknowledged_ns, trusted_until_ns
    cdef public list notices

    cpdef service(self, int64_t now_ns)
    cpdef send(self, bytes states, int64_t now_ns)
    cpdef check_sendable(self, bytes states)


cdef class Transport:
    cdef readonly str port, name
    cdef public int fd
    cdef public int64_t baud, write_ns, read_ns
    cdef public bytes backlog

    cdef Py_ssize_t read_into(self, uint8_t *data, size_t room) except -1
    cdef int put(self, bytes data) except -1


cdef class Driver(Board):
    cdef readonly Transport transport
    cdef public int64_t timer_ns, longest_pause_ns
    cdef readonly int64_t failures
    cdef bint heard  # any byte, since the last answer or time-out
    cdef bint _pausing, _has_answered
    cdef int64_t _pauses, _pause_ns, _failing_since_ns
    cdef str _announced

    cpdef greet(self, int64_t now_ns)
    cpdef on_timer(self, int64_t now_ns)
    cpdef give_up(self, str problem)
    cpdef confirm(self, bytes states)
    cpdef note_answer(self)
    cpdef announce(self, str notice)
    cpdef bint time_out(self, int64_t now_ns) except -1
    cpdef reopen(self, int64_t now_ns)
    cpdef start_over(self, str counter, str problem, int64_t now_ns)
    cdef fail(self, error, int64_t now_ns)
    cdef take(self, const uint8_t *data, Py_ssize_t size, int64_t now_ns)
    cdef schedule(self, int64_t now_ns)
    cdef _connect(self, int64_t now_ns)
    cdef _exchange(self, int64_t now_ns)
    cdef _give_up_surely(self, str problem)
    cdef _hang_up(self)
    cdef _count_failure(self, int64_t now_ns)
    cdef str _diagnosis(self)


cdef inline int64_t wire_ns(int64_t size, int64_t baud) except -1:
    return size * 10 * 1_000_000_000 // baud if baud else 0  # 8N1 takes ten bits for a byte
