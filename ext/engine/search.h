/* The search from cold. The objective has many peaks, so it proposes a change to the best design (a user
 * added, dropped or swapped, or new phases), climbs from there and keeps the better, until its budget of work
 * is spent. */
#pragma once
#include "report.h"
#include "surrogate.h"
#include "walk.h"

INLINE int wants_grid(const irs_engine *e) { return e->problem.states && !e->pattern_given; }

static int weakest_stream(const irs_engine *e, const track *t) {
    int weakest = 0;
    for (int s = 1; s < t->count; s++)
        if (e->stream[t->served[s]] < e->stream[t->served[weakest]]) weakest = s;
    return weakest;
}

/* Lists the users who could be served but are not, strongest first. */
static int list_waiting(const irs_engine *e, const track *t, int *waiting) {
    int count = 0;
    for (int k = 0; k < e->K; k++) {
        if (!can_serve(e, k) || position_of(t, k) >= 0) continue;
        int rank = count++;
        double promise = e->weight[k] * log1p(e->strength[k]);
        for (; rank > 0 && e->weight[waiting[rank - 1]] * log1p(e->strength[waiting[rank - 1]]) < promise;
             rank--) {
            waiting[rank] = waiting[rank - 1];
        }
        waiting[rank] = k;
    }
    return count;
}

static void serve_strongest(const irs_engine *e, track *t, int most) {
    int waiting[IRS_MAX_USERS];
    t->count = 0;
    t->served[0] = e->K;
    int count = min_int(list_waiting(e, t, waiting), most);
    for (int s = 0; s < count; s++) add_user(e, t, waiting[s]);
    reset_beams(e, t);
}

/* Gives new random phases to about `share` of the elements. */
static void scatter_phases(irs_engine *e, track *t, double share) {
    if (e->pattern_given) return;
    leave_grid(e, t);
    for (int n = 0; n < e->N; n++)
        if (random_unit(e) < share) t->variables[e->at.theta + n] = TWO_PI * random_unit(e);
}

/* Drops the streams that offer nothing, worst first, from an appraised track. */
static void prune(irs_engine *e, track *t, goal aim) {
    while (aim != LEAST_POWER && t->count > 1) {
        int weakest = weakest_stream(e, t);
        if (e->stream[t->served[weakest]] > 1e-7 * fabs(t->value)) break;
        drop_user(e, t, weakest);
        ascend(e, t, aim, BEAMS, REFIT);
    }
}

typedef enum { ADD_USER, SWAP_USER, DROP_USER, NEW_PHASES, KINDS_OF_CHANGE } change_kind;

static void apply_change(const irs_engine *e, track *t, change_kind kind, int leaver, int joiner) {
    if (kind != ADD_USER) drop_user(e, t, leaver);
    if (kind != DROP_USER) add_user(e, t, joiner);
    reset_beams(e, t);
}

/* Changes whom a placed track serves, if this kind of change applies. The options are ranked by their value
 * under the present pattern. That is only a guide, so lower ranks get a turn too. */
static int change_users(irs_engine *e, track *t, change_kind kind) {
    enum { MOST_OPTIONS = 12 };
    int waiting[IRS_MAX_USERS], joiners = list_waiting(e, t, waiting),
                                leavers = kind == ADD_USER ? 1 : t->count;
    if (kind == DROP_USER) joiners = t->count > 1;
    if (kind == NEW_PHASES || !joiners || (kind == ADD_USER && t->count > e->rank)) return 0;
    const track before = *t;
    move options[MOST_OPTIONS];
    int all = joiners * leavers, count = min_int(all, MOST_OPTIONS), rank = 0;
    e->smoothing = 1e-2;
    e->backoff_share = 0.5;
    for (int i = 0; i < count; i++) {
        int pick = all > count ? random_below(e, all) : i;
        options[i] = (move){pick % leavers, kind == DROP_USER ? 0 : waiting[pick / leavers], 0};
        apply_change(e, t, kind, options[i].element, options[i].state);
        options[i].score = count > 1 && !out_of_time(e) ? objective(e, t, NOMINAL_RATE, VALUE_ONLY) : 0;
        *t = before;
    }
    while (rank + 1 < count && random_unit(e) < (e->problem.thorough ? 0.7 : 0.4)) rank++;
    keep_highest(options, count, rank + 1);
    keep_highest(options, rank + 1, rank);
    apply_change(e, t, kind, options[rank].element, options[rank].state);
    return 1;
}

/* Fills `t` with the `index`-th start to try. */
static void propose(irs_engine *e, track *t, const track *best, goal aim, int index) {
    change_kind kind = index % KINDS_OF_CHANGE;
    copy_track(e, t, best);
    if (aim != LEAST_POWER && kind != NEW_PHASES && !e->pattern_given) place(e, t);
    int changed = aim != LEAST_POWER && change_users(e, t, kind);
    scatter_phases(e, t, changed ? 0.05 : kind == NEW_PHASES ? 1 : 0.4);
    if (aim == LEAST_POWER || changed) return;
    reset_beams(e, t);
    /* The other family of peaks: leave Eve unnulled, and let the streams jam her. */
    for (int s = 0; e->pattern_given && e->rank > 1 && s < t->count; s++)
        t->variables[e->at.release + t->served[s]] = 0.2 + random_unit(e);
}

/* Whether a value is short of `share` of another. Near zero, shares say little, so the gap has a floor. */
INLINE int far_behind(double value, double to_beat, double share) {
    return value < to_beat - (1 - share) * larger(to_beat, 1.5);
}

/* Climbs from a new start to near its peak, unless it is plainly going to stay below `to_beat`. */
static void develop(irs_engine *e, track *t, goal aim, double to_beat) {
    if (aim == NOMINAL_RATE && surface_must_null(e, t)) {
        /* A null is a narrow valley, in which the ascent crawls. So climb while Eve is faint, and let her
         * grow. */
        double faint = smaller(1, 3 / e->strength[e->K]);
        for (; faint < 1 && !out_of_time(e); faint *= 8)
            ascend(e, t, aim, ALL_PHASES, long_blocks(12, 5e-4, faint));
        ascend(e, t, aim, ALL_PHASES, long_blocks(12, 5e-4, 1));
    } else if (aim == NOMINAL_RATE) {
        ascend(e, t, aim, ALL_PHASES, long_blocks(6, 1e-2, 1));
    }
    if (aim != NOMINAL_RATE || !out_of_time(e)) ascend(e, t, aim, ALL_PHASES, smoothed(16, 1e-2, 1e-3));
    prune(e, t, aim);
    if (out_of_time(e) || (aim != LEAST_POWER && far_behind(t->value, to_beat, 0.9))) return;
    ascend(e, t, aim, ALL_PHASES, smoothed(20, 1e-3, 2e-4));
    prune(e, t, aim);
}

static void polish(irs_engine *e, track *t, goal aim) {
    int iterations = e->problem.thorough ? 300 : 40;
    for (double smoothing = 1e-4; smoothing > 1e-11 && !out_of_time(e); smoothing *= 1e-2) {
        copy_track(e, &e->spare, t);
        ascend(e, &e->spare, aim, t->on_grid ? BEAMS : ALL_PHASES,
               smoothed(iterations, smoothing, e->problem.thorough ? 1e-8 : 2e-6));
        prune(e, &e->spare, aim);
        keep_better(e, t, &e->spare, 0);
        if (!e->against_eve || (t->on_grid && !e->problem.thorough && smoothing < 1e-5)) break;
    }
    place(e, t);
    appraise(e, t, aim);
}

static void take_to_grid(irs_engine *e, track *t, goal aim, double turn, int rounds) {
    turn_to_grid(e, t, turn);
    quantise(e, t, aim, e->problem.thorough ? 5 : 2, 5);
    ascend(e, t, aim, BEAMS, FIT_BEAMS);
    walk(e, t, aim, rounds);
    prune(e, t, aim);
}

/* What a cold solve may spend on proposals, in modelled nanoseconds. */
static double cold_budget(const irs_engine *e) {
    double size = e->K + 1, iteration = 1200 + 2 * size * size * e->Rp + 2 * pass_cost(e);
    if (e->pattern_given) return (e->problem.thorough ? 3000 : 120) * (iteration - 2 * pass_cost(e));
    return e->problem.thorough ? smaller(12000 * iteration, larger(6e7, 1000 * iteration))
                               : smaller(min_int(90 + 5 * e->N, 400) * iteration, 3e7);
}

/* Improves a started track by proposals. It ends on the grid if there is one, placed and appraised. */
static void explore(irs_engine *e, track *best, goal aim, double budget, double time_share) {
    track *trial = &e->trial, *relaxed = &e->relaxed;
    int grid = wants_grid(e), index = 0;
    /* A round costs O(N), so their count has to stop growing. */
    int rounds = e->problem.thorough ? 60 + min_int(e->N, 512) / 2 : 20 + min_int(e->N, 256) / 8;
    double start = e->work;
    allow_time(e, grid ? 0.5 * time_share : time_share);
    develop(e, best, aim, -INFINITY);
    while (may_work(e, start + (grid ? 0.35 : 1) * budget) && best->value > -INFINITY) {
        propose(e, trial, best, aim, index++);
        develop(e, trial, aim, best->value);
        keep_better(e, best, trial, 1e-6);
    }
    allow_time(e, time_share);
    if (grid) {
        copy_track(e, relaxed, best);
        take_to_grid(e, best, aim, 0, rounds);
        for (index = 0; may_work(e, start + budget) && best->value > -INFINITY; index++) {
            if (index % 3 == 1) {
                /* The best continuous design again, by another road. */
                copy_track(e, trial, relaxed);
                scatter_phases(e, trial, 0.1);
            } else if (index % 3 == 2) {
                copy_track(e, trial, best);
                place(e, trial);
                appraise(e, trial, aim);
                walk(e, trial, aim, 2 * rounds);
                prune(e, trial, aim);
            } else {
                propose(e, trial, best, aim, index / 3);
                develop(e, trial, aim, best->value);
                if (trial->value < best->value || out_of_time(e)) continue;
            }
            if (!trial->on_grid) take_to_grid(e, trial, aim, random_unit(e), rounds);
            keep_better(e, best, trial, 1e-6);
        }
    }
    place(e, best);
    polish(e, best, aim);
}

/* The exact nominal objective of `beams`. */
static double nominal_sum(irs_engine *e, const track *t) {
    double ones[IRS_MAX_USERS];
    power_slopes unused;
    multiply(e->received, e->beams, e->H, e->K, e->M, 0);
    for (int s = 0; s < t->count; s++) {
        ones[s] = 1;
        copy_rows(from_row(e->Y, s), from_row(e->received, t->served[s]), 1);
    }
    e->smoothing = 0;
    e->backoff_share = 1;
    return sum_of_streams(e, t, ones, &unused);
}

/* One step of each of the paper's closed forms on `beams`, kept only if the exact score rises. */
static void polish_by_surrogate(irs_engine *e, track *t) {
    track *moved = &e->spare;
    double before = nominal_sum(e, t);
    copy_rows(e->kept_beams, e->beams, e->K);
    copy_track(e, moved, t);
    surrogate_coefficients(e);
    if (!t->on_grid && !e->pattern_given) {
        closed_form_phases(e, moved->variables + e->at.theta);
        place(e, moved);
        multiply(e->received, e->beams, e->H, e->K, e->M, 0);
        surrogate_coefficients(e);
    }
    closed_form_beams(e);
    if (nominal_sum(e, t) > before) {
        copy_track(e, t, moved);
    } else {
        copy_rows(e->beams, e->kept_beams, e->K);
        place(e, t);
    }
}

static void nominal_beams(irs_engine *e, const track *t) {
    steer(e, t), share_power(e, t), write_beams(e, t);
}

/* Leaves the tracker's best placed, with its beams in `beams`. */
static void nominal_from_cold(irs_engine *e, tracker *memory, double time_share) {
    track *best = &memory->best;
    scatter_phases(e, best, 1);
    place(e, best);
    measure_rank(e);
    serve_strongest(e, best, max_int(e->rank - e->against_eve, 1));
    if (best->count) explore(e, best, NOMINAL_RATE, cold_budget(e), time_share);
    else if (wants_grid(e)) quantise(e, best, NOMINAL_RATE, 0, 0);
    nominal_beams(e, best);
    if (best->count && !out_of_time(e)) polish_by_surrogate(e, best);
}
