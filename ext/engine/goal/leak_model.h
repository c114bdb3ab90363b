/* A quick model of the value, for when the surface must null Eve by itself.
 *
 * There a single move spoils the null, and only many together gain. So each element gets one other state to
 * toggle to, the users' rates are taken as linear in the toggles, and Eve's leak is worked out for beams that
 * stay as they are. That scores a move in about a nanosecond, with the elements along the lanes. */
#pragma once
#include "goal/objective.h"

enum { MOST_LEAKS = 16 }; /* streams times Eve's rows */

typedef struct {
    int streams, rows, eve_antennas;
    float jamming, penalty;               /* 1 if the streams jam Eve; √2 ξ */
    float weight[MOST_LEAKS];             /* of each stream */
    float re[MOST_LEAKS], im[MOST_LEAKS]; /* what each of her rows gets from each stream */
    cfmat change;                         /* what each toggle adds to those */
    float *gain;                          /* and to the users' rates */
    int32_t *barred_until;                /* in moves */
    uint8_t *other_state;
} leak_model;

static void take_leak_model(leak_model *lm, arena *from, const receivers *who, int N) {
    lm->change = take_single_matrix(from, min_int(who->users * who->opposed, MOST_LEAKS), N);
    lm->gain = take_floats(from, fpadded(N));
    lm->barred_until = take(from, fpadded(N), sizeof(int32_t));
    lm->other_state = take(from, N, 1);
}

/* From x_gradient, which must be that of the users' rates alone. */
static void choose_toggles(leak_model *lm, surface *s, const candidate *c, double curvature) {
    for (int n = 0; n < s->N; n++) {
        cx by_x = entry(s->x_gradient, 0, n), x = entry(s->x, 0, n);
        int state = s->states == 2 ? !c->states[n] : neighbour_state(s, n, c->states[n], 1);
        cx step = cx_sub(state_reflection(s, n, state), x);
        if (s->states > 2) {
            int down = neighbour_state(s, n, c->states[n], -1);
            cx back = cx_sub(state_reflection(s, n, down), x);
            if (cx_mul_conj(cx_sub(back, step), by_x).re > 0) state = down, step = back;
        }
        lm->other_state[n] = (uint8_t)state;
        lm->gain[n] = (float)(2 * cx_mul_conj(step, by_x).re - curvature * cx_power(step));
        lm->barred_until[n] = s->radius[n] == 0 ? INT32_MAX : 0;
        set_fentry(s->single, 0, n, step);
    }
    for (int n = s->N; n < fpadded(s->N); n++) lm->barred_until[n] = INT32_MAX;
}

/* About what a step of unit size in one element costs the users, through the crosstalk that it makes. */
static double crosstalk_curvature(const band *b, cmat received, const utility *u, const candidate *c) {
    double sum = 0;
    for (int s = 0; s < c->count; s++) {
        int k = c->served[s];
        double reflected = b->strength[k] - b->direct_energy[k];
        sum += u->slope[k] * reflected / (1 + cx_power(entry(received, k, k)));
    }
    return sum * (c->count - 1) / (c->count * b->N * b->M);
}

/* The candidate's beams must have been written, and x_gradient be that of the users' rates alone.
 * `caution` scales the charge for crosstalk, which keeps a walk to where the model holds. */
static void fit_leak_model(leak_model *lm, model *m, beam_set *beams, const utility *u, const candidate *c,
                           double caution) {
    const receivers *who = &m->who;
    band *b = m->bands;
    lm->streams = c->count, lm->rows = who->opposed, lm->eve_antennas = who->eve_antennas;
    lm->jamming = who->eve_antennas == 1 && !who->eve_cancels;
    lm->penalty = (float)(sqrt(2) * who->eve_penalty);
    receive(beams, b, who->users);
    choose_toggles(lm, &m->surface, c, caution * crosstalk_curvature(b, beams->received, u, c));
    for (int j = 0; j < lm->rows * c->count; j++) {
        int row = who->first_eve + j / c->count, k = c->served[j % c->count];
        cx heard = entry(beams->received, k, row);
        lm->weight[j] = (float)u->slope[k], lm->re[j] = (float)heard.re, lm->im[j] = (float)heard.im;
        for (int a = 0; a < b->M; a++) set_entry(b->H_gradient, a, row, cx_conj(entry(beams->W, k, a)));
        cfmat change = from_single_row(lm->change, j);
        correlate(b, b->H_gradient, row, row + 1, change);
        EACH_FVEC(n, b->N) {
            set_flanes(change, 0, n, cf_mul(cf_conj(flanes(change, 0, n)), flanes(m->surface.single, 0, n)));
        }
    }
    b->meter->work += 300 + b->N * (4 + 0.4 * b->M * lm->rows * c->count);
}

/* The weighted leak if the elements from n were toggled, each by itself; or with n < 0, as it is. */
INLINE fvec modelled_leak(const leak_model *lm, int n, const int streams, const int rows) {
    fvec power[MOST_LEAKS], worst[MOST_LEAKS], sum = {0};
    UNROLLED(s, streams) {
        worst[s] = power[s] = fsplat(1e-12f);
    }
    for (int row = 0; row < rows; row++) {
        fvec heard = fsplat(1);
        UNROLLED(s, streams) {
            int j = row * streams + s;
            cfvec y = n < 0 ? cf_zero() : flanes(lm->change, j, n);
            y.re += lm->re[j], y.im += lm->im[j];
            heard += power[s] = power[s] + y.re * y.re + y.im * y.im;
        }
        if (rows > 1 && (row + 1) % lm->eve_antennas) continue;
        /* The share p / (p + noise and jamming) gives both ln(1 + γ) and V. */
        fvec per_heard = rough_reciprocal(heard);
        UNROLLED(s, streams) {
            fvec share = power[s] * (lm->jamming ? per_heard : rough_reciprocal(1 + power[s]));
            worst[s] = rows > 1 ? fmaximum(worst[s], share) : share;
            power[s] = fsplat(1e-12f);
        }
    }
    UNROLLED(s, streams) {
        fvec root = worst[s] * rough_reciprocal_root(worst[s]);
        sum += lm->weight[s] * (lm->penalty * root - rough_log(1.001f - worst[s]));
    }
    return sum;
}

INLINE int best_toggle_for(const leak_model *lm, int moves, float *score, const int streams, const int rows) {
    fvec best = fsplat(-INFINITY);
    fbits where = {0};
    EACH_FVEC(n, lm->change.stride) {
        fvec value = fload(lm->gain + n) - modelled_leak(lm, n, streams, rows);
        fbits barred = *(const fbits *)(lm->barred_until + n) > moves;
        value = fchoose(barred, fsplat(-INFINITY), value);
        where = (fbits)fchoose(value > best, (fvec)(n + (fbits){0}), (fvec)where);
        best = fmaximum(value, best);
    }
    int lane = 0;
    for (int other = 1; other < FLANES; other++) lane = best[other] > best[lane] ? other : lane;
    *score = best[lane];
    return where[lane] + lane;
}

/* The element that is best toggled, of those not barred after this many moves. `score` is its gain less the
 * leak that is left, or minus infinity if there is none. */
static int best_toggle(const leak_model *lm, int moves, float *score) {
    switch (lm->rows == 1 && lm->jamming ? lm->streams : 0) {
    case 1:
        return best_toggle_for(lm, moves, score, 1, 1);
    case 2:
        return best_toggle_for(lm, moves, score, 2, 1);
    case 3:
        return best_toggle_for(lm, moves, score, 3, 1);
    case 4:
        return best_toggle_for(lm, moves, score, 4, 1);
    default:
        return best_toggle_for(lm, moves, score, lm->streams, lm->rows);
    }
}

static float present_leak(const leak_model *lm) { return modelled_leak(lm, -1, lm->streams, lm->rows)[0]; }

/* Returns the gain. The element's next toggle takes it back. */
static float toggle(leak_model *lm, int n, uint8_t *states) {
    for (int j = 0; j < lm->rows * lm->streams; j++) {
        cfmat change = from_single_row(lm->change, j);
        lm->re[j] += change.re[n], lm->im[j] += change.im[n];
        change.re[n] = -change.re[n], change.im[n] = -change.im[n];
    }
    uint8_t state = states[n];
    states[n] = lm->other_state[n], lm->other_state[n] = state;
    return -(lm->gain[n] = -lm->gain[n]);
}
