# The clocks behind time.monotonic_ns() and time.time_ns().

from libc.stdint cimport int64_t
from posix.time cimport CLOCK_REALTIME, clock_gettime, clockid_t, timespec

cdef extern from *:
    """
    #ifdef __APPLE__
    #define PYTHON_MONOTONIC CLOCK_UPTIME_RAW
    #else
    #define PYTHON_MONOTONIC CLOCK_MONOTONIC
    #endif
    #ifdef CLOCK_BOOTTIME
    #define AWAKE_OR_NOT CLOCK_BOOTTIME
    #else
    #define AWAKE_OR_NOT CLOCK_MONOTONIC
    #endif
    """
    const clockid_t PYTHON_MONOTONIC, AWAKE_OR_NOT

cdef enum:
    MS = 1_000_000


cdef inline int64_t read_clock(clockid_t clock) noexcept nogil:
    cdef timespec now
    clock_gettime(clock, &now)
    return <int64_t>now.tv_sec * 1_000_000_000 + now.tv_nsec


cdef inline int64_t monotonic_ns() noexcept nogil:
    return read_clock(PYTHON_MONOTONIC)


cdef inline int64_t unix_ns() noexcept nogil:
    return read_clock(CLOCK_REALTIME)


cdef inline int64_t suspended_ns() noexcept nogil:
    """Return no more than the time that this machine has been suspended, which the monotonic clock omits."""
    cdef int64_t total = read_clock(AWAKE_OR_NOT)
    return total - monotonic_ns()
