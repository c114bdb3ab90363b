/* Turns the written beams and the applied pattern into the result. Every figure is computed from what is
 * returned. */
#pragma once
#include "search/workspace.h"

/* Volatile, because gcc 12 drops a vectorised round trip through float. */
INLINE double to_single(double value) {
    volatile float single = (float)value;
    return single;
}

/* A band's beams have a mean power of 1, which is its share of the budget. */
INLINE double unit_amplitude(const irs_problem *p) { return sqrt(p->power / p->F); }

/* Rounds the beams as the caller will get them, with room for the rounding inside the power budget. */
static void round_beams(irs_engine *e, int rows) {
    double amplitude = unit_amplitude(&e->problem);
    int single = e->problem.round_to_complex64, finite = mean_power(e->rates.beams, e->model.F, rows) < 2;
    for (int f = 0; f < e->model.F; f++) {
        cmat W = e->rates.beams[f].W;
        if (!finite) clear_rows(W, rows);
        scale_rows(W, W, rows, single ? 1 - 1e-7 : 1 - 1e-14 * e->model.F);
        for (int i = 0; single && i < rows * W.stride; i++) {
            W.re[i] = to_single(W.re[i] * amplitude) / amplitude;
            W.im[i] = to_single(W.im[i] * amplitude) / amplitude;
        }
    }
}

/* What each user is offered: secrecy, or without an Eve to oppose, its rate. */
INLINE const double *offers(const irs_engine *e) {
    return e->model.who.opposed ? e->result.secrecy_rates : e->result.rates;
}

/* The rates on one carrier against one Eve, at the worst error if there is any. */
static void rate_by_certificate(irs_engine *e, int noise_beams) {
    irs_result *r = &e->result;
    const receivers *who = &e->model.who;
    certify(&e->rates.certificate, e->model.bands, &e->model.surface, e->rates.beams, noise_beams, r->sinr,
            e->problem.has_eve ? r->eve_sinr : NULL);
    EACH_VECTOR(first, who->users) {
        vec rate = user_rate(who, EXACT, load(r->sinr + first)).value / LN2;
        vec leak = eve_rate(who, EXACT, load(r->eve_sinr + first)).value / LN2;
        store(r->rates + first, vmax(rate, splat(0)));
        store(r->secrecy_rates + first, vmax(rate - leak, splat(0)));
    }
}

static void rate_jointly(irs_engine *e, int noise_beams) {
    irs_result *r = &e->result;
    const model *m = &e->model;
    joint *j = &e->rates.joint;
    int K = m->who.users, everyone[IRS_MAX_USERS];
    for (int k = 0; k < K; k++) everyone[k] = k;
    for (int f = 0; f < m->F; f++) receive(e->rates.beams + f, m->bands + f, K + noise_beams);
    joint_rates(j, m, e->rates.beams, (streams){everyone, K, noise_beams}, EXACT, 1);
    for (int k = 0; k < K; k++) {
        r->rates[k] = larger(j->user_rate[k] / LN2, 0);
        r->secrecy_rates[k] = larger(j->rate[k] / LN2, 0);
        for (int f = 0; f < m->F; f++) {
            const double *sinr = j->bands[f].sinr + k * m->who.lanes;
            double most = 0;
            for (int i = m->who.first_eve; i < m->who.rows; i++) most = larger(most, sinr[i]);
            r->sinr[f * K + k] = sinr[k];
            r->eve_sinr[f * K + k] = most;
        }
    }
}

/* On several subcarriers no SINR stands for a promise, so those that are reported are the estimate's. */
static void rate_by_outage(irs_engine *e, int noise_beams) {
    irs_result *r = &e->result;
    double rate[IRS_MAX_USERS], leak[IRS_MAX_USERS];
    if (e->model.F > 1) rate_jointly(e, noise_beams);
    certify_outage(&e->rates.outage.certificate, &e->model, e->rates.beams, noise_beams,
                   e->problem.has_eve ? e->model.who.eves : 0, e->problem.outage, rate, leak, r->sinr,
                   r->eve_sinr);
    for (int k = 0; k < e->problem.K; k++) {
        r->rates[k] = larger(rate[k] / LN2, 0);
        r->secrecy_rates[k] = larger((rate[k] - leak[k]) / LN2, 0);
    }
}

/* Fills in the rates, and returns their utility in bits. */
static double score_beams(irs_engine *e, int noise_beams) {
    irs_result *r = &e->result;
    if (e->strategy->goal == OUTAGE_RATE) rate_by_outage(e, noise_beams);
    else if (e->strategy->goal == JOINT_RATE) rate_jointly(e, noise_beams);
    else rate_by_certificate(e, noise_beams);
    r->ssr = 0;
    for (int k = 0; k < e->problem.K; k++) r->ssr += r->secrecy_rates[k];
    r->power = e->problem.power * mean_power(e->rates.beams, e->model.F, e->problem.K);
    r->noise_beams = noise_beams;
    return utility_figure(&e->utility, offers(e));
}

/* Scores the beams, and takes the power from each stream that has nothing to offer. */
static double score_useful_beams(irs_engine *e, int noise_beams) {
    for (;;) {
        double value = score_beams(e, noise_beams);
        int silenced = 0;
        for (int k = 0; k < e->problem.K; k++) {
            for (int f = 0; f < e->model.F && !(offers(e)[k] > 0); f++) {
                silenced |= beam_power(e->rates.beams + f, k) > 0;
                clear_rows(from_row(e->rates.beams[f].W, k), 1);
            }
        }
        if (silenced) continue;
        if (!(e->result.power > 0)) e->result.noise_beams = 0; /* there is nothing to hide */
        return value;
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
    double silenced = score_useful_beams(e, 0);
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
    int offered = 0, lacking = 0;
    for (int k = 0; k < e->problem.K; k++) {
        offered |= offers(e)[k] > 0;
        lacking |= utility_lacks(&e->utility, k, offers(e)[k] * LN2);
    }
    e->result.status = lacking && (offered || e->utility.kind != MAX_MIN) ? IRS_INFEASIBLE
                       : e->budget.late                                   ? IRS_DEADLINE
                       : offered                                          ? IRS_OK
                       : e->model.who.opposed                             ? IRS_NO_SECRECY
                                                                          : IRS_INFEASIBLE;
    return value * e->utility.weight_scale;
}

static double report_rates(irs_engine *e, const candidate *c) {
    round_beams(e, e->problem.K + c->noise_beams);
    return conclude(e, score_useful_beams(e, c->noise_beams));
}

static double report_with_jamming(irs_engine *e, const candidate *c) {
    (void)c;
    round_beams(e, e->problem.K);
    return conclude(e, score_jamming_beams(e));
}

static void export_beams(const irs_engine *e, double *to, int first, int count) {
    const irs_problem *p = &e->problem;
    size_t each = 2 * p->M * count;
    for (int f = 0; f < p->F; f++)
        export_columns(to + f * each, from_row(e->rates.beams[f].W, first), p->M, count, unit_amplitude(p));
    for (size_t i = 0; p->round_to_complex64 && i < p->F * each; i++) to[i] = to_single(to[i]);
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

/* Applies and writes a design that is laid out as the result is. */
static void import_design(irs_engine *e, const double *reflection, const double *W, const double *Q,
                          int noise_beams) {
    const irs_problem *p = &e->problem;
    surface *s = &e->model.surface;
    double to_unit_power = 1 / unit_amplitude(p);
    import_columns(s->x, reflection, p->N, 1, 1);
    for (size_t f = 0; f < (size_t)p->F; f++) {
        cmat beams = e->rates.beams[f].W;
        import_columns(beams, W + 2 * f * p->M * p->K, p->M, p->K, to_unit_power);
        import_columns(from_row(beams, p->K), Q + 2 * f * p->M * noise_beams, p->M, noise_beams,
                       to_unit_power);
        reflect(e->model.bands + f, s);
    }
}
