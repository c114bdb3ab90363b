/* Beams that follow the phases, for one band and one Eve of one antenna.
 *
 * At every stationary point of the nominal problem, user k's beam points along
 * (I + Σ_i q_i h_iᴴ h_i + e_k h_eᴴ h_e)⁻¹ h_kᴴ. So three real variables for each user stand for W:
 *   amplitude²  its share of the power,
 *   uplink²     q_k, how hard the other beams avoid it,
 *   eve_leak²   the part of its natural leak that is let through to Eve; 0 is an exact null.
 * The nulls then move with the pattern, and only the receivers' Gram matrix is needed. */
#pragma once
#include "beams/beams.h"

/* Rows of X and Y, and norm, share and nulling, go by a user's position among the served. */
typedef struct {
    cmat inverse, X, Y, Y_gradient, adjoint, coupling;
    double served_mask[RECEIVER_SLOTS], loading[RECEIVER_SLOTS];
    double norm[IRS_MAX_USERS], share[IRS_MAX_USERS], nulling[IRS_MAX_USERS], eve_residual;
} steering;

static void take_steering(steering *st, arena *from, const receivers *who) {
    cmat *all[] = {&st->inverse, &st->X, &st->Y, &st->Y_gradient, &st->adjoint, &st->coupling};
    for (int i = 0; i < 6; i++) *all[i] = take_matrix(from, who->rows, who->lanes);
}

#define LEAST_UPLINK 1e-12

INLINE void load_uplinks(double *loading, const candidate *c, int lanes) {
    EACH_VECTOR(first, lanes) {
        vec uplink = load(c->v.uplink + first);
        store(loading + first, reciprocal(uplink * uplink + LEAST_UPLINK));
    }
}

/* Row s of X gives the s-th served user's beam as Hᴴ x, with squared length norm[s]; row s of Y is what
 * each receiver gets from it. Against Eve, the next row of X is the direction that reaches her alone. */
static void steer(steering *st, const band *b, const candidate *c) {
    const receivers *who = b->who;
    int count = c->count, eve = who->first_eve, against_eve = who->opposed;
    double listed[RECEIVER_SLOTS];
    load_uplinks(st->loading, c, who->lanes);
    mark_receivers(st->served_mask, c, count, who->lanes);
    EACH_VECTOR(first, who->lanes) {
        store(listed + first, load(st->served_mask + first) + (double)against_eve * unit(eve, first));
    }
    st->loading[eve] = 1e-30;
    invert_loaded(st->inverse, b, st->loading, listed, c->served, count, count + against_eve);
    if (against_eve) {
        st->eve_residual = larger(entry(st->inverse, eve, eve).re, 1e-30);
        EACH_VECTOR(first, who->lanes) {
            cvec towards_eve = cv_scale(lanes(st->inverse, eve, first), load(st->served_mask + first));
            towards_eve.re += unit(eve, first);
            set_lanes(st->X, count, first, towards_eve);
        }
    }
    for (int s = 0; s < count; s++) {
        int k = c->served[s];
        if (against_eve) st->nulling[s] = (1 - square(c->v.eve_leak[k])) / st->eve_residual;
        EACH_VECTOR(first, who->lanes) {
            cvec x = cv_scale(lanes(st->inverse, k, first), load(st->served_mask + first));
            set_lanes(st->inverse, k, first, x);
            if (against_eve) {
                cx amount = cx_scale(cx_conj(entry(st->X, count, k)), st->nulling[s]);
                x = cv_add_mul(x, cv_splat(amount), lanes(st->X, count, first));
            }
            set_lanes(st->X, s, first, x);
        }
    }
    multiply_some(st->Y, st->X, b->gram, leading(count), (indices){c->served, count + against_eve}, 0);
    for (int s = 0; s < count; s++)
        st->norm[s] = larger(inner_rows(from_row(st->X, s), from_row(st->Y, s), 1), 1e-100);
    b->meter->work += small_cost(who, c);
}

/* Sets each served stream's share of the power from the amplitudes, and returns their sum of squares. */
static double share_power(steering *st, const candidate *c) {
    double sum = 1e-200;
    for (int s = 0; s < c->count; s++) sum += st->share[s] = square(c->v.amplitude[c->served[s]]);
    for (int s = 0; s < c->count; s++) st->share[s] /= sum;
    return sum;
}

/* Writes out the beams that steer() and `share` describe. */
static void write_steered_beams(beam_set *beams, const steering *st, const band *b, const candidate *c) {
    transpose_channel(beams, b);
    clear_rows(beams->W, b->who->users);
    for (int s = 0; s < c->count; s++) {
        cmat beam = from_row(beams->W, c->served[s]);
        multiply(beam, from_row(st->X, s), beams->H_rows, 1, b->who->rows, CONJUGATE_B);
        double length = inner_rows(beam, beam, 1);
        scale_rows(beam, beam, 1, length > 1e-280 ? sqrt(st->share[s] / length) : 0);
    }
}

/* The reverse pass through steer(), from Y_gradient and the gradient by `norm`. */
static void steering_gradient(steering *st, band *b, const candidate *c, const double *by_norm, depth wanted,
                              const variables *gradient) {
    const receivers *who = b->who;
    int count = c->count, against_eve = who->opposed;
    cmat towards_eve = from_row(st->X, count);
    indices involved = {c->served, count + against_eve};
    double by_residual = 0;
    /* by_x = Y_gradient @ gram + by_norm * Y, kept in `coupling`; adjoint = by_x @ inv(gram + loading) */
    for (int s = 0; s < count; s++) scale_rows(from_row(st->coupling, s), from_row(st->Y, s), 1, by_norm[s]);
    multiply_some(st->coupling, st->Y_gradient, b->gram, leading(count), involved, ACCUMULATE);
    multiply_some(st->adjoint, st->coupling, st->inverse, leading(count), (indices){c->served, count}, 0);
    for (int s = 0; against_eve && s < count; s++) {
        int k = c->served[s];
        double leak = c->v.eve_leak[k];
        cx along = row_product(from_row(st->coupling, s), towards_eve);
        double by_nulling = 2 * cx_mul(along, entry(towards_eve, 0, k)).re / st->eve_residual;
        gradient->eve_leak[k] = -2 * leak * by_nulling;
        by_residual -= by_nulling * st->nulling[s] * leak * leak;
        cvec amount = cv_splat(cx_scale(along, st->nulling[s]));
        EACH_VECTOR(first, who->lanes) {
            set_lanes(st->adjoint, s, first,
                      cv_add_mul(lanes(st->adjoint, s, first), amount, lanes(towards_eve, 0, first)));
        }
    }
    /* Y_gradient becomes the P for which df = 2 Re Σ Pᴴ d(gram) x. */
    EACH_VECTOR(first, who->lanes) {
        vec by_loading = {0};
        for (int s = 0; s < count; s++) {
            cvec x = lanes(st->X, s, first), adjoint = lanes(st->adjoint, s, first);
            by_loading -= 2 * cv_inner(adjoint, x);
            cvec by_y = cv_add(lanes(st->Y_gradient, s, first), cv_scale(x, splat(by_norm[s] / 2)));
            set_lanes(st->Y_gradient, s, first, cv_sub(by_y, adjoint));
        }
        if (against_eve) {
            cvec towards = lanes(towards_eve, 0, first);
            by_loading += by_residual * cv_power(towards);
            set_lanes(st->Y_gradient, count, first, cv_scale(towards, splat(by_residual / 2)));
        }
        vec loading = load(st->loading + first), uplink = load(c->v.uplink + first);
        store(gradient->uplink + first,
              -2 * uplink * loading * loading * by_loading * load(st->served_mask + first));
    }
    if (wanted != JOINT_GRADIENT) return;
    multiply_some(st->coupling, st->Y_gradient, st->X, involved, leading(involved.count), ADJOINT_A);
    multiply_some(st->coupling, st->X, st->Y_gradient, involved, leading(involved.count),
                  ADJOINT_A | ACCUMULATE);
    multiply_some(b->H_gradient, b->H, st->coupling, leading(b->M), involved, 0);
}

/* Equal powers, regularised zero forcing, and Eve nearly nulled where there is room. */
static void reset_steering(candidate *c, const model *m) {
    memset(c->v.all, 0, (c->v.theta - c->v.all) * sizeof(double));
    for (int s = 0; s < c->count; s++) {
        int k = c->served[s];
        c->v.amplitude[k] = c->v.uplink[k] = 1 / sqrt(c->count);
        c->v.eve_leak[k] = surface_must_null(m, c) ? 1 : 0.3;
    }
}
