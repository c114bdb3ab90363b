/* The walk among states where the surface must null Eve: long tabu walks on the leak model. */
#pragma once
#include "search/ascent.h"

/* Whether the leak model suits the candidate. On a small surface, a move is too large for it. */
static int walks_on_model(const irs_engine *e, const candidate *c, goal goal) {
    return (goal == NOMINAL_RATE || goal == JOINT_RATE) && surface_must_null(&e->model, c) &&
           e->problem.N >= 48 && e->problem.states < 16 && c->count &&
           c->count * e->model.who.opposed <= MOST_LEAKS;
}

/* A tabu walk of `moves` on the leak model about an applied candidate. Leaves the best pattern that it saw in
 * `states`, and returns whether that is a new one. */
static int walk_on_model(irs_engine *e, candidate *c, goal goal, int moves, double caution) {
    leak_model *lm = &e->leaks;
    objective(e, c, goal, (softening){.penalty_share = 1, .eve_extra_noise = 1e30}, JOINT_GRADIENT);
    write_beams(&e->rates, &e->model, c, goal);
    fit_leak_model(lm, &e->model, e->rates.beams, &e->utility, c, caution);
    float gained = 0, record = -present_leak(lm), score;
    int made = 0, kept = 0;
    for (; made < moves && (made % 32 || !is_late(e)); made++) {
        int n = best_toggle(lm, made, &score);
        if (!(score > -INFINITY)) break;
        if (gained + score > record + 1e-4f) record = gained + score, kept = made + 1;
        gained += toggle(lm, n, c->states);
        lm->barred_until[n] = made + 4 + random_below(&e->random, 10);
        e->moves[made].element = n;
    }
    e->budget.work += made * (40 + 0.4 * e->problem.N * lm->streams * lm->rows);
    while (made > kept) toggle(lm, e->moves[--made].element, c->states);
    return kept > 0;
}

/* Fits the model afresh `models` times, and judges each walk by the exact value. Where one has misled, the
 * next is more cautious. */
static void walk_by_models(irs_engine *e, candidate *best, goal goal, int models) {
    candidate *c = &e->walker;
    int at_best = 1, moves = min_int(56 + 96 / best->count, 3 * e->problem.N); /* e->moves holds them */
    double caution = 1.25;
    copy(e, c, best);
    for (int done = 0; done < models && !is_late(e); done++) {
        if (!walk_on_model(e, c, goal, moves, caution)) continue;
        return_to_states(&e->model, c);
        ascend(e, c, goal, BEAMS, REFIT);
        count_iteration(e);
        at_best = keep_better(e, best, c, 1e-9);
        if (!at_best && c->value < best->value * 0.99) {
            caution *= 2;
            copy(e, c, best);
            return_to_states(&e->model, c);
        }
    }
    if (!at_best) return_to_states(&e->model, best);
    ascend(e, best, goal, BEAMS, REFIT);
}
