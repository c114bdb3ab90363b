/* The exact worst SINR over a ball of channel errors.
 *
 * For the beams S = [W Q], the error reaches a receiver as z B with ‖z‖ ≤ Ω = δ ‖u‖ / σ. Only T = BᴴB
 * matters, the "spread" of the streams: (diag(x) G S)ᴴ (diag(x) G S), or ‖x‖² SᴴS for a cascaded channel. An
 * SINR is a ratio of quadratics, so for each multiplier τ the S-procedure gives a bound in closed form, and
 * the best τ is exact. With y what the receiver gets on the estimate, and P = (I + τ Ω² T)⁻¹, γ(τ) = |p|² / c
 * + (1 - P_kk) / P_kk,  p = (y P)_k / P_kk,  c = 1 - 1/τ + y P yᴴ - P_kk |p|². τ > 0 bounds Eve from above
 * where c > 0, and when she is nulled the best τ is at that edge. τ < 0 bounds a user from below, where γ > 0
 * and the interference's quadratic form has one positive direction. Every such τ errs on the safe side, so a
 * search that stops early cannot overstate secrecy. Random errors would prove nothing, as they find only a
 * fraction of Eve's worst SINR. */
#pragma once
#include "beams/beams.h"

/* Rows of mode_rows: vectors over the streams, in the eigenbasis of T unless they say otherwise. */
enum { RECEIVED_ROW, OWN_AXIS, INTERFERENCE, REST_SIDE, WORST_SIDE, BY_STREAM, BY_STREAM_TOO };

typedef struct {
    cmat metric_beams, beam_columns, spread, modes, mode_rows;
    double *eigenvalue, *resolvent;
    int *active; /* the rows of W that are sent */
} certificate;

static void take_certificate(certificate *cert, arena *from, int M, int streams) {
    int width = padded(streams);
    cert->metric_beams = take_matrix(from, streams, padded(M));
    cert->beam_columns = take_matrix(from, M, width);
    cert->spread = take_matrix(from, streams, width);
    cert->modes = take_matrix(from, streams, width);
    cert->mode_rows = take_matrix(from, 8, width);
    cert->eigenvalue = take_reals(from, width);
    cert->resolvent = take_reals(from, width);
    cert->active = take(from, streams, sizeof(int));
}

/* Diagonalises T for the `count` rows of W that `active` lists. The metric must be up to date. */
static void decompose_spread(certificate *cert, const band *b, const beam_set *beams, int count,
                             double tolerance) {
    cmat spread = cert->spread, columns = cert->beam_columns;
    spread.stride = columns.stride = cert->modes.stride = cert->mode_rows.stride = padded(count);
    clear_rows(columns, b->M);
    for (int s = 0; s < count; s++) {
        cmat beam = from_row(beams->W, cert->active[s]);
        multiply(from_row(cert->metric_beams, s), beam, b->metric, 1, b->M, 0);
        for (int m = 0; m < b->M; m++) set_entry(columns, m, s, entry(beam, 0, m));
    }
    multiply(spread, cert->metric_beams, columns, count, b->M, CONJUGATE_A);
    diagonalise(spread, cert->modes, count, tolerance);
    for (int s = 0; s < spread.stride; s++)
        cert->eigenvalue[s] = s < count ? larger(entry(spread, s, s).re, 0) : 0;
    /* From here on, row s of `spread` is stream s's axis in the eigenbasis. */
    cert->spread.stride = spread.stride;
    clear_rows(spread, count);
    for (int s = 0; s < count; s++)
        for (int mode = 0; mode < count; mode++)
            set_entry(spread, s, mode, cx_conj(entry(cert->modes, mode, s)));
    b->meter->work += 1000 + 22.0 * count * count * spread.stride;
}

/* One stream at one receiver. */
typedef struct {
    int is_eve;
    double radius2, smoothing; /* Ω², and the ε that rounds off the hard case during an ascent */
    cx signal;
} exposure;

typedef struct {
    double sinr, multiplier, rest; /* γ, τ and c */
    cx signal;                     /* p */
    double error_size;             /* ‖z‖ / Ω at this multiplier: 1 at the best */
} bound;

/* A generous allowance for rounding in a sum, relative to the sum of its terms' sizes. */
#define ROUNDING 4e-15

/* Evaluates the bound at |τ| = `size`, or returns 0 where it does not hold. The signal is kept apart from
 * the interference, since at high SNR the formula above would cancel. */
static int bound_at(certificate *cert, const exposure *x, double size, bound *out) {
    cmat rows = cert->mode_rows;
    double tau = x->is_eve ? size : -size;
    vec own = {0}, lost = {0}, others = {0}, own_size = {0}, others_size = {0}, negatives = {0};
    cvec cross = cv_zero();
    EACH_VECTOR(first, rows.stride) {
        vec stretch = tau * x->radius2 * load(cert->eigenvalue + first), base = 1 + stretch;
        vec P = reciprocal(choose((bits)(base == 0), splat(1e-16), base)), P_size = vmax(P, -P);
        cvec axis = lanes(rows, OWN_AXIS, first), y = lanes(rows, INTERFERENCE, first);
        store(cert->resolvent + first, P);
        own += cv_power(axis) * P;
        lost += cv_power(axis) * P * stretch;
        others += cv_power(y) * P;
        own_size += cv_power(axis) * P_size;
        others_size += cv_power(y) * P_size;
        negatives += choose((bits)(P < 0), splat(1), splat(0));
        cross = cv_add_mul(cross, cv_scale(y, P), cv_conj(axis));
    }
    cx u = cv_total(cross);
    double P_kk = total(own), inverse = 1 / P_kk, floor = 1 - 1 / tau + total(others);
    double floor_size = 1 + 1 / size + total(others_size), denominator = P_kk * floor - cx_power(u);
    double rest = denominator * inverse, doubt = ROUNDING * total(own_size) * floor_size;
    if (!(fabs(denominator) > 2 * doubt)) return 0;
    cx shift = cx_scale(u, inverse), signal = cx_add(x->signal, shift);
    double power = cx_power(signal) + x->smoothing + 1e-280, sinr;
    if (x->is_eve) {
        if (!(rest > 0)) return 0;
        sinr = power * P_kk / (denominator - doubt) + total(lost) * inverse;
    } else {
        /* The interference's quadratic form must have exactly one positive direction. */
        if (total(negatives) - (P_kk < 0) + (rest > 0) != 1) return 0;
        /* Over a common denominator, because P_kk passes through 0 on the way. */
        double gain = cx_power(x->signal), mixed = 2 * cx_mul_conj(x->signal, u).re;
        double numerator = total(lost) * floor + (gain + x->smoothing) * P_kk + mixed + cx_power(u);
        double numerator_size = (fabs(total(lost)) + total(own_size) - fabs(P_kk)) * floor_size +
                                2 * (gain * total(own_size) + total(others_size) * (1 + total(own_size)));
        sinr = numerator / denominator;
        sinr -= (ROUNDING * numerator_size + fabs(sinr) * doubt) / (fabs(denominator) - doubt);
        if (!(sinr > 0)) return 0;
        sinr -= x->smoothing;
    }
    vec worst = {0}, rounded = {0};
    EACH_VECTOR(first, rows.stride) {
        vec P = load(cert->resolvent + first), eigenvalue = load(cert->eigenvalue + first);
        cvec axis = lanes(rows, OWN_AXIS, first);
        cvec q = cv_scale(cv_sub_mul(lanes(rows, INTERFERENCE, first), cv_splat(shift), axis), P);
        cvec g = cv_sub_mul(cv_scale(axis, P * inverse), cv_splat(cx_scale(cx_conj(signal), 1 / rest)), q);
        set_lanes(rows, REST_SIDE, first, q);
        set_lanes(rows, WORST_SIDE, first, g);
        worst += eigenvalue * cv_power(g);
        rounded += eigenvalue * cv_power(q);
    }
    double error = (rest * rest * total(worst) + x->smoothing * total(rounded)) / power;
    *out = (bound){sinr, tau, rest, signal, size * sqrt(x->radius2 * error)};
    return sinr == sinr;
}

/* Finds the multiplier at which the worst error has the ball's radius, by rational interpolation inside a
 * bracket. In the hard case there is none, and bisection runs into the edge, where the bound is exact. */
static bound tightest_bound(certificate *cert, budget *meter, const exposure *x, double size,
                            double tolerance) {
    bound best = {x->is_eve ? INFINITY : -INFINITY, 0, 1, {0, 0}, 0}, now;
    double low = 0, high = INFINITY, at[3] = {0}, miss[3] = {0};
    int known = 0, holds_best = 0;
    for (int step = 0; step < 200; step++) {
        double next = NAN;
        meter->work += 60;
        holds_best = 0;
        if (bound_at(cert, x, size, &now)) {
            int converged = fabs(now.error_size - 1) < tolerance;
            holds_best = (x->is_eve ? now.sinr < best.sinr : now.sinr > best.sinr);
            if (holds_best) best = now;
            if (converged) break;
            *(now.error_size < 1 ? &low : &high) = size;
            at[0] = at[1];
            at[1] = at[2];
            at[2] = size;
            miss[0] = miss[1];
            miss[1] = miss[2];
            miss[2] = now.error_size - 1;
            double near = (at[2] - at[1]) / (miss[2] - miss[1]), far = (at[2] - at[0]) / (miss[2] - miss[0]);
            if (++known == 1) next = size * (1 - 0.2 * smaller(miss[2], 1));
            else if (known == 2) next = size - miss[2] * near;
            else next = size - miss[2] * (near * miss[0] - far * miss[1]) / (miss[0] - miss[1]);
        } else {
            *(x->is_eve ? &low : &high) = size;
        }
        if (high - low < 1e-6 * tolerance * low || size > 1e60 || size < 1e-60) break;
        if (!(next > low && next < high) || (step > 8 && step % 2)) {
            next = high == INFINITY ? size * (1.5 + step * step)
                   : low == 0       ? size / (1.5 + step * step)
                                    : sqrt(low * high);
        }
        size = next;
    }
    /* The gradient needs the rows as they were at the best multiplier. */
    if (!holds_best && best.multiplier) bound_at(cert, x, fabs(best.multiplier), &now);
    return best;
}

/* Puts what `receiver` gets from the `count` active streams into the eigenbasis. */
static void listen_at(certificate *cert, const beam_set *beams, int receiver, int count) {
    cmat row = from_row(cert->mode_rows, BY_STREAM);
    for (int s = 0; s < count; s++) set_entry(row, 0, s, entry(beams->received, cert->active[s], receiver));
    multiply(from_row(cert->mode_rows, RECEIVED_ROW), row, cert->spread, 1, count, 0);
}

INLINE double error_radius2(const band *b, int receiver) {
    return square(is_eve(b->who, receiver) ? b->who->eve_delta : b->who->user_delta) * b->energy[receiver];
}

/* The worst SINR of active stream `s` at the receiver last given to listen_at(). Its multiplier is 0 if the
 * error plays no part, or if it can cancel a user's signal. `guess` is the last multiplier's size, or 0. */
static bound worst_sinr(certificate *cert, const band *b, const beam_set *beams, int receiver, int s,
                        int count, double smoothing, double guess, double tolerance) {
    cmat rows = cert->mode_rows;
    exposure x = {is_eve(b->who, receiver), error_radius2(b, receiver), smoothing,
                  entry(beams->received, cert->active[s], receiver)};
    vec reach_lanes = {0};
    EACH_VECTOR(first, rows.stride) {
        cvec axis = lanes(cert->spread, s, first);
        set_lanes(rows, OWN_AXIS, first, axis);
        set_lanes(rows, INTERFERENCE, first,
                  cv_sub_mul(lanes(rows, RECEIVED_ROW, first), cv_splat(x.signal), axis));
        reach_lanes += cv_power(axis) * load(cert->eigenvalue + first);
    }
    double others = 0, largest = 0;
    for (int other = 0; other < count; other++) {
        largest = larger(largest, x.radius2 * cert->eigenvalue[other]);
        if (other != s) others += cx_power(entry(beams->received, cert->active[other], receiver));
    }
    double reach = sqrt(x.radius2 * total(reach_lanes)), amplitude = sqrt(cx_power(x.signal));
    if (largest < 1e-40) return (bound){square(amplitude) / (1 + others), 0, 1 + others, x.signal, 0};
    if (!x.is_eve && amplitude <= reach) return (bound){0, 0, INFINITY, x.signal, 0};
    reach = larger(reach, 1e-9 * sqrt(largest));
    if (!(guess > 0)) {
        guess = x.is_eve ? (1 + sqrt(square(amplitude) + x.smoothing) / reach) / (1 + others / 2)
                         : 1 / (reach / fabs(amplitude - reach) + 1.1 * largest + sqrt(largest * others));
    }
    bound found = tightest_bound(cert, b->meter, &x, guess, tolerance);
    /* The triangle inequality always holds, and stands in if rounding left no admissible multiplier. */
    if (!found.multiplier) {
        found = (bound){x.is_eve ? square(amplitude + reach)
                                 : square(amplitude - reach) / (1 + square(sqrt(others) + sqrt(largest))),
                        0, INFINITY, x.signal, 0};
    }
    found.sinr = larger(found.sinr, 0);
    return found;
}

/* Fills in each user's least SINR and, unless `eve_sinr` is NULL, Eve's greatest on each stream. */
static void certify(certificate *cert, band *b, const surface *face, beam_set *beams, int noise_beams,
                    double *sinr, double *eve_sinr) {
    const receivers *who = b->who;
    int K = who->users, count = 0, with_eve = eve_sinr != NULL;
    int uncertain = who->user_delta > 0 || (with_eve && who->eve_delta > 0);
    receive(beams, b, K + noise_beams);
    for (int row = 0; row < K + noise_beams; row++)
        if (beam_power(beams, row) > 0) cert->active[count++] = row;
    for (int k = 0; k < K; k++) sinr[k] = (with_eve ? eve_sinr : sinr)[k] = 0;
    if (uncertain && count) {
        update_metric(b, face);
        decompose_spread(cert, b, beams, count, 1e-15);
    }
    for (int s = 0; s < count && cert->active[s] < K; s++) {
        int k = cert->active[s];
        for (int eve = 0; eve <= with_eve; eve++) {
            int receiver = eve ? who->first_eve : k;
            double *found = (eve ? eve_sinr : sinr) + k, rest = 1;
            if (uncertain) {
                listen_at(cert, beams, receiver, count);
                *found = worst_sinr(cert, b, beams, receiver, s, count, 0, 0, 1e-8).sinr;
                continue;
            }
            for (int other = 0; other < count; other++)
                if (other != s) rest += cx_power(entry(beams->received, cert->active[other], receiver));
            *found = cx_power(entry(beams->received, k, receiver)) / rest;
        }
    }
}
