/* What the search of `outage` climbs, and its gradient: the rates at pessimistic SINRs.
 *
 * Each SINR is the one whose Chernoff bound lies a fixed depth out. That follows the promise closely and
 * costs far less. It is also a saddle point, so its gradient is that of K at a fixed tilt. */
#pragma once
#include "beams/free.h"
#include "rates/outage_certificate.h"

/* A saddle point lies about this much nearer than its tail's normal score. */
#define DEPTH_SHORTFALL 0.2

typedef struct {
    double s, ratio;
} saddle;

typedef struct {
    double probability;
    outage_certificate certificate;
    saddle *saddles; /* the last of each band, listener and user: first guesses, and for the reverse pass */
    int saddle_count;
    double perfect_lag[2]; /* for each tracker: by what share the `perfect` design last promised less */
    cmat by_spread;        /* the gradient by by_surface, and beside it that by by_direct */
} outage_model;

/* `rows` is 0 in the other modes. */
static void take_outage_model(outage_model *o, arena *from, const model *m, const irs_problem *p, int rows) {
    o->probability = p->outage;
    take_outage_certificate(&o->certificate, from, m, p->M, rows);
    o->saddle_count = rows ? m->F * (1 + m->who.eves) * m->who.users : 0;
    o->saddles = take(from, o->saddle_count, sizeof(saddle));
    o->by_spread = take_matrix(from, rows, padded(2 * rows));
}

static void forget_saddles(outage_model *o) { memset(o->saddles, 0, o->saddle_count * sizeof(saddle)); }

INLINE saddle *saddle_of(const outage_model *o, listening at, int f, int lane) {
    const receivers *who = &at.model->who;
    return o->saddles + (f * (1 + who->eves) + 1 + at.eve) * who->users +
           at.sent.users[position_in(at, lane)];
}

/* Applies the last tilt to the band's present ratios. An Eve of several antennas is taken to be unjammed. */
static tilt resume_tilt(outage_model *o, listening at, int f, softening soft) {
    ratio_maker *maker = &o->certificate.maker;
    tilt point = {.s = {0}};
    if (is_array(at)) unjammed_array_ratio(maker, at, f, 1, 0);
    else single_antenna_ratio(maker, at, f, at.eve != USERS);
    if (at.eve != USERS) maker->tails.floors[0] += soft.eve_extra_noise;
    UNROLLED(lane, LANES) {
        point.s[lane] = saddle_of(o, at, f, lane)->s;
        point.ratio[lane] = saddle_of(o, at, f, lane)->ratio;
    }
    apply_tilt(&maker->tails, &point);
    return point;
}

INLINE double tilt_cost(const tails *t) { return 45 + t->size * t->size * (3 + 0.5 * t->size); }

static vec pessimistic_ratio(outage_model *o, listening at, int f, softening soft, vec depth, double *rest) {
    tails *t = &o->certificate.maker.tails;
    t->tilts = 0;
    tilt point = resume_tilt(o, at, f, soft);
    bits uncertain = uncertain_lanes(t);
    bits afresh = ~(uncertain & point.valid & (bits)(vabs(point.K + depth * depth / 2) < 2 * depth));
    if (any_lane(afresh & (bits)(point.s > 0))) {
        point.s = choose(afresh, splat(0), point.s);
        apply_tilt(t, &point);
    }
    point.ratio = choose((bits)(point.s > 0), point.ratio, point.P / point.D);
    bits there = seek_depth(t, &point, depth, uncertain, 3 * SADDLE_TOLERANCE);
    vec ratio = choose(there, ratio_at_depth(&point, depth), point.ratio);
    if (any_lane(uncertain & ~there))
        ratio = choose(uncertain & ~there, ratio_by_lengths(t, vexp(-depth * depth / 2)), ratio);
    UNROLLED(lane, LANES) {
        *saddle_of(o, at, f, lane) = (saddle){there[lane] ? point.s[lane] : 0, point.ratio[lane]};
        if (at.eve == USERS) rest[receiver_in(at, lane)] = point.P[lane];
    }
    at.model->bands->meter->work += (1 + t->tilts) * tilt_cost(t);
    return ratio;
}

/* Sets j->rate for beams that have been written, and each user's pessimistic noise and interference. The
 * metrics must be up to date. */
static void outage_rates(outage_model *o, joint *j, const model *m, const beam_set *beams, streams sent,
                         softening soft, double *disturbance) {
    const receivers *who = &m->who;
    vec depth = splat(larger(band_depth(m, o->probability) - DEPTH_SHORTFALL / sqrt(m->F), 0.25));
    spread_error(&o->certificate.maker, m, beams, sent);
    for (int f = 0; f < m->F; f++) {
        for (listening at = {m, beams, sent, 0, USERS}; at.first < sent.count; at.first += LANES) {
            for (at.eve = USERS; at.eve < who->eves; at.eve++) {
                vec ratio = pessimistic_ratio(o, at, f, soft, depth, disturbance);
                vec sinr = at.eve == USERS ? reciprocal(ratio) : ratio;
                UNROLLED(lane, LANES) {
                    int k = sent.users[position_in(at, lane)];
                    j->bands[f].sinr[k * who->lanes + receiver_in(at, lane)] = sinr[lane];
                }
            }
        }
    }
    for (int s = 0; s < sent.count; s++) {
        average_bands(j, m, sent.users[s]);
        rate_of_packet(j, who, sent.users[s], soft, 1);
    }
}

INLINE void add_to_entry(cmat to, int row, int column, cx value) {
    set_entry(to, row, column, cx_add(entry(to, row, column), value));
}

/* Adds the gradient of Σ by_ratio × ratio. With d = 1 on the raised entries and -ratio on the damped, and m
 * and C the tilted mean and covariance, a ratio's is d m / D by the mean, and (d + s d (m mᴴ + C) d) / D by
 * the covariance. */
static void add_ratio_gradient(outage_model *o, listening at, int f, softening soft, vec by_ratio,
                               cmat Y_gradient) {
    const ratio_maker *maker = &o->certificate.maker;
    const tails *t = &maker->tails;
    const band *b = at.model->bands + f;
    tilt point = resume_tilt(o, at, f, soft);
    int n = t->size, array = is_array(at), count = stream_count(at.sent), direct_path = has_direct_path(b);
    int lanes = min_int(LANES, at.sent.count - at.first), receiver[LANES];
    vec factor = by_ratio / point.D, surface = {0}, direct = {0};
    for (int a = 0; a < n; a++) {
        vec own = a < t->damped ? -point.ratio : splat(1);
        cvec by_mean = cv_scale(t->tilted_mean[a], factor * own);
        for (int lane = 0; lane < lanes; lane++) {
            if (a == 0 || array) {
                receiver[lane] = receiver_in(at, lane) + a;
                surface[lane] = surface_error(b, receiver[lane]),
                direct[lane] = direct_error(b, receiver[lane]);
            }
            add_to_entry(Y_gradient, stream_row(b->who, at.sent, maker->stream_of[a][lane]), receiver[lane],
                         (cx){by_mean.re[lane], by_mean.im[lane]});
        }
        for (int c = a; c < (array ? a + 1 : n); c++) {
            cvec by = cv_add_mul(t->tilted[a * n + c], t->tilted_mean[a], cv_conj(t->tilted_mean[c]));
            by = cv_scale(by, factor * own * (c < t->damped ? -point.ratio * point.s : point.s));
            if (c == a) by = (cvec){(by.re + factor * own) / 2, {0}}; /* the mirror image adds the rest */
            for (int lane = 0; lane < lanes; lane++) {
                int row = maker->stream_of[a][lane], column = maker->stream_of[c][lane];
                cx value = {by.re[lane], by.im[lane]};
                add_to_entry(o->by_spread, row, column, cx_scale(value, surface[lane]));
                if (direct_path)
                    add_to_entry(o->by_spread, row, count + column, cx_scale(value, direct[lane]));
            }
        }
    }
    b->meter->work += 3 * tilt_cost(t);
}

/* The gradient of Σ slope[k] rate[k] by band f's `received` and W, after outage_rates(). */
static void outage_reverse(outage_model *o, const joint *j, const model *m, int f, const beam_set *beams,
                           streams sent, softening soft, const double *slope, free_band *by) {
    const receivers *who = &m->who;
    int count = stream_count(sent), halves = 1 + has_direct_path(m->bands + f);
    cmat by_spread = o->by_spread;
    clear_rows(by_spread, count);
    clear_rows(by->Y_gradient, who->users + sent.noise_beams);
    clear_rows(by->W_gradient, who->users + sent.noise_beams);
    for (listening at = {m, beams, sent, 0, USERS}; at.first < sent.count; at.first += LANES) {
        for (at.eve = USERS; at.eve < who->eves; at.eve++) {
            vec by_ratio = {0};
            UNROLLED(lane, LANES) {
                int k = sent.users[position_in(at, lane)], where = k * who->lanes + receiver_in(at, lane);
                by_ratio[lane] = slope[k] / m->F * by_sinr(j, j->bands + f, where)[0] *
                                 (at.eve == USERS ? -square(j->bands[f].sinr[where]) : 1);
            }
            if (any_lane((bits)(by_ratio != 0))) add_ratio_gradient(o, at, f, soft, by_ratio, by->Y_gradient);
        }
    }
    for (int first = 0; first < halves * count; first += count) {
        for (int a = 0; a < count; a++) {
            for (int c = a; c < count; c++) {
                cx sum = cx_add(entry(by_spread, a, first + c), cx_conj(entry(by_spread, c, first + a)));
                set_entry(by_spread, a, first + c, sum);
                set_entry(by_spread, c, first + a, cx_conj(sum));
            }
        }
    }
    for (int s = 0; s < count; s++) {
        multiply(from_row(by->W_gradient, stream_row(who, sent, s)), from_row(by_spread, s),
                 o->certificate.maker.spreads[f].metric_beams, 1, halves * count, 0);
    }
}
