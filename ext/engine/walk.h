/* Search among the surface's real states: gradual quantisation, then a tabu walk. */
#pragma once
#include "moves.h"

/* Moves the `keep` highest scores to the front, in no order. */
static void keep_highest(move *moves, int count, int keep) {
    for (int low = 0, high = count - 1; low < high;) {
        double pivot = moves[(low + high) / 2].score;
        int i = low, j = high;
        while (i <= j) {
            while (moves[i].score > pivot) i++;
            while (moves[j].score < pivot) j--;
            if (i > j) break;
            move swapped = moves[i];
            moves[i++] = moves[j];
            moves[j--] = swapped;
        }
        if (keep <= j) high = j;
        else if (keep > i) low = i;
        else break;
    }
}

static int list_all_moves(irs_engine *e, const track *t) {
    int count = 0;
    for (int n = 0; n < e->N; n++) {
        if (e->radius[n] == 0) continue;
        e->moves[count++] = (move){n, neighbour_state(e, n, t->states[n], 1), 0};
        if (e->problem.states > 2) e->moves[count++] = (move){n, neighbour_state(e, n, t->states[n], -1), 0};
    }
    return count;
}

/* The `limit` free elements whose move x_gradient favours most, each `reach` states round the circle. */
static int list_promising_moves(irs_engine *e, const track *t, int limit, int round, int reach) {
    int count = 0;
    for (int n = 0; n < e->N; n++) {
        if (e->radius[n] == 0 || e->tabu_until[n] > round) continue;
        cx pull = entry(e->x_gradient, 0, n), x = entry(e->x, 0, n);
        int up = neighbour_state(e, n, t->states[n], reach),
            down = neighbour_state(e, n, t->states[n], -reach);
        double rise = cx_mul_conj(cx_sub(state_reflection(e, n, up), x), pull).re;
        double fall = cx_mul_conj(cx_sub(state_reflection(e, n, down), x), pull).re;
        e->moves[count++] = (move){n, rise > fall ? up : down, larger(rise, fall)};
    }
    if (count > limit) keep_highest(e->moves, count, limit);
    e->work += 14 * e->N;
    return min_int(count, limit);
}

/* Fine tables need long strides as well as short ones. */
static int reach_for(irs_engine *e) {
    int reach = 1;
    while (16 * reach <= e->problem.states && random_below(e, 3)) reach *= 2;
    return reach;
}

static void make_move(irs_engine *e, track *t, move chosen) {
    t->states[chosen.element] = (uint8_t)chosen.state;
    change_element(e, chosen.element, state_reflection(e, chosen.element, chosen.state));
    e->work += 0.3 * small_cost(e, t);
}

/* Makes the best move that is not tabu, downhill if need be, then any others on the list that still gain.
 * After each move only a batch of the rest is scored again, which keeps the cost linear in the list. */
static int take_moves(irs_engine *e, track *t, goal aim, int count, int round, double record) {
    move *moves = e->moves;
    double value = t->value;
    int made = 0;
    for (int first = 0; first < count && !out_of_time(e); first = max_int(0, count - BATCH)) {
        score_moves(e, t, aim, moves + first, count - first);
        move chosen = {-1, 0, made ? value : -INFINITY};
        for (int i = first; i < count; i++) {
            int allowed = e->tabu_until[moves[i].element] <= round || moves[i].score > record + 1e-9;
            if (allowed && moves[i].score > chosen.score) chosen = moves[i];
        }
        if (chosen.element >= 0) {
            make_move(e, t, chosen);
            e->tabu_until[chosen.element] = round + 2 + random_below(e, min_int(e->N / 3, 5 + e->N / 16) + 1);
            made++;
        }
        int kept = first;
        for (int i = first; i < count && chosen.element >= 0; i++)
            if (moves[i].score > value && e->tabu_until[moves[i].element] <= round) moves[kept++] = moves[i];
        if (chosen.element >= 0) value = chosen.score;
        count = kept;
    }
    return made;
}

static const stage REFIT = {.iterations = 2, .smoothing = 1e-4, .tolerance = 1e-4};
static const stage FIT_BEAMS = {.iterations = 8, .smoothing = 1e-5, .tolerance = 2e-4};

/* Walks for up to `rounds` from a placed and appraised track, and leaves in it the best pattern seen. */
static void walk(irs_engine *e, track *best, goal aim, int rounds) {
    if (e->pattern_given || best->value == -INFINITY || out_of_time(e)) return;
    track *t = &e->walker;
    copy_track(e, t, best);
    memset(e->tabu_until, 0, e->N * sizeof(int));
    /* Where the surface must null Eve, the gradient says little about a whole step. */
    int few = e->N * min_int(e->problem.states - 1, 2) <= 32 && e->problem.states < 16;
    int try_all = few || (surface_must_null(e, t) && e->problem.states < 16);
    int at_best = 1;
    for (int round = 0; round < rounds && !out_of_time(e); round++) {
        if (!try_all) objective(e, t, aim, JOINT_GRADIENT);
        int count = try_all ? list_all_moves(e, t)
                            : list_promising_moves(e, t, 16 + e->N / 128 * 8, round, reach_for(e));
        if (!take_moves(e, t, aim, count, round, best->value)) continue;
        if (round % 4 == 3) ascend(e, t, aim, BEAMS, REFIT);
        else appraise(e, t, aim);
        count_iteration(e);
        at_best = keep_better(e, best, t, 1e-9);
        if (t->value == -INFINITY) break;
    }
    if (!at_best) place(e, best);
    ascend(e, best, aim, BEAMS, REFIT);
}

/* Pins the phases that lie nearest a state and lets the rest make up for it, in `steps`; then rounds. */
static void quantise(irs_engine *e, track *t, goal aim, int steps, int iterations) {
    double *theta = t->variables + e->at.theta, distance;
    for (int step = 1; step <= steps && !out_of_time(e); step++) {
        double near = 1 - square(1 - step / (steps + 1.5));
        for (int n = 0; n < e->N; n++) {
            t->states[n] = (uint8_t)nearest_state(e, n, theta[n], &distance);
            if (distance < near) theta[n] = e->state_angle[table_row(e, n) + t->states[n]];
        }
        ascend(e, t, aim, UNSETTLED_PHASES, smoothed(iterations, 1e-2, 1e-4));
    }
    round_to_grid(e, t);
    place(e, t);
    e->work += 20 * e->N * (steps + 1);
}
