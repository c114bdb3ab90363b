/* Each stream's SINR at a receiver, as a ratio of powers of Gaussian amplitudes.
 *
 * With δ as the rms error of each link, what receiver i gets from the beams S has the covariance
 * a_i S metric Sᴴ + b_i S Sᴴ: the first from its link by way of the surface, the second from the direct path.
 */
#pragma once
#include "rates/joint.h"
#include "rates/outage_tail.h"

/* One band's matrices over the streams that are sent, in the order of stream_row(). */
typedef struct {
    cmat metric_beams; /* S metric, and below it S */
    cmat by_surface, by_direct;
} error_spread;

typedef struct {
    error_spread *spreads; /* for each band */
    tails tails;
    bits *stream_of; /* for each entry of `tails`, the position of its stream */
    cmat columns, small, vectors;
    int *order;
} ratio_maker;

static error_spread take_error_spread(arena *from, int M, int rows) {
    error_spread spread = {.metric_beams = take_matrix(from, 2 * rows, padded(M))};
    spread.by_surface = take_matrix(from, rows, padded(rows));
    spread.by_direct = take_matrix(from, rows, padded(rows));
    return spread;
}

static void take_ratio_maker(ratio_maker *maker, arena *from, const model *m, int M, int rows) {
    int entries = rows ? max_int(rows, m->who.eve_antennas) : 0;
    TAKE_EACH(from, maker->spreads, rows ? m->F : 0, take_error_spread(from, M, rows));
    maker->tails = take_tails(from, entries);
    maker->stream_of = take(from, entries, sizeof(bits));
    maker->columns = take_matrix(from, M, padded(rows));
    maker->small = take_matrix(from, rows, padded(rows));
    maker->vectors = take_matrix(from, rows, padded(rows));
    maker->order = take(from, rows, sizeof(int));
}

INLINE int stream_count(streams sent) { return sent.count + sent.noise_beams; }

INLINE int stream_row(const receivers *who, streams sent, int position) {
    return position < sent.count ? sent.users[position] : who->users + position - sent.count;
}

/* The mean power of the entries of a receiver's two links, and then the variance of their errors. */
INLINE double surface_entry_power(const band *b, int row) {
    return b->energy[row] * (1 / (b->cascaded ? (double)b->N * b->M : b->N));
}
INLINE double direct_entry_power(const band *b, int row) { return b->direct_energy[row] * (1. / b->M); }
INLINE double delta_of(const receivers *who, int row) {
    return is_eve(who, row) ? who->eve_delta : who->user_delta;
}
INLINE double surface_error(const band *b, int row) {
    return square(delta_of(b->who, row)) * surface_entry_power(b, row);
}
INLINE double direct_error(const band *b, int row) {
    return square(delta_of(b->who, row)) * direct_entry_power(b, row);
}

INLINE int has_direct_path(const band *b) {
    for (int row = 0; row < b->who->rows; row++)
        if (b->direct_energy[row] > 0) return 1;
    return 0;
}

/* Each band's metric must be up to date. */
static void spread_error(ratio_maker *maker, const model *m, const beam_set *beams, streams sent) {
    int count = stream_count(sent), M = m->bands->M;
    cmat columns = maker->columns;
    columns.stride = padded(count);
    clear_rows(columns, M);
    for (int f = 0; f < m->F; f++) {
        error_spread *spread = maker->spreads + f;
        spread->by_surface.stride = spread->by_direct.stride = columns.stride;
        for (int s = 0; s < count; s++) {
            cmat beam = from_row(beams[f].W, stream_row(&m->who, sent, s));
            multiply(from_row(spread->metric_beams, s), beam, m->bands[f].metric, 1, M, 0);
            copy_rows(from_row(spread->metric_beams, count + s), beam, 1);
            for (int i = 0; i < M; i++) set_entry(columns, i, s, entry(beam, 0, i));
        }
        multiply(spread->by_surface, spread->metric_beams, columns, count, M, CONJUGATE_B);
        if (has_direct_path(m->bands + f))
            multiply(spread->by_direct, columns, columns, count, M, TRANSPOSE_A | CONJUGATE_B);
        else clear_rows(spread->by_direct, count);
    }
    m->bands->meter->work += m->F * (60 + 0.4 * count * M * (padded(M) + 2 * columns.stride));
}

enum { USERS = -1 };

/* A vector of streams, from position `first`, each at its own user or all at one Eve. */
typedef struct {
    const model *model;
    const beam_set *beams;
    streams sent;
    int first, eve; /* or USERS */
} listening;

/* Spare lanes repeat the last stream. */
INLINE int position_in(listening at, int lane) { return min_int(at.first + lane, at.sent.count - 1); }

INLINE int receiver_in(listening at, int lane) {
    const receivers *who = &at.model->who;
    return at.eve == USERS ? at.sent.users[position_in(at, lane)]
                           : who->first_eve + at.eve * who->eve_antennas;
}

INLINE int is_array(listening at) { return at.eve != USERS && at.model->who.eve_antennas > 1; }

/* The first position among the streams that interfere. */
INLINE int first_interferer(listening at) {
    return at.eve != USERS && at.model->who.eve_cancels ? at.sent.count : 0;
}

INLINE int interferer_count(listening at) {
    return first_interferer(at) ? at.sent.noise_beams : stream_count(at.sent) - 1;
}

INLINE int interferer(listening at, int own, int index) {
    return first_interferer(at) ? at.sent.count + index : index + (index >= own);
}

/* Lays out the SINR with `upper`, or else its inverse. Returns where the signal's entries start. */
static int lay_out_ratio(tails *t, int signals, int interferers, int upper) {
    t->size = signals + interferers;
    t->damped = upper ? interferers : signals;
    t->floors[!upper] = splat(1);
    t->floors[upper] = splat(1e-60); /* keeps a stream that has no power from dividing by zero */
    return upper ? interferers : 0;
}

/* At receivers of one antenna, where the ratio is the SINR exactly. */
static void single_antenna_ratio(ratio_maker *maker, listening at, int f, int upper) {
    const band *b = at.model->bands + f;
    const error_spread *spread = maker->spreads + f;
    cmat received = at.beams[f].received;
    tails *t = &maker->tails;
    int signal = lay_out_ratio(t, 1, interferer_count(at), upper), n = t->size;
    bits position = {0}, receiver = {0};
    vec surface = {0}, direct = {0};
    UNROLLED(lane, LANES) {
        position[lane] = position_in(at, lane);
        receiver[lane] = receiver_in(at, lane);
        surface[lane] = surface_error(b, receiver[lane]);
        direct[lane] = direct_error(b, receiver[lane]);
    }
    int with_direct = any_lane((bits)(direct > 0));
    for (int a = 0; a < n; a++) {
        bits stream = {0}, heard = {0}, row = {0};
        UNROLLED(lane, LANES) {
            stream[lane] = a == signal ? (int)position[lane] : interferer(at, position[lane], a - !upper);
            heard[lane] = offset(received, stream_row(b->who, at.sent, stream[lane]), receiver[lane]);
        }
        maker->stream_of[a] = stream;
        t->mean[a] = (cvec){gather_reals(received.re, heard), gather_reals(received.im, heard)};
        UNROLLED(lane, LANES) {
            row[lane] = offset(spread->by_surface, stream[lane], 0);
        }
        for (int before = 0; before <= a; before++) {
            bits where = row + maker->stream_of[before];
            cvec sum = {surface * gather_reals(spread->by_surface.re, where),
                        surface * gather_reals(spread->by_surface.im, where)};
            if (with_direct) {
                sum.re += direct * gather_reals(spread->by_direct.re, where);
                sum.im += direct * gather_reals(spread->by_direct.im, where);
            }
            if (before == a) sum = (cvec){vmax(sum.re, splat(0)), {0}};
            t->covariance[before * n + a] = cv_conj(sum);
        }
    }
}

INLINE cx spread_entry(const error_spread *spread, double surface, double direct, int row, int column) {
    return cx_add(cx_scale(entry(spread->by_surface, row, column), surface),
                  cx_scale(entry(spread->by_direct, row, column), direct));
}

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
            maker->stream_of[signal + i][lane] = own;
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
static double fitted_signal(ratio_maker *maker, listening at, int f, int own, double stress, cx *mean,
                            double *variances) {
    const band *b = at.model->bands + f;
    const error_spread *spread = maker->spreads + f;
    cmat received = at.beams[f].received, gram = maker->small;
    int count = interferer_count(at), antennas = b->who->eve_antennas, first = receiver_in(at, 0);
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
    for (int a = 0; a <= count; a++) {
        cx weight = entry(gram, count, a);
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

/* At an Eve of several antennas the SINR is no such ratio. This gives one that is at least as likely to be
 * large: in each lane, the one of two that promises to be lower `depth` deviations out. */
static void array_ratio(ratio_maker *maker, listening at, int f, int upper, double depth) {
    tails *t = &maker->tails;
    int antennas = at.model->who.eve_antennas, count = interferer_count(at);
    int jammers = max_int(count - antennas + 1, 0),
        signal = unjammed_array_ratio(maker, at, f, upper, jammers);
    double stress = 1 + 2 * depth / sqrt(antennas);
    for (int lane = 0; count && lane < LANES; lane++) {
        cx mean[IRS_MAX_EVE_ROWS];
        double variances[IRS_MAX_EVE_ROWS], modes[count], jamming = 0, power[2] = {0, 0}, error[2] = {0, 0};
        if (jammers) unnulled_modes(maker, at, f, position_in(at, lane), modes);
        double length = fitted_signal(maker, at, f, position_in(at, lane), stress, mean, variances);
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
