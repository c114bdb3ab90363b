/* The engine: the parts that the layers below define, and what lasts from one estimate to the next. */
#pragma once
#include "base/lbfgs.h"
#include "goal/leak_model.h"
#include "goal/moves.h"
#include "rates/outage_watch.h"
#include "rates/surrogate.h"

/* The best design for one goal, and one with other users or phases that is raised beside it. */
typedef struct {
    candidate best, alternative;
    int alternative_age; /* in turns; 0 asks for a new one */
    unsigned proposals;
} lineage;

typedef struct {
    int warm, unfinished, fruitless;
    lineage main;   /* its pattern is the one by which a change of channel is measured */
    lineage robust; /* for a search under error, which runs the nominal one beside it in `main` */
    unsigned estimates;
    double margin[IRS_MAX_USERS]; /* unknown-eve: each user's nominal SINR over its worst case */
    uint64_t random;              /* at the end of the last nominal search */
    cmat last_channel;
} tracker;

/* How one kind of problem is searched. Each step leaves its design's pattern applied and its beams written.
 */
typedef struct {
    goal goal;
    int uses_robust_lineage;
    void (*from_cold)(irs_engine *, tracker *);
    void (*from_warm)(irs_engine *, tracker *, int effort); /* NULL if every solve is cold */
    void (*unchanged)(irs_engine *, tracker *);
    /* The alternative's turn, which no design waits for. Returns whether main.best has changed. May be NULL.
     */
    int (*deferred)(irs_engine *, tracker *, int effort);
    /* Fills in the result's rates and status, and returns its value in the units of the history. */
    double (*report)(irs_engine *, const candidate *);
} strategy;

typedef struct {
    double angle;
    int element;
} crossing;

struct irs_engine {
    irs_problem problem;
    const strategy *strategy;
    budget budget;
    uint64_t random;
    model model;
    rate_models rates;
    surrogate surrogate;
    utility utility;

    lbfgs lbfgs;
    variables gradient, scale;
    move_batch batch; /* walk.h */
    leak_model leaks;
    move *moves;
    int *tabu_until;
    crossing *crossings; /* sweep.h */
    uint8_t *hull_next;
    cmat kept_beams, basis;

    tracker trackers[2]; /* for solves that choose the pattern, and for those that are given one */
    candidate trial, spare, walker, relaxed;
    irs_engine *sample; /* joint.h: for a few of many subcarriers, or NULL */
    int pattern_given;
    int deferred_effort; /* of the turn that the last solve left for later; 0 for none */

    irs_result result;
    promise_watch watch;
    double best_so_far; /* for result.history */
    void *block;
    size_t block_bytes;
};

static void take_result(irs_result *r, arena *from, const irs_problem *p, int noise_beams) {
    r->W = take_reals(from, (size_t)2 * p->F * p->M * p->K);
    r->Q = take_reals(from, (size_t)2 * p->F * p->M * noise_beams);
    r->reflection = take_reals(from, 2 * p->N);
    r->theta = take_reals(from, p->N);
    r->states = take(from, p->N, 1);
    r->rates = take_reals(from, p->K);
    r->secrecy_rates = take_reals(from, p->K);
    r->sinr = take_reals(from, p->F * p->K);
    r->eve_sinr = take_reals(from, p->F * p->K);
    r->history = take_reals(from, IRS_HISTORY);
}

static void take_engine(irs_engine *e, arena *from, int noise_beams) {
    const irs_problem *p = &e->problem;
    const receivers *who = &e->model.who;
    int rows = p->K + noise_beams, outage = p->mode == IRS_OUTAGE;
    int keeps_beams = has_free_beams(e->strategy->goal) || p->method == IRS_CLOSED_FORM;
    int free_streams = e->strategy->goal == JOINT_RATE || outage ? rows : keeps_beams * p->K;
    take_model(&e->model, from, p, &e->budget);
    take_rate_models(&e->rates, from, &e->model, p->M, rows, free_streams);
    take_outage_model(&e->rates.outage, from, &e->model, p, outage ? rows : 0);
    e->watch.promised_channel = take_matrix(from, (size_t)outage * p->F * p->M, who->lanes);
    take_surrogate(&e->surrogate, from, who, p->M, p->N);

    variable_sizes size = {who->lanes, p->N, p->M, e->model.F * free_streams};
    e->gradient = take_variables(from, size);
    e->scale = take_variables(from, size);
    take_lbfgs(&e->lbfgs, from, e->gradient.count);
    take_move_batch(&e->batch, from, who, p->M);
    take_leak_model(&e->leaks, from, who, p->N);
    e->moves = take(from, 3 * p->N + BATCH, sizeof(move));
    e->tabu_until = take(from, p->N, sizeof(int));
    e->crossings = take(from, p->N, sizeof(crossing));
    e->hull_next = take(from, (size_t)p->table_rows * p->states, 1);
    e->kept_beams = take_matrix(from, max_int(rows, 2), padded(p->M));
    e->basis = take_matrix(from, p->M, padded(p->M));

    for (tracker *t = e->trackers; t < e->trackers + 2; t++) {
        candidate *kept[] = {&t->main.best, &t->main.alternative, &t->robust.best, &t->robust.alternative};
        for (int i = 0; i < 4; i++) *kept[i] = take_candidate(from, size);
        t->last_channel = take_matrix(from, (size_t)e->model.F * p->M, who->lanes);
    }
    candidate *scratch[] = {&e->trial, &e->spare, &e->walker, &e->relaxed};
    for (int i = 0; i < 4; i++) *scratch[i] = take_candidate(from, size);
    take_result(&e->result, from, p, noise_beams);
}

INLINE double objective(irs_engine *e, const candidate *c, goal goal, softening soft, depth wanted) {
    return goal_value(&e->rates, &e->model, &e->utility, c, goal, soft, wanted, &e->gradient);
}

INLINE int is_late(irs_engine *e) { return out_of_time(&e->budget); }

INLINE int wants_grid(const irs_engine *e) { return e->problem.states && !e->pattern_given; }

INLINE void copy(const irs_engine *e, candidate *to, const candidate *from) {
    copy_candidate(to, from, e->problem.N);
}

/* Replaces `best` if `other` beats it by more than `margin` of its value. */
static int keep_better(const irs_engine *e, candidate *best, const candidate *other, double margin) {
    int better = other->value > best->value &&
                 (best->value == -INFINITY || other->value - best->value > margin * fabs(best->value));
    if (better) copy(e, best, other);
    return better;
}

INLINE void count_iteration(irs_engine *e) {
    if (e->result.iterations < IRS_HISTORY) e->result.history[e->result.iterations] = e->best_so_far;
    e->result.iterations++;
}
