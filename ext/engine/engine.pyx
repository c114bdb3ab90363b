"""irsctl._native.engine: hands buffers to the native engine, and its results back as arrays."""

cimport numpy as cnp
from clock cimport monotonic_ns
from cpython.buffer cimport PyBUF_SIMPLE, PyBuffer_Release, PyObject_GetBuffer
from cpython.bytes cimport PyBytes_AS_STRING
from engine_api cimport (
    IRS_ARRAYS,
    IRS_HISTORY,
    irs_available_path,
    irs_channel,
    irs_compiler,
    irs_outcome,
    irs_problem,
    irs_result,
)
from libc.math cimport isfinite
from libc.stdint cimport int64_t, uint8_t
from libc.string cimport memcpy

import numpy as np

from irsctl.model.channel import describe_sizes
from irsctl.model.design import STATUSES, Design
from irsctl.model.errors import InputError, RunError
from irsctl.model.layout import slot_names
from irsctl.model.outcome import Outcome
from irsctl.model.settings import METHODS, MODES

cnp.import_array()

cdef tuple statuses = STATUSES


def vector_paths():
    """Return the vector paths that this processor can run, fastest first."""
    names = []
    while irs_available_path(len(names)) != NULL:
        names.append(irs_available_path(len(names)).name.decode())
    return names


def compiler():
    return irs_compiler().decode()


cdef object copied(
    const void *source, int kind, cnp.npy_intp rows, cnp.npy_intp columns=0, cnp.npy_intp subcarriers=0
):
    """Return a new array. Without columns or subcarriers, it has no such axis."""
    cdef cnp.npy_intp[3] shape = [subcarriers, rows, columns]
    cdef int axes = 1 + (columns > 0) + (subcarriers > 0)
    cdef cnp.ndarray array = cnp.PyArray_EMPTY(axes, &shape[subcarriers == 0], kind, 0)
    memcpy(cnp.PyArray_DATA(array), source, cnp.PyArray_NBYTES(array))
    return array


cdef cnp.ndarray checked(value, dtype, tuple shape):
    array = np.array(value, dtype=dtype, order="C")
    if array.shape != shape:
        raise ValueError(f"expected the shape {shape}, not {array.shape}")
    return array


cdef inline double *reals(cnp.ndarray array) noexcept:
    return <double *>cnp.PyArray_DATA(array)


cdef inline const uint8_t *pattern_of(bytes states) noexcept:
    return NULL if states is None else <uint8_t *>PyBytes_AS_STRING(states)


cdef class Engine:
    """The workspace for one set of settings and one layout of channel. It keeps the warm start."""

    def __cinit__(
        self, settings, channel, str path, *, deltas,
        double target_sinr=1, int noise_beams=0, bint round_to_complex64=False,
    ):
        cdef irs_problem *p = &self.problem
        cdef int M = channel.M, N = channel.N, K = channel.K
        cdef cnp.ndarray noise = checked(settings.noise_w(K), float, (K + 1,))
        cdef cnp.ndarray weights = checked(settings.user_weights(K), float, (K,))
        cdef cnp.ndarray floors = None, table = None
        cdef Py_ssize_t F = channel.F, E = max(channel.E, 1)
        if any(deltas) and settings.mode != "outage" and not settings.is_basic(channel):
            raise InputError("a worst case needs one carrier and one Eve of one antenna: use mode 'outage'")
        self.path = irs_available_path(vector_paths().index(path))
        self.counts = [F * N * M, F * K * N, F * E * N, F * K * N * M, F * E * N * M, F * K * M, F * E * M]
        self.frequencies = channel.frequencies
        self.subcarrier_axis = 0 if self.frequencies is None else F
        self.settings, self.max_noise_beams = settings, noise_beams
        p.M, p.N, p.K, p.F, p.E = M, N, K, F, E
        p.eve_antennas = settings.eve_antennas if channel.has_eve else 1
        p.eve_cancels, p.max_min = settings.eve_cancels, settings.objective == "max-min"
        if settings.has_floors:
            floors = checked(settings.rate_floors(K), float, (K,))
            p.floors, p.has_floors = reals(floors), floors.any()
        p.cascaded, p.has_eve = channel.buffers[0] is None, channel.has_eve
        p.mode, p.thorough = MODES.index(settings.mode), settings.effort == "thorough"
        p.method, p.round_to_complex64 = METHODS.index(settings.method), round_to_complex64
        p.seed, p.power, p.target_sinr = settings.seed, settings.power_w, target_sinr
        p.user_penalty, p.eve_penalty = settings.dispersion_penalties
        p.user_delta, p.eve_delta = deltas
        p.outage, p.deadline_us = settings.outage, settings.deadline_us or 0
        p.noise, p.weights = reals(noise), reals(weights)
        if settings.table is not None:
            table = np.ascontiguousarray(np.atleast_2d(settings.table), dtype=complex)
            p.table, p.table_rows, p.states = reals(table), table.shape[0], table.shape[1]
        self.engine = self.path.create(p, noise_beams)
        if self.engine == NULL:
            raise RunError(f"not enough memory to solve for {describe_sizes(channel)}")

    def __dealloc__(self):
        if self.engine != NULL:
            self.path.destroy(self.engine)

    cdef int claim(self) except -1:
        if self.busy:
            raise RunError("this Solver is in use by another thread: give each thread its own")
        return 0

    cdef int run(self, channel, bint solve, const uint8_t *states, const double *theta) except -1:
        """Load the channel, and solve if asked. Return 0 for a channel of another layout."""
        cdef irs_problem *p = &self.problem
        cdef tuple buffers = channel.buffers
        cdef Py_buffer[7] views
        cdef irs_channel arrays
        cdef int index, held = 0, refused = -1
        cdef Py_ssize_t width = 0
        if channel.M != p.M or channel.N != p.N or channel.K != p.K or channel.E != p.E * p.has_eve:
            return 0
        frequencies = channel.frequencies
        if (0 if frequencies is None else len(frequencies)) != self.subcarrier_axis:
            return 0
        if (buffers[0] is None) != p.cascaded:
            return 0
        self.claim()
        self.frequencies = frequencies
        self.busy = True
        try:
            for index in range(IRS_ARRAYS):
                arrays.array[index] = NULL
                if buffers[index] is None:
                    continue
                PyObject_GetBuffer(buffers[index], &views[held], PyBUF_SIMPLE)
                held += 1
                width = width or (16 if views[held - 1].len == 16 * self.counts[index] else 8)
                if views[held - 1].len != width * self.counts[index]:
                    raise InputError(f"{slot_names(p.E)[index]} does not fit {describe_sizes(channel)}")
                arrays.array[index] = views[held - 1].buf
            arrays.is_double = width == 16
            with nogil:
                refused = self.path.load(self.engine, &arrays)
                if solve and refused < 0:
                    self.result = self.path.solve(self.engine, states, theta)
        finally:
            self.busy = False
            for index in range(held):
                PyBuffer_Release(&views[index])
        if refused >= 0:
            channel.arrays()  # raises for NaN and infinity
            name = slot_names(p.E)[refused]
            raise InputError(f"{name} is absurdly large for the power and noise: check its units")
        return 1

    cdef int load(self, channel) except -1:
        if not self.run(channel, False, NULL, NULL):
            raise ValueError("this engine was made for a channel of another layout")
        return 0

    cdef int check_states(self, bytes states) except -1:
        cdef uint8_t state
        if len(states) != self.problem.N:
            raise InputError(f"states has {len(states)} values, but N is {self.problem.N}")
        for state in states:
            if state >= self.problem.states:
                raise InputError(f"states holds {state}, but the surface has {self.problem.states} states")
        return 0

    def solve(self, channel, bytes states=None, theta=None):
        """Return the design, or None for a channel of another layout. A pattern, if given, is kept."""
        cdef int64_t started = monotonic_ns()
        cdef irs_problem *p = &self.problem
        if channel.N != p.N:
            return None
        if states is not None:
            self.check_states(states)
        if theta is not None:
            if len(theta) != p.N:
                raise InputError(f"theta has {len(theta)} values, but N is {p.N}")
            theta = checked(theta, float, (p.N,))
        if not self.run(channel, True, pattern_of(states), NULL if theta is None else reals(theta)):
            return None
        self.solve_us = (monotonic_ns() - started) / 1e3
        return self.design()

    cdef bint solve_arrays(self, const irs_channel *arrays, bytes states) except -1:
        """Solve arrays that are known to have this layout. Return False if their values are refused."""
        if states is not None:
            self.check_states(states)
        cdef const uint8_t *pattern = pattern_of(states)
        cdef int64_t started
        cdef bint loaded
        self.claim()
        self.busy = True
        with nogil:
            started = monotonic_ns()
            loaded = self.path.load(self.engine, arrays) < 0
            if loaded:
                self.result = self.path.solve(self.engine, pattern, NULL)
                self.solve_us = (monotonic_ns() - started) / 1e3
        self.busy = False
        return loaded

    cdef object design(self):
        """Return a copy of the last solve's result."""
        cdef irs_problem *p = &self.problem
        cdef const irs_result *r = self.result
        return Design(
            copied(r.W, cnp.NPY_COMPLEX128, p.M, p.K, self.subcarrier_axis),
            copied(r.Q, cnp.NPY_COMPLEX128, p.M, r.noise_beams, self.subcarrier_axis)
            if r.noise_beams
            else None,
            copied(r.theta, cnp.NPY_FLOAT64, p.N),
            copied(r.reflection, cnp.NPY_COMPLEX128, p.N),
            copied(r.states, cnp.NPY_UINT8, p.N) if p.states else None,
            copied(r.rates, cnp.NPY_FLOAT64, p.K),
            copied(r.secrecy_rates, cnp.NPY_FLOAT64, p.K) if p.has_eve else None,
            r.ssr if p.has_eve else None,
            r.power,
            statuses[r.status],
            r.iterations,
            self.solve_us,
            "",
            self.settings,
            self.frequencies,
            self.history(),
        )

    def reset(self):
        self.claim()
        self.path.reset(self.engine)

    def set_deltas(self, double user, double eve):
        """Change δ for the solves to come, and keep the warm start."""
        self.run_deferred_search()
        self.path.set_deltas(self.engine, user, eve)

    @property
    def workspace_bytes(self):
        return self.path.workspace_bytes(self.engine)

    cdef run_deferred_search(self):
        self.claim()
        self.busy = True
        with nogil:
            self.path.run_deferred_search(self.engine)
        self.busy = False

    cpdef history(self):
        if self.result == NULL:
            return np.zeros(0)
        cdef int first = 0, end = min(self.result.iterations, <int>IRS_HISTORY)
        while not isfinite(self.result.history[first]) and first < end - 1:
            first += 1  # before the first valid design
        return copied(self.result.history + first, cnp.NPY_FLOAT64, end - first)

    def score(self, channel, reflection, W, Q):
        """Return the rates, the secrecy rates, the users' least SINRs and Eve's greatest."""
        cdef int M = self.problem.M, K = self.problem.K
        cdef cnp.ndarray x = checked(reflection, complex, (self.problem.N,))
        subcarriers = (self.subcarrier_axis,) if self.subcarrier_axis else ()
        cdef cnp.ndarray data = checked(W, complex, (*subcarriers, M, K))
        cdef cnp.ndarray noise = checked(Q, complex, (*subcarriers, M, self.max_noise_beams))
        cdef const double *x_values = reals(x)
        cdef const double *data_values = reals(data)
        cdef const double *noise_values = reals(noise)
        cdef const irs_result *r
        self.load(channel)
        with nogil:
            r = self.path.score(self.engine, x_values, data_values, noise_values, self.max_noise_beams)
        return (
            copied(r.rates, cnp.NPY_FLOAT64, K),
            copied(r.secrecy_rates, cnp.NPY_FLOAT64, K),
            copied(r.sinr, cnp.NPY_FLOAT64, K, 0, self.subcarrier_axis),
            copied(r.eve_sinr, cnp.NPY_FLOAT64, K, 0, self.subcarrier_axis),
        )

    def risks(self, rates, leaks):
        """After `score` in `outage`: the chances of less than `rates` and of more than `leaks`, in nats."""
        cdef cnp.ndarray limits = checked([rates, leaks], float, (2, self.problem.K))
        cdef cnp.ndarray found = np.empty_like(limits)
        cdef double *limit = reals(limits)
        cdef double *risk = reals(found)
        if self.settings.mode != "outage":
            raise ValueError("this engine was made for another mode")
        with nogil:
            self.path.risks(self.engine, limit, limit + self.problem.K, risk, risk + self.problem.K)
        return found[0], found[1]

    def watch_promises(self):
        """In `outage`, score each design on the next estimate, for `take_outcome`."""
        self.path.watch_promises(self.engine)

    def take_outcome(self):
        """Return how the last promise fared, once. It is None if no new estimate has followed one."""
        self.claim()
        cdef const irs_outcome *o = self.path.take_outcome(self.engine)
        if o == NULL:
            return None
        return Outcome(
            o.promises,
            o.broken,
            (o.user_broken, o.eve_broken),
            (o.user_error, o.eve_error),
            (o.user_samples, o.eve_samples),
        )

    # Single kernels: see ext/engine/kernels.h.

    @property
    def variable_count(self):
        return self.path.variable_count(self.engine)

    def objective(self, channel, variables, double smoothing):
        cdef cnp.ndarray point = checked(variables, float, (self.variable_count,))
        cdef cnp.ndarray gradient = np.zeros_like(point)
        self.load(channel)
        return self.path.objective(self.engine, reals(point), smoothing, reals(gradient)), gradient

    def move_values(self, channel, variables, bytes states, bytes new_states):
        cdef cnp.ndarray point = checked(variables, float, (self.variable_count,))
        cdef cnp.ndarray values = np.zeros(self.problem.N)
        lengths = {len(states), len(new_states)}
        if lengths != {self.problem.N} or max(states + new_states) >= self.problem.states:
            raise ValueError("the states do not fit the surface")
        self.load(channel)
        self.path.move_values(self.engine, reals(point), states, new_states, reals(values))
        return values

    def surrogate(self, Y):
        shape = (self.problem.K + 1, self.problem.K)
        cdef cnp.ndarray received = checked(Y, complex, shape)
        cdef cnp.ndarray L = np.zeros(shape, complex), C = np.zeros(shape)
        self.path.surrogate(self.engine, reals(received), reals(L), reals(C))
        return L, C

    def beam_step(self, H, L, C):
        cdef int M = self.problem.M, K = self.problem.K
        cdef cnp.ndarray rows = checked(H, complex, (K + 1, M)), W = np.zeros((M, K), complex)
        cdef cnp.ndarray linear = checked(L, complex, (K + 1, K)), quadratic = checked(C, float, (K + 1, K))
        self.path.beam_step(self.engine, reals(rows), reals(linear), reals(quadratic), reals(W))
        return W

    def phase_step(self, channel, theta, W, L, C):
        cdef int M = self.problem.M, K = self.problem.K
        cdef cnp.ndarray phases = checked(theta, float, (self.problem.N,))
        cdef cnp.ndarray beams = checked(W, complex, (M, K))
        cdef cnp.ndarray linear = checked(L, complex, (K + 1, K)), quadratic = checked(C, float, (K + 1, K))
        self.load(channel)
        bound = self.path.phase_step(
            self.engine, reals(beams), reals(linear), reals(quadratic), reals(phases)
        )
        return phases, bound
