/* The rates of steered beams on the estimate itself, and their gradient. */
#pragma once
#include "beams/steering.h"
#include "rates/rate.h"

/* In each user's lane: its secrecy rate, and that rate's derivatives by the power that it gets from its own
 * stream and from another, and that Eve gets from its stream, beyond `jamming`, and from any. */
typedef struct {
    double rate[RECEIVER_SLOTS];
    double own[RECEIVER_SLOTS], other[RECEIVER_SLOTS], leak[RECEIVER_SLOTS], jamming[RECEIVER_SLOTS];
    double scale[IRS_MAX_USERS], amplitudes;
} nominal;

/* Row s of Y, times √scale[s], is what each receiver gets from the s-th served user's stream. */
static void rates_of_streams(nominal *out, const receivers *who, const candidate *c, cmat Y, softening soft) {
    const double *scale = out->scale;
    double at_eve = 1 + soft.eve_extra_noise;
    for (int s = 0; s < c->count; s++) at_eve += scale[s] * cx_power(entry(Y, s, who->first_eve));
    EACH_VECTOR(first, who->lanes) {
        vec signal = {0}, rest = splat(1), leak = {0}, jamming = {0}, leak_slope = {0};
        for (int s = 0; s < c->count; s++) {
            vec own = unit(c->served[s], first), power = scale[s] * cv_power(lanes(Y, s, first));
            signal += own * power;
            rest += (1 - own) * power;
            leak += own * (scale[s] * cx_power(entry(Y, s, who->first_eve)));
        }
        vec inverse = reciprocal(rest), sinr = signal * inverse;
        rate_term user = user_rate(who, soft, sinr);
        store(out->own + first, user.slope * inverse);
        store(out->other + first, -user.slope * inverse * sinr);
        if (who->opposed) {
            inverse = reciprocal(vmax(at_eve - leak, splat(1)));
            sinr = leak * inverse;
            rate_term eve = eve_rate(who, soft, sinr);
            user.value -= eve.value;
            jamming = eve.slope * inverse * sinr;
            leak_slope = -eve.slope * inverse * (1 + sinr);
        }
        store(out->leak + first, leak_slope);
        store(out->jamming + first, jamming);
        store(out->rate + first, user.value);
    }
}

/* The candidate's pattern must have been applied. */
static void nominal_rates(nominal *out, steering *st, const band *b, const candidate *c, softening soft) {
    steer(st, b, c);
    out->amplitudes = share_power(st, c);
    for (int s = 0; s < c->count; s++) out->scale[s] = st->share[s] / st->norm[s];
    rates_of_streams(out, b->who, c, st->Y, soft);
}

/* The gradient of Σ slope[k] rate[k], by the beams' variables and, if wanted, by H. */
static void nominal_reverse(const nominal *rates, steering *st, band *b, const candidate *c,
                            const double *slope, depth wanted, const variables *gradient) {
    const receivers *who = b->who;
    double by_share[IRS_MAX_USERS], by_norm[IRS_MAX_USERS], mean = 0;
    double jamming = dot(slope, rates->jamming, who->lanes);
    EACH_VECTOR(i, gradient->theta - gradient->all) {
        store(gradient->all + i, splat(0));
    }
    for (int s = 0; s < c->count; s++) {
        int k = c->served[s];
        vec by_scale = {0};
        EACH_VECTOR(first, who->lanes) {
            vec own = unit(k, first);
            vec by_power =
                load(slope + first) * (own * rates->own[k] + (1 - own) * load(rates->other + first)) +
                unit(who->first_eve, first) * (slope[k] * rates->leak[k] + jamming);
            cvec y = lanes(st->Y, s, first);
            by_scale += by_power * cv_power(y);
            set_lanes(st->Y_gradient, s, first, cv_scale(y, by_power * rates->scale[s]));
        }
        by_share[s] = total(by_scale) / st->norm[s];
        by_norm[s] = -by_share[s] * rates->scale[s];
        mean += by_share[s] * st->share[s];
    }
    for (int s = 0; s < c->count; s++) {
        int k = c->served[s];
        gradient->amplitude[k] = 2 * c->v.amplitude[k] * (by_share[s] - mean) / rates->amplitudes;
    }
    steering_gradient(st, b, c, by_norm, wanted, gradient);
    b->meter->work += small_cost(who, c);
}
