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


cdef class Transport:
    cdef public int fd
    cdef public int64_t baud, write_ns, read_ns
    cdef public bytes backlog

    cdef Py_ssize_t read_into(self, uint8_t *data, size_t room) except -1
    cdef int put(self, bytes data) except -1


cdef inline int64_t wire_ns(int64_t size, int64_t baud) except -1:
    return size * 10 * 1_000_000_000 // baud  # 8N1 takes ten bits for a byte
