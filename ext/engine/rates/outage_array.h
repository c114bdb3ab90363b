/* At an Eve of several antennas the SINR is no ratio of powers. Two such ratios are at least as likely to be
 * large as it is, and so can stand in for it: one counts her jamming by the error, and one by the estimate.
 */
#pragma once
#include "rates/outage_ratio.h"

INLINE void set_independent(tails *t, int a, int lane, cx mean, double variance) {
    t->mean[a].re[lane] = mean.re, t->mean[a].im[lane] = mean.im;
    t->covariance[a * t->size + a].re[lane] = larger(variance, 0);
}

/* An Eve's antennas as if nothing interfered: ‖z‖², which bounds her SINR. It leaves room for `jammers`. */
static int unjammed_array_ratio(ratio_maker *maker, listening at, int f, int upper, int jammers) {
    const band *b = at.model->bands + f;
    tails *t = &maker->tails;
    int antennas = b->who->eve_antennas, signal = lay_out_ratio(t, antennas, jammers, upper);
    memset(t->mean, 0, t->size * sizeof(cvec));
    memset(t->covariance, 0, t->size * t->size * sizeof(cvec));
    for (int lane = 0; lane < LANES; lane++) {
        int own = position_in(at, lane);
        for (int i = 0, row = receiver_in(at, lane); i < antennas; i++, row++) {
            cx own_error =
                spread_entry(maker->spreads + f, surface_error(b, row), direct_error(b, row), own, own);
            set_independent(t, signal + i, lane, entry(at.beams[f].received, at.sent.users[own], row),
                            own_error.re);
        }
    }
    return signal;
}

/* The interference that an Eve of L antennas cannot null: the variances of its modes, least first.
 *
 * Given her signal z, the interferers' errors are alike in every direction across her antennas. Turned so
 * that z lies along the first, the other L - 1 can cancel that many dimensions of what it hears. The rest is
 * no less likely to be large than the weakest modes of the error are (Cauchy's interlacing), whatever its
 * mean (Anderson's theorem). Her antennas' least error stands for all. */
static void unnulled_modes(ratio_maker *maker, listening at, int f, int own, double *modes) {
    const band *b = at.model->bands + f;
    const error_spread *spread = maker->spreads + f;
    int count = interferer_count(at);
    double surface = INFINITY, direct = INFINITY, trace = 0;
    for (int i = 0, row = receiver_in(at, 0); i < b->who->eve_antennas; i++, row++)
        surface = smaller(surface, surface_error(b, row)), direct = smaller(direct, direct_error(b, row));
    cmat C = maker->small, vectors = maker->vectors;
    C.stride = vectors.stride = padded(count);
    clear_rows(C, count);
    double per_own = 1 / (spread_entry(spread, surface, direct, own, own).re + 1e-200);
    for (int i = 0; i < count; i++) {
        int row = interferer(at, own, i);
        cx shared = cx_scale(spread_entry(spread, surface, direct, row, own), per_own);
        trace += spread_entry(spread, surface, direct, row, row).re;
        for (int j = 0; j < count; j++) {
            int column = interferer(at, own, j);
            set_entry(C, i, j,
                      cx_sub(spread_entry(spread, surface, direct, row, column),
                             cx_mul(shared, spread_entry(spread, surface, direct, own, column))));
        }
    }
    diagonalise(C, vectors, count, 1e-9);
    for (int i = 0; i < count; i++) {
        double mode = entry(C, i, i).re * (1 - 1e-6) - 1e-13 * trace;
        int rank = i;
        for (; rank > 0 && modes[rank - 1] > mode; rank--) modes[rank] = modes[rank - 1];
        modes[rank] = mode;
    }
}

/* For any weights v, her SINR is at most ‖v‖² + ‖z - Σ v_j z_j‖² over the interferers j, and equal to it for
 * the best. This takes the v that is best against the error's power times `stress`, and returns ‖v‖². */
static double fitted_signal(ratio_maker *maker, listening at, int f, int lane, double stress, cx *mean,
                            double *variances) {
    const band *b = at.model->bands + f;
    const error_spread *spread = maker->spreads + f;
    cmat received = at.beams[f].received, gram = maker->small;
    int count =
        min_int(interferer_count(at), IRS_MAX_USERS); /* eliminate()'s limit; the rest get no weight */
    int antennas = b->who->eve_antennas, first = receiver_in(at, 0);
    int own = position_in(at, lane);
    double surface = 0, direct = 0, length = 0, by_surface = 0, by_direct = 0, rounding[2] = {0, 0};
    for (int i = first; i < first + antennas; i++)
        surface += stress * surface_error(b, i), direct += stress * direct_error(b, i);
    gram.stride = padded(count + 1);
    clear_rows(gram, count + 1);
    int *stream = maker->order, rows[count + 1];
    for (int a = 0; a <= count; a++) stream[rows[a] = a] = a < count ? interferer(at, own, a) : own;
    for (int a = 0; a <= count; a++) {
        for (int c = 0; c <= count; c++) {
            int left = stream_row(b->who, at.sent, stream[a]), right = stream_row(b->who, at.sent, stream[c]);
            cx sum = spread_entry(spread, surface, direct, stream[a], stream[c]);
            for (int i = first; i < first + antennas; i++)
                sum = cx_add(sum, cx_mul_conj(entry(received, left, i), entry(received, right, i)));
            if (a == c) sum.re += 1 + 1e-14 * sum.re;
            set_entry(gram, a, c, sum);
        }
    }
    eliminate(gram, rows, count, count + 1);
    set_entry(gram, count, count, (cx){1, 0}); /* the last row is now (-v, 1) */
    memset(mean, 0, antennas * sizeof(cx));
    clear_rows(from_row(maker->weights, lane), 1);
    for (int a = 0; a <= count; a++) {
        cx weight = entry(gram, count, a);
        set_entry(maker->weights, lane, stream[a], weight);
        length += a < count ? cx_power(weight) : 0;
        for (int i = 0; i < antennas; i++) {
            cx heard = entry(received, stream_row(b->who, at.sent, stream[a]), first + i);
            mean[i] = cx_add(mean[i], cx_mul(weight, heard));
        }
        for (int c = 0; c <= count; c++) {
            cx both = cx_mul_conj(weight, entry(gram, count, c));
            by_surface += cx_mul(both, entry(spread->by_surface, stream[a], stream[c])).re;
            by_direct += cx_mul(both, entry(spread->by_direct, stream[a], stream[c])).re;
        }
        rounding[0] += 1e-14 * cx_power(weight) * entry(spread->by_surface, stream[a], stream[a]).re;
        rounding[1] += 1e-14 * cx_power(weight) * entry(spread->by_direct, stream[a], stream[a]).re;
    }
    for (int i = 0; i < antennas; i++) {
        variances[i] = surface_error(b, first + i) * (by_surface + rounding[0]) +
                       direct_error(b, first + i) * (by_direct + rounding[1]);
    }
    return length;
}

/* About how many times its mean the error's power is, `depth` deviations out. */
INLINE double stress_at(listening at, double depth) {
    return 1 + 2 * depth / sqrt(at.model->who.eve_antennas);
}

/* The fitted signal in every lane. It is smooth in the beams, and so serves a search. */
static void fitted_array_ratio(ratio_maker *maker, listening at, int f, double depth) {
    int antennas = at.model->who.eve_antennas;
    unjammed_array_ratio(maker, at, f, 1, 0);
    for (int lane = 0; lane < min_int(LANES, at.sent.count - at.first); lane++) {
        cx mean[IRS_MAX_EVE_ROWS];
        double variances[IRS_MAX_EVE_ROWS];
        maker->tails.floors[1][lane] +=
            fitted_signal(maker, at, f, lane, stress_at(at, depth), mean, variances);
        for (int i = 0; i < antennas; i++) set_independent(&maker->tails, i, lane, mean[i], variances[i]);
        at.model->bands->meter->work += 60 + 2 * square(interferer_count(at) + 1) * (antennas + 6);
    }
}

/* In each lane, the one of the two that promises to be lower `depth` deviations out. */
static void array_ratio(ratio_maker *maker, listening at, int f, int upper, double depth) {
    tails *t = &maker->tails;
    int antennas = at.model->who.eve_antennas, count = interferer_count(at);
    int jammers = max_int(count - antennas + 1, 0),
        signal = unjammed_array_ratio(maker, at, f, upper, jammers);
    double stress = stress_at(at, depth);
    for (int lane = 0; count && lane < LANES; lane++) {
        cx mean[IRS_MAX_EVE_ROWS];
        double variances[IRS_MAX_EVE_ROWS], modes[count], jamming = 0, power[2] = {0, 0}, error[2] = {0, 0};
        if (jammers) unnulled_modes(maker, at, f, position_in(at, lane), modes);
        double length = fitted_signal(maker, at, f, lane, stress, mean, variances);
        for (int j = 0; j < jammers; j++) jamming += larger(modes[j], 0) / (1 + depth * depth / jammers);
        for (int i = 0, a = signal; i < antennas; i++, a++) {
            power[0] += cv_power(t->mean[a])[lane], error[0] += t->covariance[a * t->size + a].re[lane];
            power[1] += cx_power(mean[i]), error[1] += variances[i];
        }
        if (length + square(sqrt(power[1]) + sqrt(stress * error[1])) <
            square(sqrt(power[0]) + sqrt(stress * error[0])) / (1 + jamming)) {
            t->floors[upper][lane] += length;
            for (int i = 0; i < antennas; i++) set_independent(t, signal + i, lane, mean[i], variances[i]);
        } else {
            for (int j = 0; j < jammers; j++)
                set_independent(t, (upper ? 0 : antennas) + j, lane, (cx){0, 0}, modes[j]);
        }
    }
}

/* Fills maker->tails with band f's SINRs if `upper`, and otherwise with their inverses. */
static tails *sinr_ratio(ratio_maker *maker, listening at, int f, int upper, double depth) {
    if (is_array(at)) array_ratio(maker, at, f, upper, depth);
    else single_antenna_ratio(maker, at, f, upper);
    return &maker->tails;
}
