/* All of an engine's memory, taken in one block, and its clock, work meter and random numbers.
 *
 * Everything is scaled to unit noise and unit power. Receivers lie along the lanes: user k in lane k,
 * and Eve in lane K. So most matrices here are the transposes of those in docs/maths.md. */
#pragma once
#include "matrix.h"

enum { MEMORY = 8, BATCH = 8, RECEIVER_SLOTS = IRS_MAX_USERS + 8 };

/* What is being maximised. */
typedef enum { NOMINAL_RATE, WORST_RATE, LEAST_POWER } goal;

/* One candidate design. */
typedef struct {
    int count, served[IRS_MAX_USERS + 1]; /* Eve follows the served users */
    int on_grid;                          /* whether `states`, and not theta, gives the pattern */
    double value;                         /* exact, in weighted nats or -ln(power) */
    double *variables;                    /* laid out as `layout` says */
    uint8_t *states;
} track;

/* Where each group starts in track.variables. Every goal ascends on one unbroken range of them. */
typedef struct {
    int amplitude, uplink, release; /* beams.h */
    int theta;
    int aim, base, backoff; /* robust.h */
    int end;
} layout;

/* What lasts from one estimate to the next. */
typedef struct {
    int warm, unfinished, fruitless;
    track best, rival, robust_best, robust_rival;
    int rival_age, robust_rival_age;
    unsigned estimates, proposals, robust_proposals;
    double margin[RECEIVER_SLOTS]; /* unknown-eve: each user's nominal SINR over its worst case */
    uint64_t random;               /* at the end of the last nominal search */
    cmat last_channel;
} tracker;

typedef struct {
    int element, state;
    double score;
} move;
typedef struct {
    double angle;
    int element;
} crossing;

struct irs_engine {
    irs_problem problem;
    int M, N, K, Mp, Np, Rp; /* p: padded; R: receivers */
    int rank;                /* how many receivers the beams can tell apart */
    int against_eve;         /* whether Eve enters the objective */
    double gain[RECEIVER_SLOTS], weight[RECEIVER_SLOTS], weight_scale;

    /* channel.h */
    cmat G, reflected, cascade, direct, x, x_gradient, H, H_gradient, H_rows, gram;
    double energy[RECEIVER_SLOTS], strength[RECEIVER_SLOTS]; /* without and with G and the direct path */
    int has_direct;
    /* surface.h: one row of the table, or one for each element */
    cx *table;
    double *state_angle, *state_phase, *radius;
    uint8_t *by_angle, *angle_rank, *hull_next;
    cmat centre;
    int equal_amplitudes, centred;
    /* beams.h */
    cmat inverse, X, Y, pull, adjoint, coupling;
    double served_mask[RECEIVER_SLOTS], loading[RECEIVER_SLOTS], norm[RECEIVER_SLOTS], share[RECEIVER_SLOTS];
    double nulling[RECEIVER_SLOTS], eve_residual, stream[RECEIVER_SLOTS];
    double smoothing, backoff_share, eve_extra_noise; /* ways to soften the objective: see `stage` */
    /* ascent.h */
    layout at;
    double *gradient, *last_gradient, *origin, *direction, *scale, *steps, *changes;
    /* walk.h, sweep.h */
    move *moves;
    int *tabu_until;
    cmat batch_gram, batch_rows;
    crossing *crossings;
    /* certificate.h, robust.h, least_power.h */
    cmat beams, beam_gradient, kept_beams, received, metric, metric_beams, beam_columns, spread, modes;
    cmat mode_rows, spread_gradient, basis;
    double *eigenvalue, *resolvent, *links;
    int *active;
    int metric_ready;
    double multiplier[2][RECEIVER_SLOTS], target[RECEIVER_SLOTS], disturbance[RECEIVER_SLOTS];
    /* surrogate.h */
    cmat linear;
    double *quadratic; /* K rows of Rp */

    tracker trackers[2]; /* for solves that choose the pattern, and for those that are given one */
    track trial, spare, walker, relaxed;
    int pattern_given;
    int owed_effort; /* of the rival's turn that the last solve left for later; 0 for none */

    irs_result result;
    uint64_t random;
    double work; /* a model of the nanoseconds spent: unlike the clock, it gives the same design every time */
    double started_ns, cutoff_ns;
    double finishing_ns; /* kept back from a deadline: for the last beams, their scoring and an interrupt */
    int late;
    double best_so_far; /* for result.history */
    void *block;
};

typedef struct {
    char *base;
    size_t used;
} arena;

static void *take(arena *from, size_t count, size_t size) {
    void *start = from->base ? from->base + from->used : NULL;
    from->used += (count * size + 127) / 64 * 64; /* whole cache lines, and room to load past the end */
#ifdef __SANITIZE_ADDRESS__
    /* One block would hide an overrun from one array into the next. */
    if (start) ASAN_POISON_MEMORY_REGION(from->base + from->used, 256);
    from->used += 256;
#endif
    return start;
}

static double *take_reals(arena *from, size_t count) { return take(from, count, sizeof(double)); }

static cmat take_matrix(arena *from, size_t rows, int stride) {
    double *re = take_reals(from, rows * stride);
    return (cmat){re, take_reals(from, rows * stride), stride};
}

static void take_track(const irs_engine *e, arena *from, track *t) {
    t->variables = take_reals(from, e->at.end);
    t->states = take(from, e->N, 1);
}

static void lay_out(irs_engine *e, arena *a, int noise_beams) {
    const irs_problem *p = &e->problem;
    int M = e->M, N = e->N, K = e->K, R = K + 1, Mp = e->Mp, Np = e->Np, Rp = e->Rp;
    int streams = K + noise_beams, streams_p = padded(streams);
    size_t entries = (size_t)p->table_rows * p->states;

    e->G = take_matrix(a, p->cascaded ? 0 : N, M);
    e->reflected = take_matrix(a, p->cascaded ? 0 : N, Rp);
    e->cascade = take_matrix(a, p->cascaded ? (size_t)N * M : 0, Rp);
    cmat *by_antenna[] = {&e->direct, &e->H, &e->H_gradient, &e->trackers[0].last_channel,
                          &e->trackers[1].last_channel};
    for (int i = 0; i < 5; i++) *by_antenna[i] = take_matrix(a, M, Rp);
    cmat *by_receiver[] = {&e->gram, &e->inverse, &e->X,        &e->Y,
                           &e->pull, &e->adjoint, &e->coupling, &e->linear};
    for (int i = 0; i < 8; i++) *by_receiver[i] = take_matrix(a, R, Rp);
    e->x = take_matrix(a, 1, Np);
    e->x_gradient = take_matrix(a, 1, Np);
    e->centre = take_matrix(a, 1, Np);
    e->H_rows = take_matrix(a, R, Mp);

    e->table = take(a, entries, sizeof(cx));
    e->state_angle = take_reals(a, entries);
    e->state_phase = take_reals(a, entries);
    e->by_angle = take(a, entries, 1);
    e->angle_rank = take(a, entries, 1);
    e->hull_next = take(a, entries, 1);
    e->radius = take_reals(a, Np);

    double **by_variable[] = {&e->gradient, &e->last_gradient, &e->origin, &e->direction, &e->scale};
    for (int i = 0; i < 5; i++) *by_variable[i] = take_reals(a, e->at.end);
    e->steps = take_reals(a, (size_t)MEMORY * e->at.end);
    e->changes = take_reals(a, (size_t)MEMORY * e->at.end);

    e->moves = take(a, 3 * N + BATCH, sizeof(move));
    e->tabu_until = take(a, N, sizeof(int));
    e->batch_gram = take_matrix(a, R * R, LANES);
    e->batch_rows = take_matrix(a, (R + 1) * (M + 2), LANES);
    e->crossings = take(a, N, sizeof(crossing));

    e->beams = take_matrix(a, streams, Mp);
    e->kept_beams = take_matrix(a, streams, Mp);
    e->metric_beams = take_matrix(a, streams, Mp);
    e->beam_gradient = take_matrix(a, K, Mp);
    e->received = take_matrix(a, streams, Rp);
    e->metric = take_matrix(a, M, Mp);
    e->basis = take_matrix(a, M, Mp);
    e->beam_columns = take_matrix(a, M, streams_p);
    e->spread = take_matrix(a, streams, streams_p);
    e->modes = take_matrix(a, streams, streams_p);
    e->spread_gradient = take_matrix(a, K, streams_p);
    e->mode_rows = take_matrix(a, 8, streams_p);
    e->eigenvalue = take_reals(a, streams_p);
    e->resolvent = take_reals(a, streams_p);
    e->active = take(a, streams, sizeof(int));
    e->links = take_reals(a, K * K);
    e->quadratic = take_reals(a, K * Rp);

    for (tracker *t = e->trackers; t < e->trackers + 2; t++) {
        take_track(e, a, &t->best);
        take_track(e, a, &t->rival);
        take_track(e, a, &t->robust_best);
        take_track(e, a, &t->robust_rival);
    }
    take_track(e, a, &e->trial);
    take_track(e, a, &e->spare);
    take_track(e, a, &e->walker);
    take_track(e, a, &e->relaxed);

    irs_result *r = &e->result;
    r->W = take_reals(a, 2 * M * K);
    r->Q = take_reals(a, 2 * M * noise_beams);
    r->reflection = take_reals(a, 2 * N);
    r->theta = take_reals(a, N);
    r->states = take(a, N, 1);
    r->rates = take_reals(a, K);
    r->secrecy_rates = take_reals(a, K);
    r->sinr = take_reals(a, K);
    r->eve_sinr = take_reals(a, K);
    r->history = take_reals(a, IRS_HISTORY);
}

static irs_engine *allocate_engine(const irs_problem *problem, int noise_beams) {
    irs_engine *e = calloc(1, sizeof *e);
    if (!e) return NULL;
    e->problem = *problem;
    e->M = problem->M;
    e->N = problem->N;
    e->K = problem->K;
    e->Mp = padded(e->M);
    e->Np = padded(e->N);
    e->Rp = padded(e->K + 1);
    int robust = problem->mode == IRS_ROBUST;
    layout *at = &e->at;
    at->uplink = e->Rp;
    at->release = 2 * e->Rp;
    at->theta = 3 * e->Rp;
    at->aim = at->theta + e->Np;
    at->base = at->aim + robust * 2 * e->K * e->Rp;
    at->backoff = at->base + robust * 2 * e->K * e->Mp;
    at->end = at->backoff + robust * LANES;

    arena measured = {NULL, 0};
    lay_out(e, &measured, noise_beams);
    e->block = calloc(1, measured.used + 64);
    if (!e->block) {
        free(e);
        return NULL;
    }
    arena real = {(char *)e->block + (-(uintptr_t)e->block & 63), 0};
    lay_out(e, &real, noise_beams);
    return e;
}

static void copy_track(const irs_engine *e, track *to, const track *from) {
    double *variables = memcpy(to->variables, from->variables, e->at.end * sizeof(double));
    uint8_t *states = memcpy(to->states, from->states, e->N);
    *to = *from;
    to->variables = variables;
    to->states = states;
}

/* Replaces `best` if `other` beats it by more than `margin` of its value. */
static int keep_better(const irs_engine *e, track *best, const track *other, double margin) {
    int better = other->value > best->value &&
                 (best->value == -INFINITY || other->value - best->value > margin * fabs(best->value));
    if (better) copy_track(e, best, other);
    return better;
}

static double now_ns(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return now.tv_sec * 1e9 + now.tv_nsec;
}

/* Lets the work that follows run until `share` of the deadline has passed. */
static void allow_time(irs_engine *e, double share) {
    double allowed = 1e3 * e->problem.deadline_us;
    allowed -= smaller(0.3 * allowed, e->finishing_ns);
    e->cutoff_ns = allowed > 0 ? e->started_ns + share * allowed : INFINITY;
}

INLINE int out_of_time(irs_engine *e) {
    if (e->cutoff_ns == INFINITY || now_ns() < e->cutoff_ns) return 0;
    return e->late = 1;
}

INLINE int may_work(irs_engine *e, double until) { return e->work < until && !out_of_time(e); }

INLINE void count_iteration(irs_engine *e) {
    if (e->result.iterations < IRS_HISTORY) e->result.history[e->result.iterations] = e->best_so_far;
    e->result.iterations++;
}

/* Uniform on [0, 1), from the top bits of Knuth's 64-bit linear congruential generator. */
INLINE double random_unit(irs_engine *e) {
    e->random = e->random * 6364136223846793005u + 1442695040888963407u;
    return (double)(int64_t)(e->random >> 11) * 0x1p-53;
}

INLINE int random_below(irs_engine *e, int count) { return (int)(random_unit(e) * count); }
