from engine_api cimport irs_channel, irs_engine, irs_path, irs_problem, irs_result
from libc.stdint cimport uint8_t


cdef class Engine:
    cdef const irs_path *path
    cdef irs_engine *engine
    cdef irs_problem problem
    cdef const irs_result *result  # of the last solve
    cdef object settings, frequencies
    cdef int subcarrier_axis  # F, or 0 for a channel without frequencies
    cdef double solve_us
    cdef Py_ssize_t[7] counts
    cdef int max_noise_beams
    cdef bint busy

    cdef int claim(self) except -1
    cdef int run(self, channel, bint solve, const uint8_t *states, const double *theta) except -1
    cdef int load(self, channel) except -1
    cdef int check_states(self, bytes states) except -1
    cdef bint solve_arrays(self, const irs_channel *arrays, bytes states) except -1
    cdef object design(self)
    cpdef history(self)
    cdef run_deferred_search(self)
