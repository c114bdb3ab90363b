from libc.stdint cimport uint8_t, uint64_t


cdef extern from "engine.h" nogil:
    enum:
        IRS_G, IRS_EVE, IRS_CASCADED_EVE, IRS_ARRAYS
        IRS_DEADLINE
        IRS_HISTORY

    ctypedef struct irs_problem:
        int M, N, K, cascaded, has_eve, mode, method, thorough, round_to_complex64
        int F, E, eve_antennas, eve_cancels, max_min, has_floors
        uint64_t seed
        double outage
        double power, user_penalty, eve_penalty, user_delta, eve_delta, target_sinr, deadline_us
        const double *noise
        const double *weights
        const double *floors
        const double *table
        int table_rows, states

    ctypedef struct irs_channel:
        const void *array[7]
        int is_double

    ctypedef struct irs_result:
        double *W
        double *Q
        double *reflection
        double *theta
        uint8_t *states
        double *rates
        double *secrecy_rates
        double *sinr
        double *eve_sinr
        double *history
        double power, ssr
        int noise_beams, status, iterations

    ctypedef struct irs_outcome:
        int promises, broken, user_broken, eve_broken
        double user_error, eve_error, user_samples, eve_samples

    ctypedef struct irs_engine:
        pass

    ctypedef struct irs_path:
        const char *name
        irs_engine *(*create)(const irs_problem *, int) noexcept nogil
        void (*destroy)(irs_engine *) noexcept nogil
        void (*reset)(irs_engine *) noexcept nogil
        size_t (*workspace_bytes)(const irs_engine *) noexcept nogil
        void (*set_deltas)(irs_engine *, double, double) noexcept nogil
        void (*run_deferred_search)(irs_engine *) noexcept nogil
        int (*load)(irs_engine *, const irs_channel *) noexcept nogil
        const irs_result *(*solve)(irs_engine *, const uint8_t *, const double *) noexcept nogil
        const irs_result *(*score)(
            irs_engine *, const double *, const double *, const double *, int
        ) noexcept nogil
        void (*risks)(irs_engine *, const double *, const double *, double *, double *) noexcept nogil
        void (*watch_promises)(irs_engine *) noexcept nogil
        const irs_outcome *(*take_outcome)(irs_engine *) noexcept nogil
        int (*variable_count)(const irs_engine *) noexcept nogil
        double (*objective)(irs_engine *, const double *, double, double *) noexcept nogil
        void (*move_values)(
            irs_engine *, const double *, const uint8_t *, const uint8_t *, double *
        ) noexcept nogil
        void (*surrogate)(irs_engine *, const double *, double *, double *) noexcept nogil
        void (*beam_step)(
            irs_engine *, const double *, const double *, const double *, double *
        ) noexcept nogil
        double (*phase_step)(
            irs_engine *, const double *, const double *, const double *, double *
        ) noexcept nogil

    const irs_path *irs_available_path(int index)
    const char *irs_compiler()
