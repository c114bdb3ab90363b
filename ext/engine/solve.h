/* One solve: decides between a cold and a warm search, runs the mode's own, and reports. */
#pragma once
#include "power_search.h"
#include "robust_search.h"
#include "sweep.h"

/* Squared relative changes of the effective channel since the last solve. */
#define STILL 1e-13 /* nothing moved: keep the pattern */
#define DRIFT 0.008 /* one turn of tracking keeps up with this much */
#define ABRUPT 0.25 /* the last design says little: start again */

/* A rate below zero slopes towards silence, which tracking would follow. So after this many solves with
 * nothing to offer, the search starts again. */
enum { PATIENCE = 4 };

static irs_engine *create(const irs_problem *problem, int noise_beams) {
    irs_engine *e = allocate_engine(problem, noise_beams);
    if (!e) return NULL;
    e->rank = e->M;
    e->against_eve = problem->mode == IRS_PERFECT || problem->mode == IRS_ROBUST;
    for (int k = 0; k < e->K; k++) e->weight_scale = larger(e->weight_scale, problem->weights[k]);
    for (int k = 0; k < e->K; k++)
        e->weight[k] = problem->mode == IRS_UNKNOWN_EVE ? 1 : problem->weights[k] / e->weight_scale;
    for (int i = 0; i <= e->K; i++) {
        e->gain[i] = sqrt(problem->power / problem->noise[i]);
        e->disturbance[i] = 1;
    }
    prepare_surface(e);
    for (int n = 0; sweep_applies(e) && n < problem->table_rows; n++) link_hull(e, table_row(e, n));
    e->problem.noise = e->problem.weights = e->problem.table = NULL; /* the caller's memory */
    e->cutoff_ns = INFINITY;
    e->finishing_ns = (80000 + 60 * pass_cost(e)) * (problem->user_delta > 0 ? 3 : 1);
    return e;
}

static void destroy(irs_engine *e) {
    free(e->block);
    free(e);
}

static void reset(irs_engine *e) { e->trackers[0].warm = e->trackers[1].warm = e->owed_effort = 0; }

static void impose_pattern(irs_engine *e, track *t, const uint8_t *states, const double *theta) {
    t->on_grid = states != NULL;
    if (states) memcpy(t->states, states, e->N);
    for (int n = 0; theta && n < e->N; n++) t->variables[e->at.theta + n] = wrapped(theta[n]);
}

/* Places the tracker's best, and returns how far its channel has moved. A solve for a given pattern starts
 * from whichever tracker last saw the most similar channel. */
static double measure_change(irs_engine *e, tracker *memory, const uint8_t *states, const double *theta) {
    tracker *chooser = e->trackers;
    if (!e->pattern_given && !memory->warm) return INFINITY;
    if (e->pattern_given) impose_pattern(e, &memory->best, states, theta);
    place(e, &memory->best);
    double change = memory->warm ? channel_change(e, memory->last_channel) : INFINITY;
    if (!e->pattern_given) return change;
    double from_chooser =
        chooser->warm && change > DRIFT ? channel_change(e, chooser->last_channel) : INFINITY;
    if (from_chooser < change) {
        copy_track(e, &memory->best, &chooser->best);
        copy_track(e, &memory->robust_best, &chooser->robust_best);
        memcpy(memory->margin, chooser->margin, sizeof memory->margin);
        memory->rival_age = memory->robust_rival_age = 0;
        memory->random = chooser->random;
        change = larger(from_chooser, DRIFT);
    }
    track *all[] = {&memory->best, &memory->rival, &memory->robust_best, &memory->robust_rival};
    for (int i = 0; i < 4; i++) impose_pattern(e, all[i], states, theta);
    return change;
}

/* The rival's turn on the last estimate. No design waits for it, so the caller may run it in idle time.
 * Otherwise the next load does, and the results are the same. */
static void ponder(irs_engine *e) {
    tracker *memory = e->trackers + e->pattern_given;
    int effort = e->owed_effort, iterations = e->result.iterations;
    e->started_ns = now_ns();
    e->owed_effort = 0;
    if (!effort) return;
    e->result.iterations = IRS_HISTORY; /* keeps this turn out of the last solve's history */
    allow_time(e, 0.4);
    int won = e->problem.mode == IRS_UNKNOWN_EVE ? power_rival_turn(e, memory, effort)
              : is_robust(e)                     ? robust_rival_turn(e, memory, effort)
                                                 : nominal_rival_turn(e, memory, effort);
    if (won) {
        place(e, &memory->best);
        copy_rows(memory->last_channel, e->H, e->M);
    }
    e->result.iterations = iterations;
}

static int load_estimate(irs_engine *e, const irs_channel *channel) {
    ponder(e);
    return load_channel(e, channel);
}

/* Returns the track whose pattern is placed and whose beams are in `beams`. */
static track *search(irs_engine *e, tracker *memory, double change) {
    const irs_problem *p = &e->problem;
    int power = p->mode == IRS_UNKNOWN_EVE, robust = is_robust(e);
    track *best = robust ? &memory->robust_best : &memory->best;
    if (sweep_applies(e) && !e->pattern_given) {
        serve_strongest(e, best, 1);
        sweep(e, best);
        place(e, best);
        nominal_beams(e, best);
    } else if (!(change < ABRUPT) || (!power && (!best->count || memory->fruitless >= PATIENCE))) {
        /* The same estimate gives the same design, whatever came before it. */
        e->random = p->seed * 0x9e3779b97f4a7c15u + 1;
        memory->rival_age = memory->robust_rival_age = 0;
        memory->fruitless = 0;
        memory->estimates = memory->proposals = memory->robust_proposals = 0;
        if (!e->pattern_given) memory->best.on_grid = 0;
        if (power) power_from_cold(e, memory);
        else if (robust) robust_from_cold(e, memory);
        else nominal_from_cold(e, memory, 1);
    } else if (change < STILL && !memory->unfinished) {
        if (power) {
            shed_users(e, best, memory->margin);
        } else if (robust) {
            place(e, best);
            realign_aims(e, best);
            robust_beams(e, best);
        } else {
            nominal_beams(e, best);
        }
    } else {
        int effort = (int)larger(1, sqrt(change / DRIFT) + 0.5) * (p->thorough ? 8 : 1);
        if (power) power_from_warm(e, memory, effort);
        else if (robust) robust_from_warm(e, memory, effort);
        else nominal_from_warm(e, memory, effort);
        /* The peaks of a large surface change places slowly, so there a rival gets only every third estimate.
         */
        int due = e->N <= 128 || effort > 1 || e->pattern_given || memory->estimates % 3 == 0;
        e->owed_effort = due ? effort : 0;
    }
    return best;
}

/* Puts the history into the result's units, and ends it with the figure that is reported. */
static void finish_history(irs_engine *e, double weighted_bits) {
    irs_result *r = &e->result;
    int power = e->problem.mode == IRS_UNKNOWN_EVE, count = min_int(r->iterations, IRS_HISTORY - 1);
    for (int i = 0; i < count; i++) {
        r->history[i] =
            power ? e->problem.power * exp(-r->history[i]) : r->history[i] * (e->weight_scale / LN2);
    }
    r->history[count] = power ? r->power : weighted_bits * e->weight_scale;
    r->iterations++;
}

static const irs_result *solve(irs_engine *e, const uint8_t *states, const double *theta) {
    irs_result *r = &e->result;
    e->pattern_given = states || theta;
    tracker *memory = e->trackers + e->pattern_given;
    e->work = e->late = r->iterations = 0;
    e->best_so_far = -INFINITY;
    allow_time(e, 1);
    track *best = search(e, memory, measure_change(e, memory, states, theta));

    double sum = 0;
    if (e->problem.mode == IRS_UNKNOWN_EVE) {
        score_beams(e, r->noise_beams);
        r->status = best->count < e->K ? IRS_INFEASIBLE : e->late ? IRS_DEADLINE : IRS_OK;
    } else {
        round_beams(e, e->K);
        sum = is_robust(e) ? score_robust_beams(e) : score_useful_beams(e);
        r->status = e->late          ? IRS_DEADLINE
                    : sum > 0        ? IRS_OK
                    : e->against_eve ? IRS_NO_SECRECY
                                     : IRS_INFEASIBLE;
    }
    export_design(e, best);
    finish_history(e, sum);
    if (best != &memory->best && !e->pattern_given) place(e, &memory->best);
    copy_rows(memory->last_channel, e->H, e->M);
    memory->fruitless = sum > 0 ? 0 : min_int(memory->fruitless + 1, PATIENCE);
    memory->warm = 1;
    memory->unfinished = e->late;
    memory->estimates++;
    return r;
}

static void import_columns(cmat rows, const double *from, int length, int count, double factor) {
    clear_rows(rows, count);
    for (int i = 0; i < length * count; i++)
        set_entry(rows, i % count, i / count, cx_scale(read_value(from, i, 1), factor));
}

static const irs_result *score(irs_engine *e, const double *reflection, const double *W, const double *Q,
                               int noise_beams) {
    double to_unit_power = 1 / sqrt(e->problem.power);
    import_columns(e->x, reflection, e->N, 1, 1);
    import_columns(e->beams, W, e->M, e->K, to_unit_power);
    import_columns(from_row(e->beams, e->K), Q, e->M, noise_beams, to_unit_power);
    reflect(e);
    e->equal_amplitudes = 0; /* the reflections are the caller's */
    score_beams(e, noise_beams);
    return &e->result;
}
