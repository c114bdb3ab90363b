# What is in force, for how long the transmitter may trust it, and how the time has been spent.

cimport cython
from libc.stdint cimport int64_t, uint64_t
from wire_api cimport irs_stamp_decision

import secrets

from irsctl.wire import messages

cdef int64_t LONGEST_LIFE_NS = messages.LONGEST_LIFE_NS, RENEW_NS = messages.RENEW_NS
cdef enum:
    SOONEST_RENEWAL_NS = 2 * MS


@cython.final
cdef class Renewal:
    """A message that gives the decision in force a new lifetime."""

    cdef bytes frame

    def __bytes__(self):
        return self.frame


@cython.final
cdef class Lease:
    """Numbers the decisions of one run, and states their lifetimes."""

    cdef readonly uint64_t run
    cdef uint64_t decisions
    cdef int64_t renew_ns

    def __init__(self):
        self.run = 1 + secrets.randbelow(2**53 - 1)  # exact in any language's doubles

    cdef void stamp(self, Plan plan, int64_t now, int64_t trusted_until_ns) noexcept:
        cdef int64_t life_ns = self.grant(plan, now, trusted_until_ns)
        irs_stamp_decision(plan.decision.data, self.run, self.decisions, now, life_ns)

    cdef Renewal renew(self, Plan plan, int64_t now, int64_t trusted_until_ns):
        cdef int64_t life_ns = self.grant(plan, now, trusted_until_ns)
        cdef Renewal renewal = Renewal.__new__(Renewal)
        renewal.frame = messages.renewal(bytes(plan.decision), self.run, self.decisions, now, life_ns)
        return renewal

    cdef int64_t grant(self, Plan plan, int64_t now, int64_t trusted_until_ns) noexcept:
        cdef int64_t life_ns = max(min(LONGEST_LIFE_NS, trusted_until_ns - now), 0)
        cdef int64_t fresh_ns = max(plan.arrival.fresh_until - now, 0)
        if fresh_ns <= life_ns:  # no renewal can add to that, so one is due only for late joiners
            self.renew_ns = now + RENEW_NS
            return fresh_ns
        self.renew_ns = now + min(RENEW_NS, max(life_ns // 3, <int64_t>SOONEST_RENEWAL_NS))
        return life_ns


@cython.final
cdef class Airtime:
    """Running totals, so that a reader who only polls still sees the shortest holds."""

    cdef int64_t since_ns, deciding_ns
    cdef str reason  # of the hold in force; None under a decision
    cdef double ssr, promised  # the second integrates the first over nanoseconds
    cdef dict holding_ns

    def __init__(self):
        self.holding_ns = dict.fromkeys(("board-lost", "stale", "probing", "switching"), 0)

    cdef begin(self, str reason, double ssr, int64_t now):
        cdef int64_t span = now - self.since_ns if self.since_ns else 0
        if self.reason is None:
            self.deciding_ns += span
            self.promised += self.ssr * span
        else:
            self.holding_ns[self.reason] += span
        self.since_ns, self.reason, self.ssr = now, reason, ssr

    def totals(self, int64_t now):
        """Return the seconds under decisions and under each kind of hold, and the secret bits/Hz promised."""
        cdef int64_t span = max(now - self.since_ns, 0) if self.since_ns else 0
        spans = {"decision": self.deciding_ns} | self.holding_ns
        spans[self.reason or "decision"] += span
        return {name: ns / 1e9 for name, ns in spans.items()}, (self.promised + self.ssr * span) / 1e9
