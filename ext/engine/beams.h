/* Beams that follow the phases.
 *
 * At every stationary point of the nominal problem, user k's beam points along
 * (I + Σ_i q_i h_iᴴ h_i + e_k h_eᴴ h_e)⁻¹ h_kᴴ. So three real variables for each user stand for W:
 *   amplitude²  its share of the power,
 *   uplink²     q_k, how hard the other beams avoid it,
 *   release²    the part of its natural leak that is let through to Eve; 0 is an exact null.
 * The nulls then move with the pattern, and only the (K+1)×(K+1) Gram matrix is needed. */
#pragma once
#include "surface.h"

INLINE double small_cost(const irs_engine *e, const track *t) {
    return 350 + 1.0 * (t->count + 1) * (e->K + 1) * e->Rp;
}

/* Added to the diagonal, relative to it, so that identical receivers leave the matrix invertible. */
#define RIDGE 1e-12
#define LEAST_UPLINK 1e-12

static void mark_served(irs_engine *e, const track *t) {
    EACH_VECTOR(first, e->Rp) {
        vec mask = {0};
        for (int s = 0; s < t->count; s++) mask += unit(t->served[s], first);
        store(e->served_mask + first, mask);
    }
}

/* inverse = inv(gram + diag(loading)) on the first `pivots` of the track's receivers; other rows are zero. */
static void invert_loaded(irs_engine *e, const track *t, int pivots, int count) {
    clear_rows(e->inverse, e->K + 1);
    for (int s = 0; s < count; s++) {
        int i = t->served[s];
        double load_on_diagonal = e->loading[i] + RIDGE * entry(e->gram, i, i).re;
        EACH_VECTOR(first, e->Rp) {
            vec mask = load(e->served_mask + first) + (count > t->count ? unit(e->K, first) : splat(0));
            cvec row = cv_scale(lanes(e->gram, i, first), mask);
            row.re += load_on_diagonal * unit(i, first);
            set_lanes(e->inverse, i, first, row);
        }
    }
    eliminate(e->inverse, t->served, pivots, count);
}

static void load_uplinks(irs_engine *e, const track *t) {
    EACH_VECTOR(first, e->Rp) {
        vec uplink = load(t->variables + e->at.uplink + first);
        store(e->loading + first, reciprocal(uplink * uplink + LEAST_UPLINK));
    }
    mark_served(e, t);
}

/* Row s of X gives the s-th served user's beam as Hᴴ x, with squared length norm[s]; row s of Y is what
 * each receiver gets from it. Against Eve, the next row of X is the direction that reaches her alone. */
static void steer(irs_engine *e, const track *t) {
    int count = t->count, K = e->K;
    load_uplinks(e, t);
    e->loading[K] = 1e-30;
    invert_loaded(e, t, count, count + e->against_eve);
    if (e->against_eve) {
        e->eve_residual = larger(entry(e->inverse, K, K).re, 1e-30);
        EACH_VECTOR(first, e->Rp) {
            cvec towards_eve = cv_scale(lanes(e->inverse, K, first), load(e->served_mask + first));
            towards_eve.re += unit(K, first);
            set_lanes(e->X, count, first, towards_eve);
        }
    }
    for (int s = 0; s < count; s++) {
        int k = t->served[s];
        if (e->against_eve) e->nulling[s] = (1 - square(t->variables[e->at.release + k])) / e->eve_residual;
        EACH_VECTOR(first, e->Rp) {
            cvec x = cv_scale(lanes(e->inverse, k, first), load(e->served_mask + first));
            set_lanes(e->inverse, k, first, x);
            if (e->against_eve) {
                cx amount = cx_scale(cx_conj(entry(e->X, count, k)), e->nulling[s]);
                x = cv_add_mul(x, cv_splat(amount), lanes(e->X, count, first));
            }
            set_lanes(e->X, s, first, x);
        }
    }
    multiply(e->Y, e->X, e->gram, count, K + 1, 0);
    for (int s = 0; s < count; s++)
        e->norm[s] = larger(inner_rows(from_row(e->X, s), from_row(e->Y, s), 1), 1e-100);
    e->work += small_cost(e, t);
}

/* Sets each served stream's share of the power from the amplitudes, and returns their sum of squares. */
static double share_power(irs_engine *e, const track *t) {
    double sum = 1e-200;
    for (int s = 0; s < t->count; s++)
        sum += e->share[s] = square(t->variables[e->at.amplitude + t->served[s]]);
    for (int s = 0; s < t->count; s++) e->share[s] /= sum;
    return sum;
}

/* Writes out the beams that steer() and `share` describe: row k of `beams` is user k's. */
static void write_beams(irs_engine *e, const track *t) {
    transpose(e->H_rows, e->H, e->M, e->K + 1);
    clear_rows(e->beams, e->K);
    for (int s = 0; s < t->count; s++) {
        cmat beam = from_row(e->beams, t->served[s]);
        multiply(beam, from_row(e->X, s), e->H_rows, 1, e->K + 1, CONJUGATE_B);
        double length = inner_rows(beam, beam, 1);
        scale_rows(beam, beam, 1, length > 1e-280 ? sqrt(e->share[s] / length) : 0);
    }
}

static int position_of(const track *t, int user) {
    for (int s = 0; s < t->count; s++)
        if (t->served[s] == user) return s;
    return -1;
}

/* Counts the independent rows of the placed channel. A line-of-sight G, or few elements, leave fewer than M.
 */
static void measure_rank(irs_engine *e) {
    int size = e->K + e->against_eve;
    cmat rest = e->inverse;
    copy_rows(rest, e->gram, size);
    e->rank = e->against_eve && e->strength[e->K] == 0;
    for (int pivot = 0; pivot < size; pivot++) {
        double residual = entry(rest, pivot, pivot).re;
        if (!(residual > 1e-7 * entry(e->gram, pivot, pivot).re + 1e-200)) continue;
        e->rank++;
        for (int row = pivot + 1; row < size; row++) {
            cvec factor = cv_splat(cx_scale(entry(rest, row, pivot), 1 / residual));
            EACH_VECTOR(first, e->Rp) {
                set_lanes(rest, row, first,
                          cv_sub_mul(lanes(rest, row, first), factor, lanes(rest, pivot, first)));
            }
        }
    }
}

/* With that many users, the beams have no room to null Eve. */
INLINE int surface_must_null(const irs_engine *e, const track *t) {
    return e->against_eve && t->count >= e->rank;
}

/* Equal powers, regularised zero forcing, and Eve nearly nulled where there is room. */
static void reset_beams(const irs_engine *e, track *t) {
    memset(t->variables, 0, e->at.theta * sizeof(double));
    for (int s = 0; s < t->count; s++) {
        int k = t->served[s];
        t->variables[e->at.amplitude + k] = t->variables[e->at.uplink + k] = 1 / sqrt(t->count);
        t->variables[e->at.release + k] = surface_must_null(e, t) ? 1 : 0.3;
    }
}

static void add_user(const irs_engine *e, track *t, int user) {
    t->served[t->count++] = user;
    t->served[t->count] = e->K;
}

static void drop_user(const irs_engine *e, track *t, int position) {
    t->served[position] = t->served[--t->count];
    t->served[t->count] = e->K;
}

INLINE int can_serve(const irs_engine *e, int user) {
    return e->weight[user] > 0 && e->strength[user] > 1e-40;
}
