/* Following a drifting channel. The best design gets a few iterations on each estimate, and afterwards so
 * does one rival with other users or other phases, until it wins or falls behind. */
#pragma once
#include "search.h"

enum { RIVAL_CLIMBS = 3, RIVAL_WALKS = 3 };

/* A rival must win by this much, so that the pattern does not flap between equals. */
#define RIVAL_MARGIN 2e-4

/* Gives a rival its turn on this estimate. Returns whether its value can be set against the best's. */
static int advance_rival(irs_engine *e, track *t, goal aim, int *age, int effort, double to_beat) {
    int turn = (*age)++, last = RIVAL_CLIMBS + (wants_grid(e) ? RIVAL_WALKS : 2);
    if (turn < RIVAL_CLIMBS || !wants_grid(e)) {
        stage plan = smoothed(6 * effort, turn < RIVAL_CLIMBS ? 1e-2 : 1e-4, 1e-4);
        ascend(e, t, aim, ALL_PHASES,
               turn == 0 && aim == NOMINAL_RATE ? long_blocks(6 * effort, 1e-4, 1) : plan);
    } else if (turn == RIVAL_CLIMBS) {
        turn_to_grid(e, t, random_unit(e));
        quantise(e, t, aim, 1, 3 * effort);
        ascend(e, t, aim, BEAMS, REFIT);
    } else {
        place(e, t);
        appraise(e, t, aim);
        if (aim == WORST_RATE) ascend(e, t, aim, BEAMS, smoothed(6 * effort, 1e-4, 1e-4));
        else walk(e, t, aim, 3 * effort);
    }
    if (turn > 0) prune(e, t, aim);
    /* A rival that is far behind makes way for the next. */
    double needed = turn == 0              ? 0.6
                    : turn == 1            ? 0.92
                    : !t->on_grid          ? 0.98
                    : turn == RIVAL_CLIMBS ? 0.7
                                           : 0.93;
    if (*age >= last || (aim != LEAST_POWER && far_behind(t->value, to_beat, needed))) *age = 0;
    return t->on_grid || !wants_grid(e);
}

/* An unused release has no gradient at zero, and an unused uplink none either: keep them just off it. */
static void loosen_beams(const irs_engine *e, track *t) {
    for (int s = 0; s < t->count; s++) {
        double *release = t->variables + e->at.release + t->served[s],
               *uplink = t->variables + e->at.uplink + t->served[s];
        *release = larger(fabs(*release), 0.03);
        *uplink = smaller(larger(fabs(*uplink), 0.02), 30);
    }
}

static void follow_phases(irs_engine *e, track *t, goal aim, int effort, double smoothing) {
    if (surface_must_null(e, t)) {
        ascend(e, t, aim, ALL_PHASES, long_blocks(8 * effort, 1e-4, smaller(1, 10 / e->strength[e->K])));
        ascend(e, t, aim, ALL_PHASES, smoothed(8 * effort, 10 * smoothing, 1e-4));
        smoothing /= 10;
    }
    ascend(e, t, aim, ALL_PHASES, smoothed(8 * effort, smoothing, 1e-4));
}

/* Brings a placed track up to date with the new estimate, and leaves it placed and appraised. */
static void follow(irs_engine *e, track *t, goal aim, int effort) {
    int stiff = surface_must_null(e, t);
    if (aim == NOMINAL_RATE) loosen_beams(e, t);
    if (!wants_grid(e)) {
        follow_phases(e, t, aim, effort, 1e-4);
        prune(e, t, aim);
        return;
    }
    appraise(e, t, aim);
    walk(e, t, aim, (stiff ? 3 : 1) * effort + (e->N > 128));
    /* Many elements must move at once on a fine grid, and to keep a large surface's null: a job for the
     * ascent. */
    if ((e->problem.states >= 16 || (stiff && e->N > 64)) && !out_of_time(e)) {
        track *trial = &e->trial;
        copy_track(e, trial, t);
        leave_grid(e, trial);
        follow_phases(e, trial, aim, effort, 1e-3);
        quantise(e, trial, aim, stiff ? 2 : 0, 4);
        appraise(e, trial, aim);
        walk(e, trial, aim, stiff ? 12 * effort : 1);
        if (!keep_better(e, t, trial, 0)) {
            place(e, t);
            appraise(e, t, aim);
        }
    }
    prune(e, t, aim);
}

static void nominal_from_warm(irs_engine *e, tracker *memory, int effort) {
    follow(e, &memory->best, NOMINAL_RATE, effort);
    nominal_beams(e, &memory->best);
}

/* Returns whether the rival took the best's place. */
static int nominal_rival_turn(irs_engine *e, tracker *memory, int effort) {
    track *best = &memory->best, *rival = &memory->rival;
    if (memory->rival_age == 0) {
        place(e, best);
        measure_rank(e); /* users who began alike may have parted */
        propose(e, rival, best, NOMINAL_RATE, memory->proposals++ % 4096);
    }
    int won = advance_rival(e, rival, NOMINAL_RATE, &memory->rival_age, effort, best->value) &&
              keep_better(e, best, rival, RIVAL_MARGIN);
    if (won) memory->rival_age = 0;
    return won;
}
