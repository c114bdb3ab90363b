/* The paper's Algorithm 1, corrected: a quadratic lower bound on the served users' sum that is tight at the
 * current point, const + Σ (2 Re(conj(L) y) - C |y|²), and its closed-form maximisers. The bound never
 * loses, so one step of each is the last polish of a cold solve. Row j of L and C is stream j's. */
#pragma once
#include "beams/beams.h"

typedef struct {
    cmat linear;       /* L */
    double *quadratic; /* C, with the same stride */
    cmat inverse, rows, Y_gradient;
} surrogate;

static void take_surrogate(surrogate *sur, arena *from, const receivers *who) {
    sur->linear = take_matrix(from, who->users, who->lanes);
    sur->quadratic = take_reals(from, who->users * who->lanes);
    sur->inverse = take_matrix(from, who->rows, who->lanes);
    sur->rows = take_matrix(from, 4, who->lanes);
    sur->Y_gradient = take_matrix(from, who->users, who->lanes);
}

/* An exact null makes the tangent of √V vertical. */
#define LEAST_DISPERSION 1e-14

/* Bounds Σ slope[k] rate[k] at `received`. The slope is 0 in every lane but the served users'. */
static void surrogate_coefficients(surrogate *sur, const receivers *who, cmat received, const double *slope) {
    int K = who->users;
    double at_eve = 1, eve_row = 0, eve_others = 0, eve_linear = 0;
    double not_others[IRS_MAX_USERS] = {0}, not_linear[IRS_MAX_USERS] = {0};
    for (int j = 0; j < K; j++) at_eve += cx_power(entry(received, j, who->first_eve));
    for (int k = 0; k < K && who->opposed; k++) {
        double weight = slope[k], leak = cx_power(entry(received, k, who->first_eve));
        double rest = larger(at_eve - leak, 1);
        double tangent = who->eve_penalty / sqrt(larger(2 * leak / at_eve, LEAST_DISPERSION));
        eve_row += weight * (1 + tangent * rest / at_eve) / at_eve;
        eve_others += not_others[k] = weight * (rest - 1) / rest;
        eve_linear += not_linear[k] = weight * (1 + tangent / at_eve);
    }
    EACH_VECTOR(first, who->lanes) {
        vec signal = {0}, rest = splat(1), weight = load(slope + first);
        for (int j = 0; j < K; j++) {
            vec own = unit(j, first), power = cv_power(lanes(received, j, first));
            signal += own * power;
            rest += (1 - own) * power;
        }
        vec whole = signal + rest, eve = unit(who->first_eve, first);
        vec tangent = who->user_penalty * reciprocal_root(vmax(2 * signal / whole, splat(LEAST_DISPERSION)));
        vec row = weight * (signal / rest + tangent * rest / whole) / whole;
        for (int j = 0; j < K; j++) {
            vec own = unit(j, first);
            vec factor =
                weight * (own / rest + (1 - own) * tangent / whole) + eve * (eve_linear - not_linear[j]);
            set_lanes(sur->linear, j, first, cv_scale(lanes(received, j, first), factor));
            store(sur->quadratic + j * who->lanes + first,
                  row + eve * (eve_row + eve_others - not_others[j]));
        }
    }
}

/* beams[j] = solve(Hᴴ diag(C[j]) H + μ I, Hᴴ L[j]), by way of the (K+1)×(K+1) matrix √C H Hᴴ √C + μ I.
 * Returns their power, and in `slope` minus half its derivative by μ. */
static double beams_at_price(surrogate *sur, const band *b, beam_set *beams, const double *served_mask,
                             double price, double *slope) {
    const receivers *who = b->who;
    int R = who->rows, all[RECEIVER_SLOTS];
    double root[RECEIVER_SLOTS], power = 0;
    cmat right = sur->rows, x = from_row(right, 1), y = from_row(right, 2), again = from_row(right, 3);
    for (int i = 0; i < R; i++) all[i] = i;
    *slope = 0;
    for (int j = 0; j < who->users; j++) {
        cmat beam = from_row(beams->W, j);
        clear_rows(beam, 1);
        if (!served_mask[j]) continue;
        EACH_VECTOR(first, who->lanes) {
            vec C = load(sur->quadratic + j * who->lanes + first), inverse_root = reciprocal_root(C + 1e-200);
            store(root + first, C * inverse_root);
            set_lanes(right, 0, first, cv_scale(lanes(sur->linear, j, first), inverse_root));
        }
        for (int i = 0; i < R; i++) {
            EACH_VECTOR(first, who->lanes) {
                cvec row = cv_scale(lanes(b->gram, i, first), root[i] * load(root + first));
                row.re += price * unit(i, first);
                set_lanes(sur->inverse, i, first, row);
            }
        }
        eliminate(sur->inverse, all, R, R);
        multiply(x, right, sur->inverse, 1, R, 0);
        multiply(again, x, sur->inverse, 1, R, 0);
        EACH_VECTOR(first, who->lanes) {
            set_lanes(x, 0, first, cv_scale(lanes(x, 0, first), load(root + first)));
            set_lanes(again, 0, first, cv_scale(lanes(again, 0, first), load(root + first)));
        }
        multiply(beam, x, beams->H_rows, 1, R, CONJUGATE_B);
        multiply(y, beam, b->H, 1, b->M, 0);
        power += inner_rows(beam, beam, 1);
        *slope += inner_rows(y, again, 1);
    }
    return power;
}

/* The beams that maximise the bound within unit power: Newton's method on 1/√power, nearly linear in μ. */
static void closed_form_beams(surrogate *sur, const band *b, beam_set *beams, const double *served_mask) {
    const receivers *who = b->who;
    transpose_channel(beams, b);
    multiply(beams->W, sur->linear, beams->H_rows, who->users, who->rows, CONJUGATE_B);
    double price = sqrt(inner_rows(beams->W, beams->W, who->users)), least = 1e-11 * price, power = 0, slope;
    for (int step = 0; step < 60 && price > 0; step++) {
        power = beams_at_price(sur, b, beams, served_mask, price, &slope);
        if (!(fabs(power - 1) > 1e-11) || (power < 1 && price <= least)) break;
        price = larger(larger(price + (sqrt(power) - 1) * power / slope, price / 100), least);
    }
    if (power > 1) scale_rows(beams->W, beams->W, who->users, 1 / sqrt(power));
}

/* theta = angle(Aᴴ vec(L - C∘Y) + λ x), where vec(Y) = A x + const for `beams`.
 * λ is the trace of Aᴴ diag(C) A, a bound on its largest eigenvalue that needs no N×N matrix. */
static double closed_form_phases(surrogate *sur, band *b, surface *face, const beam_set *beams,
                                 double *theta) {
    const receivers *who = b->who;
    int K = who->users;
    vec trace = {0};
    for (int j = 0; j < K; j++) {
        EACH_VECTOR(first, who->lanes) {
            vec C = load(sur->quadratic + j * who->lanes + first);
            set_lanes(sur->Y_gradient, j, first,
                      cv_sub(lanes(sur->linear, j, first), cv_scale(lanes(beams->received, j, first), C)));
            for (int n = 0; n < b->N; n++) {
                cvec reach = cv_zero();
                for (int m = 0; m < b->M; m++)
                    reach = cv_add_mul(reach, cv_splat(entry(beams->W, j, m)), element_path(b, n, m, first));
                trace += C * cv_power(reach);
            }
        }
    }
    multiply(b->H_gradient, beams->W, sur->Y_gradient, b->M, K, ADJOINT_A);
    clear_rows(face->x_gradient, 1);
    add_element_gradient(b, face);
    double lambda = total(trace);
    for (int n = 0; n < b->N; n++)
        theta[n] = cx_angle(cx_add(entry(face->x_gradient, 0, n), cx_scale(entry(face->x, 0, n), lambda)));
    return lambda;
}
