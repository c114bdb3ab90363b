/* Turns `beams` and the placed pattern into the result. Every figure is computed from what is returned. */
#pragma once
#include "certificate.h"

/* Volatile, because gcc 12 drops a vectorised round trip through float. */
INLINE double to_single(double value) {
    volatile float single = (float)value;
    return single;
}

/* Rounds the beams as the caller will get them, with room for the rounding inside the power budget. */
static void round_beams(irs_engine *e, int rows) {
    double amplitude = sqrt(e->problem.power);
    if (!(inner_rows(e->beams, e->beams, rows) < 2)) clear_rows(e->beams, rows); /* NaN: send nothing */
    scale_rows(e->beams, e->beams, rows, e->problem.single ? 1 - 1e-7 : 1 - 1e-14);
    for (int i = 0; e->problem.single && i < rows * e->Mp; i++) {
        e->beams.re[i] = to_single(e->beams.re[i] * amplitude) / amplitude;
        e->beams.im[i] = to_single(e->beams.im[i] * amplitude) / amplitude;
    }
}

/* Fills in the rates, and returns the weighted sum that the mode cares for, in bits. */
static double score_beams(irs_engine *e, int noise_beams) {
    irs_result *r = &e->result;
    double sum = 0;
    certify(e, noise_beams, e->problem.has_eve);
    e->backoff_share = 1;
    EACH_VECTOR(first, e->K) {
        vec rate = user_rate(e, load(r->sinr + first)).value / LN2,
            leak = eve_rate(e, load(r->eve_sinr + first)).value / LN2;
        store(r->rates + first, vmax(rate, splat(0)));
        store(r->secrecy_rates + first, vmax(rate - leak, splat(0)));
    }
    r->ssr = 0;
    for (int k = 0; k < e->K; k++) {
        r->ssr += r->secrecy_rates[k];
        sum += e->weight[k] * (e->against_eve ? r->secrecy_rates[k] : r->rates[k]);
    }
    r->power = e->problem.power * inner_rows(e->beams, e->beams, e->K);
    r->noise_beams = noise_beams;
    return sum;
}

/* Scores the beams, and takes the power from each stream that has nothing to offer. */
static double score_useful_beams(irs_engine *e) {
    const double *offer = e->against_eve ? e->result.secrecy_rates : e->result.rates;
    for (;;) {
        double sum = score_beams(e, 0);
        int silenced = 0;
        for (int k = 0; k < e->K; k++) {
            cmat beam = from_row(e->beams, k);
            if (offer[k] > 0) continue;
            silenced |= inner_rows(beam, beam, 1) > 0;
            clear_rows(beam, 1);
        }
        if (!silenced) return sum;
    }
}

/* Under error, a stream without secrecy of its own may be what jams Eve for the others. Where silence would
 * cost them, its beam stays on as artificial noise. */
static double score_robust_beams(irs_engine *e) {
    int K = e->K, idle[IRS_MAX_USERS], count = 0;
    double jammed = score_beams(e, 0);
    for (int k = 0; k < K; k++) {
        cmat beam = from_row(e->beams, k);
        if (!(e->result.secrecy_rates[k] > 0) && inner_rows(beam, beam, 1) > 0) idle[count++] = k;
    }
    if (!count) return jammed;
    copy_rows(e->kept_beams, e->beams, K);
    double silenced = score_useful_beams(e);
    if (silenced >= jammed) return silenced;
    copy_rows(e->beams, e->kept_beams, K);
    for (int i = 0; i < count; i++) {
        copy_rows(from_row(e->beams, K + i), from_row(e->beams, idle[i]), 1);
        clear_rows(from_row(e->beams, idle[i]), 1);
    }
    return score_beams(e, count);
}

static void export_columns(const irs_engine *e, double *to, cmat rows, int count) {
    double amplitude = sqrt(e->problem.power);
    for (int m = 0; m < e->M; m++) {
        for (int row = 0; row < count; row++) {
            cx value = cx_scale(entry(rows, row, m), amplitude);
            *to++ = e->problem.single ? to_single(value.re) : value.re;
            *to++ = e->problem.single ? to_single(value.im) : value.im;
        }
    }
}

static void export_design(irs_engine *e, const track *t) {
    irs_result *r = &e->result;
    export_columns(e, r->W, e->beams, e->K);
    export_columns(e, r->Q, from_row(e->beams, e->K), r->noise_beams);
    memcpy(r->states, t->states, e->N);
    for (int n = 0; n < e->N; n++) {
        r->reflection[2 * n] = e->x.re[n];
        r->reflection[2 * n + 1] = e->x.im[n];
        r->theta[n] = t->on_grid ? e->state_phase[table_row(e, n) + t->states[n]]
                                 : wrapped(t->variables[e->at.theta + n]);
    }
}
