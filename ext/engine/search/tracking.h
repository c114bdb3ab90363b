/* Following a drifting channel. The best design gets a few iterations on each estimate, and afterwards so
 * does one alternative with other users or other phases, until it wins or falls behind. */
#pragma once
#include "search/cold.h"

enum { ALTERNATIVE_CLIMBS = 3, ALTERNATIVE_WALKS = 3 };

/* An alternative must win by this much, so that the pattern does not flap between equals. */
#define ALTERNATIVE_MARGIN 2e-4

/* Gives an alternative its turn on this estimate. Returns whether its value can be set against the best's. */
static int advance_alternative(irs_engine *e, candidate *c, goal goal, int *age, int effort, double to_beat) {
    int turn = (*age)++, last = ALTERNATIVE_CLIMBS + (wants_grid(e) ? ALTERNATIVE_WALKS : 2);
    if (turn < ALTERNATIVE_CLIMBS || !wants_grid(e)) {
        stage plan = smoothed(6 * effort, turn < ALTERNATIVE_CLIMBS ? 1e-2 : 1e-4, 1e-4);
        ascend(e, c, goal, ALL_PHASES,
               turn == 0 && goal == NOMINAL_RATE ? long_blocks(6 * effort, 1e-4, 1) : plan);
    } else if (turn == ALTERNATIVE_CLIMBS) {
        turn_to_grid(&e->model, c, random_unit(&e->random));
        quantise(e, c, goal, 1, 3 * effort);
        ascend(e, c, goal, BEAMS, REFIT);
    } else {
        apply_pattern(&e->model, c);
        appraise(e, c, goal);
        if (has_free_beams(goal)) ascend(e, c, goal, BEAMS, smoothed(6 * effort, 1e-4, 1e-4));
        else walk(e, c, goal, 3 * effort);
    }
    if (turn > 0) prune(e, c, goal);
    /* An alternative that is far behind makes way for the next. */
    double needed = turn == 0                    ? 0.6
                    : turn == 1                  ? 0.92
                    : !c->on_grid                ? 0.98
                    : turn == ALTERNATIVE_CLIMBS ? 0.7
                                                 : 0.93;
    if (*age >= last || (goal != LEAST_POWER && far_behind(c->value, to_beat, needed))) *age = 0;
    return c->on_grid || !wants_grid(e);
}

/* An unused eve_leak has no gradient at zero, and an unused uplink none either: keep them just off it. */
static void loosen_beams(candidate *c) {
    for (int s = 0; s < c->count; s++) {
        double *eve_leak = c->v.eve_leak + c->served[s], *uplink = c->v.uplink + c->served[s];
        *eve_leak = larger(fabs(*eve_leak), 0.03);
        *uplink = smaller(larger(fabs(*uplink), 0.02), 30);
    }
}

static void follow_phases(irs_engine *e, candidate *c, goal goal, int effort, double smoothing) {
    if (surface_must_null(&e->model, c)) {
        ascend(e, c, goal, ALL_PHASES,
               long_blocks(8 * effort, 1e-4, smaller(1, 10 / strongest_eve(&e->model))));
        ascend(e, c, goal, ALL_PHASES, smoothed(8 * effort, 10 * smoothing, 1e-4));
        smoothing /= 10;
    }
    ascend(e, c, goal, ALL_PHASES, smoothed(8 * effort, smoothing, 1e-4));
}

/* Many elements must move at once on a fine grid, and to keep a large surface's null: a job for the ascent.
 * Returns whether it found a better pattern for the appraised candidate. If not, that is no longer applied.
 */
static int requantise(irs_engine *e, candidate *c, goal goal, int effort, double margin) {
    candidate *trial = &e->trial;
    int stiff = surface_must_null(&e->model, c);
    copy(e, trial, c);
    leave_grid(&e->model.surface, trial);
    surface *s = &e->model.surface;
    s->flatness = goal == NOMINAL_RATE ? flatness_for(&e->model) : 0;
    /* At the ends of a flattened circle there is little slope, so start the phases off them. */
    for (int n = 0; s->flatness && n < s->N; n++) trial->v.theta[n] += 1.5 * (random_unit(&e->random) - 0.5);
    follow_phases(e, trial, goal, effort, 1e-3);
    quantise(e, trial, goal, stiff ? 2 : 0, 4);
    s->flatness = 0;
    appraise(e, trial, goal);
    walk(e, trial, goal, stiff ? (walks_on_model(e, c, goal) ? 6 : 12) * effort : 1);
    return keep_better(e, c, trial, margin);
}

/* Brings an applied candidate up to date with the new estimate, and leaves it applied and appraised. */
static void follow(irs_engine *e, candidate *c, goal goal, int effort) {
    int stiff = surface_must_null(&e->model, c);
    if (goal == NOMINAL_RATE) loosen_beams(c);
    if (!wants_grid(e)) {
        follow_phases(e, c, goal, effort, 1e-4);
        prune(e, c, goal);
        return;
    }
    appraise(e, c, goal);
    walk(e, c, goal, (stiff ? 3 : 1) * effort + (e->problem.N > 128));
    int large_null = stiff && e->problem.N > 64 && !walks_on_model(e, c, goal);
    if ((e->problem.states >= 16 || large_null) && !is_late(e) && !requantise(e, c, goal, effort, 0)) {
        apply_pattern(&e->model, c);
        appraise(e, c, goal);
    }
    prune(e, c, goal);
}

static void nominal_from_warm(irs_engine *e, tracker *tracker, int effort) {
    follow(e, &tracker->main.best, NOMINAL_RATE, effort);
    write_beams(&e->rates, &e->model, &tracker->main.best, NOMINAL_RATE);
}

/* Returns whether the alternative took the best's place. */
static int nominal_alternative_turn(irs_engine *e, tracker *tracker, int effort) {
    candidate *best = &tracker->main.best, *alternative = &tracker->main.alternative;
    /* The walk on the model holds the null from one estimate to the next, and leaves this for now and then.
     */
    if (wants_grid(e) && e->problem.N > 64 && walks_on_model(e, best, NOMINAL_RATE) && tracker->estimates % 2)
        return requantise(e, best, NOMINAL_RATE, effort, ALTERNATIVE_MARGIN);
    if (tracker->main.alternative_age == 0) {
        apply_pattern(&e->model, best);
        measure_rank(&e->model, e->rates.steering.inverse); /* users who began alike may have parted */
        propose(e, alternative, best, NOMINAL_RATE, tracker->main.proposals++ % 4096);
    }
    int won = advance_alternative(e, alternative, NOMINAL_RATE, &tracker->main.alternative_age, effort,
                                  best->value) &&
              keep_better(e, best, alternative, ALTERNATIVE_MARGIN);
    if (won) tracker->main.alternative_age = 0;
    return won;
}

static void nominal_from_cold(irs_engine *e, tracker *tracker) { search_from_cold(e, tracker, 1); }

static void nominal_unchanged(irs_engine *e, tracker *tracker) {
    write_beams(&e->rates, &e->model, &tracker->main.best, NOMINAL_RATE);
}

static const strategy NOMINAL_SEARCH = {
    .goal = NOMINAL_RATE,
    .from_cold = nominal_from_cold,
    .from_warm = nominal_from_warm,
    .unchanged = nominal_unchanged,
    .deferred = nominal_alternative_turn,
    .report = report_rates,
};
