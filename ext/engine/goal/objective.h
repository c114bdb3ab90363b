/* What the search climbs: a utility of one rate model's rates, with its gradient. */
#pragma once
#include "goal/utility.h"
#include "rates/joint.h"
#include "rates/least_power.h"
#include "rates/nominal.h"
#include "rates/outage.h"
#include "rates/robust.h"

typedef enum { NOMINAL_RATE, WORST_RATE, LEAST_POWER, JOINT_RATE, OUTAGE_RATE } goal;

INLINE int has_free_beams(goal goal) { return goal != NOMINAL_RATE && goal != LEAST_POWER; }

/* The beams, and each rate model's state. */
typedef struct {
    beam_set *beams; /* for each band */
    steering steering;
    free_beams free;
    certificate certificate;
    worst_case worst;
    power_control power;
    joint joint;
    outage_model outage;
} rate_models;

static void take_rate_models(rate_models *r, arena *from, const model *m, int M, int rows, int free_streams) {
    int K = m->who.users;
    TAKE_EACH(from, r->beams, m->F, take_beam_set(from, &m->who, M, rows));
    take_steering(&r->steering, from, &m->who);
    take_free_beams(&r->free, from, m, M, free_streams);
    take_certificate(&r->certificate, from, M, rows);
    take_joint(&r->joint, from, m);
    r->worst.spread_gradient = take_matrix(from, K, padded(K));
    r->power.links = take_reals(from, K * K);
    for (int k = 0; k < K; k++) r->worst.disturbance[k] = 1;
}

/* Writes out the beams that the candidate's variables stand for. Its pattern must have been applied. */
static void write_beams(rate_models *r, const model *m, const candidate *c, goal goal) {
    if (goal == WORST_RATE) {
        write_robust_beams(r->beams, &r->free, m, c);
    } else if (has_free_beams(goal)) {
        load_uplinks(r->free.loading, c, m->who.lanes);
        write_free_beams(r->beams, &r->free, m, c);
    } else {
        steer(&r->steering, m->bands, c);
        share_power(&r->steering, c);
        write_steered_beams(r->beams, &r->steering, m->bands, c);
    }
}

/* Brings what a goal holds fixed during an ascent up to date with the pattern. */
INLINE void prepare_goal(model *m, goal goal) {
    if (goal == WORST_RATE || goal == OUTAGE_RATE)
        EACH_BAND(b, m) update_metric(b, &m->surface);
}

/* The candidate's pattern must have been applied, and the goal prepared. */
static double goal_value(rate_models *r, model *m, utility *u, const candidate *c, goal goal, softening soft,
                         depth wanted, const variables *gradient) {
    double value = -INFINITY;
    switch (goal) {
    case NOMINAL_RATE: {
        nominal rates;
        nominal_rates(&rates, &r->steering, m->bands, c, soft);
        value = utility_value(u, c, rates.rate);
        if (wanted != VALUE_ONLY)
            nominal_reverse(&rates, &r->steering, m->bands, c, u->slope, wanted, gradient);
        break;
    }
    case WORST_RATE: /* serves only the sum, whose slope is known before the rates are */
        write_beams(r, m, c, goal);
        worst_rates(&r->worst, &r->certificate, m->bands, r->beams, c, soft,
                    wanted == VALUE_ONLY ? NULL : u->slope, r->free.bands);
        value = utility_value(u, c, r->worst.rate);
        if (wanted != VALUE_ONLY) free_beam_gradient(&r->free, m, r->beams, c, wanted, gradient);
        break;
    case JOINT_RATE: {
        streams sent = {c->served, c->count, c->noise_beams};
        write_beams(r, m, c, goal);
        joint_rates(&r->joint, m, r->beams, sent, soft, m->who.opposed);
        value = blurred_utility(u, c, r->joint.rate, blur_of(soft));
        if (wanted == VALUE_ONLY) break;
        for (int f = 0; f < m->F; f++) {
            joint_reverse(&r->joint, m, f, r->beams[f].received, sent, u->slope, r->free.bands[f].Y_gradient);
            clear_rows(r->free.bands[f].W_gradient, m->who.users + c->noise_beams);
        }
        free_beam_gradient(&r->free, m, r->beams, c, wanted, gradient);
        break;
    }
    case OUTAGE_RATE: {
        streams sent = {c->served, c->count, c->noise_beams};
        write_beams(r, m, c, goal);
        outage_rates(&r->outage, &r->joint, m, r->beams, sent, soft, r->worst.disturbance);
        value = blurred_utility(u, c, r->joint.rate, blur_of(soft));
        if (wanted == VALUE_ONLY) break;
        for (int f = 0; f < m->F; f++)
            outage_reverse(&r->outage, &r->joint, m, f, r->beams, sent, soft, u->slope, r->free.bands + f);
        free_beam_gradient(&r->free, m, r->beams, c, wanted, gradient);
        break;
    }
    case LEAST_POWER:
        value = power_objective(&r->power, &r->steering, m->bands, c, wanted, u->contribution);
        if (value == -INFINITY) return value;
    }
    if (wanted == JOINT_GRADIENT) phase_gradient(m, gradient->theta);
    return value < INFINITY ? value : -INFINITY; /* NaN loses every comparison */
}

static void precondition_free_beams(const variables *scale, const rate_models *r, const model *m,
                                    const candidate *c, goal goal) {
    const receivers *who = &m->who;
    double backoff = 1 + square(*c->v.power_backoff),
           in_base = (goal == WORST_RATE ? 0.2 : 0.5) * m->F / c->count;
    double at_eve = goal == WORST_RATE ? 0.1 : 0.5;
    for (int f = 0; f < m->F; f++) {
        for (int j = 0, row = f * r->free.streams; j < who->users + c->noise_beams; j++, row++) {
            EACH_VECTOR(first, scale->base.stride) {
                set_lanes(scale->base, row, first, cv_splat((cx){in_base, in_base}));
            }
            for (int i = 0; i < who->rows; i++) {
                double room =
                    backoff * (is_eve(who, i) ? at_eve : 0.3 * smaller(r->worst.disturbance[i], 100));
                double wanted = 0.3 * cx_power(entry(c->v.wanted_rx, row, i));
                if (j < who->users ? i == j : is_eve(who, i)) room = wanted + (goal == WORST_RATE ? 0 : room);
                set_entry(scale->wanted_rx, row, i, (cx){m->F * room, m->F * room});
            }
        }
    }
    *scale->power_backoff = 0.3 * backoff;
}

/* Fills `scale` with a guess at each variable's inverse curvature, after a call of goal_value(). */
static void precondition(const variables *scale, const rate_models *r, const model *m, const candidate *c,
                         goal goal, int with_phases) {
    double count = c->count,
           phase = m->surface.N / (goal == LEAST_POWER ? 1.5 : (goal == JOINT_RATE ? 3 : 1.5) * count);
    EACH_VECTOR(n, with_phases ? m->surface.N : 0) {
        store(scale->theta + n, splat(phase));
    }
    if (has_free_beams(goal)) precondition_free_beams(scale, r, m, c, goal);
    EACH_VECTOR(first, goal == NOMINAL_RATE ? m->who.lanes : 0) {
        store(scale->amplitude + first, splat(0.25 / count));
        store(scale->uplink + first, splat(m->rank > 1 ? 1 / count : 0));
        store(scale->eve_leak + first, splat(m->rank > 1 ? 1 : 0));
    }
}
