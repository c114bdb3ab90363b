"""A board, its transport, and what all drivers share. board.pyi describes each member."""

from clock cimport MS, monotonic_ns
from libc.errno cimport EAGAIN, EINTR, errno
from libc.stdint cimport int64_t, uint8_t
from posix cimport unistd

import os
from collections import Counter

from irsctl.model.errors import InputError, RunError, printable

FOREVER_NS = 1 << 62


cdef class Board:
    def __init__(self):
        self.problem = "not connected yet"
        self.descriptors = ()
        self.counters = Counter()
        self.notices = []
        self.trusted_until_ns = FOREVER_NS

    cpdef service(self, int64_t now_ns):
        raise NotImplementedError

    cpdef send(self, bytes states, int64_t now_ns):
        raise NotImplementedError

    def close(self):
        raise NotImplementedError

    cpdef check_sendable(self, bytes states):
        if not self.ready:
            raise RuntimeError(f"the board is not ready: {self.problem or 'a request is in flight'}")
        cdef Py_ssize_t elements = self.info.elements
        cdef int bits = self.info.bits
        cdef uint8_t state, seen = 0
        if len(states) != elements:
            raise InputError(f"the pattern has {len(states)} states, but the board has {elements}")
        for state in states:
            seen |= state
        if seen >> bits:
            raise InputError(f"the pattern has state {max(states)}, but the highest is {(1 << bits) - 1}")


include "transport.pxi"
include "driver.pxi"
