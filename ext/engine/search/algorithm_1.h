/* method="closed-form": the paper's Algorithm 1. A pass with long blocks comes first, and then one with the
 * true blocklength. Each iteration makes the beam step and then the phase step. A quantized surface gets the
 * rounded phases, and both passes again for its beams alone.
 *
 * A candidate keeps its beams in `base`. On a quantized surface, `main.alternative` has the unrounded design.
 */
#pragma once
#include "search/cold.h"

enum { MOST_PASS_ITERATIONS = 500, RENEW_EVERY = 8 };

/* The power method's estimate is refreshed this seldom with long blocks, where it changes slowly. */
enum { REFINE_EVERY = 4 };

/* A pass ends once an iteration gains less than this part of the objective. The paper has 1e-3. A small
 * surface gets more iterations, which are cheap there, to make up for its greater dependence on the start. */
INLINE double pass_tolerance(const irs_engine *e) { return smaller(7e-5 * sqrt(e->problem.N), 9e-4); }

static const softening LONG_BLOCKS = {0};

INLINE int moves_phases(const irs_engine *e, const candidate *c) { return !c->on_grid && !e->pattern_given; }

/* Regularised zero forcing with equal powers, for everyone who can be served. */
static void start_beams(irs_engine *e, candidate *c) {
    const band *b = e->model.bands;
    beam_set *beams = e->rates.beams;
    cmat inverse = e->rates.steering.inverse;
    double loading[RECEIVER_SLOTS], mask[RECEIVER_SLOTS];
    serve_strongest(e, c, e->problem.K);
    int listed = c->count + b->who->opposed;
    for (int i = 0; i < b->who->rows; i++) loading[i] = e->problem.K;
    mark_receivers(mask, c, listed, b->who->lanes);
    invert_loaded(inverse, b, loading, mask, c->served, listed, listed);
    transpose_channel(beams, b);
    multiply(beams->W, inverse, beams->H_rows, e->problem.K, b->who->rows, CONJUGATE_B);
    for (int k = 0; k < e->problem.K; k++) {
        double power = c->count * beam_power(beams, k);
        scale_rows(from_row(beams->W, k), from_row(beams->W, k), 1, power > 1e-280 ? 1 / sqrt(power) : 0);
    }
    receive(beams, b, e->problem.K);
}

/* Drops the streams that offer nothing, worst first, but for the last. Returns the value of the rest. */
static double drop_useless(irs_engine *e, candidate *c) {
    for (;;) {
        double value = received_value(e, c, EXACT);
        int weakest = weakest_stream(&e->utility, c);
        if (c->count < 2 || e->utility.contribution[c->served[weakest]] > 0) return value;
        drop_user(c, &e->model.who, weakest);
    }
}

static void keep_served_beams(const irs_engine *e, const candidate *c, cmat to) {
    for (int k = 0; k < e->problem.K; k++)
        scale_rows(from_row(to, k), from_row(e->rates.beams->W, k), 1, position_of(c, k) >= 0);
}

/* Scores the present iterate as it would be reported, and makes it `best` if it is. */
static void offer_iterate(irs_engine *e, const candidate *now, candidate *best) {
    candidate useful = *now;
    double value = drop_useless(e, &useful);
    if (!(value > best->value)) return;
    best->value = value;
    best->count = useful.count;
    memcpy(best->served, useful.served, sizeof useful.served);
    keep_served_beams(e, best, best->v.base);
    copy_rows(e->surrogate.best_x, e->model.surface.x, 1);
    note_value(e, best, NOMINAL_RATE, larger(value, 0));
}

/* Where short packets make a null sharp, H must be exact. With long blocks, the step's own estimate will do.
 */
static void take_phase_step(irs_engine *e, const candidate *c, softening soft, int power_steps) {
    band *b = e->model.bands;
    bound_served(e, c, soft);
    closed_form_phases(&e->surrogate, b, &e->model.surface, e->rates.beams, power_steps);
    if (soft.penalty_share) reflect(b, &e->model.surface);
    receive(e->rates.beams, b, e->problem.K);
}

static void run_pass(irs_engine *e, candidate *now, candidate *best, softening soft) {
    double value = received_value(e, now, soft);
    for (int done = 0; done < MOST_PASS_ITERATIONS && now->count && !is_late(e); done++) {
        take_beam_step(e, now, soft, 1e-3);
        if (moves_phases(e, best))
            take_phase_step(e, now, soft, soft.penalty_share || done % REFINE_EVERY == 0);
        offer_iterate(e, now, best);
        count_iteration(e);
        double before = value;
        value = received_value(e, now, soft);
        if (!(value - before > pass_tolerance(e) * fabs(before))) break;
    }
}

/* Silences the streams without secrecy. Returns whether there were any. */
static int silence_useless(irs_engine *e, candidate *now) {
    int count = now->count;
    drop_useless(e, now);
    keep_served_beams(e, now, e->rates.beams->W);
    receive(e->rates.beams, e->model.bands, e->problem.K);
    return now->count < count;
}

static void run_finite_passes(irs_engine *e, candidate *now, candidate *best) {
    silence_useless(e, now);
    do run_pass(e, now, best, EXACT);
    while (silence_useless(e, now));
}

static void write_kept_beams(irs_engine *e, const candidate *c) {
    copy_rows(e->rates.beams->W, c->v.base, e->problem.K);
    receive(e->rates.beams, e->model.bands, e->problem.K);
}

typedef enum { AFRESH = 1, ONWARD = 2 } origin;

/* Runs from the candidate's pattern: onward from its own beams, afresh from zero forcing, or both. Leaves in
 * it the best iterate, applied and with its beams written. */
static void run_algorithm_1(irs_engine *e, candidate *best, int from) {
    candidate *now = &e->trial;
    apply_pattern(&e->model, best);
    copy(e, now, best);
    best->value = -INFINITY;
    copy_rows(e->surrogate.best_x, e->model.surface.x, 1);
    forget_steps(&e->surrogate);
    if (from & ONWARD) {
        write_kept_beams(e, best);
        offer_iterate(e, now, best);
        run_pass(e, now, best, EXACT);
    }
    if (from == AFRESH || (from & AFRESH && !is_late(e))) {
        start_beams(e, now);
        offer_iterate(e, now, best);
        run_pass(e, now, best, LONG_BLOCKS);
        run_finite_passes(e, now, best);
    }
    if (moves_phases(e, best)) {
        read_phases(&e->model.surface, e->surrogate.best_x, best->v.theta);
        apply_pattern(&e->model, best);
    }
    write_kept_beams(e, best);
}

static void solve_and_round(irs_engine *e, tracker *tracker, int from) {
    candidate *best = &tracker->main.best, *unrounded = &tracker->main.alternative;
    if (wants_grid(e)) {
        allow_time(&e->budget, 0.7);
        run_algorithm_1(e, unrounded, from);
        allow_time(&e->budget, 1);
        copy(e, &e->spare, unrounded);
        round_to_grid(&e->model.surface, &e->spare);
        if (memcmp(best->states, e->spare.states, e->problem.N)) from |= AFRESH;
        impose_pattern(&e->model.surface, best, e->spare.states, NULL);
    }
    run_algorithm_1(e, best, from);
}

static void algorithm_1_from_cold(irs_engine *e, tracker *tracker) {
    candidate *start = wants_grid(e) ? &tracker->main.alternative : &tracker->main.best;
    scatter_phases(e, start, 1);
    solve_and_round(e, tracker, AFRESH);
}

/* No step can give power back to a silent stream, so now and then the beams start afresh as well. */
static void algorithm_1_from_warm(irs_engine *e, tracker *tracker, int effort) {
    int renew = effort > 1 || tracker->unfinished || tracker->estimates % RENEW_EVERY == 0;
    solve_and_round(e, tracker, renew ? ONWARD | AFRESH : ONWARD);
}

static void algorithm_1_unchanged(irs_engine *e, tracker *tracker) {
    write_kept_beams(e, &tracker->main.best);
}

static const strategy ALGORITHM_1 = {
    .goal = NOMINAL_RATE,
    .from_cold = algorithm_1_from_cold,
    .from_warm = algorithm_1_from_warm,
    .unchanged = algorithm_1_unchanged,
    .report = report_rates,
};
