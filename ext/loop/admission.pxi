# Whether an estimate may be solved, and for how long it stays fresh.

from libc.stdint cimport int64_t

cdef int64_t CLOCK_SLACK_NS = 20 * MS  # clocks that NTP keeps differ by less


cdef bint admit(Arrival arrival, Planner planner, tally) except -1:
    """Set the estimate's `fresh_until`, or refuse it with the reason."""
    mismatch = planner.mismatch_of(arrival)
    if mismatch is not None:
        tally.refuse(mismatch[0], arrival.seq, mismatch[1])
        return False
    if arrival.age > planner.stale_ns:
        tally.refuse_as_stale(arrival.seq, why_stale(arrival, planner.options.stale_ms))
        return False
    if arrival.ahead_ns > min(planner.stale_ns // 10, CLOCK_SLACK_NS):
        tally.counters["clock_ahead"] += 1
        tally.notices.append(
            f"estimate {arrival.seq} has a time_ns {arrival.ahead_ns // MS} ms in the future, so its age in "
            "transit cannot be checked. Is it Unix time in nanoseconds, and is the estimator's clock ahead?"
        )
    arrival.fresh_until = arrival.received + planner.stale_ns - arrival.age
    return True


cdef str why_stale(Arrival arrival, stale_ms):
    if arrival.age > arrival.transport:
        cause = "It waited while the daemon was paused"
    else:
        cause = "Is its time_ns Unix time, and do the clocks agree?"
    return f"it is stale, as it is {arrival.age // MS} ms old and stale_ms is {stale_ms:g}. {cause}"
