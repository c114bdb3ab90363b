# One engine, which follows a stream of estimates under one set of settings.

cimport cython
from cpython.bytes cimport PyBytes_AS_STRING, PyBytes_FromStringAndSize
from engine_api cimport irs_result
from libc.stdint cimport int64_t
from libc.string cimport memcmp
from wire_api cimport irs_layout

from irsctl._native.engine cimport Engine

import numpy as np

from irsctl.model.design import STATUSES, merit
from irsctl.model.errors import InputError, RunError


@cython.final
cdef class Tracker:
    """Makes plans. An estimate that is laid out as the one before goes to the engine without Python.

    Any other, one that the engine refuses, and a long solve go by way of `solving`.
    """

    cdef readonly object settings  # the engine's; for a sounding they have its blocks and δ
    cdef object fitted  # the planner's settings, from which those come
    cdef bytes mode
    cdef bint maximises_ssr
    cdef object solving
    cdef Backlog backlog
    cdef object engine
    cdef Engine direct  # `engine`, if it is native and quick
    cdef irs_layout layout  # of the last estimate that it solved
    cdef double cold_s  # the CPU time of its first solve for a pattern, if that was in the background
    cdef object last_design  # None if the last solve was a direct one
    cdef object learning  # None unless δ is learnt
    cdef tuple deltas  # those that it has given the engine
    cdef Arrival unlearnt  # the last estimate, until `learn` has seen it
    cdef object __weakref__

    def __init__(self, settings, fitted, solving, Backlog backlog not None, learning=None):
        self.settings, self.fitted, self.mode = settings, fitted, settings.mode.encode()
        self.solving, self.backlog, self.learning = solving, backlog, learning
        self.maximises_ssr = solving.maximises_ssr(settings)
        self.deltas = None if learning is None else learning.deltas

    cdef Plan plan(self, Arrival arrival, bytes pattern, bytes confirmed):
        """Solve for the beams of `pattern`, or for a pattern too if it is None."""
        if self.learning is not None:
            self.unlearnt = arrival
        if not (self.takes_directly(arrival) and self.direct.solve_arrays(&arrival.estimate.arrays, pattern)):
            return self.plan_in_python(arrival, pattern)
        cdef const irs_result *result = self.direct.result
        cdef int N = self.direct.problem.N
        cdef bytes states = pattern
        if pattern is None:
            states = confirmed  # an unchanged pattern needs no new object
            if states is None or len(states) != N or memcmp(<const char *>states, result.states, N):
                states = PyBytes_FromStringAndSize(<const char *>result.states, N)
        self.last_design = None
        cdef Plan plan = make_plan(arrival, states, self.fitted, self.mode, result, self.direct.solve_us)
        self.backlog.add_solve(self, self.deltas, arrival, pattern, plan.decision, states)
        return plan

    cdef learn(self, int64_t stale_ns):
        if self.unlearnt is not None and self.engine is not None:
            self.learning.follow(self.engine, self.unlearnt.seq, self.unlearnt.received, stale_ns)
            self.deltas, self.unlearnt = self.learning.deltas, None

    cdef double merit_of(self, Plan latest) except? -1:
        """Return what the settings maximise, for the plan that has just been made."""
        if self.maximises_ssr:
            return latest.ssr
        return merit(self.direct.design() if self.last_design is None else self.last_design, self.settings)

    cdef bint takes_directly(self, Arrival arrival) noexcept:
        if self.direct is None or arrival.sounding is not None:
            return False
        return not memcmp(&arrival.estimate.layout, &self.layout, sizeof(irs_layout))

    cdef Plan plan_in_python(self, Arrival arrival, bytes pattern):
        blocks = None if arrival.sounding is None else arrival.sounding.blocks
        cdef bytes states = pattern if pattern is None or blocks is None else blocks.reduce(pattern)
        try:
            design = self.last_design = self.solve(arrival, states)
        except (InputError, RunError):
            self.backlog.add_solve(self, self.deltas, arrival, states, None, None)
            raise
        cdef bytes chosen = design.states.tobytes()
        if pattern is None:
            pattern = chosen if blocks is None else blocks.expand(design.states)

        cdef irs_result result
        cdef list held = []
        result.W, result.Q = doubles(design.W, complex, held), doubles(design.Q, complex, held)
        result.noise_beams = 0 if design.Q is None else design.Q.shape[-1]
        result.rates = doubles(design.rates, float, held)
        result.secrecy_rates = doubles(design.secrecy_rates, float, held)
        result.ssr, result.status = design.ssr or 0.0, STATUSES.index(design.status)
        cdef Plan plan = make_plan(arrival, pattern, self.fitted, self.mode, &result, design.solve_us)
        self.backlog.add_solve(self, self.deltas, arrival, states, plan.decision, chosen)
        return plan

    cdef object solve(self, Arrival arrival, bytes states):
        channel, engine, solving = arrival.channel, self.engine, self.solving
        # A band or several Eves may solve quickly from warm, yet slowly from cold, as after a jump in the
        # channel. Their size does not tell, so the first solve for a pattern is timed in the background.
        cdef bint is_long = solving.is_long(self.settings, channel)
        cdef bint is_basic = self.settings.is_basic(channel)
        cdef bint in_background = is_long or not is_basic
        design = None if engine is None else solving.solve(engine, channel, states, in_background)
        if design is None:
            engine = solving.make_engine(self.settings, channel)
            if self.learning is not None:
                self.learning.watch(engine)
            design = solving.solve(engine, channel, states, in_background)
            solving.check_figures(self.settings, channel)
            self.cold_s = 0
        if states is None and not self.cold_s:
            self.cold_s = solving.background_s
        # Only now, so that a refused channel leaves the warm start alone.
        self.engine, self.layout = engine, arrival.estimate.layout
        is_quick = not is_long and (is_basic or 0 < self.cold_s < solving.LONGEST_DIRECT_S)
        self.direct = engine if is_quick else None
        return design


cdef double *doubles(values, dtype, list held) except? NULL:
    """Return row-major values that live as long as `held`, or NULL for None."""
    if values is None:
        return NULL
    held.append(np.asarray(values, dtype).tobytes())
    return <double *>PyBytes_AS_STRING(held[-1])
