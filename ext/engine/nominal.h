/* The objective of `perfect` and `sum-rate`: the served users' weighted sum, and its joint gradient. */
#pragma once
#include "beams.h"

typedef struct {
    vec value, slope;
} rate_term;

/* ln(1 + γ) + backoff (√(V + ε) - √ε) and its derivative, with V = 2γ / (1 + γ).
 * ε rounds off the infinite slope of √V at 0. */
INLINE rate_term rate_at(vec sinr, double backoff, double smoothing) {
    vec inverse = reciprocal(1 + sinr), dispersion = 2 * sinr * inverse + (smoothing + 1e-40);
    vec inverse_root = reciprocal_root(dispersion);
    return (rate_term){vlog1p(sinr) + backoff * (dispersion * inverse_root - sqrt(smoothing)),
                       inverse + backoff * inverse * inverse * inverse_root};
}

INLINE rate_term user_rate(const irs_engine *e, vec sinr) {
    return rate_at(sinr, -e->backoff_share * e->problem.user_backoff, 0);
}

INLINE rate_term eve_rate(const irs_engine *e, vec sinr) {
    return rate_at(sinr, e->backoff_share * e->problem.eve_backoff, e->smoothing);
}

/* Derivatives of the objective by the power that a receiver gets, in the lane of the stream's user. */
typedef struct {
    double own[RECEIVER_SLOTS], other[RECEIVER_SLOTS], leak[RECEIVER_SLOTS], jamming;
} power_slopes;

static double sum_of_streams(irs_engine *e, const track *t, const double *scale, power_slopes *slopes) {
    double at_eve = 1 + e->eve_extra_noise;
    vec sum = {0}, jamming = {0};
    for (int s = 0; s < t->count; s++) at_eve += scale[s] * cx_power(entry(e->Y, s, e->K));
    EACH_VECTOR(first, e->Rp) {
        vec signal = {0}, rest = splat(1), leak = {0};
        for (int s = 0; s < t->count; s++) {
            vec own = unit(t->served[s], first), power = scale[s] * cv_power(lanes(e->Y, s, first));
            signal += own * power;
            rest += (1 - own) * power;
            leak += own * (scale[s] * cx_power(entry(e->Y, s, e->K)));
        }
        vec weight = load(e->weight + first) * load(e->served_mask + first);
        vec inverse = reciprocal(rest), sinr = signal * inverse;
        rate_term user = user_rate(e, sinr);
        store(slopes->own + first, weight * user.slope * inverse);
        store(slopes->other + first, -weight * user.slope * inverse * sinr);
        vec leak_slope = {0};
        if (e->against_eve) {
            inverse = reciprocal(vmax(at_eve - leak, splat(1)));
            sinr = leak * inverse;
            rate_term eve = eve_rate(e, sinr);
            user.value -= eve.value;
            jamming += weight * eve.slope * inverse * sinr;
            leak_slope = -weight * eve.slope * inverse * (1 + sinr);
        }
        store(slopes->leak + first, leak_slope);
        store(e->stream + first, weight * user.value);
        sum += weight * user.value;
    }
    slopes->jamming = total(jamming);
    return total(sum);
}

/* H_gradient from the rows of X and `pull`, given that df = 2 Re Σ pullᴴ d(gram) x. */
static void gram_gradient(irs_engine *e, int rows) {
    multiply(e->coupling, e->pull, e->X, e->K + 1, rows, ADJOINT_A);
    multiply(e->coupling, e->X, e->pull, e->K + 1, rows, ADJOINT_A | ACCUMULATE);
    multiply(e->H_gradient, e->H, e->coupling, e->M, e->K + 1, 0);
}

/* The reverse pass through steer(). On entry, row s of `pull` is the gradient by row s of Y. */
static void steering_gradient(irs_engine *e, const track *t, const double *by_norm) {
    int count = t->count, K = e->K;
    cmat towards_eve = from_row(e->X, count);
    double by_residual = 0;
    /* by_x = pull @ gram + by_norm * Y, kept in `coupling`; adjoint = by_x @ inv(gram + loading) */
    for (int s = 0; s < count; s++) scale_rows(from_row(e->coupling, s), from_row(e->Y, s), 1, by_norm[s]);
    multiply(e->coupling, e->pull, e->gram, count, K + 1, ACCUMULATE);
    multiply(e->adjoint, e->coupling, e->inverse, count, K, 0);
    for (int s = 0; e->against_eve && s < count; s++) {
        int k = t->served[s];
        double release = t->variables[e->at.release + k];
        cx along = row_product(from_row(e->coupling, s), towards_eve);
        double by_nulling = 2 * cx_mul(along, entry(towards_eve, 0, k)).re / e->eve_residual;
        e->gradient[e->at.release + k] = -2 * release * by_nulling;
        by_residual -= by_nulling * e->nulling[s] * release * release;
        cvec amount = cv_splat(cx_scale(along, e->nulling[s]));
        EACH_VECTOR(first, e->Rp) {
            set_lanes(e->adjoint, s, first,
                      cv_add_mul(lanes(e->adjoint, s, first), amount, lanes(towards_eve, 0, first)));
        }
    }
    EACH_VECTOR(first, e->Rp) {
        vec by_loading = {0};
        for (int s = 0; s < count; s++) {
            cvec x = lanes(e->X, s, first), adjoint = lanes(e->adjoint, s, first);
            by_loading -= 2 * cv_inner(adjoint, x);
            cvec pull = cv_add(lanes(e->pull, s, first), cv_scale(x, splat(by_norm[s] / 2)));
            set_lanes(e->pull, s, first, cv_sub(pull, adjoint));
        }
        if (e->against_eve) {
            by_loading += by_residual * cv_power(lanes(towards_eve, 0, first));
            set_lanes(e->pull, count, first, cv_scale(lanes(towards_eve, 0, first), splat(by_residual / 2)));
        }
        vec loading = load(e->loading + first), uplink = load(t->variables + e->at.uplink + first);
        store(e->gradient + e->at.uplink + first,
              -2 * uplink * loading * loading * by_loading * load(e->served_mask + first));
    }
}

typedef enum { VALUE_ONLY, BEAM_GRADIENT, JOINT_GRADIENT } depth;

/* The track's pattern must have been placed. */
static double nominal_objective(irs_engine *e, const track *t, depth wanted) {
    double scale[RECEIVER_SLOTS], by_share[RECEIVER_SLOTS], by_norm[RECEIVER_SLOTS], mean = 0;
    power_slopes slopes;
    steer(e, t);
    double amplitudes = share_power(e, t);
    for (int s = 0; s < t->count; s++) scale[s] = e->share[s] / e->norm[s];
    double value = sum_of_streams(e, t, scale, &slopes);
    if (wanted == VALUE_ONLY) return value;

    EACH_VECTOR(i, e->at.theta) {
        store(e->gradient + i, splat(0));
    }
    for (int s = 0; s < t->count; s++) {
        int k = t->served[s];
        vec by_scale = {0};
        EACH_VECTOR(first, e->Rp) {
            vec own = unit(k, first);
            vec slope = own * slopes.own[k] + (1 - own) * load(slopes.other + first) +
                        unit(e->K, first) * (slopes.leak[k] + slopes.jamming);
            cvec y = lanes(e->Y, s, first);
            by_scale += slope * cv_power(y);
            set_lanes(e->pull, s, first, cv_scale(y, slope * scale[s]));
        }
        by_share[s] = total(by_scale) / e->norm[s];
        by_norm[s] = -by_share[s] * scale[s];
        mean += by_share[s] * e->share[s];
    }
    for (int s = 0; s < t->count; s++) {
        int index = e->at.amplitude + t->served[s];
        e->gradient[index] = 2 * t->variables[index] * (by_share[s] - mean) / amplitudes;
    }
    steering_gradient(e, t, by_norm);
    e->work += small_cost(e, t);
    if (wanted == JOINT_GRADIENT) {
        gram_gradient(e, t->count + e->against_eve);
        phase_gradient(e);
    }
    return value;
}
