from engine_api cimport irs_channel
from libc.stdint cimport int64_t, uint8_t, uint64_t


cdef extern from "wire.h" nogil:
    enum:
        IRS_FALSE_BYTE, IRS_TRUE_BYTE

    ctypedef struct irs_integer:
        uint64_t bits
        bint negative

    ctypedef struct irs_layout:
        int64_t M, N, K, F, E
        int64_t bytes[7]

    ctypedef struct irs_estimate:
        irs_layout layout
        irs_channel arrays
        const void *frequencies
        irs_integer seq, time_ns
        bint has_time

    ctypedef struct irs_decision:
        irs_integer seq, time_ns
        bint has_time, sounded
        int M, N, K, F, noise_beams
        const char *status
        const char *mode
        const double *W
        const double *Q
        const uint8_t *states
        const double *rates
        const double *secrecy_rates
        double ssr, solve_us

    bint irs_read_estimate(const uint8_t *message, size_t size, irs_estimate *estimate)
    size_t irs_decision_room(const irs_decision *decision)
    size_t irs_write_decision(const irs_decision *decision, uint8_t *message, size_t *switching_at)
    void irs_stamp_decision(uint8_t *message, uint64_t run, uint64_t id, int64_t sent_ns, int64_t valid_ns)
