/* The paper's Algorithm 1, corrected: a quadratic lower bound on the served users' sum that is tight at the
 * current point, const + Σ (2 Re(conj(L) y) - C |y|²), and its closed-form maximisers. The bound never
 * loses, so one step of each is the last polish of a cold solve. Row j of L and C is stream j's. */
#pragma once
#include "nominal.h"

/* An exact null makes the tangent of √V vertical. */
#define LEAST_DISPERSION 1e-14

/* From `received`, for the users in served_mask. Fills `linear` (L) and `quadratic` (C). */
static void surrogate_coefficients(irs_engine *e) {
    int K = e->K;
    double at_eve = 1, eve_row = 0, eve_others = 0, eve_linear = 0;
    double not_others[IRS_MAX_USERS] = {0}, not_linear[IRS_MAX_USERS] = {0};
    for (int j = 0; j < K; j++) at_eve += cx_power(entry(e->received, j, K));
    for (int k = 0; k < K && e->against_eve; k++) {
        double weight = e->weight[k] * e->served_mask[k], leak = cx_power(entry(e->received, k, K));
        double rest = larger(at_eve - leak, 1);
        double tangent = e->problem.eve_backoff / sqrt(larger(2 * leak / at_eve, LEAST_DISPERSION));
        eve_row += weight * (1 + tangent * rest / at_eve) / at_eve;
        eve_others += not_others[k] = weight * (rest - 1) / rest;
        eve_linear += not_linear[k] = weight * (1 + tangent / at_eve);
    }
    EACH_VECTOR(first, e->Rp) {
        vec signal = {0}, rest = splat(1), weight = load(e->weight + first) * load(e->served_mask + first);
        for (int j = 0; j < K; j++) {
            vec own = unit(j, first), power = cv_power(lanes(e->received, j, first));
            signal += own * power;
            rest += (1 - own) * power;
        }
        vec whole = signal + rest, eve = unit(K, first);
        vec tangent =
            e->problem.user_backoff * reciprocal_root(vmax(2 * signal / whole, splat(LEAST_DISPERSION)));
        vec row = weight * (signal / rest + tangent * rest / whole) / whole;
        for (int j = 0; j < K; j++) {
            vec own = unit(j, first);
            vec factor =
                weight * (own / rest + (1 - own) * tangent / whole) + eve * (eve_linear - not_linear[j]);
            set_lanes(e->linear, j, first, cv_scale(lanes(e->received, j, first), factor));
            store(e->quadratic + j * e->Rp + first, row + eve * (eve_row + eve_others - not_others[j]));
        }
    }
}

/* beams[j] = solve(Hᴴ diag(C[j]) H + μ I, Hᴴ L[j]), by way of the (K+1)×(K+1) matrix √C H Hᴴ √C + μ I.
 * Returns their power, and in `slope` minus half its derivative by μ. */
static double beams_at_price(irs_engine *e, double price, double *slope) {
    int R = e->K + 1, all[RECEIVER_SLOTS];
    double root[RECEIVER_SLOTS], power = 0;
    cmat right = from_row(e->X, 0), x = from_row(e->X, 1), y = from_row(e->Y, 0), again = from_row(e->Y, 1);
    for (int i = 0; i < R; i++) all[i] = i;
    *slope = 0;
    for (int j = 0; j < e->K; j++) {
        cmat beam = from_row(e->beams, j);
        clear_rows(beam, 1);
        if (!e->served_mask[j]) continue;
        EACH_VECTOR(first, e->Rp) {
            vec C = load(e->quadratic + j * e->Rp + first), inverse_root = reciprocal_root(C + 1e-200);
            store(root + first, C * inverse_root);
            set_lanes(right, 0, first, cv_scale(lanes(e->linear, j, first), inverse_root));
        }
        for (int i = 0; i < R; i++) {
            EACH_VECTOR(first, e->Rp) {
                cvec row = cv_scale(lanes(e->gram, i, first), root[i] * load(root + first));
                row.re += price * unit(i, first);
                set_lanes(e->inverse, i, first, row);
            }
        }
        eliminate(e->inverse, all, R, R);
        multiply(x, right, e->inverse, 1, R, 0);
        multiply(again, x, e->inverse, 1, R, 0);
        EACH_VECTOR(first, e->Rp) {
            set_lanes(x, 0, first, cv_scale(lanes(x, 0, first), load(root + first)));
            set_lanes(again, 0, first, cv_scale(lanes(again, 0, first), load(root + first)));
        }
        multiply(beam, x, e->H_rows, 1, R, CONJUGATE_B);
        multiply(y, beam, e->H, 1, e->M, 0);
        power += inner_rows(beam, beam, 1);
        *slope += inner_rows(y, again, 1);
    }
    return power;
}

/* The beams that maximise the bound within unit power: Newton's method on 1/√power, nearly linear in μ. */
static void closed_form_beams(irs_engine *e) {
    transpose(e->H_rows, e->H, e->M, e->K + 1);
    multiply(e->beams, e->linear, e->H_rows, e->K, e->K + 1, CONJUGATE_B);
    double price = sqrt(inner_rows(e->beams, e->beams, e->K)), least = 1e-11 * price, power = 0, slope;
    for (int step = 0; step < 60 && price > 0; step++) {
        power = beams_at_price(e, price, &slope);
        if (!(fabs(power - 1) > 1e-11) || (power < 1 && price <= least)) break;
        price = larger(larger(price + (sqrt(power) - 1) * power / slope, price / 100), least);
    }
    if (power > 1) scale_rows(e->beams, e->beams, e->K, 1 / sqrt(power));
}

/* theta = angle(Aᴴ vec(L - C∘Y) + λ x), where vec(Y) = A x + const for `beams`.
 * λ is the trace of Aᴴ diag(C) A, a bound on its largest eigenvalue that needs no N×N matrix. */
static double closed_form_phases(irs_engine *e, double *theta) {
    int K = e->K;
    vec trace = {0};
    for (int j = 0; j < K; j++) {
        EACH_VECTOR(first, e->Rp) {
            vec C = load(e->quadratic + j * e->Rp + first);
            set_lanes(e->pull, j, first,
                      cv_sub(lanes(e->linear, j, first), cv_scale(lanes(e->received, j, first), C)));
            for (int n = 0; n < e->N; n++) {
                cvec reach = cv_zero();
                for (int m = 0; m < e->M; m++)
                    reach = cv_add_mul(reach, cv_splat(entry(e->beams, j, m)), element_path(e, n, m, first));
                trace += C * cv_power(reach);
            }
        }
    }
    multiply(e->H_gradient, e->beams, e->pull, e->M, K, ADJOINT_A);
    pull_back(e);
    double lambda = total(trace);
    for (int n = 0; n < e->N; n++)
        theta[n] = cx_angle(cx_add(entry(e->x_gradient, 0, n), cx_scale(entry(e->x, 0, n), lambda)));
    return lambda;
}
