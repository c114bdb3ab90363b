/* The one optimiser: L-BFGS with a line search, on any goal's variables. */
#pragma once
#include "search/workspace.h"

/* Lets `value` into the history if it is the mode's own figure for a pattern that the surface can take. */
static void note_value(irs_engine *e, const candidate *c, goal goal, double value) {
    if (goal == e->strategy->goal && (c->on_grid || !e->problem.states))
        e->best_so_far = larger(e->best_so_far, value);
}

/* Sets the exact value of a candidate whose pattern has been applied. */
static double appraise(irs_engine *e, candidate *c, goal goal) {
    prepare_goal(&e->model, goal);
    c->value = objective(e, c, goal, EXACT, VALUE_ONLY);
    note_value(e, c, goal, c->value);
    return c->value;
}

/* Holds the phases that sit exactly on a state. */
static void pin_settled_phases(const variables *scale, const surface *s, const candidate *c) {
    for (int n = 0; n < s->N; n++)
        if (c->v.theta[n] == state_angle(s, n, c->states[n])) scale->theta[n] = 0;
}

typedef enum { BEAMS, ALL_PHASES, UNSETTLED_PHASES } freedom;

typedef struct {
    int iterations;
    double tolerance; /* stop once an iteration gains less than this part of the value */
    softening soft;
} stage;

INLINE stage smoothed(int iterations, double smoothing, double tolerance) {
    return (stage){iterations, tolerance, {.smoothing = smoothing, .penalty_share = 1}};
}

/* `eve_gain` scales the power that Eve receives. */
INLINE stage long_blocks(int iterations, double tolerance, double eve_gain) {
    return (stage){iterations, tolerance, {.eve_extra_noise = 1 / eve_gain - 1}};
}

static const stage REFIT = {2, 1e-4, {.smoothing = 1e-4, .penalty_share = 1}};
static const stage FIT_BEAMS = {8, 2e-4, {.smoothing = 1e-5, .penalty_share = 1}};

/* Applies a pattern that differs in few elements from the one in force. */
static void return_to_states(model *m, const candidate *c) {
    surface *s = &m->surface;
    int changes = 0;
    for (int n = 0; n < s->N; n++) {
        cx x = state_reflection(s, n, c->states[n]), change = cx_sub(x, entry(s->x, 0, n));
        if (cx_power(change) == 0) continue;
        if (++changes > s->N / 8) {
            apply_pattern(m, c);
            return;
        }
        set_entry(s->x, 0, n, x);
        EACH_BAND(b, m) add_element(b, n, change);
    }
    EACH_BAND(b, m) update_gram(b);
}

/* Applies the candidate's phases by a step from those in force, which is quicker than apply_pattern(). It
 * leaves H rough, and may leave the rows of unserved users stale. */
static void step_to_phases(model *m, const candidate *c) {
    surface *s = &m->surface;
    indices listed = {c->served, c->count + m->who.rows - m->who.users};
    step_reflections(s, c);
    EACH_BAND(b, m) {
        add_reflected(b, s->single, listed.list, listed.count, b->H);
        multiply_some(b->gram, b->H, b->H, listed, leading(b->M), ADJOINT_A);
    }
}

/* Climbs from the candidate's variables, and leaves it applied and appraised.
 * For BEAMS, its pattern must have been applied. */
static double ascend(irs_engine *e, candidate *c, goal goal, freedom free, stage plan) {
    model *m = &e->model;
    lbfgs *l = &e->lbfgs;
    int with_phases = free != BEAMS && !e->pattern_given;
    depth wanted = with_phases ? JOINT_GRADIENT : BEAM_GRADIENT;
    int phases = c->v.theta - c->v.all, after_phases = c->v.wanted_rx.re - c->v.all;
    int first = goal == NOMINAL_RATE ? 0 : with_phases ? phases : after_phases;
    int end = has_free_beams(goal) ? c->v.count : with_phases || goal == LEAST_POWER ? after_phases : phases;
    double *point = c->v.all + first, *gradient = e->gradient.all + first, *scale = e->scale.all + first;
    size_t bytes = (end - first) * sizeof(double);

    if (with_phases) apply_pattern(m, c);
    if (end == first || is_late(e)) return appraise(e, c, goal);
    prepare_goal(m, goal);
    restart_lbfgs(l, end - first);
    double value = objective(e, c, goal, plan.soft, wanted);
    precondition(&e->scale, &e->rates, m, c, goal, with_phases);
    if (with_phases && free == UNSETTLED_PHASES) pin_settled_phases(&e->scale, &m->surface, c);
    /* At low SNR the objective and its curvature shrink together. */
    if (goal != LEAST_POWER && value > 0) l->stretch = larger(1, 0.3 * c->count / (value + 1e-12));

    for (int done = 0, slow = 0; done < plan.iterations && slow < 2 && value > -INFINITY; done++) {
        double slope = choose_direction(l, gradient, scale), reached = -INFINITY;
        double enough = plan.tolerance * (goal == LEAST_POWER ? 1 : fabs(value));
        e->budget.work += direction_cost(l);
        if (!(slope > 1e-3 * enough && slope < INFINITY)) break;
        memcpy(l->origin, point, bytes);
        memcpy(l->last_gradient, gradient, bytes);
        double length = trusted_length(l, scale, phases - first, after_phases - first);
        int accepted = 0;
        for (int tries = 0; tries < 12 && !is_late(e); tries++) {
            EACH_VECTOR(i, l->size) {
                store(point + i, load(l->origin + i) + length * load(l->direction + i));
            }
            if (with_phases) step_to_phases(m, c);
            reached = objective(e, c, goal, plan.soft, wanted);
            if ((accepted = reached >= value + 1e-4 * length * slope)) break;
            /* Step back to the top of the parabola through what is known. */
            length *= larger(0.1, 0.5 * slope * length / (value + slope * length - reached));
        }
        if (!accepted) {
            memcpy(point, l->origin, bytes);
            break;
        }
        remember_step(l, gradient, scale, length);
        slow = reached - value < enough ? slow + 1 : 0;
        value = reached;
        /* Smoothing flatters each stream by at most ξ √ε. */
        double flattery = m->who.opposed ? c->count * m->who.eve_penalty * sqrt(plan.soft.smoothing) : 0;
        if (plan.soft.penalty_share) note_value(e, c, goal, value - flattery);
        count_iteration(e);
    }
    if (with_phases) apply_pattern(m, c);
    return appraise(e, c, goal);
}
