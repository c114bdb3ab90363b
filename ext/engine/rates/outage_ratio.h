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
    cmat weights; /* for each lane, of each stream in fitted_signal() */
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
    maker->weights = take_matrix(from, LANES, padded(rows));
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

INLINE bits used_lanes(listening at) {
    bits used = {0};
    UNROLLED(lane, LANES) {
        used[lane] = at.first + lane < at.sent.count ? ~(uint64_t)0 : 0;
    }
    return used;
}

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
