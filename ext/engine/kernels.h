/* Doors to single kernels, for checking each against an independent formula. Every user is served, and
 * matrices have the shapes of docs/maths.md: H is (K+1)×M, W is M×K, and Y, L and C are (K+1)×K. */
#pragma once
#include "solve.h"

static int variable_count(const irs_engine *e) {
    return 3 * e->K + e->N + (e->problem.mode == IRS_ROBUST) * (2 * e->K * (e->K + 1 + e->M) + 1);
}

/* Copies between a track's padded variables and a plain list: amplitude, uplink, release, theta, and for
 * `robust` the real and the imaginary parts of aim, those of base, and backoff. */
static void copy_variables(const irs_engine *e, double *padded_list, double *plain, int to_plain) {
    int K = e->K, robust = e->problem.mode == IRS_ROBUST;
    struct {
        int start, rows, length, stride;
    } groups[] = {{0, 3, K, e->Rp},
                  {e->at.theta, 1, e->N, 0},
                  {e->at.aim, robust * 2 * K, K + 1, e->Rp},
                  {e->at.base, robust * 2 * K, e->M, e->Mp},
                  {e->at.backoff, robust, 1, 0}};
    for (int group = 0; group < 5; group++) {
        for (int row = 0; row < groups[group].rows; row++, plain += groups[group].length) {
            double *inside = padded_list + groups[group].start + row * groups[group].stride;
            memcpy(to_plain ? plain : inside, to_plain ? inside : plain,
                   groups[group].length * sizeof(double));
        }
    }
}

static track *serve_everyone(irs_engine *e, const double *variables) {
    track *t = &e->trial;
    t->count = t->on_grid = 0;
    for (int k = 0; k < e->K; k++) {
        add_user(e, t, k);
        e->target[k] = e->problem.target_sinr;
    }
    mark_served(e, t);
    if (variables) copy_variables(e, t->variables, (double *)variables, 0);
    return t;
}

static goal goal_of_mode(const irs_engine *e) {
    return e->problem.mode == IRS_UNKNOWN_EVE ? LEAST_POWER
           : e->problem.mode == IRS_ROBUST    ? WORST_RATE
                                              : NOMINAL_RATE;
}

static double objective_kernel(irs_engine *e, const double *variables, double smoothing, double *gradient) {
    track *t = serve_everyone(e, variables);
    place(e, t);
    update_metric(e);
    e->smoothing = smoothing;
    e->backoff_share = 1;
    memset(e->gradient, 0, e->at.end * sizeof(double));
    double value = objective(e, t, goal_of_mode(e), JOINT_GRADIENT);
    copy_variables(e, e->gradient, gradient, 1);
    return value;
}

static void move_values(irs_engine *e, const double *variables, const uint8_t *states,
                        const uint8_t *new_states, double *values) {
    track *t = serve_everyone(e, variables);
    impose_pattern(e, t, states, NULL);
    place(e, t);
    appraise(e, t, goal_of_mode(e));
    for (int n = 0; n < e->N; n++) e->moves[n] = (move){n, new_states[n], 0};
    score_moves(e, t, goal_of_mode(e), e->moves, e->N);
    for (int n = 0; n < e->N; n++) values[n] = e->moves[n].score;
}

static void export_transposed(double *to, cmat rows, int length, int count) {
    for (int i = 0; i < length * count; i++) {
        cx value = entry(rows, i % count, i / count);
        to[2 * i] = value.re;
        to[2 * i + 1] = value.im;
    }
}

static void import_bound(irs_engine *e, const double *L, const double *C) {
    import_columns(e->linear, L, e->K + 1, e->K, 1);
    for (int i = 0; i < (e->K + 1) * e->K; i++) e->quadratic[i % e->K * e->Rp + i / e->K] = C[i];
}

static void surrogate_kernel(irs_engine *e, const double *Y, double *L, double *C) {
    serve_everyone(e, NULL);
    import_columns(e->received, Y, e->K + 1, e->K, 1);
    surrogate_coefficients(e);
    export_transposed(L, e->linear, e->K + 1, e->K);
    for (int i = 0; i < (e->K + 1) * e->K; i++) C[i] = e->quadratic[i % e->K * e->Rp + i / e->K];
}

static void beam_step(irs_engine *e, const double *H, const double *L, const double *C, double *W) {
    serve_everyone(e, NULL);
    import_bound(e, L, C);
    import_columns(e->H, H, e->K + 1, e->M, 1);
    update_gram(e);
    closed_form_beams(e);
    export_transposed(W, e->beams, e->M, e->K);
}

static double phase_step(irs_engine *e, const double *W, const double *L, const double *C, double *theta) {
    track *t = serve_everyone(e, NULL);
    impose_pattern(e, t, NULL, theta);
    place(e, t);
    import_bound(e, L, C);
    import_columns(e->beams, W, e->M, e->K, 1);
    multiply(e->received, e->beams, e->H, e->K, e->M, 0);
    return closed_form_phases(e, theta);
}
