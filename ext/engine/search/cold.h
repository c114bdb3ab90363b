/* The search from cold. The objective has many peaks, so it proposes a change to the best design (a user
 * added, dropped or swapped, or new phases), climbs from there and keeps the better, until its budget of work
 * is spent. */
#pragma once
#include "search/closed_form.h"
#include "search/report.h"
#include "search/walk.h"

INLINE int can_serve(const irs_engine *e, int user) {
    return e->utility.weight[user] > 0 && e->model.strength[user] > 1e-40;
}

/* Lists the users who could be served but are not, strongest first. */
static int list_waiting(const irs_engine *e, const candidate *c, int *waiting) {
    int count = 0;
    for (int k = 0; k < e->problem.K; k++) {
        if (!can_serve(e, k) || position_of(c, k) >= 0) continue;
        int rank = count++;
        double promise = e->utility.weight[k] * log1p(e->model.strength[k]);
        for (; rank > 0 &&
               e->utility.weight[waiting[rank - 1]] * log1p(e->model.strength[waiting[rank - 1]]) < promise;
             rank--) {
            waiting[rank] = waiting[rank - 1];
        }
        waiting[rank] = k;
    }
    return count;
}

static void serve_strongest(const irs_engine *e, candidate *c, int most) {
    int waiting[IRS_MAX_USERS];
    serve_nobody(c, &e->model.who);
    int count = min_int(list_waiting(e, c, waiting), most);
    for (int s = 0; s < count; s++) add_user(c, &e->model.who, waiting[s]);
    reset_steering(c, &e->model);
}

/* Gives new random phases to about `share` of the elements. */
static void scatter_phases(irs_engine *e, candidate *c, double share) {
    if (e->pattern_given) return;
    leave_grid(&e->model.surface, c);
    for (int n = 0; n < e->problem.N; n++)
        if (random_unit(&e->random) < share) c->v.theta[n] = TWO_PI * random_unit(&e->random);
}

/* Drops the streams that offer nothing, worst first, from an appraised candidate. */
static void prune(irs_engine *e, candidate *c, goal goal) {
    while (goal != LEAST_POWER && c->count > 1) {
        int weakest = weakest_stream(&e->utility, c);
        if (e->utility.contribution[c->served[weakest]] > 1e-7 * fabs(c->value)) break;
        drop_user(c, &e->model.who, weakest);
        ascend(e, c, goal, BEAMS, REFIT);
    }
}

typedef enum { ADD_USER, SWAP_USER, DROP_USER, NEW_PHASES, KINDS_OF_CHANGE } change_kind;

static void apply_change(const irs_engine *e, candidate *c, change_kind kind, int leaver, int joiner) {
    if (kind != ADD_USER) drop_user(c, &e->model.who, leaver);
    if (kind != DROP_USER) add_user(c, &e->model.who, joiner);
    reset_steering(c, &e->model);
}

/* Changes whom an applied candidate serves, if this kind of change applies. The options are ranked by their
 * value under the present pattern. That is only a guide, so lower ranks get a turn too. */
static int change_users(irs_engine *e, candidate *c, change_kind kind) {
    enum { MOST_OPTIONS = 12 };
    int waiting[IRS_MAX_USERS], joiners = list_waiting(e, c, waiting),
                                leavers = kind == ADD_USER ? 1 : c->count;
    if (kind == DROP_USER) joiners = c->count > 1;
    if (kind == NEW_PHASES || !joiners || (kind == ADD_USER && c->count > e->model.rank)) return 0;
    const candidate before = *c;
    move options[MOST_OPTIONS];
    int all = joiners * leavers, count = min_int(all, MOST_OPTIONS), rank = 0;
    softening soft = {.smoothing = 1e-2, .penalty_share = 0.5};
    for (int i = 0; i < count; i++) {
        int pick = all > count ? random_below(&e->random, all) : i;
        options[i] = (move){pick % leavers, kind == DROP_USER ? 0 : waiting[pick / leavers], 0};
        apply_change(e, c, kind, options[i].element, options[i].state);
        options[i].score = count > 1 && !is_late(e) ? objective(e, c, NOMINAL_RATE, soft, VALUE_ONLY) : 0;
        *c = before;
    }
    while (rank + 1 < count && random_unit(&e->random) < (e->problem.thorough ? 0.7 : 0.4)) rank++;
    keep_highest(options, count, rank + 1);
    keep_highest(options, rank + 1, rank);
    apply_change(e, c, kind, options[rank].element, options[rank].state);
    return 1;
}

/* Fills `t` with the `index`-th start to try. */
static void propose(irs_engine *e, candidate *c, const candidate *best, goal goal, int index) {
    change_kind kind = index % KINDS_OF_CHANGE;
    copy(e, c, best);
    if (goal != LEAST_POWER && kind != NEW_PHASES && !e->pattern_given) apply_pattern(&e->model, c);
    int changed = goal != LEAST_POWER && change_users(e, c, kind);
    scatter_phases(e, c, changed ? 0.05 : kind == NEW_PHASES ? 1 : 0.4);
    if (goal == LEAST_POWER || changed) return;
    reset_steering(c, &e->model);
    /* The other family of peaks: leave Eve unnulled, and let the streams jam her. */
    for (int s = 0; e->pattern_given && e->model.rank > 1 && s < c->count; s++)
        c->v.eve_leak[c->served[s]] = 0.2 + random_unit(&e->random);
}

/* Whether a value is short of `share` of another. Near zero, shares say little, so the gap has a floor. */
INLINE int far_behind(double value, double to_beat, double share) {
    return value < to_beat - (1 - share) * larger(to_beat, 1.5);
}

/* Climbs from a new start to near its peak, unless it is plainly going to stay below `to_beat`. */
static void local_search(irs_engine *e, candidate *c, goal goal, double to_beat) {
    if (goal == NOMINAL_RATE && surface_must_null(&e->model, c)) {
        /* A null is a narrow valley, in which the ascent crawls. So climb while Eve is faint, and let her
         * grow. */
        double faint = smaller(1, 3 / strongest_eve(&e->model));
        for (; faint < 1 && !is_late(e); faint *= 8)
            ascend(e, c, goal, ALL_PHASES, long_blocks(12, 5e-4, faint));
        ascend(e, c, goal, ALL_PHASES, long_blocks(12, 5e-4, 1));
    } else if (goal == NOMINAL_RATE) {
        ascend(e, c, goal, ALL_PHASES, long_blocks(6, 1e-2, 1));
    }
    if (goal != NOMINAL_RATE || !is_late(e)) ascend(e, c, goal, ALL_PHASES, smoothed(16, 1e-2, 1e-3));
    prune(e, c, goal);
    if (is_late(e) || (goal != LEAST_POWER && far_behind(c->value, to_beat, 0.9))) return;
    ascend(e, c, goal, ALL_PHASES, smoothed(20, 1e-3, 2e-4));
    prune(e, c, goal);
}

static void polish(irs_engine *e, candidate *c, goal goal) {
    int iterations = e->problem.thorough ? 300 : 40;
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
    turn_to_grid(&e->model, c, turn);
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

/* Improves a started candidate by proposals. It ends on the grid if there is one, applied and appraised. */
static void explore(irs_engine *e, candidate *best, goal goal, double budget, double time_share) {
    candidate *trial = &e->trial, *relaxed = &e->relaxed;
    int grid = wants_grid(e), index = 0;
    /* A round costs O(N), so their count has to stop growing. */
    int rounds =
        e->problem.thorough ? 60 + min_int(e->problem.N, 512) / 2 : 20 + min_int(e->problem.N, 256) / 8;
    double start = e->budget.work;
    allow_time(&e->budget, grid ? 0.5 * time_share : time_share);
    local_search(e, best, goal, -INFINITY);
    while (may_work(&e->budget, start + (grid ? 0.35 : 1) * budget) && best->value > -INFINITY) {
        propose(e, trial, best, goal, index++);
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
                propose(e, trial, best, goal, index / 3);
                local_search(e, trial, goal, best->value);
                if (trial->value < best->value || is_late(e)) continue;
            }
            if (!trial->on_grid) take_to_grid(e, trial, goal, random_unit(&e->random), rounds);
            keep_better(e, best, trial, 1e-6);
        }
    }
    apply_pattern(&e->model, best);
    polish(e, best, goal);
}

/* Leaves the tracker's best applied, with its beams written. */
static void search_from_cold(irs_engine *e, tracker *tracker, double time_share) {
    candidate *best = &tracker->main.best;
    scatter_phases(e, best, 1);
    apply_pattern(&e->model, best);
    measure_rank(&e->model, e->rates.steering.inverse);
    serve_strongest(e, best, max_int(e->model.rank - e->model.who.opposed, 1));
    if (best->count) explore(e, best, NOMINAL_RATE, cold_budget(e), time_share);
    else if (wants_grid(e)) quantise(e, best, NOMINAL_RATE, 0, 0);
    write_beams(&e->rates, &e->model, best, NOMINAL_RATE);
    if (best->count && !is_late(e)) polish_by_surrogate(e, best);
}
