/* The one optimiser: L-BFGS with a diagonal preconditioner, on any goal's variables. */
#pragma once
#include "least_power.h"
#include "robust.h"

INLINE int is_robust(const irs_engine *e) {
    return e->problem.mode == IRS_ROBUST && (e->problem.user_delta > 0 || e->problem.eve_delta > 0);
}

static double objective(irs_engine *e, const track *t, goal aim, depth wanted) {
    double value = aim == NOMINAL_RATE ? nominal_objective(e, t, wanted)
                   : aim == WORST_RATE ? robust_objective(e, t, wanted)
                                       : power_objective(e, t, wanted);
    return value < INFINITY ? value : -INFINITY; /* NaN loses every comparison */
}

/* Lets `value` into the history if it is the mode's own figure for a pattern that the surface can take. */
static void note_value(irs_engine *e, const track *t, goal aim, double value) {
    if ((aim == WORST_RATE) == is_robust(e) && (t->on_grid || !e->problem.states))
        e->best_so_far = larger(e->best_so_far, value);
}

/* Sets the exact value of a track whose pattern has been placed. */
static double appraise(irs_engine *e, track *t, goal aim) {
    e->smoothing = 0;
    e->backoff_share = 1;
    e->eve_extra_noise = 0;
    if (aim == WORST_RATE) update_metric(e);
    t->value = objective(e, t, aim, VALUE_ONLY);
    note_value(e, t, aim, t->value);
    return t->value;
}

/* Fills `scale` with a guess at each variable's inverse curvature. */
static void precondition(irs_engine *e, const track *t, goal aim, int with_phases) {
    const layout *at = &e->at;
    double *scale = e->scale, count = t->count;
    if (with_phases) {
        double phase = e->N / (aim == LEAST_POWER ? 1.5 : 1.5 * count);
        EACH_VECTOR(n, e->Np) {
            store(scale + at->theta + n, splat(phase));
        }
    }
    if (aim == NOMINAL_RATE) {
        EACH_VECTOR(first, e->Rp) {
            store(scale + at->amplitude + first, splat(0.25 / count));
            store(scale + at->uplink + first, splat(e->rank > 1 ? 1 / count : 0));
            store(scale + at->release + first, splat(e->rank > 1 ? 1 : 0));
        }
    } else if (aim == WORST_RATE) {
        cmat by_aim = aim_of(e, scale), by_base = base_of(e, scale);
        double backoff = 1 + square(t->variables[at->backoff]);
        for (int k = 0; k < e->K; k++) {
            EACH_VECTOR(first, e->Mp) {
                set_lanes(by_base, k, first, cv_splat((cx){0.2 / count, 0.2 / count}));
            }
            for (int i = 0; i <= e->K; i++) {
                double room = i == k ? 0.3 * cx_power(entry(aim_of(e, t->variables), k, k))
                                     : backoff * (i == e->K ? 0.1 : 0.3 * smaller(e->disturbance[i], 100));
                set_entry(by_aim, k, i, (cx){room, room});
            }
        }
        scale[at->backoff] = 0.3 * backoff;
    }
}

/* Holds the phases that sit exactly on a state. */
static void pin_settled_phases(irs_engine *e, const track *t) {
    for (int n = 0; n < e->N; n++)
        if (t->variables[e->at.theta + n] == e->state_angle[table_row(e, n) + t->states[n]])
            e->scale[e->at.theta + n] = 0;
}

typedef enum { BEAMS, ALL_PHASES, UNSETTLED_PHASES } freedom;

typedef struct {
    int iterations;
    double smoothing;
    double tolerance; /* stop once an iteration gains less than this part of the value */
    int long_blocks;  /* leave out the finite-blocklength terms, whose slope near zero SINR misleads */
    double eve_extra_noise;
} stage;

INLINE stage smoothed(int iterations, double smoothing, double tolerance) {
    return (stage){iterations, smoothing, tolerance, 0, 0};
}

/* `eve_gain` scales the power that Eve receives. */
INLINE stage long_blocks(int iterations, double tolerance, double eve_gain) {
    return (stage){iterations, 0, tolerance, 1, 1 / eve_gain - 1};
}

typedef struct {
    int first, size, stored, newest;
    double inverse_curvature[MEMORY], stretch;
} memory;

/* The two-loop recursion. Returns the slope along the direction. */
static double choose_direction(irs_engine *e, const memory *m) {
    double *direction = e->direction, along[MEMORY];
    const double *gradient = e->gradient + m->first, *scale = e->scale + m->first;
    int size = m->size;
    memcpy(direction, gradient, size * sizeof(double));
    for (int age = 0; age < m->stored; age++) {
        int slot = (m->newest - age + MEMORY) % MEMORY;
        along[age] = m->inverse_curvature[slot] * dot(e->steps + slot * size, direction, size);
        add_scaled(direction, -along[age], e->changes + slot * size, size);
    }
    EACH_VECTOR(i, size) {
        store(direction + i, load(direction + i) * load(scale + i) * m->stretch);
    }
    for (int age = m->stored - 1; age >= 0; age--) {
        int slot = (m->newest - age + MEMORY) % MEMORY;
        double back = m->inverse_curvature[slot] * dot(e->changes + slot * size, direction, size);
        add_scaled(direction, along[age] - back, e->steps + slot * size, size);
    }
    e->work += 100 + m->stored * (25 + 0.35 * size);
    return dot(direction, gradient, size);
}

static void remember_step(irs_engine *e, memory *m, double length) {
    int size = m->size, slot = (m->newest + 1) % MEMORY;
    const double *gradient = e->gradient + m->first;
    vec curvature = {0}, scaled = {0};
    EACH_VECTOR(i, size) {
        vec change = load(e->last_gradient + i) - load(gradient + i);
        curvature += length * load(e->direction + i) * change;
        scaled += change * change * load(e->scale + m->first + i);
    }
    if (!(total(curvature) > 1e-200 && total(scaled) > 1e-200)) {
        /* The objective curves upwards here, so a longer step pays. */
        m->stored = 0;
        m->stretch *= 3 * length;
        return;
    }
    EACH_VECTOR(i, size) {
        store(e->steps + slot * size + i, length * load(e->direction + i));
        store(e->changes + slot * size + i, load(e->last_gradient + i) - load(gradient + i));
    }
    m->inverse_curvature[slot] = 1 / total(curvature);
    m->stretch = total(curvature) / total(scaled);
    m->newest = slot;
    m->stored = min_int(m->stored + 1, MEMORY);
}

/* The longest step that moves no variable far beyond its natural scale, nor a phase by much over a radian. */
static double trusted_length(const irs_engine *e, const memory *m, int with_phases) {
    vec farthest = {0};
    EACH_VECTOR(i, m->size) {
        int index = m->first + i, is_phase = with_phases && index >= e->at.theta && index < e->at.aim;
        vec step = load(e->direction + i);
        farthest = vmax(farthest,
                        step * step * (is_phase ? splat(0.4) : reciprocal(load(e->scale + index) + 1e-100)));
    }
    double most = 1;
    for (int lane = 0; lane < LANES; lane++) most = larger(most, farthest[lane]);
    return 1 / sqrt(most);
}

/* Climbs from the track's variables, and leaves the track placed and appraised.
 * For BEAMS, its pattern must have been placed. */
static double ascend(irs_engine *e, track *t, goal aim, freedom free, stage plan) {
    int with_phases = free != BEAMS && !e->pattern_given;
    depth wanted = with_phases ? JOINT_GRADIENT : BEAM_GRADIENT;
    int first = aim == NOMINAL_RATE ? 0 : with_phases ? e->at.theta : e->at.aim;
    int end = aim == WORST_RATE ? e->at.end : with_phases || aim == LEAST_POWER ? e->at.aim : e->at.theta;
    memory m = {.first = first, .size = end - first, .stretch = 1};
    double *variables = t->variables + first;
    size_t bytes = m.size * sizeof(double);

    if (with_phases) place(e, t);
    if (m.size == 0 || out_of_time(e)) return appraise(e, t, aim);
    if (aim == WORST_RATE) update_metric(e);
    e->smoothing = plan.smoothing;
    e->backoff_share = !plan.long_blocks;
    e->eve_extra_noise = plan.eve_extra_noise;
    double value = objective(e, t, aim, wanted);
    precondition(e, t, aim, with_phases);
    if (with_phases && free == UNSETTLED_PHASES) pin_settled_phases(e, t);
    /* At low SNR the objective and its curvature shrink together. */
    if (aim != LEAST_POWER && value > 0) m.stretch = larger(1, 0.3 * t->count / (value + 1e-12));

    for (int done = 0, slow = 0; done < plan.iterations && slow < 2 && value > -INFINITY; done++) {
        double slope = choose_direction(e, &m), reached = -INFINITY;
        double enough = plan.tolerance * (aim == LEAST_POWER ? 1 : fabs(value));
        if (!(slope > 1e-3 * enough && slope < INFINITY)) break;
        memcpy(e->origin, variables, bytes);
        memcpy(e->last_gradient, e->gradient + first, bytes);
        double length = trusted_length(e, &m, with_phases);
        int accepted = 0;
        for (int tries = 0; tries < 12 && !out_of_time(e); tries++) {
            EACH_VECTOR(i, m.size) {
                store(variables + i, load(e->origin + i) + length * load(e->direction + i));
            }
            if (with_phases) place(e, t);
            reached = objective(e, t, aim, wanted);
            if ((accepted = reached >= value + 1e-4 * length * slope)) break;
            /* Step back to the top of the parabola through what is known. */
            length *= larger(0.1, 0.5 * slope * length / (value + slope * length - reached));
        }
        if (!accepted) {
            memcpy(variables, e->origin, bytes);
            if (with_phases) place(e, t);
            break;
        }
        remember_step(e, &m, length);
        slow = reached - value < enough ? slow + 1 : 0;
        value = reached;
        /* Smoothing flatters each stream by at most ξ √ε. */
        if (!plan.long_blocks) {
            note_value(e, t, aim,
                       value - t->count * e->against_eve * e->problem.eve_backoff * sqrt(plan.smoothing));
        }
        count_iteration(e);
    }
    return appraise(e, t, aim);
}
