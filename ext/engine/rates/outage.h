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
    double depth[2];              /* of the search on one carrier, for a user and for an Eve */
    double offset[IRS_MAX_USERS]; /* added to each rate, where it must match the promise: see calibrate() */
    outage_certificate certificate;
    saddle *saddles; /* the last of each band, listener and user: first guesses, and for the reverse pass */
    int saddle_count;
    double perfect_lag[2]; /* for each tracker: by what share the `perfect` design last promised less */
    cmat by_spread;        /* the gradient by by_surface, and beside it that by by_direct */
} outage_model;

/* `rows` is 0 in the other modes. */
static void take_outage_model(outage_model *o, arena *from, const model *m, const irs_problem *p, int rows) {
    for (int eve = 0; eve < 2; eve++)
        o->depth[eve] = normal_score(splat(even_share(&m->who, eve, p->outage)))[0] - DEPTH_SHORTFALL;
    take_outage_certificate(&o->certificate, from, m, p->M, rows);
    o->saddle_count = rows ? m->F * (1 + m->who.eves) * m->who.users : 0;
    o->saddles = take(from, o->saddle_count, sizeof(saddle));
    o->by_spread = take_matrix(from, rows, padded(2 * rows));
}

/* So that a cold solve does not depend on what came before it. */
static void reset_outage_model(outage_model *o) {
    memset(o->saddles, 0, o->saddle_count * sizeof(saddle));
    memset(o->offset, 0, sizeof o->offset);
}

INLINE saddle *saddle_of(const outage_model *o, listening at, int f, int lane) {
    const receivers *who = &at.model->who;
    return o->saddles + (f * (1 + who->eves) + 1 + at.eve) * who->users +
           at.sent.users[position_in(at, lane)];
}

INLINE double search_depth(const outage_model *o, listening at) {
    return larger(o->depth[at.eve != USERS] / sqrt(at.model->F), 0.25);
}

/* Applies the last tilt to the band's present ratios. */
static tilt resume_tilt(outage_model *o, listening at, int f, softening soft) {
    ratio_maker *maker = &o->certificate.maker;
    tilt point = {.s = {0}};
    if (is_array(at)) fitted_array_ratio(maker, at, f, search_depth(o, at));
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

/* The modelled cost of certifying that many streams. */
static double certificate_cost(const model *m, int streams, int noise_beams) {
    double size = streams + noise_beams, cube = size * size * size, listeners = 1 + m->who.eves;
    if (m->F == 1) return listeners * streams * (1500 + 4 * cube);
    return listeners * m->F * (padded(streams) / LANES) * (14000 + 30 * cube);
}

static vec pessimistic_ratio(outage_model *o, listening at, int f, softening soft, double *rest) {
    tails *t = &o->certificate.maker.tails;
    vec depth = splat(search_depth(o, at));
    t->tilts = 0;
    tilt point = resume_tilt(o, at, f, soft);
    bits uncertain = uncertain_lanes(t) & used_lanes(at);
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
        if (at.first + lane >= at.sent.count) break;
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
    spread_error(&o->certificate.maker, m, beams, sent);
    for (int f = 0; f < m->F; f++) {
        for (listening at = {m, beams, sent, 0, USERS}; at.first < sent.count; at.first += LANES) {
            for (at.eve = USERS; at.eve < who->eves; at.eve++) {
                vec ratio = pessimistic_ratio(o, at, f, soft, disturbance);
                vec sinr = at.eve == USERS ? reciprocal(ratio) : ratio;
                UNROLLED(lane, LANES) {
                    if (at.first + lane >= sent.count) break;
                    int k = sent.users[at.first + lane];
                    j->bands[f].sinr[k * who->lanes + receiver_in(at, lane)] = sinr[lane];
                }
            }
        }
    }
    for (int s = 0; s < sent.count; s++) {
        average_bands(j, m, sent.users[s]);
        rate_of_packet(j, who, sent.users[s], soft, 1);
        j->rate[sent.users[s]] += o->offset[sent.users[s]];
    }
}

INLINE void add_to_entry(cmat to, int row, int column, cx value) {
    set_entry(to, row, column, cx_add(entry(to, row, column), value));
}

/* Adds half of a Hermitian gradient by one receiver's covariance: outage_reverse() adds the mirror image. */
INLINE void add_by_covariance(outage_model *o, int count, int row, int column, cx by, double surface,
                              double direct) {
    add_to_entry(o->by_spread, row, column, cx_scale(by, surface));
    if (direct) add_to_entry(o->by_spread, row, count + column, cx_scale(by, direct));
}

/* Adds the gradient of Σ by_ratio × ratio. With d = 1 on the raised entries and -ratio on the damped, and m
 * and C the tilted mean and covariance, a ratio's is d m / D by the mean, and (d + s d (m mᴴ + C) d) / D by
 * the covariance. */
static void add_ratio_gradient(outage_model *o, listening at, int f, const tilt *point, vec by_ratio,
                               cmat Y_gradient) {
    const ratio_maker *maker = &o->certificate.maker;
    const tails *t = &maker->tails;
    const band *b = at.model->bands + f;
    int n = t->size, count = stream_count(at.sent), lanes = min_int(LANES, at.sent.count - at.first);
    int receiver[LANES];
    double surface[LANES], direct[LANES];
    for (int lane = 0; lane < lanes; lane++) {
        receiver[lane] = receiver_in(at, lane);
        surface[lane] = surface_error(b, receiver[lane]);
        direct[lane] = direct_error(b, receiver[lane]);
    }
    for (int a = 0; a < n; a++) {
        vec own = by_ratio / point->D * (a < t->damped ? -point->ratio : splat(1));
        cvec by_mean = cv_scale(t->tilted_mean[a], own);
        for (int lane = 0; lane < lanes; lane++) {
            add_to_entry(Y_gradient, stream_row(b->who, at.sent, maker->stream_of[a][lane]), receiver[lane],
                         (cx){by_mean.re[lane], by_mean.im[lane]});
        }
        for (int c = a; c < n; c++) {
            cvec by = cv_add_mul(t->tilted[a * n + c], t->tilted_mean[a], cv_conj(t->tilted_mean[c]));
            by = cv_scale(by, own * (c < t->damped ? -point->ratio * point->s : point->s));
            if (c == a) by = (cvec){(by.re + own) / 2, {0}};
            for (int lane = 0; lane < lanes; lane++) {
                add_by_covariance(o, count, maker->stream_of[a][lane], maker->stream_of[c][lane],
                                  (cx){by.re[lane], by.im[lane]}, surface[lane], direct[lane]);
            }
        }
    }
}

/* The same through fitted_array_ratio(). Its weights are near their best, and so are held fixed. */
static void add_fitted_gradient(outage_model *o, listening at, int f, const tilt *point, vec by_ratio,
                                cmat Y_gradient) {
    const ratio_maker *maker = &o->certificate.maker;
    const tails *t = &maker->tails;
    const band *b = at.model->bands + f;
    int count = stream_count(at.sent);
    for (int lane = 0; lane < min_int(LANES, at.sent.count - at.first); lane++) {
        double factor = by_ratio[lane] / point->D[lane], surface = 0, direct = 0;
        for (int i = 0, row = receiver_in(at, lane); i < t->size; i++, row++) {
            cx mean = {t->tilted_mean[i].re[lane], t->tilted_mean[i].im[lane]};
            double by =
                factor * (1 + point->s[lane] * (cx_power(mean) + t->tilted[i * t->size + i].re[lane]));
            surface += by * surface_error(b, row) / 2, direct += by * direct_error(b, row) / 2;
            for (int a = 0; a < count; a++) {
                add_to_entry(Y_gradient, stream_row(b->who, at.sent, a), row,
                             cx_mul_conj(cx_scale(mean, factor), entry(maker->weights, lane, a)));
            }
        }
        for (int a = 0; a < count; a++) {
            for (int c = 0; c < count; c++) {
                cx both = cx_mul_conj(entry(maker->weights, lane, c), entry(maker->weights, lane, a));
                add_by_covariance(o, count, a, c, both, surface, direct);
            }
        }
    }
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
            if (!any_lane((bits)(by_ratio != 0))) continue;
            tilt point = resume_tilt(o, at, f, soft);
            if (is_array(at)) add_fitted_gradient(o, at, f, &point, by_ratio, by->Y_gradient);
            else add_ratio_gradient(o, at, f, &point, by_ratio, by->Y_gradient);
            m->bands->meter->work += 3 * tilt_cost(&o->certificate.maker.tails);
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
