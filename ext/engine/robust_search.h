/* The search of `robust`. The `perfect` search runs first and its design is always a candidate, so the
 * result is never worse than that design scored the same way. */
#pragma once
#include "tracking.h"

/* Makes a placed track robust, from the nominal `beams` that were written for it. */
static void start_robust(irs_engine *e, track *t) {
    adopt_beams(e, t);
    t->variables[e->at.backoff] = 0;
    appraise(e, t, WORST_RATE);
}

/* The same for the `perfect` design, valued as it would be reported: no stream counts for less than 0. */
static void start_from_perfect(irs_engine *e, track *t) {
    start_robust(e, t);
    t->value = 0;
    for (int s = 0; s < t->count; s++) t->value += larger(e->stream[t->served[s]], 0);
    if (t->value == 0) appraise(e, t, WORST_RATE);
}

/* At high SNR, more power can only help Eve: the error saturates the users. Halves the amplitude while that
 * pays. */
static void back_off(irs_engine *e, track *t) {
    double *backoff = t->variables + e->at.backoff, kept = larger(fabs(*backoff), 0.1);
    for (double best = t->value; kept < 1e8 && !out_of_time(e); best = t->value, kept = *backoff) {
        *backoff = sqrt(4 * (1 + kept * kept) - 1);
        /* While the sum is negative, silence always looks a little better: only a clear gain counts. */
        if (!(appraise(e, t, WORST_RATE) > best + (best > 0 ? 1e-6 : 0.2))) break;
    }
    *backoff = kept;
}

/* Turns each receiver's aims by the common phase that its channel has gained since they were set. */
static void realign_aims(irs_engine *e, track *t) {
    cmat aim = aim_of(e, t->variables);
    multiply(e->Y, base_of(e, t->variables), e->H, e->K, e->M, 0);
    EACH_VECTOR(first, e->Rp) {
        cvec overlap = {splat(1e-60), {0}};
        for (int k = 0; k < e->K; k++)
            overlap = cv_add_mul(overlap, lanes(e->Y, k, first), cv_conj(lanes(aim, k, first)));
        cvec turn = cv_scale(overlap, reciprocal_root(cv_power(overlap) + 1e-200));
        for (int k = 0; k < e->K; k++) set_lanes(aim, k, first, cv_mul(lanes(aim, k, first), turn));
    }
}

/* Tries the moves that the worst case's gradient favours, each against the exact worst case. */
static void try_moves(irs_engine *e, track *t, int tries) {
    if (!wants_grid(e) || out_of_time(e)) return;
    e->smoothing = 1e-3;
    double value = objective(e, t, WORST_RATE, JOINT_GRADIENT);
    memset(e->tabu_until, 0, e->N * sizeof(int));
    int count = list_promising_moves(e, t, tries, 0, reach_for(e));
    for (int i = 0; i < count && !out_of_time(e); i++) {
        move back = {e->moves[i].element, t->states[e->moves[i].element], 0};
        make_move(e, t, e->moves[i]);
        double reached = objective(e, t, WORST_RATE, VALUE_ONLY);
        if (reached > value) value = reached;
        else make_move(e, t, back);
        count_iteration(e);
    }
}

static void develop_robust(irs_engine *e, track *t, double to_beat) {
    freedom free = t->on_grid ? BEAMS : ALL_PHASES;
    back_off(e, t);
    ascend(e, t, WORST_RATE, free, smoothed(20, 1e-2, 1e-3));
    prune(e, t, WORST_RATE);
    if (far_behind(t->value, to_beat, 0.88) || out_of_time(e)) return;
    if (t->on_grid) try_moves(e, t, 8 + min_int(e->N, 256) / 8);
    ascend(e, t, WORST_RATE, free, smoothed(30, 1e-3, 2e-4));
    prune(e, t, WORST_RATE);
}

/* A nominal climb brings a new start close, at a tenth of the cost. */
static void approach(irs_engine *e, track *t, int to_grid, int iterations) {
    ascend(e, t, NOMINAL_RATE, ALL_PHASES, long_blocks(iterations / 3, 1e-2, 1));
    ascend(e, t, NOMINAL_RATE, ALL_PHASES, smoothed(iterations, 1e-2, 1e-3));
    if (to_grid) take_to_grid(e, t, NOMINAL_RATE, random_unit(e), iterations);
    nominal_beams(e, t);
    start_robust(e, t);
}

static void robust_to_grid(irs_engine *e, track *t, double to_beat) {
    turn_to_grid(e, t, 0);
    quantise(e, t, WORST_RATE, 3, 6);
    appraise(e, t, WORST_RATE);
    develop_robust(e, t, to_beat);
}

/* Leaves the best track placed and its beams in `beams`, and anchors it there for the next estimate. */
static void robust_beams(irs_engine *e, track *t) {
    place(e, t);
    write_free_beams(e, t);
    adopt_beams(e, t);
}

static void robust_from_cold(irs_engine *e, tracker *memory) {
    track *best = &memory->robust_best, *trial = &e->trial;
    nominal_from_cold(e, memory, 0.3);
    memory->random = e->random;
    copy_track(e, best, &memory->best);
    if (!best->count) return;
    allow_time(e, 1);
    memset(e->multiplier, 0, sizeof e->multiplier);
    start_from_perfect(e, best);
    double until = e->work + (e->problem.thorough ? 1 : 3) * cold_budget(e);
    int weakest = weakest_stream(e, best);
    /* Under error fewer users can be served, so dropping one is tried for as long as it pays. */
    for (int index = -2, dropping = 1; index < 0 || dropping || may_work(e, until); index++) {
        if (out_of_time(e)) break;
        int drop = index >= 0 && dropping && best->count > 1;
        if (index >= 0) dropping = drop;
        if (index < 0 || drop) {
            if (index == -1 && !wants_grid(e)) continue;
            copy_track(e, trial, best);
            if (drop) drop_user(e, trial, weakest);
            if (index == -1) leave_grid(e, trial);
            place(e, trial);
            appraise(e, trial, WORST_RATE);
        } else {
            propose(e, trial, best, WORST_RATE, index);
            approach(e, trial, wants_grid(e) && random_below(e, 2), 15);
        }
        develop_robust(e, trial, index < 0 ? -INFINITY : best->value);
        if (wants_grid(e) && !trial->on_grid) {
            if (trial->value < best->value || out_of_time(e)) continue;
            robust_to_grid(e, trial, best->value);
        }
        int better = keep_better(e, best, trial, 0);
        if (better) weakest = weakest_stream(e, best);
        if (drop) dropping = better;
    }
    place(e, best);
    polish(e, best, WORST_RATE);
    robust_beams(e, best);
}

static void robust_from_warm(irs_engine *e, tracker *memory, int effort) {
    track *best = &memory->robust_best, *nominal = &e->relaxed;
    allow_time(e, 0.5);
    e->random = memory->random; /* so that the nominal search makes the same choices as in `perfect` */
    nominal_from_warm(e, memory, effort);
    memory->random = e->random;
    allow_time(e, 1);
    copy_track(e, nominal, &memory->best);
    start_from_perfect(e, nominal);

    place(e, best);
    realign_aims(e, best);
    best->variables[e->at.backoff] = larger(fabs(best->variables[e->at.backoff]), 0.02);
    if (wants_grid(e)) {
        update_metric(e);
        try_moves(e, best, 2 * effort + min_int(e->N / 48, 8));
    }
    ascend(e, best, WORST_RATE, best->on_grid ? BEAMS : ALL_PHASES, smoothed(8 * effort, 1e-4, 1e-4));
    prune(e, best, WORST_RATE);
    keep_better(e, best, nominal, 0);
    robust_beams(e, best);
}

static void start_robust_rival(irs_engine *e, tracker *memory) {
    track *best = &memory->robust_best, *rival = &memory->robust_rival;
    int index = memory->robust_proposals++ % 4096, borrow = wants_grid(e) && index % 2;
    if (borrow) {
        /* The nominal search is the better one on the grid: try its pattern with these users. */
        copy_track(e, rival, best);
        memcpy(rival->states, memory->best.states, e->N);
        reset_beams(e, rival);
        place(e, rival);
        ascend(e, rival, NOMINAL_RATE, BEAMS, FIT_BEAMS);
        walk(e, rival, NOMINAL_RATE, 4);
        nominal_beams(e, rival);
        start_robust(e, rival);
    } else {
        propose(e, rival, best, WORST_RATE, wants_grid(e) ? index / 2 : index);
        approach(e, rival, 0, 12);
    }
    back_off(e, rival);
    memory->robust_rival_age = borrow ? RIVAL_CLIMBS + 1 : 1;
}

/* Returns whether the nominal rival took the nominal best's place. */
static int robust_rival_turn(irs_engine *e, tracker *memory, int effort) {
    track *best = &memory->robust_best, *rival = &memory->robust_rival;
    int *age = &memory->robust_rival_age;
    e->random = memory->random;
    int nominal_won = nominal_rival_turn(e, memory, effort);
    memory->random = e->random;
    if (out_of_time(e)) return nominal_won;
    if (*age == 0) {
        start_robust_rival(e, memory);
    } else {
        place(e, rival);
        realign_aims(e, rival);
        if (advance_rival(e, rival, WORST_RATE, age, effort, best->value) &&
            keep_better(e, best, rival, RIVAL_MARGIN)) {
            *age = 0;
        }
    }
    return nominal_won;
}
