/* The search from cold. The objective has many peaks, so it proposes a change to the best design (a user
 * added, dropped or swapped, or new phases), climbs from there and keeps the better, until its budget of work
 * is spent. */
#pragma once
#include "search/closed_form.h"
#include "search/proposals.h"
#include "search/report.h"
#include "search/walk.h"

/* Drops the streams that offer nothing, worst first, from an appraised candidate. */
static void prune(irs_engine *e, candidate *c, goal goal) {
    while (goal != LEAST_POWER && c->count > 1) {
        int weakest = weakest_stream(&e->utility, c);
        if (e->utility.contribution[c->served[weakest]] > 1e-7 * fabs(c->value)) break;
        drop_user(c, &e->model.who, weakest);
        ascend(e, c, goal, BEAMS, REFIT);
    }
}

/* Whether a value is short of `share` of another. Near zero, shares say little, so the gap has a floor. */
INLINE int far_behind(double value, double to_beat, double share) {
    return value < to_beat - (1 - share) * larger(to_beat, 1.5);
}

/* Climbs from a new start to near its peak, unless it is plainly going to stay below `to_beat`. */
static void local_search(irs_engine *e, candidate *c, goal goal, double to_beat) {
    /* With few paths the beams can null Eve only at a high price, so there too the surface should do it. */
    int few_paths = e->model.bands->few_paths && e->model.who.opposed && !e->pattern_given;
    if (goal == NOMINAL_RATE && (few_paths || surface_must_null(&e->model, c))) {
        for (int s = 0; few_paths && s < c->count; s++) c->v.eve_leak[c->served[s]] = 1;
        /* A null is a narrow valley, in which the ascent crawls. So climb while Eve is faint, and let her
         * grow. */
        double faint = smaller(1, 3 / strongest_eve(&e->model));
        for (; faint < 1 && !is_late(e); faint *= 8)
            ascend(e, c, goal, ALL_PHASES, long_blocks(12, 5e-4, faint));
        ascend(e, c, goal, ALL_PHASES, long_blocks(few_paths ? 40 : 12, 5e-4, 1));
    } else if (goal == NOMINAL_RATE) {
        ascend(e, c, goal, ALL_PHASES,
               e->model.bands->few_paths ? long_blocks(20, 1e-3, 1) : long_blocks(6, 1e-2, 1));
    }
    if (goal != NOMINAL_RATE || !is_late(e)) ascend(e, c, goal, ALL_PHASES, smoothed(16, 1e-2, 1e-3));
    prune(e, c, goal);
    if (is_late(e) || (goal != LEAST_POWER && far_behind(c->value, to_beat, 0.9))) return;
    ascend(e, c, goal, ALL_PHASES, smoothed(20, 1e-3, 2e-4));
    prune(e, c, goal);
}

static void polish(irs_engine *e, candidate *c, goal goal) {
    int iterations = e->problem.thorough ? 300 : e->model.bands->few_paths ? 150 : 40;
    for (double smoothing = 1e-4; smoothing > 1e-11 && !is_late(e); smoothing *= 1e-2) {
        copy(e, &e->spare, c);
        ascend(e, &e->spare, goal, c->on_grid ? BEAMS : ALL_PHASES,
               smoothed(iterations, smoothing, e->problem.thorough ? 1e-8 : 2e-6));
        prune(e, &e->spare, goal);
        keep_better(e, c, &e->spare, 0);
        if (!e->model.who.opposed || (c->on_grid && !e->problem.thorough && smoothing < 1e-5)) break;
    }
    apply_pattern(&e->model, c);
    appraise(e, c, goal);
}

static void take_to_grid(irs_engine *e, candidate *c, goal goal, double turn, int rounds) {
    if (!e->model.surface.flatness) turn_to_grid(&e->model, c, turn);
    quantise(e, c, goal, e->problem.thorough ? 5 : 2, 5);
    ascend(e, c, goal, BEAMS, FIT_BEAMS);
    walk(e, c, goal, rounds);
    prune(e, c, goal);
}

/* What a cold solve may spend on proposals, in modelled nanoseconds. */
static double cold_budget(const irs_engine *e) {
    double size = e->model.who.rows,
           iteration = 1200 + 2 * size * size * e->model.who.lanes + 2 * pass_cost(e->model.bands);
    if (e->pattern_given)
        return (e->problem.thorough ? 3000 : 120) * (iteration - 2 * pass_cost(e->model.bands));
    return e->problem.thorough ? smaller(12000 * iteration, larger(6e7, 1000 * iteration))
                               : smaller(min_int(90 + 5 * e->problem.N, 400) * iteration, 3e7);
}

/* Where the surface has Eve to null, rounding to two states from their whole circle loses the null, and the
 * value on the circle is a poor guide to whom to serve. */
static double flatness_for(const model *m) {
    if (m->surface.states != 2) return 0;
    return m->bands->few_paths ? 0.85 : m->who.users + m->who.opposed > m->rank ? 0.7 : 0;
}

/* Improves a started candidate by proposals. It ends on the grid if there is one, applied and appraised. */
static void explore(irs_engine *e, candidate *best, goal goal, double budget, double time_share) {
    candidate *trial = &e->trial, *relaxed = &e->relaxed;
    int grid = wants_grid(e), index = 0;
    /* A round costs O(N), so their count has to stop growing. */
    int rounds =
        e->problem.thorough ? 60 + min_int(e->problem.N, 512) / 2 : 20 + min_int(e->problem.N, 256) / 8;
    double start = e->budget.work;
    allow_time(&e->budget, grid ? 0.5 * time_share : time_share);
    visits seen = {0};
    int few_paths = e->model.bands->few_paths;
    if (grid && goal == NOMINAL_RATE) e->model.surface.flatness = flatness_for(&e->model);
    note_visit(&seen, best);
    local_search(e, best, goal, -INFINITY);
    int tries_leaders = few_paths && !e->pattern_given;
    double until = start + budget * (!grid ? 1 : few_paths ? 0.7 : 0.35);
    for (int turn = 0; may_work(&e->budget, until) && best->value > -INFINITY; turn++) {
        if (tries_leaders && turn % 2 == 0)
            propose_leader(e, trial, turn / 2 < e->problem.K ? NULL : best, turn / 2);
        else propose_unseen(e, trial, best, goal, index++, &seen);
        local_search(e, trial, goal, best->value);
        keep_better(e, best, trial, 1e-6);
    }
    allow_time(&e->budget, time_share);
    if (grid) {
        copy(e, relaxed, best);
        take_to_grid(e, best, goal, 0, rounds);
        for (index = 0; may_work(&e->budget, start + budget) && best->value > -INFINITY; index++) {
            if (index % 3 == 1) {
                /* The best continuous design again, by another road. */
                copy(e, trial, relaxed);
                scatter_phases(e, trial, 0.1);
            } else if (index % 3 == 2) {
                copy(e, trial, best);
                apply_pattern(&e->model, trial);
                appraise(e, trial, goal);
                walk(e, trial, goal, 2 * rounds);
                prune(e, trial, goal);
            } else {
                propose_unseen(e, trial, best, goal, index / 3, &seen);
                local_search(e, trial, goal, best->value);
                if (trial->value < best->value || is_late(e)) continue;
            }
            if (!trial->on_grid) take_to_grid(e, trial, goal, random_unit(&e->random), rounds);
            keep_better(e, best, trial, 1e-6);
        }
    }
    e->model.surface.flatness = 0;
    apply_pattern(&e->model, best);
    polish(e, best, goal);
}

/* Few paths make many more peaks. And with many elements and antennas, the passes are quicker than their
 * modelled cost. */
static double extra_effort(const irs_engine *e) {
    if (e->pattern_given || e->problem.thorough) return 1;
    if (e->model.bands->few_paths) return 3;
    return e->problem.N >= 48 && e->problem.M > 1 ? 1.2 : 1;
}

/* Leaves the tracker's best applied, with its beams written. */
static void search_from_cold(irs_engine *e, tracker *tracker, double time_share) {
    candidate *best = &tracker->main.best;
    scatter_phases(e, best, 1);
    apply_pattern(&e->model, best);
    measure_rank(&e->model, e->rates.steering.inverse);
    e->model.bands->few_paths = has_few_paths(e->model.bands);
    serve_strongest(e, best, max_int(e->model.rank - e->model.who.opposed, 1));
    if (best->count) explore(e, best, NOMINAL_RATE, extra_effort(e) * cold_budget(e), time_share);
    else if (wants_grid(e)) quantise(e, best, NOMINAL_RATE, 0, 0);
    write_beams(&e->rates, &e->model, best, NOMINAL_RATE);
    if (best->count && !is_late(e)) polish_by_surrogate(e, best);
}
