/* The search under channel error, for `robust` and for `outage` on the paper's problem. The `perfect` search
 * runs first and its design is always a candidate, so the result is never worse by the goal's measure. */
#pragma once
#include "search/joint.h"

INLINE goal error_goal(const irs_engine *e) { return e->strategy->goal; }

/* The part of the power with which a noise beam starts. */
#define FIRST_NOISE_POWER 0.05

/* Aims a noise beam at Eve, if the goal has room for one, to drown what the error lets through to her. */
static void add_noise_beam(irs_engine *e, candidate *c) {
    const model *m = &e->model;
    int row = m->who.users;
    if (c->noise_beams || e->rates.free.streams == row) return;
    c->noise_beams = 1;
    clear_rows(from_row(c->v.base, row), 1);
    clear_rows(from_row(c->v.wanted_rx, row), 1);
    set_entry(c->v.wanted_rx, row, m->who.first_eve, (cx){1, 0});
    write_beams(&e->rates, m, c, error_goal(e));
    cmat beam = from_row(e->rates.beams->W, row);
    double power = beam_power(e->rates.beams, row),
           wanted = FIRST_NOISE_POWER * mean_power(e->rates.beams, 1, row);
    scale_rows(beam, beam, 1, power > 1e-280 ? sqrt(wanted / power) : 0);
    adopt_beams(c, &e->rates.free, m, e->rates.beams);
}

/* Makes an applied candidate robust, from the nominal beams that were written for it. */
static void start_robust(irs_engine *e, candidate *c, int with_noise) {
    c->noise_beams = 0;
    adopt_beams(c, &e->rates.free, &e->model, e->rates.beams);
    *c->v.power_backoff = 0;
    if (error_goal(e) == OUTAGE_RATE) set_loading(c, &e->model, 1);
    if (with_noise) add_noise_beam(e, c);
    appraise(e, c, error_goal(e));
}

/* The same for the `perfect` design, valued as it would be reported: no stream counts for less than 0. */
static void start_from_perfect(irs_engine *e, candidate *c) {
    start_robust(e, c, 0);
    c->value = 0;
    for (int s = 0; s < c->count; s++) c->value += larger(e->utility.contribution[c->served[s]], 0);
    if (c->value == 0) appraise(e, c, error_goal(e));
}

/* At high SNR, more power can only help Eve: the error saturates the users. Halves the amplitude while that
 * pays. */
static void back_off_power(irs_engine *e, candidate *c) {
    double *backoff = c->v.power_backoff, kept = larger(fabs(*backoff), 0.1);
    for (double best = c->value; kept < 1e8 && !is_late(e); best = c->value, kept = *backoff) {
        *backoff = sqrt(4 * (1 + kept * kept) - 1);
        /* While the sum is negative, silence always looks a little better: only a clear gain counts. */
        if (!(appraise(e, c, error_goal(e)) > best + (best > 0 ? 1e-6 : 0.2))) break;
    }
    *backoff = kept;
}

/* Tries the moves that the worst case's gradient favours, each against the exact worst case. */
static void try_moves(irs_engine *e, candidate *c, int tries) {
    if (!wants_grid(e) || is_late(e)) return;
    softening soft = {.smoothing = 1e-3, .penalty_share = 1};
    double value = objective(e, c, error_goal(e), soft, JOINT_GRADIENT);
    memset(e->tabu_until, 0, e->problem.N * sizeof(int));
    int count = list_promising_moves(e, c, tries, 0, reach_for(e));
    for (int i = 0; i < count && !is_late(e); i++) {
        move back = {e->moves[i].element, c->states[e->moves[i].element], 0};
        make_move(e, c, e->moves[i]);
        double reached = objective(e, c, error_goal(e), soft, VALUE_ONLY);
        if (reached > value) value = reached;
        else make_move(e, c, back);
        count_iteration(e);
    }
}

static void robust_local_search(irs_engine *e, candidate *c, double to_beat) {
    freedom free = c->on_grid ? BEAMS : ALL_PHASES;
    back_off_power(e, c);
    ascend(e, c, error_goal(e), free, smoothed(20, 1e-2, 1e-3));
    prune(e, c, error_goal(e));
    if (far_behind(c->value, to_beat, 0.88) || is_late(e)) return;
    if (c->on_grid) try_moves(e, c, 8 + min_int(e->problem.N, 256) / 8);
    ascend(e, c, error_goal(e), free, smoothed(30, 1e-3, 2e-4));
    prune(e, c, error_goal(e));
}

/* A nominal climb brings a new start close, at a tenth of the cost. */
static void approach(irs_engine *e, candidate *c, int to_grid, int iterations) {
    ascend(e, c, NOMINAL_RATE, ALL_PHASES, long_blocks(iterations / 3, 1e-2, 1));
    ascend(e, c, NOMINAL_RATE, ALL_PHASES, smoothed(iterations, 1e-2, 1e-3));
    if (to_grid) take_to_grid(e, c, NOMINAL_RATE, random_unit(&e->random), iterations);
    write_beams(&e->rates, &e->model, c, NOMINAL_RATE);
    start_robust(e, c, 1);
}

static void robust_to_grid(irs_engine *e, candidate *c, double to_beat) {
    turn_to_grid(&e->model, c, 0);
    quantise(e, c, error_goal(e), 3, 6);
    appraise(e, c, error_goal(e));
    robust_local_search(e, c, to_beat);
}

/* Leaves the best candidate applied and its beams written, and anchors it there for the next estimate. */
static void robust_beams(irs_engine *e, candidate *c) {
    apply_pattern(&e->model, c);
    write_beams(&e->rates, &e->model, c, error_goal(e));
    adopt_beams(c, &e->rates.free, &e->model, e->rates.beams);
}

static void robust_from_cold(irs_engine *e, tracker *tracker) {
    candidate *best = &tracker->robust.best, *trial = &e->trial;
    search_from_cold(e, tracker, 0.3);
    tracker->random = e->random;
    copy(e, best, &tracker->main.best);
    if (!best->count) return;
    allow_time(&e->budget, 1);
    memset(e->rates.worst.multiplier, 0, sizeof e->rates.worst.multiplier);
    start_from_perfect(e, best);
    double until = e->budget.work + (e->problem.thorough ? 1 : 3) * cold_budget(e);
    int weakest = weakest_stream(&e->utility, best);
    /* Under error fewer users can be served, so dropping one is tried for as long as it pays. */
    for (int index = -2, dropping = 1; index < 0 || dropping || may_work(&e->budget, until); index++) {
        if (is_late(e)) break;
        int drop = index >= 0 && dropping && best->count > 1;
        if (index >= 0) dropping = drop;
        if (index < 0 || drop) {
            if (index == -1 && !wants_grid(e)) continue;
            copy(e, trial, best);
            if (drop) drop_user(trial, &e->model.who, weakest);
            if (index == -1) leave_grid(&e->model.surface, trial);
            apply_pattern(&e->model, trial);
            add_noise_beam(e, trial);
            appraise(e, trial, error_goal(e));
        } else {
            propose(e, trial, best, error_goal(e), index);
            approach(e, trial, wants_grid(e) && random_below(&e->random, 2), 15);
        }
        robust_local_search(e, trial, index < 0 ? -INFINITY : best->value);
        if (wants_grid(e) && !trial->on_grid) {
            if (trial->value < best->value || is_late(e)) continue;
            robust_to_grid(e, trial, best->value);
        }
        int better = keep_better(e, best, trial, 0);
        if (better) weakest = weakest_stream(&e->utility, best);
        if (drop) dropping = better;
    }
    apply_pattern(&e->model, best);
    polish(e, best, error_goal(e));
    drop_idle_noise(e, best, error_goal(e));
    robust_beams(e, best);
}

/* Brings the `perfect` design up to date, and returns it as a candidate for this goal. */
static candidate *follow_perfect(irs_engine *e, tracker *tracker, int effort) {
    allow_time(&e->budget, 0.5);
    e->random = tracker->random; /* so that the nominal search makes the same choices as in `perfect` */
    nominal_from_warm(e, tracker, effort);
    tracker->random = e->random;
    allow_time(&e->budget, 1);
    copy(e, &e->relaxed, &tracker->main.best);
    start_from_perfect(e, &e->relaxed);
    return &e->relaxed;
}

static void follow_robust(irs_engine *e, candidate *c, int moves, int iterations) {
    apply_pattern(&e->model, c);
    realign_wanted_rx(c, &e->rates.free, &e->model);
    *c->v.power_backoff = larger(fabs(*c->v.power_backoff), 0.02);
    if (wants_grid(e) && moves) {
        prepare_goal(&e->model, error_goal(e));
        try_moves(e, c, moves);
    }
    ascend(e, c, error_goal(e), c->on_grid ? BEAMS : ALL_PHASES, smoothed(iterations, 1e-4, 1e-4));
    prune(e, c, error_goal(e));
}

static void robust_from_warm(irs_engine *e, tracker *tracker, int effort) {
    candidate *best = &tracker->robust.best, *perfect = follow_perfect(e, tracker, effort);
    follow_robust(e, best, 2 * effort + min_int(e->problem.N / 48, 8), 8 * effort);
    keep_better(e, best, perfect, 0);
    robust_beams(e, best);
}

static void start_robust_alternative(irs_engine *e, tracker *tracker) {
    candidate *best = &tracker->robust.best, *alternative = &tracker->robust.alternative;
    int index = tracker->robust.proposals++ % 4096, borrow = wants_grid(e) && index % 2;
    if (borrow) {
        /* The nominal search is the better one on the grid: try its pattern with these users. */
        copy(e, alternative, best);
        memcpy(alternative->states, tracker->main.best.states, e->problem.N);
        reset_steering(alternative, &e->model);
        apply_pattern(&e->model, alternative);
        ascend(e, alternative, NOMINAL_RATE, BEAMS, FIT_BEAMS);
        walk(e, alternative, NOMINAL_RATE, 4);
        write_beams(&e->rates, &e->model, alternative, NOMINAL_RATE);
        start_robust(e, alternative, 1);
    } else {
        propose(e, alternative, best, error_goal(e), wants_grid(e) ? index / 2 : index);
        approach(e, alternative, 0, 12);
    }
    back_off_power(e, alternative);
    tracker->robust.alternative_age = borrow ? ALTERNATIVE_CLIMBS + 1 : 1;
}

static void advance_robust_alternative(irs_engine *e, tracker *tracker, int effort) {
    candidate *best = &tracker->robust.best, *alternative = &tracker->robust.alternative;
    int *age = &tracker->robust.alternative_age;
    if (*age == 0) {
        start_robust_alternative(e, tracker);
    } else {
        apply_pattern(&e->model, alternative);
        realign_wanted_rx(alternative, &e->rates.free, &e->model);
        if (advance_alternative(e, alternative, error_goal(e), age, effort, best->value) &&
            keep_better(e, best, alternative, ALTERNATIVE_MARGIN)) {
            *age = 0;
        }
    }
}

/* Returns whether the nominal alternative took the nominal best's place. */
static int advance_nominal_alternative(irs_engine *e, tracker *tracker, int effort) {
    e->random = tracker->random;
    int won = nominal_alternative_turn(e, tracker, effort);
    tracker->random = e->random;
    return won;
}

static int robust_alternative_turn(irs_engine *e, tracker *tracker, int effort) {
    int nominal_won = advance_nominal_alternative(e, tracker, effort);
    if (!is_late(e)) advance_robust_alternative(e, tracker, effort);
    return nominal_won;
}

static void robust_unchanged(irs_engine *e, tracker *tracker) {
    apply_pattern(&e->model, &tracker->robust.best);
    realign_wanted_rx(&tracker->robust.best, &e->rates.free, &e->model);
    robust_beams(e, &tracker->robust.best);
}

static const strategy ROBUST_SEARCH = {
    .goal = WORST_RATE,
    .uses_robust_lineage = 1,
    .from_cold = robust_from_cold,
    .from_warm = robust_from_warm,
    .unchanged = robust_unchanged,
    .deferred = robust_alternative_turn,
    .report = report_with_jamming,
};
