/* The upper tail of a ratio of powers of Gaussian amplitudes, one ratio in each lane:
 *     P / D,  P = floor + ‖y_raised‖²,  D = floor + ‖y_damped‖²,  y ~ CN(mean, covariance).
 * Eve's SINR is such a ratio, and so is the inverse of a user's. P / D > r says that the quadratic form
 * P - r D is positive, and its cumulant function K(s) = ln E exp(s (P - r D)) has a closed form. */
#pragma once
#include "base/arena.h"

typedef struct {
    int size, damped;        /* the damped entries come first */
    cvec *mean, *covariance; /* size × size, of which the upper triangle is used */
    vec *floors;             /* of D, and of P */
    cvec *tilted_mean, *tilted, *column;
    unsigned tilts; /* counts the calls of apply_tilt() */
} tails;

static tails take_tails(arena *from, int size) {
    tails t = {.mean = take(from, size, sizeof(cvec))};
    t.covariance = take(from, size * size, sizeof(cvec));
    t.floors = take(from, 2, sizeof(vec));
    t.tilted_mean = take(from, size, sizeof(cvec));
    t.tilted = take(from, (size + 1) * (size + 1), sizeof(cvec));
    t.column = take(from, size, sizeof(cvec));
    return t;
}

INLINE vec vmin(vec a, vec b) { return choose((bits)(a < b), a, b); }
INLINE vec vabs(vec a) { return vmax(a, -a); }
INLINE vec vsqrt(vec a) { return a * reciprocal_root(a + 1e-300); }
INLINE int any_lane(bits mask) { return total(choose(mask, splat(1), splat(0))) > 0; }

INLINE vec vlog(vec x) {
    bits above = (bits)(x >= 1);
    vec size = vlog1p(choose(above, x, reciprocal(x)) - 1);
    return choose(above, size, -size);
}

/* Accurate to 1e-11, and held within e^±700. NaN stays NaN. */
INLINE vec vexp(vec x) {
    x = vmin(splat(700), vmax(splat(-700), x));
    vec shifted = x * (1 / LN2) + ROUNDER, r = x - (shifted - ROUNDER) * LN2, r2 = r * r, r4 = r2 * r2;
    vec series = (1 + r) + r2 * (1. / 2 + r * (1. / 6)) +
                 r4 * ((1. / 24 + r * (1. / 120)) + r2 * (1. / 720 + r * (1. / 5040)) +
                       r4 * (1. / 40320 + r * (1. / 362880)));
    return series * (vec)(((bits)shifted + 1023) << 52);
}

/* The z that a standard normal exceeds with probability p ≤ 1/2, within 5e-4 (Abramowitz and Stegun 26.2.23).
 * It only aims a search. */
INLINE vec normal_score(vec p) {
    vec t = vsqrt(-2 * vlog(p));
    return t -
           (2.515517 + t * (0.802853 + t * 0.010328)) / (1 + t * (1.432788 + t * (0.189269 + t * 0.001308)));
}

/* A ratio that is exceeded with probability p at most, by the concentration of each group's length. It is
 * loose, but exact as the error vanishes, where the cumulants are lost in rounding. */
static vec ratio_by_lengths(const tails *t, vec p) {
    vec power[2] = {{0}, {0}}, trace[2] = {{0}, {0}}, reach = 1 + vsqrt(vlog(2 / p));
    for (int j = 0; j < t->size; j++) {
        power[j >= t->damped] += cv_power(t->mean[j]);
        trace[j >= t->damped] += t->covariance[j * t->size + j].re;
    }
    vec least = vmax(vsqrt(power[0]) - reach * vsqrt(trace[0]), splat(0));
    vec most = vsqrt(power[1]) + reach * vsqrt(trace[1]);
    return (t->floors[1] + most * most) / (t->floors[0] + least * least);
}

/* The law of y, weighted by exp(s (P - ratio D)): another Gaussian. */
typedef struct {
    vec s, ratio, K;
    vec P, D, PP, PD, DD; /* their means, variances and covariance */
    vec central[3];       /* the parts of DD, PD and PP that the mean has no share in */
    bits valid;           /* whether K is finite, and can be computed */
} tilt;

static void measure_tilt(const tails *t, tilt *at) {
    int n = t->size;
    const cvec *m = t->tilted_mean, *C = t->tilted;
    vec power[2] = {t->floors[0], t->floors[1]}, central[3] = {{0}, {0}, {0}}, shifted[3] = {{0}, {0}, {0}};
    for (int a = 0; a < n; a++) {
        int side = a >= t->damped;
        vec own = C[a * n + a].re, size = cv_power(m[a]);
        power[side] += own + size;
        central[2 * side] += own * own;
        shifted[2 * side] += 2 * own * size;
        for (int other = side, b = a + 1; other < 2; other++) {
            vec squares = {0};
            cvec along = cv_zero();
            for (int end = other ? n : t->damped; b < end; b++) {
                squares += cv_power(C[a * n + b]);
                along = cv_add_mul(along, C[a * n + b], m[b]);
            }
            double copies = other == side ? 2 : 1;
            central[side + other] += copies * squares;
            shifted[side + other] += 2 * copies * cv_inner(m[a], along);
        }
    }
    at->D = power[0], at->P = power[1];
    at->DD = central[0] + shifted[0], at->PD = central[1] + shifted[1], at->PP = central[2] + shifted[2];
    memcpy(at->central, central, sizeof central);
}

/* Past this product of a tilt and a variance, rounding would swamp what the tilt leaves of the variance. */
#define HARDEST_TILT 1e11

/* Weights one entry after another, as a Kalman filter takes measurements. With the damped ones first, K is
 * finite exactly if every pivot is positive. */
static void apply_tilt(tails *t, tilt *at) {
    int n = t->size;
    cvec *m = t->tilted_mean, *C = t->tilted, *column = t->column;
    vec K = at->s * (t->floors[1] - at->ratio * t->floors[0]), pivots = splat(1);
    bits valid = (bits)(at->s >= 0);
    t->tilts++;
    for (int a = 0; a < n; a++) {
        m[a] = t->mean[a];
        for (int b = a; b < n; b++) C[a * n + b] = t->covariance[a * n + b];
    }
    for (int j = 0, tilted = any_lane((bits)(at->s > 0)); tilted && j < n; j++) {
        vec damping = j < t->damped ? at->s * at->ratio : -at->s, pivot = 1 + damping * C[j * n + j].re;
        valid &= (bits)(pivot > 1e-9) & (bits)(vabs(damping) * t->covariance[j * n + j].re < HARDEST_TILT);
        pivot = choose(valid, pivot, splat(1));
        vec gain = choose(valid, damping, splat(0)) * reciprocal(pivot);
        cvec own = m[j];
        K -= gain * cv_power(own);
        pivots *= pivot;
        if (j % 16 == 15) K -= vlog(pivots), pivots = splat(1);
        for (int a = 0; a < n; a++) column[a] = a <= j ? cv_conj(C[a * n + j]) : C[j * n + a];
        for (int a = 0; a < n; a++) {
            cvec step = cv_scale(cv_conj(column[a]), gain);
            m[a] = cv_sub_mul(m[a], step, own);
            for (int b = a; b < n; b++) C[a * n + b] = cv_sub_mul(C[a * n + b], step, column[b]);
        }
    }
    at->K = K - vlog(pivots);
    measure_tilt(t, at);
    at->valid = valid & (bits)(vabs(at->K) < INFINITY);
}

/* No tilt, and the ratio of the means. */
static tilt untilted(tails *t) {
    tilt at = {.s = {0}};
    apply_tilt(t, &at);
    at.ratio = at.P / at.D;
    return at;
}

/* The lanes in which the error matters: neither lost in rounding, nor about an SINR of next to nothing. */
static bits uncertain_lanes(const tails *t) {
    vec power[2] = {t->floors[0], t->floors[1]}, trace[2] = {{0}, {0}};
    for (int j = 0; j < t->size; j++) {
        power[j >= t->damped] += cv_power(t->mean[j]);
        trace[j >= t->damped] += t->covariance[j * t->size + j].re;
    }
    vec P = power[1] + trace[1], D = power[0] + trace[0];
    return (bits)(trace[1] * D + trace[0] * P > 1e-14 * P * D) & (bits)(P > 1e-14 * D) &
           (bits)(D > 1e-14 * P);
}

/* K' and K''. */
INLINE vec excess(const tilt *at) { return at->P - at->ratio * at->D; }
INLINE vec variance(const tilt *at) {
    return vmax(at->PP + at->ratio * (at->ratio * at->DD - 2 * at->PD), 1e-16 * at->PP + 1e-280);
}

/* At a fixed ratio, s can grow by the inverse of this before K meets its pole. */
INLINE vec stiffness_at(const tilt *at, vec ratio) {
    vec all_modes = at->central[2] + ratio * (ratio * at->central[0] - 2 * at->central[1]);
    return vsqrt(vmin(vabs(all_modes) + 1e-14 * at->central[2], at->central[2]));
}

/* One damped step of Newton's method towards K' = 0 and K = -exponent. */
static void step_tilt(tilt *at, vec exponent, bits moving) {
    vec s = at->s, ratio = at->ratio, slope = excess(at), V = variance(at), per_V = reciprocal(V);
    vec stiffness = stiffness_at(at, ratio);
    vec miss = at->K + exponent, rise = vsqrt(vmax(s * s + 2 * (miss - s * slope) * per_V, s * s / 4)) - s;
    vec step = rise * reciprocal(1 + vmax(rise, splat(0)) * stiffness);
    vec change = (miss + step * (slope + V * step / 2)) * reciprocal((s + step) * at->D);
    change *= ratio * reciprocal(ratio - vmin(change, splat(0)));
    vec follow = s * (at->PD - ratio * at->DD) * change * per_V;
    rise += vmax(vmin(follow, s / 4), -s / 4);
    step = rise * reciprocal(1 + vmax(rise, splat(0)) * stiffness);
    at->s = choose(moving, choose(at->valid, s + step, s / 2), s);
    at->ratio = choose(moving & at->valid, ratio + change, ratio);
}

/* In deviations. What it leaves is corrected to first order. */
#define SADDLE_TOLERANCE 0.01

/* Moves an applied tilt to the saddle point of the ratio whose Chernoff bound is exp(-depth² / 2). Returns
 * the wanted lanes that got there. */
static bits seek_depth(tails *t, tilt *at, vec depth, bits wanted, double tolerance) {
    vec exponent = depth * depth / 2, room = tolerance * vmin(depth, splat(1));
    for (int step = 0;; step++) {
        bits there = at->valid & (bits)(vabs(at->K + exponent) < room * depth) &
                     (bits)(excess(at) * excess(at) < room * room * variance(at));
        if (step == 60 || !any_lane(wanted & ~there)) return wanted & there;
        step_tilt(at, exponent, wanted & ~there);
        apply_tilt(t, at);
    }
}

/* After seek_depth(): the ratio, with what the tolerance left corrected to first order. */
INLINE vec ratio_at_depth(const tilt *at, vec depth) {
    vec least_K = at->K - excess(at) * excess(at) / (2 * variance(at));
    return at->ratio + (least_K + depth * depth / 2) / (at->s * at->D);
}

/* After seek_depth(): the tail is close to a standard normal's beyond the depth plus this
 * (Barndorff-Nielsen's r*). */
INLINE vec score_correction(const tilt *at) {
    vec V = variance(at), depth2 = excess(at) * excess(at) / V - 2 * at->K, s = at->s - excess(at) / V;
    return vlog(s * s * V / depth2) * reciprocal_root(depth2) / 2;
}

/* E exp(s (P - ratio D)) of one lane, for a vector of complex s. `decay` gets 1 / |det|² of its pivots. */
static cvec transform(tails *t, int lane, cvec s, double ratio, vec *decay) {
    int n = t->size, width = n + 1;
    cvec *A = t->tilted, scale = cv_splat((cx){1, 0}); /* the covariance, bordered by the mean */
    for (int a = 0; a < n; a++) {
        for (int b = a; b <= n; b++) {
            const cvec *from = b < n ? t->covariance + a * n + b : t->mean + a;
            A[a * width + b] = cv_splat((cx){from->re[lane], from->im[lane]});
            A[b * width + a] = cv_conj(A[a * width + b]);
        }
    }
    A[n * width + n] = cv_scale(s, splat(t->floors[1][lane] - ratio * t->floors[0][lane]));
    for (int j = 0; j < n; j++) {
        cvec damping = cv_scale(s, splat(j < t->damped ? ratio : -1));
        cvec pivot = cv_add_mul(cv_splat((cx){1, 0}), damping, A[j * width + j]);
        cvec inverse = cv_scale(cv_conj(pivot), reciprocal(cv_power(pivot))), gain = cv_mul(damping, inverse);
        scale = cv_mul(scale, inverse);
        for (int a = j + 1; a <= n; a++) {
            cvec step = cv_mul(gain, A[a * width + j]);
            for (int b = j + 1; b <= n; b++)
                A[a * width + b] = cv_sub_mul(A[a * width + b], step, A[j * width + b]);
        }
    }
    cvec turn;
    vsincos(A[n * width + n].im, &turn.im, &turn.re);
    *decay = cv_power(scale);
    return cv_mul(scale, cv_scale(turn, vexp(A[n * width + n].re)));
}

/* An upper bound on the probability that one lane exceeds `ratio`, by the trapezoidal rule on the inversion
 * integral along Re s = `line`, where K must be finite. It is within about `slack` of the truth if that is
 * near `expected`, and the line is near the saddle point.
 *
 * Both errors are on the safe side. By Poisson's formula the whole sum is the tail plus other tails, all
 * positive. And the terms left out are added at their largest: the transform's size falls at least as a
 * power, since its determinant is log-convex in ln Im s and its exponential only shrinks. */
static double tail_probability(tails *t, int lane, double line, double ratio, double expected, double slack) {
    enum { MOST_NODES = 4096 };
    double spacing = TWO_PI * line / log(4 / (slack * expected)), sum = 0, rest = INFINITY, size = 0;
    vec node = {0}, decay;
    UNROLLED(i, LANES) {
        node[i] = i;
    }
    for (int first = 0; first < MOST_NODES; first += LANES, node += LANES) {
        cvec s = {splat(line), spacing * node}, value = transform(t, lane, s, ratio, &decay);
        vec terms = spacing * (2 / TWO_PI) * cv_inner(s, value) * reciprocal(cv_power(s));
        sum += total(terms) - (first ? 0 : terms[0] / 2);
        if (!first) size = value.re[0];
        double last = sqrt(cv_power(value)[LANES - 1]);
        double power = (1 - 1e-13 - decay[LANES - 1] / decay[LANES - 2]) * node[LANES - 2] / 2;
        rest = last * (2 / TWO_PI) / (power > 0 ? power : 1e-40);
        if (!(rest > slack * larger(sum, expected / 4))) break;
    }
    double bound = sum + rest + 1e-4 * size;           /* the last covers rounding */
    return bound < size ? bound : size < 1 ? size : 1; /* NaN gives 1 */
}
