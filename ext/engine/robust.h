/* The objective of `robust`: the served users' weighted worst-case sum, and its joint gradient.
 *
 * The best robust beams leave the span of the channels, so here W is free:
 *     W = base + Hᴴ (H Hᴴ + loading)⁻¹ (aim - H base),  scaled to the power 1 / (1 + backoff²).
 * `aim` is about what each receiver gets, so nulls follow the phases and the stiff directions lie along
 * axes that the ascent can scale. Row k of each belongs to user k. */
#pragma once
#include "certificate.h"

#define EVE_LOADING 0.3

INLINE cmat aim_of(const irs_engine *e, double *variables) {
    return (cmat){variables + e->at.aim, variables + e->at.aim + e->K * e->Rp, e->Rp};
}

INLINE cmat base_of(const irs_engine *e, double *variables) {
    return (cmat){variables + e->at.base, variables + e->at.base + e->K * e->Mp, e->Mp};
}

/* Takes the current `beams` as the track's free beams. */
static void adopt_beams(irs_engine *e, track *t) {
    double power = inner_rows(e->beams, e->beams, e->K);
    scale_rows(base_of(e, t->variables), e->beams, e->K, power > 0 ? 1 / sqrt(power) : 0);
    multiply(aim_of(e, t->variables), base_of(e, t->variables), e->H, e->K, e->M, 0);
}

/* Writes `beams`, and returns the factor that brought them to their power. */
static double write_free_beams(irs_engine *e, const track *t) {
    int K = e->K;
    cmat aim = aim_of(e, t->variables), base = base_of(e, t->variables);
    load_uplinks(e, t);
    for (int k = 0; k < K; k++) e->loading[k] = smaller(e->loading[k], 4 * t->count);
    e->loading[K] = EVE_LOADING;
    invert_loaded(e, t, t->count + 1, t->count + 1);
    transpose(e->H_rows, e->H, e->M, K + 1);
    multiply(e->Y, base, e->H, K, e->M, 0);
    for (int k = 0; k < K; k++) {
        double served = e->served_mask[k];
        scale_rows(from_row(e->beams, k), from_row(base, k), 1, served);
        EACH_VECTOR(first, e->Rp) {
            set_lanes(e->Y, k, first,
                      cv_scale(cv_sub(lanes(aim, k, first), lanes(e->Y, k, first)), splat(served)));
        }
    }
    multiply(e->X, e->Y, e->inverse, K, K + 1, 0);
    multiply(e->beams, e->X, e->H_rows, K, K + 1, CONJUGATE_B | ACCUMULATE);
    double power = inner_rows(e->beams, e->beams, K) * (1 + square(t->variables[e->at.backoff]));
    double factor = power > 1e-280 ? 1 / sqrt(power) : 0;
    scale_rows(e->beams, e->beams, K, factor);
    e->work += 2 * small_cost(e, t);
    return factor;
}

/* Adds `slope` times one worst SINR's gradient: by `received` to `pull`, and by T to spread_gradient.
 * The multiplier is stationary, so it can be held fixed. */
static void add_bound_gradient(irs_engine *e, const bound *b, int receiver, int s, int count, double slope) {
    cmat rows = e->mode_rows, worst = from_row(rows, BY_STREAM), rounded = from_row(rows, BY_STREAM_TOO);
    if (b->multiplier) {
        multiply(worst, from_row(rows, WORST_SIDE), e->modes, 1, count, 0);
        multiply(rounded, from_row(rows, REST_SIDE), e->modes, 1, count, 0);
    }
    cx lead = cx_scale(b->signal, 1 / b->rest);
    double rounding = e->smoothing / square(b->rest);
    double by_spread = slope * b->multiplier * error_radius2(e, receiver);
    for (int j = 0; j < count; j++) {
        cx by_y = j == s ? lead : cx_scale(entry(e->received, e->active[j], receiver), -cx_power(lead));
        if (b->multiplier) {
            by_y = cx_sub(cx_mul(lead, entry(worst, 0, j)), cx_scale(entry(rounded, 0, j), rounding));
            cvec left = cv_splat(cx_scale(entry(worst, 0, j), by_spread));
            cvec left_rounded = cv_splat(cx_scale(entry(rounded, 0, j), by_spread * rounding));
            EACH_VECTOR(first, rows.stride) {
                cvec sum =
                    cv_add_mul(lanes(e->spread_gradient, j, first), left, cv_conj(lanes(worst, 0, first)));
                set_lanes(e->spread_gradient, j, first,
                          cv_add_mul(sum, left_rounded, cv_conj(lanes(rounded, 0, first))));
            }
        }
        set_entry(e->pull, e->active[j], receiver,
                  cx_add(entry(e->pull, e->active[j], receiver), cx_scale(by_y, slope)));
    }
}

/* The reverse pass through write_free_beams(). */
static void free_beam_gradient(irs_engine *e, const track *t, double factor, depth wanted) {
    int K = e->K, M = e->M;
    cmat by_beams = e->beam_gradient, by_aim = aim_of(e, e->gradient), by_base = base_of(e, e->gradient);
    multiply(by_beams, e->pull, e->H_rows, K, K + 1, CONJUGATE_B);
    for (int s = 0; s < t->count; s++) {
        multiply(from_row(by_beams, t->served[s]), from_row(e->spread_gradient, s), e->metric_beams, 1,
                 t->count, ACCUMULATE);
    }
    double backoff = t->variables[e->at.backoff], radial = inner_rows(by_beams, e->beams, K);
    store(e->gradient + e->at.backoff, splat(0));
    e->gradient[e->at.backoff] = -2 * radial * backoff / (1 + backoff * backoff);
    EACH_VECTOR(i, K * e->Mp) {
        cvec along = cv_scale(lanes(e->beams, 0, i), splat(radial * (1 + backoff * backoff)));
        set_lanes(by_base, 0, i, cv_scale(cv_sub(lanes(by_beams, 0, i), along), splat(factor)));
    }
    multiply(e->coupling, by_base, e->H, K, M, 0);
    multiply(e->adjoint, e->coupling, e->inverse, K, K + 1, 0);
    scale_rows(by_aim, e->adjoint, K, 2); /* real variables take twice the gradient by the conjugate */
    scale_rows(e->adjoint, e->adjoint, K, -1);
    multiply(by_base, e->adjoint, e->H_rows, K, K + 1, CONJUGATE_B | ACCUMULATE);
    if (wanted == JOINT_GRADIENT) {
        EACH_VECTOR(i, K * e->Rp) {
            set_lanes(e->pull, 0, i,
                      cv_add(lanes(e->pull, 0, i),
                             cv_scale(lanes(e->adjoint, 0, i), splat(factor ? 1 / factor : 0))));
        }
        multiply(e->H_gradient, e->beams, e->pull, M, K, ADJOINT_A);
        multiply(e->H_gradient, by_base, e->X, M, K, ADJOINT_A | ACCUMULATE);
        phase_gradient(e);
    }
    scale_rows(by_base, by_base, K, 2);
    e->work += 2 * small_cost(e, t);
}

/* The track's pattern must have been placed, and the metric updated. */
static double robust_objective(irs_engine *e, const track *t, depth wanted) {
    int count = t->count, K = e->K;
    double factor = write_free_beams(e, t), value = 0;
    multiply(e->received, e->beams, e->H, K, e->M, 0);
    memcpy(e->active, t->served, count * sizeof(int));
    decompose_spread(e, count, 1e-7);
    e->spread_gradient.stride = padded(count);
    clear_rows(e->spread_gradient, count);
    clear_rows(e->pull, K);
    for (int eve = 0; eve < 2; eve++) {
        for (int s = 0; s < count; s++) {
            int k = t->served[s], receiver = eve ? K : k;
            if (!eve || s == 0) aim_at(e, receiver, count);
            bound worst = worst_sinr(e, receiver, s, count, e->multiplier[eve][k], 1e-5);
            e->multiplier[eve][k] = fabs(worst.multiplier);
            rate_term term = eve ? eve_rate(e, splat(worst.sinr)) : user_rate(e, splat(worst.sinr));
            double weight = eve ? -e->weight[k] : e->weight[k];
            e->stream[k] = (eve ? e->stream[k] : 0) + weight * term.value[0];
            value += weight * term.value[0];
            e->disturbance[receiver] =
                worst.sinr > 0 && !eve ? cx_power(entry(e->received, k, k)) / worst.sinr : 1;
            if (wanted != VALUE_ONLY && worst.sinr > 0)
                add_bound_gradient(e, &worst, receiver, s, count, weight * term.slope[0]);
        }
    }
    if (wanted != VALUE_ONLY) free_beam_gradient(e, t, factor, wanted);
    return value;
}
