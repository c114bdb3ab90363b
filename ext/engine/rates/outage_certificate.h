/* The promise of `outage`: for each stream, a rate and a leak that both hold but for a share of the errors.
 * That share is divided among the stream's user and the Eves, so as to promise the most. */
#pragma once
#include "rates/outage_packet.h"

typedef struct {
    ratio_maker maker;
    band_law *laws;      /* for each band, if there are several */
    packet_law *packets; /* for the users and each Eve, if there are several bands */
    tilt *tilts;         /* the same, if there is one */
} outage_certificate;

static void take_outage_certificate(outage_certificate *cert, arena *from, const model *m, int M, int rows) {
    int listeners = rows ? 1 + m->who.eves : 0;
    take_ratio_maker(&cert->maker, from, m, M, rows);
    cert->laws = take(from, rows && m->F > 1 ? m->F : 0, sizeof(band_law));
    cert->packets = take(from, m->F > 1 ? listeners : 0, sizeof(packet_law));
    cert->tilts = take(from, listeners, sizeof(tilt));
}

/* No listener gets less than this part of an even share, nor more than MOST_RISK. */
#define LEAST_SHARE 0.05
#define MOST_RISK 0.25

/* The loss on one carrier, and its derivative, at a ratio that is Eve's SINR or the inverse of a user's. */
INLINE rate_term loss_at(listening at, vec ratio) {
    if (at.eve != USERS) return eve_rate(&at.model->who, EXACT, ratio);
    vec sinr = reciprocal(ratio);
    rate_term rate = user_rate(&at.model->who, EXACT, sinr);
    return (rate_term){-rate.value, rate.slope * sinr * sinr};
}

/* How far out each band is when a packet is at the edge of its outage. */
INLINE double band_depth(const model *m, double outage) {
    return normal_score(splat(smaller(outage / 2, MOST_RISK)))[0] / sqrt(m->F);
}

INLINE double even_share(const receivers *who, int eve, double outage) {
    return smaller(outage / (eve ? 2 * who->eves : 2), MOST_RISK);
}

INLINE tails *carrier_ratio(outage_certificate *cert, listening at, double outage) {
    return sinr_ratio(&cert->maker, at, 0, at.eve != USERS, band_depth(at.model, outage));
}

/* A ratio that is exceeded with probability p at most. The saddle point proposes it, and the integral proves
 * it. `point` holds a tilt from a nearby depth. */
static vec proven_ratio(tails *t, tilt *point, vec p, int lanes) {
    vec proven = ratio_by_lengths(t, p), score = normal_score(0.9 * p);
    bits open = uncertain_lanes(t);
    for (int lane = lanes; lane < LANES; lane++) open[lane] = 0;
    for (int round = 0; round < 5 && any_lane(open); round++) {
        vec depth = vmax(score - score_correction(point), splat(0.3));
        open = seek_depth(t, point, depth, open, SADDLE_TOLERANCE);
        for (int lane = 0; lane < lanes; lane++) {
            if (!open[lane]) continue;
            double ratio = point->ratio[lane], line = 0.8 * point->s[lane];
            double used = tail_probability(t, lane, line, ratio, p[lane], 0.05) / p[lane];
            if (used <= 1) proven[lane] = smaller(proven[lane], ratio);
            if (used <= 1 && (used > 0.75 || round)) open[lane] = 0;
            score[lane] += log(used / 0.95) / (score[lane] + 0.5) + 0.02 * round;
        }
    }
    return proven;
}

/* The law of one listener's packets, for probabilities near p. */
static const packet_law *trace_packet(outage_certificate *cert, listening at, double outage, double p) {
    packet_law *packet = cert->packets + 1 + at.eve;
    int nodes = nodes_for(LEAST_SHARE * p, at.model->F);
    double depth = band_depth(at.model, outage);
    packet->beyond = splat(0);
    for (int f = 0; f < at.model->F; f++)
        packet->beyond += trace_band(cert->laws + f, &cert->maker, at, f, nodes, depth);
    combine_bands(packet, cert->laws, at, nodes, p, LEAST_SHARE * p);
    return packet;
}

/* A first look at one listener: about the loss that it exceeds with an even share, and that loss's leverage.
 */
static vec survey(outage_certificate *cert, listening at, double outage, vec *leverage) {
    double p = even_share(&at.model->who, at.eve != USERS, outage);
    if (at.model->F > 1)
        return packet_quantile(trace_packet(cert, at, outage, p), at.model->F, splat(p), leverage);
    tails *t = carrier_ratio(cert, at, outage);
    tilt *point = cert->tilts + 1 + at.eve;
    *point = untilted(t);
    vec depth = vmax(normal_score(splat(p)) - 0.2, splat(0.3));
    bits there = seek_depth(t, point, depth, uncertain_lanes(t), SADDLE_TOLERANCE);
    rate_term loss = loss_at(at, choose(there, point->ratio, ratio_by_lengths(t, splat(p))));
    *leverage = choose(there, loss.slope / (point->s * point->D), splat(0));
    return loss.value;
}

/* Divides `outage`, with the user first in each array. The two sides get shares in proportion to their
 * leverage, and the Eves get what brings their leaks level. Their errors are independent, but adding their
 * probabilities costs little, and also covers several Eves. */
static void share_outage(vec *p, const vec *loss, vec *leverage, int eves, double outage) {
    vec highest = splat(-INFINITY), steepest = splat(1e-9), sum = {0};
    for (int e = 0; e <= eves; e++) leverage[e] = vmin(vmax(leverage[e], splat(1e-9)), splat(1e9));
    for (int e = 1; e <= eves; e++) {
        steepest = choose((bits)(loss[e] > highest), leverage[e], steepest);
        highest = vmax(loss[e], highest);
    }
    vec share =
        eves ? vmin(vmax(leverage[0] / (leverage[0] + steepest), splat(0.05)), splat(0.95)) : splat(1);
    p[0] = vmin(outage * share, splat(MOST_RISK));
    for (int step = 0; step < (eves > 1 ? 4 : 1); step++) {
        vec fall = splat(1e-200);
        sum = splat(0);
        for (int e = 1; e <= eves; e++) {
            vec odds = vmin(vmax((loss[e] - highest) / leverage[e], splat(-50)), splat(50));
            sum += p[e] = LEAST_SHARE + vexp(odds);
            fall += p[e] / leverage[e];
        }
        highest += vlog(sum / (2. * eves * (1 - share))) * sum / fall;
    }
    for (int e = 1; e <= eves; e++) p[e] = vmin(outage * (1 - share) * p[e] / sum, splat(MOST_RISK));
}

/* Lists the streams that are sent in some band, and prepares their errors. */
static streams prepare_certificate(outage_certificate *cert, model *m, beam_set *beams, int noise_beams,
                                   int *users) {
    streams sent = {users, 0, noise_beams};
    for (int k = 0; k < m->who.users; k++) {
        int f = 0;
        while (f < m->F && !(beam_power(beams + f, k) > 0)) f++;
        if (f < m->F) users[sent.count++] = k;
    }
    for (int f = 0; f < m->F; f++) {
        receive(beams + f, m->bands + f, m->who.users + noise_beams);
        update_metric(m->bands + f, &m->surface);
    }
    spread_error(&cert->maker, m, beams, sent);
    return sent;
}

/* Fills in each user's rate and leak, in nats. On one carrier it also sets the SINRs that give them. */
static void certify_outage(outage_certificate *cert, model *m, beam_set *beams, int noise_beams, int eves,
                           double outage, double *rate, double *leak, double *sinr, double *eve_sinr) {
    int users[IRS_MAX_USERS];
    listening at = {m, beams, prepare_certificate(cert, m, beams, noise_beams, users), 0, USERS};
    for (int k = 0; k < m->who.users; k++) {
        rate[k] = leak[k] = 0;
        if (m->F == 1) sinr[k] = eve_sinr[k] = 0;
    }
    for (; at.first < at.sent.count; at.first += LANES) {
        vec loss[1 + IRS_MAX_EVE_ROWS], leverage[1 + IRS_MAX_EVE_ROWS], p[1 + IRS_MAX_EVE_ROWS], ratio = {0};
        int lanes = min_int(LANES, at.sent.count - at.first);
        for (at.eve = USERS; at.eve < eves; at.eve++) {
            loss[1 + at.eve] = survey(cert, at, outage, leverage + 1 + at.eve);
        }
        share_outage(p, loss, leverage, eves, outage);
        for (at.eve = USERS; at.eve < eves; at.eve++) {
            int i = 1 + at.eve;
            if (m->F == 1)
                ratio = proven_ratio(carrier_ratio(cert, at, outage), cert->tilts + i, p[i], lanes);
            loss[i] = m->F == 1 ? loss_at(at, ratio).value
                                : packet_quantile(cert->packets + i, m->F, p[i], leverage + i);
            for (int lane = 0; lane < lanes; lane++) {
                int k = users[at.first + lane];
                double found = loss[i][lane] < INFINITY ? loss[i][lane] : INFINITY; /* NaN promises nothing */
                if (at.eve == USERS) rate[k] = -found;
                else leak[k] = larger(leak[k], found);
                if (m->F > 1) continue;
                if (at.eve == USERS) sinr[k] = 1 / ratio[lane];
                else eve_sinr[k] = larger(eve_sinr[k], ratio[lane]);
            }
        }
    }
}
