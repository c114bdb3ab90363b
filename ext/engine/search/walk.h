/* Search among the surface's real states: gradual quantisation, then a tabu walk. */
#pragma once
#include "search/leak_walk.h"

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

static int list_all_moves(irs_engine *e, const candidate *c) {
    int count = 0;
    for (int n = 0; n < e->problem.N; n++) {
        if (e->model.surface.radius[n] == 0) continue;
        e->moves[count++] = (move){n, neighbour_state(&e->model.surface, n, c->states[n], 1), 0};
        if (e->problem.states > 2)
            e->moves[count++] = (move){n, neighbour_state(&e->model.surface, n, c->states[n], -1), 0};
    }
    return count;
}

/* The `limit` free elements whose move x_gradient favours most, each `reach` states round the circle. */
static int list_promising_moves(irs_engine *e, const candidate *c, int limit, int round, int reach) {
    int count = 0;
    for (int n = 0; n < e->problem.N; n++) {
        if (e->model.surface.radius[n] == 0 || e->tabu_until[n] > round) continue;
        cx by_x = entry(e->model.surface.x_gradient, 0, n), x = entry(e->model.surface.x, 0, n);
        int up = neighbour_state(&e->model.surface, n, c->states[n], reach),
            down = neighbour_state(&e->model.surface, n, c->states[n], -reach);
        double rise = cx_mul_conj(cx_sub(state_reflection(&e->model.surface, n, up), x), by_x).re;
        double fall = cx_mul_conj(cx_sub(state_reflection(&e->model.surface, n, down), x), by_x).re;
        e->moves[count++] = (move){n, rise > fall ? up : down, larger(rise, fall)};
    }
    if (count > limit) keep_highest(e->moves, count, limit);
    e->budget.work += 14 * e->problem.N;
    return min_int(count, limit);
}

/* Fine tables need long strides as well as short ones. */
static int reach_for(irs_engine *e) {
    int reach = 1;
    while (16 * reach <= e->problem.states && random_below(&e->random, 3)) reach *= 2;
    return reach;
}

static void make_move(irs_engine *e, candidate *c, move chosen) {
    c->states[chosen.element] = (uint8_t)chosen.state;
    change_element(&e->model, chosen.element,
                   state_reflection(&e->model.surface, chosen.element, chosen.state));
    e->budget.work += 0.3 * small_cost(&e->model.who, c);
}

/* Free beams have no batch form, so each move is made, valued and taken back. */
static void score_by_trial(irs_engine *e, const candidate *c, goal goal, move *moves, int count) {
    const surface *s = &e->model.surface;
    for (move *tried = moves; tried < moves + count; tried++) {
        int n = tried->element;
        tried->score = -INFINITY;
        if (is_late(e)) continue;
        change_element(&e->model, n, state_reflection(s, n, tried->state));
        tried->score = objective(e, c, goal, EXACT, VALUE_ONLY);
        change_element(&e->model, n, state_reflection(s, n, c->states[n]));
    }
}

/* Makes the best move that is not tabu, downhill if need be, then any others on the list that still gain.
 * After each move only a batch of the rest is scored again, which keeps the cost linear in the list. */
static int take_moves(irs_engine *e, candidate *c, goal goal, int count, int round, double record) {
    move *moves = e->moves;
    double value = c->value;
    int made = 0;
    for (int first = 0; first < count && !is_late(e); first = max_int(0, count - BATCH)) {
        if (has_free_beams(goal)) score_by_trial(e, c, goal, moves + first, count - first);
        else score_moves(&e->batch, &e->model, &e->rates, &e->utility, c, goal, moves + first, count - first);
        move chosen = {-1, 0, made ? value : -INFINITY};
        for (int i = first; i < count; i++) {
            int allowed = e->tabu_until[moves[i].element] <= round || moves[i].score > record + 1e-9;
            if (allowed && moves[i].score > chosen.score) chosen = moves[i];
        }
        if (chosen.element >= 0) {
            make_move(e, c, chosen);
            e->tabu_until[chosen.element] =
                round + 2 + random_below(&e->random, min_int(e->problem.N / 3, 5 + e->problem.N / 16) + 1);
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

/* Walks for up to `rounds` from an applied and appraised candidate, and leaves in it the best pattern seen.
 */
static void walk(irs_engine *e, candidate *best, goal goal, int rounds) {
    if (e->pattern_given || best->value == -INFINITY || is_late(e)) return;
    if (walks_on_model(e, best, goal)) {
        walk_by_models(e, best, goal, (rounds + 1) / 2);
        return;
    }
    candidate *c = &e->walker;
    copy(e, c, best);
    memset(e->tabu_until, 0, e->problem.N * sizeof(int));
    /* Where the surface must null Eve, the gradient says little about a whole step. */
    int few = e->problem.N * min_int(e->problem.states - 1, 2) <= 32 && e->problem.states < 16;
    int try_all = few || (surface_must_null(&e->model, c) && e->problem.states < 16);
    int at_best = 1;
    for (int round = 0; round < rounds && !is_late(e); round++) {
        if (!try_all) objective(e, c, goal, EXACT, JOINT_GRADIENT);
        int count = try_all ? list_all_moves(e, c)
                            : list_promising_moves(e, c, 16 + e->problem.N / 128 * 8, round, reach_for(e));
        if (!take_moves(e, c, goal, count, round, best->value)) continue;
        if (round % 4 == 3) ascend(e, c, goal, BEAMS, REFIT);
        else appraise(e, c, goal);
        count_iteration(e);
        at_best = keep_better(e, best, c, 1e-9);
        if (c->value == -INFINITY) break;
    }
    if (!at_best) return_to_states(&e->model, best);
    ascend(e, best, goal, BEAMS, REFIT);
}

/* Pins the phases that lie nearest a state and lets the rest make up for it, in `steps`; then rounds. */
static void quantise(irs_engine *e, candidate *c, goal goal, int steps, int iterations) {
    double *theta = c->v.theta, distance;
    for (int step = 1; step <= steps && !is_late(e); step++) {
        double near = 1 - square(1 - step / (steps + 1.5));
        for (int n = 0; n < e->problem.N; n++) {
            c->states[n] = (uint8_t)nearest_state(&e->model.surface, n, theta[n], &distance);
            if (distance < near) theta[n] = state_angle(&e->model.surface, n, c->states[n]);
        }
        ascend(e, c, goal, UNSETTLED_PHASES, smoothed(iterations, 1e-2, 1e-4));
    }
    round_to_grid(&e->model.surface, c);
    apply_pattern(&e->model, c);
    e->budget.work += 20 * e->problem.N * (steps + 1);
}
