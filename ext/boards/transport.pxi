# A descriptor that never blocks. Subclasses open it, and explain its failures.


class PortError(RunError):
    def __init__(self, cause, message):
        super().__init__(message)
        self.cause = cause


cdef class Transport:
    def __init__(self, str port not None, int64_t baud):
        self.port, self.name = port, printable(port)
        self.fd, self.baud, self.backlog = -1, baud, b""

    def open(self):
        raise NotImplementedError

    def close(self):
        raise NotImplementedError

    def discard_output(self):
        self.backlog = b""

    def check_settings(self):
        pass

    def interference(self):
        return ""

    def advice(self):
        raise NotImplementedError

    def wire_ns(self, int64_t size):
        return wire_ns(size, self.baud)

    def read(self):
        cdef uint8_t[READ_SIZE] data
        return data[:self.read_into(data, READ_SIZE)]

    def write(self, bytes data not None):
        self.put(data)

    def pump(self):
        if self.backlog:
            self.put(b"")

    cdef Py_ssize_t read_into(self, uint8_t *data, size_t room) except -1:
        cdef Py_ssize_t size = unistd.read(self.fd, data, room)
        if size > 0:
            self.read_ns = monotonic_ns()
            return size
        cdef int cause = errno
        if size < 0 and cause in (EAGAIN, EINTR):
            return 0
        raise self._lost(os.strerror(cause) if size else "it hung up")

    cdef int put(self, bytes data) except -1:
        if self.backlog:
            data = self.backlog + data
        cdef int64_t called = monotonic_ns()
        cdef Py_ssize_t taken = unistd.write(self.fd, <const char *>data, len(data))
        cdef int cause = errno if taken < 0 else 0
        self.write_ns = monotonic_ns() - called
        if cause not in (0, EAGAIN, EINTR):
            raise self._lost(os.strerror(cause))
        self.backlog = b"" if taken == len(data) else data[max(taken, 0):]
        return 0

    def _lost(self, reason):
        raise NotImplementedError
