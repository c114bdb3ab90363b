/* How the last design's promise fares on the next estimate, from which δ can be learnt. */
#pragma once
#include "rates/outage_ratio.h"

/* A squared δ below this is rounding: that receiver's estimate has been sent before. */
#define REPEATED 1e-11

typedef struct {
    int on, has_promise, has_outcome;
    cmat promised_channel; /* M rows for each band */
    irs_outcome outcome;
} promise_watch;

typedef struct {
    double sum,
        count; /* of squared errors, in units of their variance at δ = 1, and how many they are worth */
} error_tally;

/* Compares what one receiver gets from each beam with what it was to get. A turn of its common phase breaks
 * no promise, so that is taken out, and with it half of a strong signal's error. */
static error_tally tally_error(const ratio_maker *maker, const model *m, const beam_set *beams, streams sent,
                               cmat old_channel, int row) {
    error_tally tally = {0, 0};
    int M = m->bands->M;
    for (int f = 0; f < m->F; f++) {
        const band *b = m->bands + f;
        cx turn = {1e-100, 0};
        for (int i = 0; i < M; i++)
            turn = cx_add(turn, cx_mul_conj(entry(b->H, i, row), entry(old_channel, f * M + i, row)));
        turn = cx_scale(turn, 1 / sqrt(cx_power(turn)));
        double planned = 0, missed = 0;
        for (int s = 0; s < stream_count(sent); s++) {
            int beam = stream_row(&m->who, sent, s);
            double unit = spread_entry(maker->spreads + f, surface_entry_power(b, row),
                                       direct_entry_power(b, row), s, s)
                              .re;
            if (!(unit > 1e-30)) continue;
            cx before = {0, 0};
            for (int i = 0; i < M; i++)
                before =
                    cx_add(before, cx_mul(entry(beams[f].W, beam, i), entry(old_channel, f * M + i, row)));
            missed += cx_power(cx_sub(entry(beams[f].received, beam, row), cx_mul(turn, before))) / unit;
            planned += cx_power(before) / unit;
            tally.count++;
        }
        tally.sum += missed;
        tally.count -= planned / (planned + missed + 1e-100) / 2;
    }
    return tally;
}

/* Scores `promise` on the applied channel, under its own beams. Returns 0 if there is nothing to learn. */
static int judge_promise(irs_outcome *outcome, ratio_maker *maker, joint *j, model *m, beam_set *beams,
                         const irs_result *promise, cmat old_channel) {
    const receivers *who = &m->who;
    int users[IRS_MAX_USERS];
    streams sent = {users, 0, promise->noise_beams};
    for (int k = 0; k < who->users; k++)
        if (promise->secrecy_rates[k] > 0) users[sent.count++] = k;
    /* With no promise, every stream has been silenced, and only a probe could show that δ is too large. */
    for (int f = 0; !sent.count && f < m->F; f++) {
        clear_rows(beams[f].W, 1);
        for (int i = 0; i < m->bands->M; i++) set_entry(beams[f].W, 0, i, (cx){cos(i * i), sin(i * i)});
    }
    *outcome = (irs_outcome){.promises = sent.count};
    if (!sent.count) sent = (streams){memset(users, 0, sizeof(int)), 1, 0};
    for (int f = 0; f < m->F; f++) {
        receive(beams + f, m->bands + f, who->users + sent.noise_beams);
        update_metric(m->bands + f, &m->surface);
    }
    spread_error(maker, m, beams, sent);
    joint_rates(j, m, beams, sent, EXACT, 1);

    error_tally sides[2] = {{0, 0}, {0, 0}};
    for (int row = 0; row < who->rows; row++) {
        if (!is_eve(who, row) && outcome->promises && !(promise->secrecy_rates[row] > 0)) continue;
        error_tally one = tally_error(maker, m, beams, sent, old_channel, row),
                    *side = sides + is_eve(who, row);
        if (one.sum > REPEATED * one.count) side->sum += one.sum, side->count += one.count;
    }
    for (int s = 0; s < outcome->promises; s++) {
        int k = users[s];
        double spent = promise->rates[k] - promise->secrecy_rates[k];
        int short_of_rate = !(j->user_rate[k] / LN2 > promise->rates[k] - 1e-6);
        int leaks = !((j->user_rate[k] - j->rate[k]) / LN2 < spent + 1e-6);
        outcome->user_broken += short_of_rate, outcome->eve_broken += leaks;
        outcome->broken += short_of_rate | leaks;
    }
    outcome->user_error = sides[0].count ? sqrt(sides[0].sum / sides[0].count) : 0;
    outcome->eve_error = sides[1].count ? sqrt(sides[1].sum / sides[1].count) : 0;
    outcome->user_samples = sides[0].count, outcome->eve_samples = sides[1].count;
    return sides[0].count || sides[1].count;
}
