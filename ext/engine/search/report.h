/* Turns the written beams and the applied pattern into the result. Every figure is computed from what is
 * returned. */
#pragma once
#include "search/workspace.h"

/* Volatile, because gcc 12 drops a vectorised round trip through float. */
INLINE double to_single(double value) {
    volatile float single = (float)value;
    return single;
}

/* Rounds the beams as the caller will get them, with room for the rounding inside the power budget. */
static void round_beams(irs_engine *e, int rows) {
    double amplitude = sqrt(e->problem.power);
    int single = e->problem.round_to_complex64;
    cmat W = e->rates.beams->W;
    if (!(inner_rows(W, W, rows) < 2)) clear_rows(W, rows); /* NaN: send nothing */
    scale_rows(W, W, rows, single ? 1 - 1e-7 : 1 - 1e-14);
    for (int i = 0; single && i < rows * W.stride; i++) {
        W.re[i] = to_single(W.re[i] * amplitude) / amplitude;
        W.im[i] = to_single(W.im[i] * amplitude) / amplitude;
    }
}

/* What each user is offered: secrecy, or without an Eve to oppose, its rate. */
INLINE const double *offers(const irs_engine *e) {
    return e->model.who.opposed ? e->result.secrecy_rates : e->result.rates;
}

/* Fills in the rates, and returns their utility in bits. */
static double score_beams(irs_engine *e, int noise_beams) {
    irs_result *r = &e->result;
    const receivers *who = &e->model.who;
    int everyone[IRS_MAX_USERS];
    certify(&e->rates.certificate, e->model.bands, &e->model.surface, e->rates.beams, noise_beams, r->sinr,
            e->problem.has_eve ? r->eve_sinr : NULL);
    EACH_VECTOR(first, who->users) {
        vec rate = user_rate(who, EXACT, load(r->sinr + first)).value / LN2;
        vec leak = eve_rate(who, EXACT, load(r->eve_sinr + first)).value / LN2;
        store(r->rates + first, vmax(rate, splat(0)));
        store(r->secrecy_rates + first, vmax(rate - leak, splat(0)));
    }
    r->ssr = 0;
    for (int k = 0; k < who->users; k++) r->ssr += r->secrecy_rates[everyone[k] = k];
    r->power = e->problem.power * mean_power(e->rates.beams, e->model.F, who->users);
    r->noise_beams = noise_beams;
    return weighted_sum(&e->utility, everyone, who->users, offers(e), 0)[0];
}

/* Scores the beams, and takes the power from each stream that has nothing to offer. */
static double score_useful_beams(irs_engine *e) {
    for (;;) {
        double value = score_beams(e, 0);
        int silenced = 0;
        for (int k = 0; k < e->problem.K; k++) {
            if (offers(e)[k] > 0) continue;
            silenced |= beam_power(e->rates.beams, k) > 0;
            clear_rows(from_row(e->rates.beams->W, k), 1);
        }
        if (!silenced) return value;
    }
}

/* Under error, a stream without secrecy of its own may be what jams Eve for the others. Where silence would
 * cost them, its beam stays on as artificial noise. */
static double score_jamming_beams(irs_engine *e) {
    int K = e->problem.K, idle[IRS_MAX_USERS], count = 0;
    cmat W = e->rates.beams->W;
    double jammed = score_beams(e, 0);
    for (int k = 0; k < K; k++)
        if (!(offers(e)[k] > 0) && beam_power(e->rates.beams, k) > 0) idle[count++] = k;
    if (!count) return jammed;
    copy_rows(e->kept_beams, W, K);
    double silenced = score_useful_beams(e);
    if (silenced >= jammed) return silenced;
    copy_rows(W, e->kept_beams, K);
    for (int i = 0; i < count; i++) {
        copy_rows(from_row(W, K + i), from_row(W, idle[i]), 1);
        clear_rows(from_row(W, idle[i]), 1);
    }
    return score_beams(e, count);
}

/* Sets the status of a design whose utility is `value`, and returns that in the caller's weights. */
static double conclude(irs_engine *e, double value) {
    e->result.status = e->budget.late         ? IRS_DEADLINE
                       : value > 0            ? IRS_OK
                       : e->model.who.opposed ? IRS_NO_SECRECY
                                              : IRS_INFEASIBLE;
    return value * e->utility.weight_scale;
}

static double report_rates(irs_engine *e, const candidate *c) {
    (void)c;
    round_beams(e, e->problem.K);
    return conclude(e, score_useful_beams(e));
}

static double report_with_jamming(irs_engine *e, const candidate *c) {
    (void)c;
    round_beams(e, e->problem.K);
    return conclude(e, score_jamming_beams(e));
}

static void export_beams(const irs_engine *e, double *to, int first, int count) {
    export_columns(to, from_row(e->rates.beams->W, first), e->problem.M, count, sqrt(e->problem.power));
    for (int i = 0; e->problem.round_to_complex64 && i < 2 * e->problem.M * count; i++)
        to[i] = to_single(to[i]);
}

static void export_design(irs_engine *e, const candidate *c) {
    irs_result *r = &e->result;
    const surface *s = &e->model.surface;
    export_beams(e, r->W, 0, e->problem.K);
    export_beams(e, r->Q, e->problem.K, r->noise_beams);
    memcpy(r->states, c->states, s->N);
    for (int n = 0; n < s->N; n++) {
        r->reflection[2 * n] = s->x.re[n];
        r->reflection[2 * n + 1] = s->x.im[n];
        r->theta[n] = c->on_grid ? s->state_phase[table_row(s, n) + c->states[n]] : wrapped(c->v.theta[n]);
    }
}
