# One solve, and the decision that is ready to go out for it.

cimport cython
from cpython.bytes cimport PyBytes_AS_STRING, PyBytes_FromStringAndSize
from cpython.mem cimport PyMem_Free, PyMem_Malloc
from engine_api cimport IRS_DEADLINE, IRS_G, irs_problem, irs_result
from libc.stdint cimport int64_t, uint8_t
from libc.string cimport memcmp
from wire_api cimport (
    IRS_FALSE_BYTE,
    IRS_TRUE_BYTE,
    irs_decision,
    irs_decision_room,
    irs_write_decision,
)

from irsctl._native.engine cimport Engine

import numpy as np

from irsctl.wire.messages import OUTPUTS
from irsctl.model.design import STATUSES

cdef tuple status_names = tuple(status.encode() for status in STATUSES)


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
    cdef bint cut_short
    cdef Plan better  # another pattern's plan, which does not pay for its guard before `better_pays_ns`
    cdef int64_t better_pays_ns
    cdef int64_t started, written, confirmed, write_call
    cdef public int64_t solve_ns  # the solver's own time


@cython.final
cdef class PlanSolver:
    """Makes plans with one solver. An estimate that was read in place goes straight to its engine.

    Any other, and one that the engine refuses, takes the way of every caller of `solver`.
    """

    cdef object solver, settings
    cdef bytes mode
    cdef Backlog backlog
    cdef Engine engine  # the solver's, if it may be called directly
    cdef object last_design  # None if the last solve was a direct one

    def __init__(self, solver, settings, Backlog backlog not None):
        self.backlog = backlog
        self.solver, self.settings, self.mode = solver, settings, settings.mode.encode()

    cdef Plan plan(self, Arrival arrival, bytes pattern, bytes confirmed):
        """Solve for the beams of `pattern`, or for a pattern too if it is None."""
        if not (self.takes_directly(arrival) and self.engine.solve_arrays(&arrival.estimate.arrays, pattern)):
            return self.plan_by_solver(arrival, pattern)
        cdef const irs_result *result = self.engine.result
        cdef int N = self.engine.problem.N
        cdef bytes states = pattern
        if pattern is None:
            states = confirmed  # an unchanged pattern needs no new object
            if states is None or len(states) != N or memcmp(<const char *>states, result.states, N):
                states = PyBytes_FromStringAndSize(<const char *>result.states, N)
        self.last_design = None
        cdef Plan plan = self.plan_of(arrival, states, result, self.engine.solve_us)
        self.backlog.add_direct_solve(self.solver, arrival, pattern, plan.decision)
        return plan

    cdef object design(self):
        """Return the design of the plan that has just been made."""
        return self.engine.design() if self.last_design is None else self.last_design

    cdef bint takes_directly(self, Arrival arrival) noexcept:
        if self.engine is None or arrival.message is None:
            return False
        cdef const irs_problem *problem = &self.engine.problem
        cdef const irs_layout *layout = &arrival.estimate.layout
        return (
            layout.M == problem.M
            and layout.N == problem.N
            and layout.K == problem.K
            and arrival.has_eve() == (problem.has_eve != 0)
            and (layout.bytes[<int>IRS_G] < 0) == (problem.cascaded != 0)
        )

    cdef Plan plan_by_solver(self, Arrival arrival, bytes pattern):
        self.backlog.flush()  # this call records itself
        blocks = None if arrival.sounding is None else arrival.sounding.blocks
        if pattern is None:
            design = self.solver.solve(arrival.channel)
            pattern = design.states.tobytes() if blocks is None else blocks.expand(design.states)
        else:
            states = pattern if blocks is None else blocks.reduce(pattern)
            design = self.solver.solve_beams(arrival.channel, states)
        self.engine, self.last_design = self.solver._bare_engine(), design

        cdef irs_result result
        cdef list held = []
        result.W, result.Q = doubles(design.W, complex, held), doubles(design.Q, complex, held)
        result.noise_beams = 0 if design.Q is None else design.Q.shape[1]
        result.rates = doubles(design.rates, float, held)
        result.secrecy_rates = doubles(design.secrecy_rates, float, held)
        result.ssr, result.status = design.ssr or 0.0, STATUSES.index(design.status)
        return self.plan_of(arrival, pattern, &result, design.solve_us)

    cdef Plan plan_of(self, Arrival arrival, bytes pattern, const irs_result *result, double solve_us):
        cdef const irs_estimate *estimate = &arrival.estimate
        cdef irs_decision decision
        decision.seq, decision.time_ns, decision.has_time = estimate.seq, estimate.time_ns, estimate.has_time
        decision.sounded = arrival.sounding is not None
        decision.M, decision.N, decision.K = estimate.layout.M, len(pattern), estimate.layout.K
        decision.status = PyBytes_AS_STRING(status_names[result.status])
        decision.mode = PyBytes_AS_STRING(self.mode)
        decision.W, decision.Q, decision.noise_beams = result.W, result.Q, result.noise_beams
        decision.states = <const uint8_t *>PyBytes_AS_STRING(pattern)
        decision.rates, decision.ssr, decision.solve_us = result.rates, result.ssr, solve_us
        decision.secrecy_rates = result.secrecy_rates if arrival.has_eve() else NULL

        cdef Plan plan = Plan.__new__(Plan)
        plan.arrival, plan.pattern, plan.settings = arrival, pattern, self.settings
        plan.cut_short, plan.solve_ns = result.status == IRS_DEADLINE, <int64_t>(solve_us * 1000)
        plan.decision = DecisionFrame.__new__(DecisionFrame)
        plan.decision.write(&decision)
        return plan


cdef double *doubles(values, dtype, list held) except? NULL:
    """Return row-major values that live as long as `held`, or NULL for None."""
    if values is None:
        return NULL
    held.append(np.asarray(values, dtype).tobytes())
    return <double *>PyBytes_AS_STRING(held[-1])
