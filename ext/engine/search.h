/* Choosing whom to serve and where to start, from cold and while tracking.
 *
 * The objective has many peaks, so both work the same way: propose a change to the best design (a user
 * added, dropped or swapped, or new phases), climb from there, and keep the better. A cold solve does so
 * until its budget of work is spent. A warm one gives a single rival a few iterations on each estimate. */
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
        for (; rank > 0 && e->weight[waiting[rank - 1]] * log1p(e->strength[waiting[rank - 1]]) < promise; rank--)
            waiting[rank] = waiting[rank - 1];
        waiting[rank] = k;
    }
    return count;
}

static void serve_strongest(const irs_engine *e, track *t, int most) {
    int waiting[IRS_MAX_USERS];
    t->count = 0, t->served[0] = e->K;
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

/* Makes the `index`-th kind of change to a copy of the best track, whose `stream` values are current.
 * Returns 0 if that kind does not apply. */
static int change_users(irs_engine *e, track *t, int index, int weakest) {
    int waiting[IRS_MAX_USERS], count = list_waiting(e, t, waiting), lap = index / 4;
    int leaver = lap < max_int(count, 1) || random_below(e, 2) ? weakest : random_below(e, t->count);
    switch (index % 4) {
    case 0:
        if (!count || t->count > e->M) return 0;
        add_user(e, t, waiting[lap % count]);
        return 1;
    case 1:
        if (t->count == 1 || (lap % 2 && !e->pattern_given)) return 0;
        drop_user(e, t, leaver);
        return 1;
    case 2:
        if (!count) return 0;
        drop_user(e, t, leaver), add_user(e, t, waiting[lap % count]);
        return 1;
    default:
        return 0;
    }
}

/* Fills `t` with the next start to try, and leaves it placed if the pattern is given. */
static void propose(irs_engine *e, track *t, const track *best, goal aim, int index, int weakest) {
    copy_track(e, t, best);
    int changed = aim != LEAST_POWER && change_users(e, t, index, weakest);
    scatter_phases(e, t, changed ? 0.1 : index % 4 == 3 ? 1 : 0.4);
    if (aim != LEAST_POWER) reset_beams(e, t);
    /* The other family of peaks: leave Eve unnulled, and let the streams jam her. */
    if (!changed && e->pattern_given)
        for (int s = 0; s < t->count; s++) t->variables[e->at.release + t->served[s]] = e->M > 1 ? 0.2 + random_unit(e) : 1;
}

/* Climbs from a new start to near its peak, unless it is plainly going to stay below `to_beat`. */
static void develop(irs_engine *e, track *t, goal aim, double to_beat) {
    int stiff = e->against_eve && !beams_can_null(e, t) ? 2 : 1;
    if (aim == NOMINAL_RATE) ascend(e, t, aim, ALL_PHASES, (stage){6, 1, 1e-2, 1});
    ascend(e, t, aim, ALL_PHASES, (stage){16 * stiff, 1e-2, 1e-3, 0});
    prune(e, t, aim);
    if (aim != LEAST_POWER && t->value < 0.9 * to_beat) return;
    ascend(e, t, aim, ALL_PHASES, (stage){20 * stiff, 1e-3, 2e-4, 0});
    prune(e, t, aim);
}

static void polish(irs_engine *e, track *t, goal aim) {
    int iterations = e->problem.thorough ? 300 : 40;
    for (double smoothing = 1e-4; smoothing > 1e-11; smoothing *= 1e-2) {
        copy_track(e, &e->spare, t);
        ascend(e, &e->spare, aim, t->on_grid ? BEAMS : ALL_PHASES, (stage){iterations, smoothing, e->problem.thorough ? 1e-8 : 2e-6, 0});
        prune(e, &e->spare, aim);
        keep_better(e, t, &e->spare, 0);
        if (!e->against_eve) break;
    }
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
    return e->problem.thorough ? smaller(16000 * iteration, larger(1.3e8, 1000 * iteration)) : smaller(400 * iteration, 3e7);
}

/* Improves a started track by proposals. It ends on the grid if there is one, placed and appraised. */
static void explore(irs_engine *e, track *best, goal aim, double budget, double time_share) {
    track *trial = &e->trial, *relaxed = &e->relaxed;
    int grid = wants_grid(e), index = 0, rounds = e->problem.thorough ? 60 + e->N / 2 : 20 + e->N / 8;
    double start = e->work;
    allow_time(e, grid ? 0.5 * time_share : time_share);
    develop(e, best, aim, -INFINITY);
    int weakest = weakest_stream(e, best);
    while (may_work(e, start + (grid ? 0.35 : 1) * budget) && best->value > -INFINITY) {
        propose(e, trial, best, aim, index++, weakest);
        develop(e, trial, aim, best->value);
        if (keep_better(e, best, trial, 1e-6)) weakest = weakest_stream(e, best);
    }
    allow_time(e, time_share);
    if (grid) {
        copy_track(e, relaxed, best);
        take_to_grid(e, best, aim, 0, rounds);
        weakest = weakest_stream(e, best);
        for (index = 0; may_work(e, start + budget) && best->value > -INFINITY; index++) {
            if (index % 3 == 1) {
                /* The best continuous design again, by another road. */
                copy_track(e, trial, relaxed);
                scatter_phases(e, trial, 0.1);
            } else if (index % 3 == 2) {
                copy_track(e, trial, best);
                place(e, trial), appraise(e, trial, aim), walk(e, trial, aim, 2 * rounds), prune(e, trial, aim);
            } else {
                propose(e, trial, best, aim, index / 3 + 1, weakest);
                develop(e, trial, aim, best->value);
                if (trial->value < best->value) continue;
            }
            if (!trial->on_grid) take_to_grid(e, trial, aim, random_unit(e), rounds);
            if (keep_better(e, best, trial, 1e-6)) weakest = weakest_stream(e, best);
        }
    }
    place(e, best);
    polish(e, best, aim);
    place(e, best), appraise(e, best, aim);
}

enum { RIVAL_CLIMBS = 4, RIVAL_WALKS = 4 };

/* A rival must win by this much, so that the pattern does not flap between equals. */
#define RIVAL_MARGIN 2e-4

/* Gives a rival its turn on this estimate. Returns whether its value can be set against the best's. */
static int advance_rival(irs_engine *e, track *t, goal aim, int *age, int effort) {
    int turn = (*age)++, last = RIVAL_CLIMBS + (wants_grid(e) ? RIVAL_WALKS : 2);
    if (turn < RIVAL_CLIMBS || !wants_grid(e)) {
        ascend(e, t, aim, ALL_PHASES, (stage){6 * effort, turn < 3 ? 1e-2 : 1e-4, 1e-4, turn == 0 && aim == NOMINAL_RATE});
    } else if (turn == RIVAL_CLIMBS) {
        turn_to_grid(e, t, random_unit(e));
        quantise(e, t, aim, 1, 3 * effort);
        ascend(e, t, aim, BEAMS, REFIT);
    } else {
        place(e, t), appraise(e, t, aim);
        if (aim == WORST_RATE) ascend(e, t, aim, BEAMS, (stage){6 * effort, 1e-4, 1e-4, 0});
        else walk(e, t, aim, 3 * effort);
    }
    if (turn > 0) prune(e, t, aim);
    if (*age >= last) *age = 0;
    return t->on_grid || !wants_grid(e);
}

/* An unused release has no gradient at zero, and an unused uplink none either: keep them just off it. */
static void loosen_beams(const irs_engine *e, track *t) {
    for (int s = 0; s < t->count; s++) {
        double *release = t->variables + e->at.release + t->served[s], *uplink = t->variables + e->at.uplink + t->served[s];
        *release = larger(fabs(*release), 0.03), *uplink = smaller(larger(fabs(*uplink), 0.02), 30);
    }
}

/* Brings a placed track up to date with the new estimate, and leaves it placed and appraised. */
static void follow(irs_engine *e, track *t, goal aim, int effort) {
    int stiff = e->against_eve && !beams_can_null(e, t);
    if (aim == NOMINAL_RATE) loosen_beams(e, t);
    if (!wants_grid(e)) {
        if (stiff) ascend(e, t, aim, ALL_PHASES, (stage){8 * effort, 1e-3, 1e-4, 0});
        ascend(e, t, aim, ALL_PHASES, (stage){8 * effort, stiff ? 1e-5 : 1e-4, 1e-4, 0});
    } else {
        appraise(e, t, aim);
        if (e->problem.states >= 16) {
            /* On a fine grid every element moves at once, which the ascent does faster than the walk. */
            copy_track(e, &e->trial, t), leave_grid(e, &e->trial);
            ascend(e, &e->trial, aim, ALL_PHASES, (stage){6 * effort, 1e-3, 1e-4, 0});
            quantise(e, &e->trial, aim, 0, 0), appraise(e, &e->trial, aim);
            if (!keep_better(e, t, &e->trial, 0)) place(e, t), appraise(e, t, aim);
        }
        walk(e, t, aim, (stiff ? 3 : 1) * effort + e->N / 200);
    }
    prune(e, t, aim);
}

/* The exact nominal objective of `beams`. */
static double nominal_sum(irs_engine *e, const track *t) {
    double ones[IRS_MAX_USERS];
    power_slopes unused;
    multiply(e->received, e->beams, e->H, e->K, e->M, 0);
    for (int s = 0; s < t->count; s++) ones[s] = 1, copy_rows(from_row(e->Y, s), from_row(e->received, t->served[s]), 1);
    e->smoothing = 0, e->backoff_share = 1;
    return sum_of_streams(e, t, ones, &unused);
}

/* One step of each of the paper's closed forms on `beams`, kept only if the exact score rises. */
static void polish_by_surrogate(irs_engine *e, track *t) {
    track *moved = &e->spare;
    double before = nominal_sum(e, t);
    copy_rows(e->kept_beams, e->beams, e->K), copy_track(e, moved, t);
    surrogate_coefficients(e);
    if (!t->on_grid && !e->pattern_given) {
        closed_form_phases(e, moved->variables + e->at.theta);
        place(e, moved);
        multiply(e->received, e->beams, e->H, e->K, e->M, 0);
        surrogate_coefficients(e);
    }
    closed_form_beams(e);
    if (nominal_sum(e, t) > before) copy_track(e, t, moved);
    else copy_rows(e->beams, e->kept_beams, e->K), place(e, t);
}

static void nominal_beams(irs_engine *e, const track *t) {
    steer(e, t), share_power(e, t), write_beams(e, t);
}

/* Both of these leave the tracker's best placed, with its beams in `beams`. */
static void nominal_from_cold(irs_engine *e, tracker *memory, double time_share) {
    track *best = &memory->best;
    serve_strongest(e, best, max_int(e->M - e->against_eve, 1));
    scatter_phases(e, best, 1);
    place(e, best);
    if (best->count) explore(e, best, NOMINAL_RATE, cold_budget(e), time_share);
    else if (wants_grid(e)) quantise(e, best, NOMINAL_RATE, 0, 0);
    nominal_beams(e, best);
    if (best->count && !out_of_time(e)) polish_by_surrogate(e, best);
}

static void nominal_from_warm(irs_engine *e, tracker *memory, int effort) {
    track *best = &memory->best, *rival = &memory->rival;
    follow(e, best, NOMINAL_RATE, effort);
    if (!out_of_time(e)) {
        if (memory->rival_age == 0) propose(e, rival, best, NOMINAL_RATE, memory->proposals++ % 4096, weakest_stream(e, best));
        if (advance_rival(e, rival, NOMINAL_RATE, &memory->rival_age, effort) && keep_better(e, best, rival, RIVAL_MARGIN))
            memory->rival_age = 0;
        else if (!e->pattern_given) place(e, best);
    }
    nominal_beams(e, best);
}
