/* The worst-case rates of `robust`, and their gradient. The best robust beams leave the span of the channels,
 * so they are free beams. */
#pragma once
#include "beams/free.h"
#include "beams/steering.h"
#include "rates/certificate.h"
#include "rates/rate.h"

typedef struct {
    cmat spread_gradient;
    double multiplier[2]
                     [IRS_MAX_USERS];  /* the last of each user and of Eve on its stream, as first guesses */
    double disturbance[IRS_MAX_USERS]; /* each user's worst noise and interference */
    double rate[RECEIVER_SLOTS];
} worst_case;

static void write_robust_beams(beam_set *beams, free_beams *free, const model *m, const candidate *c) {
    load_uplinks(free->loading, c, m->who.lanes);
    for (int k = 0; k < m->who.users; k++) free->loading[k] = smaller(free->loading[k], 4 * c->count);
    free->loading[m->who.first_eve] = EVE_LOADING;
    write_free_beams(beams, free, m, c);
}

/* Adds `slope` times one worst SINR's gradient: by `received` to Y_gradient, and by T to spread_gradient.
 * The multiplier is stationary, so it can be held fixed. */
static void add_bound_gradient(cmat Y_gradient, cmat spread_gradient, certificate *cert, cmat received,
                               const bound *found, int receiver, int s, int count, double radius2,
                               double smoothing, double slope) {
    cmat rows = cert->mode_rows, worst = from_row(rows, BY_STREAM), rounded = from_row(rows, BY_STREAM_TOO);
    if (found->multiplier) {
        multiply(worst, from_row(rows, WORST_SIDE), cert->modes, 1, count, 0);
        multiply(rounded, from_row(rows, REST_SIDE), cert->modes, 1, count, 0);
    }
    cx lead = cx_scale(found->signal, 1 / found->rest);
    double rounding = smoothing / square(found->rest), by_spread = slope * found->multiplier * radius2;
    for (int j = 0; j < count; j++) {
        int row = cert->active[j];
        cx by_y = j == s ? lead : cx_scale(entry(received, row, receiver), -cx_power(lead));
        if (found->multiplier) {
            by_y = cx_sub(cx_mul(lead, entry(worst, 0, j)), cx_scale(entry(rounded, 0, j), rounding));
            cvec left = cv_splat(cx_scale(entry(worst, 0, j), by_spread));
            cvec left_rounded = cv_splat(cx_scale(entry(rounded, 0, j), by_spread * rounding));
            EACH_VECTOR(first, rows.stride) {
                cvec sum =
                    cv_add_mul(lanes(spread_gradient, j, first), left, cv_conj(lanes(worst, 0, first)));
                set_lanes(spread_gradient, j, first,
                          cv_add_mul(sum, left_rounded, cv_conj(lanes(rounded, 0, first))));
            }
        }
        set_entry(Y_gradient, row, receiver, cx_add(entry(Y_gradient, row, receiver), cx_scale(by_y, slope)));
    }
}

/* Sets the served users' rates for beams that have been written. The metric must be up to date. Unless
 * `slope` is NULL, it also leaves the gradient of Σ slope[k] rate[k] in `by`: each bound's is taken as it is
 * found. */
static void worst_rates(worst_case *out, certificate *cert, const band *b, const beam_set *beams,
                        const candidate *c, softening soft, const double *slope, free_band *by) {
    const receivers *who = b->who;
    int count = c->count;
    memcpy(cert->active, c->served, count * sizeof(int));
    decompose_spread(cert, b, beams, count, 1e-7);
    out->spread_gradient.stride = padded(count);
    clear_rows(out->spread_gradient, count);
    clear_rows(by->Y_gradient, who->users);
    for (int eve = 0; eve < 2; eve++) {
        for (int s = 0; s < count; s++) {
            int k = c->served[s], receiver = eve ? who->first_eve : k;
            if (!eve || s == 0) listen_at(cert, beams, receiver, count);
            bound worst =
                worst_sinr(cert, b, beams, receiver, s, count, soft.smoothing, out->multiplier[eve][k], 1e-5);
            out->multiplier[eve][k] = fabs(worst.multiplier);
            rate_term term =
                eve ? eve_rate(who, soft, splat(worst.sinr)) : user_rate(who, soft, splat(worst.sinr));
            out->rate[k] = eve ? out->rate[k] - term.value[0] : term.value[0];
            if (!eve)
                out->disturbance[k] =
                    worst.sinr > 0 ? cx_power(entry(beams->received, k, k)) / worst.sinr : 1;
            if (!slope || !(worst.sinr > 0)) continue;
            add_bound_gradient(by->Y_gradient, out->spread_gradient, cert, beams->received, &worst, receiver,
                               s, count, error_radius2(b, receiver), soft.smoothing,
                               (eve ? -slope[k] : slope[k]) * term.slope[0]);
        }
    }
    if (!slope) return;
    clear_rows(by->W_gradient, who->users);
    for (int s = 0; s < count; s++) {
        multiply(from_row(by->W_gradient, c->served[s]), from_row(out->spread_gradient, s),
                 cert->metric_beams, 1, count, 0);
    }
}
