# Switching with no leak: when a pattern may be latched, and whether it is worth the silence.

cimport cython
from libc.stdint cimport INT64_MAX, int64_t


@cython.final
cdef class Guard:
    """With `guard_ns` above 0, the transmitter is silent from that long before a write until the latch.

    A switch gives up the present pattern's merit for that silence. It is made when the gain is expected to
    repay it, and the past is the only guide to how long a gain lasts:

    - On a drifting channel the gain grows with the pattern's age, and starts again after each switch. The
      mean loss over such cycles is least when a switch comes once the present gain, held for the whole age,
      exceeds what has really been lost by the cost of the silence.
    - A better pattern that has stayed the best for some time is expected to stay so for as long again.
    """

    cdef int64_t guard_ns
    cdef int64_t held_ns  # when the transmitter was told to stop; 0 while a decision is in force
    cdef int64_t left_ns  # when that hold left this process, if that was later
    cdef double flight_ns  # the usual time from a write to its confirmation
    cdef int64_t latched_ns, weighed_ns
    cdef double gain, forgone  # in merit at the last weighing; in merit × ns since the latch
    cdef bytes better
    cdef int64_t better_since_ns

    cdef inline int64_t earliest_write_ns(self) noexcept:
        if not self.guard_ns:
            return 0
        if not self.held_ns:
            return INT64_MAX
        # A subscriber that has stopped reading keeps the hold here for ever, so it gets only a second guard.
        return min(max(self.held_ns, self.left_ns), self.held_ns + self.guard_ns) + self.guard_ns

    cdef void note_latch(self, int64_t written, int64_t now) noexcept:
        self.flight_ns += (now - written - self.flight_ns) / (4 if self.flight_ns else 1)
        self.latched_ns = self.weighed_ns = now
        self.gain = self.forgone = 0

    cdef int64_t pays_at(self, bytes better, double staying, double moving, int64_t now) except? -1:
        """Return when a switch to `better` pays, given the merits without it and with it."""
        if not self.latched_ns:
            self.latched_ns = self.weighed_ns = now
        self.forgone += self.gain * (now - self.weighed_ns)
        self.gain, self.weighed_ns = max(moving - staying, 0), now
        if not self.gain or better != self.better:
            self.better, self.better_since_ns = better if self.gain else None, now
        if not self.gain:
            return INT64_MAX
        cdef double cost = max(staying, 0) * (self.guard_ns + self.flight_ns)
        if self.gain * (now - self.latched_ns) - self.forgone >= cost:
            return now
        return self.better_since_ns + <int64_t>min(cost / self.gain, 1e18)
