/* The native solver's interface. After create(), no call allocates, prints or blocks.
 *
 * Complex arrays are row-major, with real and imaginary parts interleaved.
 * The engine is compiled once for each vector path (path_*.c), and dispatch.c picks among them. */
#ifndef IRS_ENGINE_H
#define IRS_ENGINE_H

#include <stddef.h>
#include <stdint.h>

enum irs_mode { IRS_PERFECT, IRS_ROBUST, IRS_UNKNOWN_EVE, IRS_SUM_RATE, IRS_OUTAGE };
enum irs_method { IRS_NATIVE, IRS_PAPER, IRS_CLOSED_FORM };
enum irs_status { IRS_OK, IRS_DEADLINE, IRS_NO_SECRECY, IRS_INFEASIBLE };
enum irs_array {
    IRS_G,
    IRS_USERS,
    IRS_EVE,
    IRS_CASCADED_USERS,
    IRS_CASCADED_EVE,
    IRS_DIRECT_USERS,
    IRS_DIRECT_EVE,
    IRS_ARRAYS
};
enum { IRS_MAX_USERS = 64, IRS_MAX_EVE_ROWS = 32, IRS_HISTORY = 4096 };

typedef struct {
    int M, N, K, cascaded, has_eve;
    int F, E; /* subcarriers, and the rows of all Eves: at least 1 */
    int eve_antennas, eve_cancels, max_min, has_floors;
    int mode, method, thorough;
    int round_to_complex64; /* the beams, before they are scored */
    uint64_t seed;
    double power;                     /* watts */
    double user_penalty, eve_penalty; /* for dispersion: xi, in nats */
    double user_delta, eve_delta;
    double outage;         /* the probability that a promise may break with */
    double target_sinr;    /* unknown-eve */
    double deadline_us;    /* 0 for none */
    const double *noise;   /* K + 1, watts over the whole band */
    const double *weights; /* K */
    const double *floors;  /* K, in bit/s/Hz; read only with has_floors */
    const double *table;   /* table_rows x states, complex; NULL for continuous phases */
    int table_rows, states;
} irs_problem;

typedef struct {
    const void *array[IRS_ARRAYS]; /* F subcarriers of each; NULL where absent; need not be aligned */
    int is_double;
} irs_channel;

/* The arrays belong to the engine, and hold until its next call. */
typedef struct {
    double *W, *Q, *reflection; /* complex: F x M x K, F x M x noise_beams, N */
    double *theta;
    uint8_t *states;
    double *rates, *secrecy_rates;
    double *sinr, *eve_sinr; /* F x K: the second at the Eve who hears most */
    double *history;         /* the best objective after each iteration, up to IRS_HISTORY of them */
    double power, ssr;
    int noise_beams, status, iterations;
} irs_result;

/* How a design of `outage` fared on the next estimate. */
typedef struct {
    int promises, broken, user_broken, eve_broken;
    double user_error, eve_error;     /* the change of estimate, as a delta; 0 on a side that was repeated */
    double user_samples, eve_samples; /* how many complex values each rests on */
} irs_outcome;

typedef struct irs_engine irs_engine;

typedef struct {
    const char *name;
    irs_engine *(*create)(const irs_problem *problem, int max_noise_beams); /* NULL without memory */
    void (*destroy)(irs_engine *engine);
    void (*reset)(irs_engine *engine);
    size_t (*workspace_bytes)(const irs_engine *engine);
    /* Changes delta for the solves to come, and keeps the warm start. */
    void (*set_deltas)(irs_engine *engine, double user_delta, double eve_delta);
    /* Does the searching that the last solve put off, which the next load would otherwise do. */
    void (*run_deferred_search)(irs_engine *engine);
    /* Starts the deadline's clock. Returns -1, or the array that is not finite or absurdly large. */
    int (*load)(irs_engine *engine, const irs_channel *channel);
    /* Given states or theta, solves for the beams alone. */
    const irs_result *(*solve)(irs_engine *engine, const uint8_t *states, const double *theta);
    const irs_result *(*score)(irs_engine *engine, const double *reflection, const double *W, const double *Q,
                               int noise_beams);
    /* After a score in `outage`: the probabilities that each user gets less than its rate, and that some Eve
     * gets more than its leak, both in nats. */
    void (*risks)(irs_engine *engine, const double *rates, const double *leaks, double *user_risks,
                  double *eve_risks);
    /* In `outage`, has each load from now on score the last design on the new estimate. */
    void (*watch_promises)(irs_engine *engine);
    /* The newest such outcome, once; otherwise NULL. */
    const irs_outcome *(*take_outcome)(irs_engine *engine);

    /* Single kernels, at unit noise and unit power, so that each can be checked by itself. */
    int (*variable_count)(const irs_engine *engine);
    double (*objective)(irs_engine *engine, const double *variables, double smoothing, double *gradient);
    void (*move_values)(irs_engine *engine, const double *variables, const uint8_t *states,
                        const uint8_t *new_states, double *values);
    void (*surrogate)(irs_engine *engine, const double *Y, double *L, double *C);
    void (*beam_step)(irs_engine *engine, const double *H, const double *L, const double *C, double *W);
    double (*phase_step)(irs_engine *engine, const double *W, const double *L, const double *C,
                         double *theta);
} irs_path;

/* The paths that this processor can run, fastest first; NULL past the last. */
const irs_path *irs_available_path(int index);
const char *irs_compiler(void);

#endif
