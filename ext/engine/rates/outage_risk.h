/* The probability that a given promise breaks, from above. */
#pragma once
#include "rates/outage_certificate.h"

/* The least ratio whose loss on one carrier is above `loss`. For a user, that must be below zero. */
static vec ratio_for_loss(listening at, vec loss) {
    vec low = splat(-130), high = splat(130);
    for (int step = 0; step < 50; step++) {
        vec middle = (low + high) / 2;
        bits above = (bits)(loss_at(at, vexp(middle)).value > loss);
        low = choose(above, low, middle), high = choose(above, middle, high);
    }
    return vexp(low);
}

/* Probabilities below this count as none. */
#define LEAST_RISK 1e-12

/* The probability that one listener's packets have a loss above `loss`. Each level of probability gives a
 * bound, and the nearest is tight. The levels include that at which a promise is made. */
static vec risk_across_bands(outage_certificate *cert, listening at, double outage, vec loss) {
    vec risk = splat(1);
    double p = even_share(&at.model->who, at.eve != USERS, outage);
    while (p < MOST_RISK / 5) p *= 5;
    for (; p > LEAST_RISK && any_lane((bits)(risk < 200 * p) & (bits)(risk > LEAST_RISK)); p /= 5)
        risk = vmin(packet_risk(trace_packet(cert, at, outage, p), at.model->F, loss), risk);
    return risk;
}

/* The same on one carrier, where each depth gives a bound. */
static vec risk_on_carrier(outage_certificate *cert, listening at, double outage, vec loss) {
    vec risk = splat(1);
    tails *t = carrier_ratio(cert, at, outage);
    tilt point = untilted(t);
    vec ratio = ratio_for_loss(at, loss), gentle = 0.5 / (stiffness_at(&point, ratio) + 1e-200);
    bits certain = (bits)(ratio >= ratio_by_lengths(t, splat(LEAST_RISK))),
         open = uncertain_lanes(t) & ~certain;
    for (double depth = 0.8; depth < 7.5 && any_lane(open); depth += 0.6) {
        open = seek_depth(t, &point, splat(depth), open, SADDLE_TOLERANCE);
        for (int lane = 0; lane < LANES; lane++) {
            if (!open[lane]) continue;
            /* More damping keeps K finite. With less, only a gentle tilt is sure to. */
            int passed = point.ratio[lane] > ratio[lane];
            double line = smaller(0.8 * point.s[lane], passed ? gentle[lane] : INFINITY);
            double expected = erfc((depth + 0.8) / sqrt(2)) / 2;
            risk[lane] = smaller(tail_probability(t, lane, line, ratio[lane], expected, 0.01), risk[lane]);
            if (passed) open[lane] = 0;
        }
    }
    for (double p = 0.5; p > LEAST_RISK; p /= 2) /* for the lanes whose saddle point was not found */
        risk = choose((bits)(ratio >= ratio_by_lengths(t, splat(p))), vmin(risk, splat(p)), risk);
    return choose(certain, splat(0), risk);
}

/* In nats: what a promise may miss by and still count as kept, as the figures themselves are rounded. */
#define PROMISE_ROUNDING 1e-9

/* For each stream, the probabilities that its user gets less than `rate`, and that some Eve gets more than
 * `leak`. */
static void promise_risks(outage_certificate *cert, model *m, beam_set *beams, int noise_beams, int eves,
                          double outage, const double *rate, const double *leak, double *user_risk,
                          double *eve_risk) {
    int users[IRS_MAX_USERS];
    listening at = {m, beams, prepare_certificate(cert, m, beams, noise_beams, users), 0, USERS};
    for (int k = 0; k < m->who.users; k++) user_risk[k] = 1, eve_risk[k] = leak[k] < 0;
    for (; at.first < at.sent.count; at.first += LANES) {
        for (at.eve = USERS; at.eve < eves; at.eve++) {
            vec loss = {0};
            for (int lane = 0; lane < LANES; lane++) {
                int k = users[position_in(at, lane)];
                loss[lane] = (at.eve == USERS ? -rate[k] : leak[k]) + PROMISE_ROUNDING;
            }
            vec risk = (m->F > 1 ? risk_across_bands : risk_on_carrier)(cert, at, outage, loss);
            for (int lane = 0; lane < min_int(LANES, at.sent.count - at.first); lane++) {
                int k = users[at.first + lane];
                if (at.eve == USERS) user_risk[k] = risk[lane];
                else eve_risk[k] += (1 - eve_risk[k]) * risk[lane];
            }
        }
    }
    for (int k = 0; k < m->who.users; k++)
        if (!(rate[k] > PROMISE_ROUNDING)) user_risk[k] = 0;
}
