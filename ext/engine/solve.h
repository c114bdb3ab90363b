/* One solve: decides between a cold and a warm search, runs the problem's own strategy, and reports. */
#pragma once
#include "search/algorithm_1.h"
#include "search/joint.h"
#include "search/least_power.h"
#include "search/outage.h"
#include "search/sweep.h"

/* Squared relative changes of the effective channel since the last solve. */
#define STILL 1e-13 /* nothing moved: keep the pattern */
#define DRIFT 0.008 /* one turn of tracking keeps up with this much */
#define ABRUPT 0.25 /* the last design says little: start again */

/* A rate below zero slopes towards silence, which tracking would follow. So after this many solves with
 * nothing to offer, the search starts again. */
enum { PATIENCE = 4 };

/* Only this function and create() look at the mode. */
static const strategy *choose_strategy(const irs_problem *p, int pattern_given) {
    int joint = p->F > 1 || p->E > 1 || p->eve_cancels || p->max_min || p->has_floors;
    if (p->mode == IRS_OUTAGE) return joint ? &JOINT_OUTAGE_SEARCH : &OUTAGE_SEARCH;
    if (joint) return &JOINT_SEARCH;
    if (p->method == IRS_CLOSED_FORM) return &ALGORITHM_1;
    if (p->mode == IRS_UNKNOWN_EVE) return &LEAST_POWER_SEARCH;
    if (p->mode == IRS_ROBUST && (p->user_delta > 0 || p->eve_delta > 0)) return &ROBUST_SEARCH;
    if (p->mode == IRS_SUM_RATE && p->M == 1 && p->K == 1 && !pattern_given) return &EXACT_SWEEP;
    return &NOMINAL_SEARCH;
}

static void destroy(irs_engine *e) {
    if (e->sample) destroy(e->sample);
    free(e->block);
    free(e);
}

static irs_engine *create(const irs_problem *p, int noise_beams) {
    irs_engine *e = calloc(1, sizeof *e);
    if (!e) return NULL;
    e->problem = *p;
    /* These are the caller's memory. */
    e->problem.noise = e->problem.weights = e->problem.floors = e->problem.table = NULL;
    e->strategy = choose_strategy(p, 0);
    if (e->strategy == &ALGORITHM_1) e->problem.thorough = 0; /* it has one effort */
    list_receivers(&e->model.who, p, p->mode != IRS_UNKNOWN_EVE && p->mode != IRS_SUM_RATE);
    prepare_utility(&e->utility, p->K, p->mode == IRS_UNKNOWN_EVE ? NULL : p->weights,
                    p->has_floors ? p->floors : NULL, p->max_min);

    arena measured = {NULL, 0};
    take_engine(e, &measured, noise_beams);
    e->block = calloc(1, e->block_bytes = measured.used + 64);
    irs_problem fewer = *p;
    fewer.F = SAMPLED_BANDS;
    if (!e->block || (p->F > 2 * SAMPLED_BANDS && !(e->sample = create(&fewer, noise_beams)))) {
        destroy(e);
        return NULL;
    }
    take_engine(e, &(arena){(char *)e->block + (-(uintptr_t)e->block & 63), 0}, noise_beams);

    prepare_surface(&e->model.surface, p->table);
    for (int n = 0; e->strategy == &EXACT_SWEEP && n < p->table_rows; n++)
        link_hull(e, table_row(&e->model.surface, n));
    e->budget.cutoff_ns = INFINITY;
    e->budget.deadline_ns = 1e3 * p->deadline_us;
    e->budget.finishing_ns = (80000 + 60 * p->F * pass_cost(e->model.bands)) * (p->user_delta > 0 ? 3 : 1);
    return e;
}

static void reset(irs_engine *e) { e->trackers[0].warm = e->trackers[1].warm = e->deferred_effort = 0; }

/* Applies the tracker's pattern, and returns how far its channel has moved. A solve for a given pattern
 * starts from whichever tracker last saw the most similar channel. */
static double measure_change(irs_engine *e, tracker *own, const uint8_t *states, const double *theta) {
    model *m = &e->model;
    tracker *chooser = e->trackers;
    if (!e->pattern_given && !own->warm) return INFINITY;
    if (e->pattern_given) impose_pattern(&m->surface, &own->main.best, states, theta);
    apply_pattern(m, &own->main.best);
    double change = own->warm ? channel_change(m, own->last_channel) : INFINITY;
    if (!e->pattern_given) return change;
    double from_chooser =
        chooser->warm && change > DRIFT ? channel_change(m, chooser->last_channel) : INFINITY;
    if (from_chooser < change) {
        copy(e, &own->main.best, &chooser->main.best);
        copy(e, &own->robust.best, &chooser->robust.best);
        memcpy(own->margin, chooser->margin, sizeof own->margin);
        own->main.alternative_age = own->robust.alternative_age = 0;
        own->random = chooser->random;
        change = larger(from_chooser, DRIFT);
    }
    candidate *all[] = {&own->main.best, &own->main.alternative, &own->robust.best, &own->robust.alternative};
    for (int i = 0; i < 4; i++) impose_pattern(&m->surface, all[i], states, theta);
    return change;
}

/* The alternative's turn on the last estimate. No design waits for it, so the caller may run it in idle time.
 * Otherwise the next load does, and the results are the same. */
static void run_deferred_search(irs_engine *e) {
    tracker *tracker = e->trackers + e->pattern_given;
    int effort = e->deferred_effort, iterations = e->result.iterations;
    e->budget.started_ns = now_ns();
    e->deferred_effort = 0;
    if (!effort) return;
    e->result.iterations = IRS_HISTORY; /* keeps this turn out of the last solve's history */
    allow_time(&e->budget, 0.4);
    if (e->strategy->deferred(e, tracker, effort)) {
        apply_pattern(&e->model, &tracker->main.best);
        keep_channel(&e->model, tracker->last_channel);
    }
    e->result.iterations = iterations;
}

static size_t workspace_bytes(const irs_engine *e) {
    return sizeof *e + e->block_bytes + (e->sample ? workspace_bytes(e->sample) : 0);
}

/* Run the deferred search first, so that the results do not depend on whether there was idle time for it. */
static void set_deltas(irs_engine *e, double user_delta, double eve_delta) {
    e->model.who.user_delta = user_delta;
    e->model.who.eve_delta = eve_delta;
}

static int load_estimate(irs_engine *e, const irs_channel *channel) {
    run_deferred_search(e);
    int refused = load_channel(&e->model, channel);
    if (refused < 0) judge_last_promise(e);
    return refused;
}

static void start_search(irs_engine *e) {
    e->budget.work = e->budget.late = e->result.iterations = 0;
    e->best_so_far = -INFINITY;
    allow_time(&e->budget, 1);
}

/* Each of these three searches, reports, and returns the reported figure. */
static double solve_from_cold(irs_engine *e, tracker *tracker, const candidate *best) {
    start_search(e);
    /* The same estimate gives the same design, whatever came before it. */
    e->random = e->problem.seed * 0x9e3779b97f4a7c15u + 1;
    tracker->main.alternative_age = tracker->robust.alternative_age = tracker->fruitless = 0;
    tracker->estimates = tracker->main.proposals = tracker->robust.proposals = 0;
    if (!e->pattern_given) tracker->main.best.on_grid = 0;
    e->strategy->from_cold(e, tracker);
    return e->strategy->report(e, best);
}

static double solve_from_warm(irs_engine *e, tracker *tracker, const candidate *best, double change) {
    const strategy *how = e->strategy;
    start_search(e);
    if (change < STILL && !tracker->unfinished) {
        how->unchanged(e, tracker);
    } else {
        int effort = (int)larger(1, sqrt(change / DRIFT) + 0.5) * (e->problem.thorough ? 8 : 1);
        how->from_warm(e, tracker, effort);
        /* A large surface's peaks change places slowly, so its alternative gets only every third estimate. */
        int due = e->problem.N <= 128 || effort > 1 || e->pattern_given || tracker->estimates % 3 == 0;
        e->deferred_effort = due && how->deferred ? effort : 0;
    }
    return how->report(e, best);
}

/* Ranks the designs for one estimate. */
static double merit(const irs_engine *e, const candidate *best, double reported) {
    if (e->strategy->goal == LEAST_POWER) return best->count - reported / (2 * e->problem.power);
    return e->result.status == IRS_INFEASIBLE ? -1 / (1 + reported) : reported;
}

/* A longer search takes other turns, and can end lower than the normal one. That one is repeatable and takes
 * a small part of the time, so it runs first, and again if it has won. */
static double solve_thoroughly(irs_engine *e, tracker *tracker, const candidate *best) {
    budget *time = &e->budget;
    double deadline_ns = time->deadline_ns;
    e->problem.thorough = 0;
    double reported = solve_from_cold(e, tracker, best), normal = merit(e, best, reported);
    double spent_ns = now_ns() - time->started_ns;
    e->problem.thorough = 1;
    if (time->late || (deadline_ns && 4 * spent_ns > deadline_ns)) {
        time->late = 1;
    } else {
        if (deadline_ns) time->deadline_ns -= spent_ns;
        reported = solve_from_cold(e, tracker, best);
        if (merit(e, best, reported) < normal) {
            int late = time->late;
            time->deadline_ns = e->problem.thorough = 0;
            reported = solve_from_cold(e, tracker, best);
            time->late = late;
        }
    }
    time->deadline_ns = deadline_ns;
    e->problem.thorough = 1;
    if (time->late && e->result.status != IRS_INFEASIBLE) e->result.status = IRS_DEADLINE;
    return reported;
}

/* Puts the history into the result's units, and ends it with the figure that is reported. */
static void finish_history(irs_engine *e, double reported) {
    irs_result *r = &e->result;
    int count = min_int(r->iterations++, IRS_HISTORY - 1);
    for (int i = 0; i < count; i++) {
        r->history[i] = e->strategy->goal == LEAST_POWER ? e->problem.power * exp(-r->history[i])
                                                         : r->history[i] * (e->utility.weight_scale / LN2);
    }
    r->history[count] = reported;
}

static const irs_result *solve(irs_engine *e, const uint8_t *states, const double *theta) {
    e->pattern_given = states || theta;
    e->strategy = choose_strategy(&e->problem, e->pattern_given);
    tracker *tracker = e->trackers + e->pattern_given;
    candidate *best = e->strategy->uses_robust_lineage ? &tracker->robust.best : &tracker->main.best;
    double change = measure_change(e, tracker, states, theta);
    int stuck = e->strategy->goal != LEAST_POWER && (!best->count || tracker->fruitless >= PATIENCE);
    int warm = e->strategy->from_warm && change < ABRUPT && !stuck;
    double reported = warm                  ? solve_from_warm(e, tracker, best, change)
                      : e->problem.thorough ? solve_thoroughly(e, tracker, best)
                                            : solve_from_cold(e, tracker, best);
    export_design(e, best);
    remember_promise(e);
    finish_history(e, reported);
    if (best != &tracker->main.best && !e->pattern_given) apply_pattern(&e->model, &tracker->main.best);
    keep_channel(&e->model, tracker->last_channel);
    tracker->fruitless = e->result.power > 0 ? 0 : min_int(tracker->fruitless + 1, PATIENCE);
    tracker->warm = 1;
    tracker->unfinished = e->budget.late;
    tracker->estimates++;
    return &e->result;
}

static const irs_result *score(irs_engine *e, const double *reflection, const double *W, const double *Q,
                               int noise_beams) {
    e->model.surface.equal_amplitudes = 0; /* the reflections are the caller's */
    import_design(e, reflection, W, Q, noise_beams);
    score_beams(e, noise_beams);
    return &e->result;
}
