# One solve, and the decision that is ready to go out for it.

cimport cython
from cpython.bytes cimport PyBytes_AS_STRING
from cpython.mem cimport PyMem_Free, PyMem_Malloc
from engine_api cimport IRS_DEADLINE, irs_result
from libc.stdint cimport int64_t, uint8_t
from wire_api cimport (
    IRS_FALSE_BYTE,
    IRS_TRUE_BYTE,
    irs_decision,
    irs_decision_room,
    irs_write_decision,
)

from irsctl.wire.messages import OUTPUTS
from irsctl.model.design import STATUSES

cdef tuple status_names = tuple(status.encode() for status in STATUSES)
cdef int INFEASIBLE = STATUSES.index("infeasible")


ctypedef struct block:
    uint8_t *data
    size_t room

# Frames hand their memory on, so that a steady stream allocates none. The GIL guards these.
cdef enum:
    SPARE_BLOCKS = 8
cdef block[SPARE_BLOCKS] spare_blocks
cdef int spare_count = 0


@cython.final
@cython.freelist(8)
cdef class DecisionFrame:
    """A decision, as it goes on the wire."""

    cdef uint8_t *data
    cdef size_t room, size, switching_at
    cdef readonly bint infeasible

    def __dealloc__(self):
        global spare_count
        if spare_count < SPARE_BLOCKS:
            spare_blocks[spare_count] = block(self.data, self.room)
            spare_count += 1
        else:
            PyMem_Free(self.data)

    def __bytes__(self):
        return self.data[:self.size]

    def read(self):
        return OUTPUTS.read(bytes(self))

    cdef int write(self, const irs_decision *decision) except -1:
        global spare_count
        cdef size_t needed = irs_decision_room(decision)
        if spare_count:
            spare_count -= 1
            self.data, self.room = spare_blocks[spare_count].data, spare_blocks[spare_count].room
        if self.room < needed:
            PyMem_Free(self.data)
            self.data, self.room = <uint8_t *>PyMem_Malloc(needed), 0
            if self.data == NULL:
                raise MemoryError
            self.room = needed
        self.size = irs_write_decision(decision, self.data, &self.switching_at)
        return 0

    cdef void set_switching(self, bint switching) noexcept:
        self.data[self.switching_at] = IRS_TRUE_BYTE if switching else IRS_FALSE_BYTE


@cython.final
@cython.no_gc
@cython.freelist(8)
cdef class Plan:
    """A pattern with its beams for one estimate, and when it passed each stage."""

    cdef Arrival arrival
    cdef bytes pattern
    cdef object settings
    cdef DecisionFrame decision
    cdef double ssr
    cdef bint cut_short
    cdef Plan better  # another pattern's plan, which does not pay for its guard before `better_pays_ns`
    cdef int64_t better_pays_ns
    cdef int64_t started, written, confirmed, write_call
    cdef public int64_t solve_ns  # the solver's own time


cdef Plan make_plan(
    Arrival arrival, bytes pattern, settings, bytes mode, const irs_result *result, double solve_us
):
    cdef const irs_estimate *estimate = &arrival.estimate
    cdef irs_decision decision
    decision.seq, decision.time_ns, decision.has_time = estimate.seq, estimate.time_ns, estimate.has_time
    decision.sounded = arrival.sounding is not None
    decision.M, decision.N, decision.K = estimate.layout.M, len(pattern), estimate.layout.K
    decision.F = estimate.layout.F
    decision.status = PyBytes_AS_STRING(status_names[result.status])
    decision.mode = PyBytes_AS_STRING(mode)
    decision.W, decision.Q, decision.noise_beams = result.W, result.Q, result.noise_beams
    decision.states = <const uint8_t *>PyBytes_AS_STRING(pattern)
    decision.rates, decision.ssr, decision.solve_us = result.rates, result.ssr, solve_us
    decision.secrecy_rates = result.secrecy_rates if arrival.has_eve() else NULL

    cdef Plan plan = Plan.__new__(Plan)
    plan.arrival, plan.pattern, plan.settings = arrival, pattern, settings
    plan.ssr = result.ssr if arrival.has_eve() else 0
    plan.cut_short, plan.solve_ns = result.status == IRS_DEADLINE, <int64_t>(solve_us * 1000)
    plan.decision = DecisionFrame.__new__(DecisionFrame)
    plan.decision.write(&decision)
    plan.decision.infeasible = result.status == INFEASIBLE
    return plan
