/* The tail of a packet's rate across subcarriers whose errors are independent.
 *
 * Each subcarrier's SINR is traced by the saddle-point approximation, moved to the safe side by more than
 * that approximation errs, and turned into weighted points. The tail of their sum comes from the product of
 * their transforms. A "loss" is Eve's leak or minus a user's rate, so that large is always bad. */
#pragma once
#include "rates/outage_array.h"

/* Saddle points lie one deviation apart, from 3.5 on the good side to at most 9.5 on the bad. Leaving out the
 * best cases is safe, and the worst are counted as outages. */
enum {
    GOOD_NODES = 4,
    MOST_NODES = 14,
    POINTS_PER_NODE = 3,
    MOST_POINTS = POINTS_PER_NODE * (MOST_NODES - 1)
};
enum { HARMONICS = 24 };

/* In deviations of one subcarrier. Set against the exact integral on random quadratic forms, the
 * approximation put a ratio at most 0.07 too high and 0.015 too low. The first flatters a user, and the
 * second hides a leak. */
#define USER_MARGIN 0.08
#define EVE_MARGIN 0.04

typedef struct {
    vec sinr[MOST_POINTS], weight[MOST_POINTS], loss[MOST_POINTS];
} band_law;

/* The sum of the bands' losses, less `centre`, by its transform on the line Re s = `line`. */
typedef struct {
    cvec harmonic[HARMONICS];
    vec line, spacing, K, centre;
    vec highest; /* the sum of the worst points */
    vec beyond;  /* the probability that some band is worse than its worst point */
    vec offset;  /* the packet's loss is at most this, plus the sum over F */
} packet_law;

INLINE double node_depth(int node) { return node - GOOD_NODES + 0.5; }

/* Enough that the bands pass their last nodes with about a hundredth of the probability `least`. */
static int nodes_for(double least, int F) {
    return min_int(MOST_NODES, GOOD_NODES + 1 + (int)(normal_score(splat(0.01 * least / F))[0] + 0.2));
}

/* A band's saddle points, best first: the logarithm of its ratio, that one's slope in the depth, and the
 * normal score. */
typedef struct {
    vec level, slope, score;
    bits found;
} band_node;

/* Traces one side outwards. Past the first node that is out of reach, a lane keeps its last level. */
static void trace_side(band_node *nodes, int count, tails *t, int bad) {
    double sign = bad ? 1 : -1;
    tilt point = untilted(t);
    band_node last = {.score = splat(-0.5 * sign), .found = uncertain_lanes(t)};
    for (int i = GOOD_NODES - !bad; i >= 0 && i < count; i += bad ? 1 : -1) {
        vec depth = splat(sign * node_depth(i));
        bits found = seek_depth(t, &point, depth, last.found, SADDLE_TOLERANCE);
        nodes[i] = last =
            (band_node){choose(found, sign * vlog(ratio_at_depth(&point, depth)), last.level),
                        choose(found, depth / (point.s * point.ratio * point.D), splat(0)),
                        choose(found, sign * (depth + score_correction(&point)), last.score + sign), found};
    }
}

/* Fills in one band's SINRs and weights, best first, and returns the probability of a worse one. What lies
 * past the last saddle point that was found gets the crude bound. */
static vec trace_band(band_law *law, ratio_maker *maker, listening at, int f, int count, double depth) {
    band_node nodes[MOST_NODES];
    int upper = at.eve != USERS;
    double margin = upper ? EVE_MARGIN : USER_MARGIN, rare = erfc(node_depth(count - 1) / sqrt(2)) / 2;
    for (int bad = 0; bad < 2; bad++)
        trace_side(nodes, count, sinr_ratio(maker, at, f, upper == bad, depth), bad);
    bits found = nodes[GOOD_NODES - 1].found & nodes[GOOD_NODES].found;
    vec crude = ratio_by_lengths(&maker->tails, splat(rare)), sum = {0};
    for (int n = 0, j = 0; n + 1 < count; n++) {
        const band_node *from = nodes + n, *to = from + 1;
        vec rise = to->level - from->level, width = vmax(to->score - from->score, splat(0));
        if (n >= GOOD_NODES) found &= to->found;
        for (int i = 0; i < POINTS_PER_NODE; i++, j++) {
            double u = (i + 0.5) / POINTS_PER_NODE; /* Hermite's cubic */
            vec bend = (1 - u) * (from->slope - rise) - u * (to->slope - rise);
            vec ratio = choose(found, vexp(from->level + u * (rise + (1 - u) * bend)), crude);
            vec z = from->score + u * width - margin;
            law->sinr[j] = upper ? ratio : reciprocal(ratio);
            sum += law->weight[j] = vexp(-z * z / 2) * width;
        }
    }
    for (int j = 0; j < POINTS_PER_NODE * (count - 1); j++) law->weight[j] /= sum;
    vec last = vmax(nodes[count - 1].score - margin, splat(0.1));
    return choose(found, vexp(-last * last / 2) / (sqrt(TWO_PI) * last), splat(rare));
}

/* Turns SINRs into losses. The root of the mean dispersion is below its tangent, taken where each band is
 * `depth` deviations out, and so the packet's loss is at most a sum over the bands. */
static void weigh_losses(packet_law *packet, band_law *laws, listening at, int points, double depth) {
    const receivers *who = &at.model->who;
    int F = at.model->F, middle = POINTS_PER_NODE * GOOD_NODES - 2;
    int typical = min_int(middle + (int)(POINTS_PER_NODE * depth), points - 1);
    double sign = at.eve == USERS ? -1 : 1, penalty = sign < 0 ? who->user_penalty : who->eve_penalty;
    vec dispersion = splat(1e-30);
    for (int f = 0; f < F; f++) dispersion += 2. / F * laws[f].sinr[typical] / (1 + laws[f].sinr[typical]);
    vec price = penalty * reciprocal_root(dispersion);
    packet->offset = price * dispersion / 2;
    packet->centre = packet->highest = splat(0);
    for (band_law *law = laws; law < laws + F; law++) {
        vec worst = splat(-INFINITY); /* a rate below zero rises as the SINR falls: count no such gain */
        for (int j = 0; j < points; j++) {
            vec sinr = law->sinr[j];
            law->loss[j] = worst = vmax(worst, sign * vlog1p(sinr) + price * sinr * reciprocal(1 + sinr));
        }
        vec centre = law->loss[middle];
        for (int j = 0; j < points; j++) law->loss[j] -= centre;
        packet->centre += centre;
        packet->highest += worst;
    }
}

/* The line on which the sum's Chernoff bound is about exp(-depth² / 2). Any line is safe. */
static vec choose_line(const band_law *laws, int F, int points, double depth) {
    vec line = {0}, widest = splat(1e-12);
    for (int f = 0; f < F; f++) widest = vmax(widest, laws[f].loss[points - 1]);
    for (int pass = 0; pass < 8; pass++) {
        vec divergence = {0}, spread = splat(1e-30);
        for (const band_law *law = laws; law < laws + F; law++) {
            vec mass = {0}, first = {0}, second = {0};
            for (int j = 0; j < points; j++) {
                vec loss = law->loss[j], weight = pass ? law->weight[j] * vexp(line * loss) : law->weight[j];
                mass += weight, first += weight * loss, second += weight * loss * loss;
            }
            first /= mass;
            divergence += line * first - vlog(mass);
            spread += vmax(second / mass - first * first, splat(0));
        }
        vec next = vsqrt(vmax(line * line + (depth * depth - 2 * divergence) / spread, line * line / 4));
        next = vmin(pass ? vmin(next, 1.5 * line) : next, 300 / widest);
        int settled = !any_lane((bits)(vabs(next - line) > 0.15 * line));
        line = next;
        if (settled) break;
    }
    return line;
}

/* Prepares the sum's tail for probabilities near `p`, and down to `least`. A little Gaussian noise is added,
 * which only widens the tail, so that a few harmonics hold all of it. */
static void combine_bands(packet_law *packet, band_law *laws, listening at, int nodes, double p,
                          double least) {
    int F = at.model->F, points = POINTS_PER_NODE * (nodes - 1);
    double depth = normal_score(splat(p))[0];
    weigh_losses(packet, laws, at, points, depth / sqrt(F));
    vec line = packet->line = choose_line(laws, F, points, larger(0.75 * depth, 0.8));
    vec spacing = packet->spacing = TWO_PI * line / log(30 / least), blur = 4.2 / (HARMONICS * spacing);
    packet->K = blur * blur * line * line / 2;
    for (int h = 0; h < HARMONICS; h++) {
        cvec s = {line, (double)h * spacing}, noise;
        vsincos(blur * blur * s.re * s.im, &noise.im, &noise.re);
        vec size = (h ? 2 : 1) * spacing / TWO_PI * vexp(-blur * blur * s.im * s.im / 2) / cv_power(s);
        packet->harmonic[h] = cv_mul(cv_scale(noise, size), cv_conj(s));
    }
    for (const band_law *law = laws; law < laws + F; law++) {
        cvec term[MOST_POINTS], turn[MOST_POINTS];
        vec mass = {0};
        for (int j = 0; j < points; j++) {
            term[j] = (cvec){law->weight[j] * vexp(line * law->loss[j]), {0}};
            mass += term[j].re;
            vsincos(vmax(spacing * law->loss[j], splat(-1e4)), &turn[j].im, &turn[j].re);
        }
        packet->K += vlog(mass);
        for (int h = 1; h < HARMONICS; h++) {
            cvec sum = cv_zero();
            for (int j = 0; j < points; j++) sum = cv_add(sum, term[j] = cv_mul(term[j], turn[j]));
            packet->harmonic[h] = cv_mul(packet->harmonic[h], cv_scale(sum, reciprocal(mass)));
        }
    }
}

/* The probability that the sum exceeds centre + x, from above. `hazard` gets its relative rate of fall. */
static vec sum_tail(const packet_law *packet, vec x, vec *hazard) {
    vec tail = splat(1e-5), density = {0}; /* the harmonics that are left out are smaller than this */
    cvec turn, phase = cv_splat((cx){1, 0});
    vsincos(vmin(vmax(-packet->spacing * x, splat(-1e4)), splat(1e4)), &turn.im, &turn.re);
    for (int h = 0; h < HARMONICS; h++, phase = cv_mul(phase, turn)) {
        cvec term = cv_mul(packet->harmonic[h], phase);
        tail += term.re;
        density += packet->line * term.re - (double)h * packet->spacing * term.im;
    }
    tail = vmax(splat(1e-5), tail);
    *hazard = vmax(density / tail, packet->line / 2);
    return tail * vexp(packet->K - packet->line * x);
}

/* A loss that the packet exceeds with probability p at most. `leverage` gets its rise as ln p falls by 1. */
static vec packet_quantile(const packet_law *packet, int F, vec p, vec *leverage) {
    vec allowed = vmax(p - packet->beyond, splat(1e-300)), hazard, stride = 2 / packet->line;
    vec x = (packet->K - vlog(allowed)) / packet->line, best = x; /* Chernoff's bound */
    for (int step = 0; step < 6; step++) {
        vec tail = sum_tail(packet, x, &hazard);
        best = choose((bits)(tail <= 0.95 * allowed), vmin(best, x), best);
        x += vmax(vmin(vlog(tail / (0.93 * allowed)) / hazard, stride), -stride);
    }
    *leverage = reciprocal(hazard * (double)F);
    vec loss = packet->offset + vmin(packet->centre + best, packet->highest) / (double)F;
    return choose((bits)(p > packet->beyond), loss, splat(INFINITY));
}

static vec packet_risk(const packet_law *packet, int F, vec loss) {
    vec sum = (loss - packet->offset) * (double)F, hazard;
    return packet->beyond +
           choose((bits)(sum >= packet->highest), splat(0), sum_tail(packet, sum - packet->centre, &hazard));
}
