/* Doors to single kernels, for checking each against an independent formula. Every user is served, and
 * matrices have the shapes of docs/maths.md: H is (K+1)×M, W is M×K, and Y, L and C are (K+1)×K. */
#pragma once
#include "solve.h"

/* Copies between padded variables and a plain list, unless that is NULL, and returns the list's length. It
 * has amplitude, uplink, eve_leak and theta, and for free beams the real and the imaginary parts of
 * wanted_rx, those of base, and power_backoff. */
static int copy_variables(const irs_engine *e, const variables *v, double *plain, int to_plain) {
    int free_rows = e->model.F * e->rates.free.streams, count = 0;
    struct {
        double *start;
        int rows, length, stride;
    } groups[] = {{v->amplitude, 3, e->problem.K, e->model.who.lanes},
                  {v->theta, 1, e->problem.N, 0},
                  {v->wanted_rx.re, 2 * free_rows, e->model.who.rows, v->wanted_rx.stride},
                  {v->base.re, 2 * free_rows, e->problem.M, v->base.stride},
                  {v->power_backoff, free_rows > 0, 1, 0}};
    for (int group = 0; group < 5; group++) {
        size_t bytes = groups[group].length * sizeof(double);
        for (int row = 0; row < groups[group].rows; row++, count += groups[group].length) {
            double *inside = groups[group].start + row * groups[group].stride;
            if (plain) memcpy(to_plain ? plain + count : inside, to_plain ? inside : plain + count, bytes);
        }
    }
    return count;
}

static int variable_count(const irs_engine *e) { return copy_variables(e, &e->gradient, NULL, 0); }

static candidate *serve_everyone(irs_engine *e, const double *plain) {
    candidate *c = &e->trial;
    c->count = c->on_grid = 0;
    c->noise_beams = max_int(e->rates.free.streams - e->problem.K, 0);
    for (int k = 0; k < e->problem.K; k++) {
        add_user(c, &e->model.who, k);
        e->rates.power.target[k] = e->problem.target_sinr;
    }
    copy_variables(e, &c->v, (double *)plain, 0);
    return c;
}

static double objective_kernel(irs_engine *e, const double *plain, double smoothing, double *gradient) {
    candidate *c = serve_everyone(e, plain);
    apply_pattern(&e->model, c);
    prepare_goal(&e->model, e->strategy->goal);
    memset(e->gradient.all, 0, e->gradient.count * sizeof(double));
    double value = objective(e, c, e->strategy->goal, smoothed(0, smoothing, 0).soft, JOINT_GRADIENT);
    copy_variables(e, &e->gradient, gradient, 1);
    return value;
}

static void move_values(irs_engine *e, const double *plain, const uint8_t *states, const uint8_t *new_states,
                        double *values) {
    candidate *c = serve_everyone(e, plain);
    int N = e->problem.N;
    impose_pattern(&e->model.surface, c, states, NULL);
    apply_pattern(&e->model, c);
    appraise(e, c, e->strategy->goal);
    for (int n = 0; n < N; n++) e->moves[n] = (move){n, new_states[n], 0};
    score_moves(&e->batch, &e->model, &e->rates, &e->utility, c, e->strategy->goal, e->moves, N);
    for (int n = 0; n < N; n++) values[n] = e->moves[n].score;
}

static void import_bound(surrogate *sur, const receivers *who, const double *L, const double *C) {
    int K = who->users;
    forget_steps(sur);
    import_columns(sur->linear, L, who->rows, K, 1);
    for (int i = 0; i < who->rows * K; i++) sur->quadratic[i % K * who->lanes + i / K] = C[i];
}

static void surrogate_kernel(irs_engine *e, const double *Y, double *L, double *C) {
    const receivers *who = &e->model.who;
    int K = who->users;
    import_columns(e->rates.beams->received, Y, who->rows, K, 1);
    surrogate_coefficients(&e->surrogate, who, e->rates.beams->received, e->utility.weight, 1);
    export_columns(L, e->surrogate.linear, who->rows, K, 1);
    for (int i = 0; i < who->rows * K; i++) C[i] = e->surrogate.quadratic[i % K * who->lanes + i / K];
}

static void beam_step(irs_engine *e, const double *H, const double *L, const double *C, double *W) {
    band *b = e->model.bands;
    import_bound(&e->surrogate, b->who, L, C);
    import_columns(b->H, H, b->who->rows, b->M, 1);
    update_gram(b);
    closed_form_beams(&e->surrogate, b, e->rates.beams, serve_everyone(e, NULL), 1e-10);
    export_columns(W, e->rates.beams->W, b->M, b->who->users, 1);
}

static double phase_step(irs_engine *e, const double *W, const double *L, const double *C, double *theta) {
    model *m = &e->model;
    impose_pattern(&m->surface, &e->trial, NULL, theta);
    apply_pattern(m, &e->trial);
    import_bound(&e->surrogate, &m->who, L, C);
    import_columns(e->rates.beams->W, W, e->problem.M, e->problem.K, 1);
    receive(e->rates.beams, m->bands, e->problem.K);
    double lambda = closed_form_phases(&e->surrogate, m->bands, &m->surface, e->rates.beams, 200);
    read_phases(&m->surface, m->surface.x, theta);
    return lambda;
}
