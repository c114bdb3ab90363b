/* The value of changing one element's state, with the beams following: one move in each lane.
 * This is steer() and the objective again, laid out so that a vector holds LANES different patterns. */
#pragma once
#include "goal/objective.h"

enum { BATCH = 8 };

typedef struct {
    int element, state;
    double score;
} move;

typedef struct {
    cmat gram, rows; /* each entry is a vector, with one move in each lane */
} move_batch;

static void take_move_batch(move_batch *batch, arena *from, const receivers *who, int M) {
    batch->gram = take_matrix(from, who->rows * who->rows, LANES);
    batch->rows = take_matrix(from, (who->rows + 1) * (M + 2), LANES);
}

INLINE cvec gather(cmat a, bits starts, int column) {
    return (cvec){gather_reals(a.re + column, starts), gather_reals(a.im + column, starts)};
}

static void moved_cascade_grams(move_batch *batch, const band *b, const candidate *c, bits element,
                                cvec change, int size) {
    const cascade *paths = &b->cascade;
    cmat rows = batch->rows;
    int M = b->M;
    for (int j = 0; j < size; j++) {
        int row = c->served[j];
        cvec scaled = cv_scale(change, splat(paths->gain[row]));
        for (int m = 0; m < M; m++) {
            half_fvec re = {0}, im = {0};
            UNROLLED(lane, LANES) {
                const float *path = paths->high + path_index(paths, (int)element[lane], row, m);
                re[lane] = path[0], im[lane] = path[1];
            }
            cvec moved = cv_add_mul(cv_splat(entry(b->H, m, row)), scaled, (cvec){widen(re), widen(im)});
            set_slot(rows, j * M + m, moved);
        }
        for (int a = 0; a <= j; a++) {
            vec rr = {0}, ii = {0}, ri = {0}, ir = {0};
            for (int m = 0; m < M; m++) {
                cvec left = slot(rows, a * M + m), right = slot(rows, j * M + m);
                rr += left.re * right.re, ii += left.im * right.im;
                ri += left.re * right.im, ir += left.im * right.re;
            }
            set_slot(batch->gram, a * size + j, (cvec){rr + ii, ri - ir});
        }
    }
}

/* The upper triangle of each move's Gram matrix, over the candidate's first `size` receivers. */
static void moved_grams(move_batch *batch, const band *b, const surface *face, const candidate *c,
                        const move *moves, int size) {
    int M = b->M, Rp = b->who->lanes;
    cmat rows = batch->rows, gram = batch->gram;
    cvec change = cv_zero();
    bits element = {0};
    UNROLLED(lane, LANES) {
        int n = moves[lane].element;
        cx step = cx_sub(state_reflection(face, n, moves[lane].state), entry(face->x, 0, n));
        element[lane] = n;
        change.re[lane] = step.re;
        change.im[lane] = step.im;
    }
    if (b->cascaded) {
        moved_cascade_grams(batch, b, c, element, change, size);
        return;
    }
    /* H changes by the outer product of u and g, so the Gram matrix changes by rank two. */
    vec energy = {0};
    for (int m = 0; m < M; m++) {
        cvec g = gather(b->factors.G, element * (uint64_t)M, m);
        set_slot(rows, 2 * size + m, g);
        energy += cv_power(g);
    }
    for (int j = 0; j < size; j++) {
        cvec u = cv_mul(change, gather(b->factors.reflected, element * (uint64_t)Rp, c->served[j]));
        cvec overlap = cv_scale(u, energy / 2);
        for (int m = 0; m < M; m++) {
            overlap = cv_add_mul(overlap, cv_conj(slot(rows, 2 * size + m)),
                                 cv_splat(entry(b->H, m, c->served[j])));
        }
        set_slot(rows, j, u);
        set_slot(rows, size + j, overlap);
        for (int a = 0; a <= j; a++) {
            cvec sum = cv_add_mul(cv_splat(entry(b->gram, c->served[a], c->served[j])),
                                  cv_conj(slot(rows, a)), overlap);
            set_slot(gram, a * size + j, cv_add_mul(sum, cv_conj(slot(rows, size + a)), u));
        }
    }
}

/* The symmetric sweep: leaves minus the inverse in the users' block, and Eve's residual in her corner. */
static void sweep_moved_grams(move_batch *batch, int count, int size) {
    cmat gram = batch->gram, column = batch->rows;
    for (int pivot = 0; pivot < count; pivot++) {
        vec inverse = reciprocal(slot(gram, pivot * size + pivot).re);
        for (int a = 0; a < pivot; a++) set_slot(column, a, slot(gram, a * size + pivot));
        for (int a = pivot + 1; a < size; a++) set_slot(column, a, cv_conj(slot(gram, pivot * size + a)));
        for (int a = 0; a < size; a++) {
            if (a == pivot) continue;
            cvec scaled = cv_scale(slot(column, a), inverse);
            for (int b = a; b < size; b++) {
                set_slot(gram, a * size + b,
                         cv_sub_mul(slot(gram, a * size + b), scaled, cv_conj(slot(column, b))));
            }
            if (a < pivot) set_slot(gram, a * size + pivot, scaled);
            else set_slot(gram, pivot * size + a, cv_conj(scaled));
        }
        set_slot(gram, pivot * size + pivot, (cvec){-inverse, {0}});
    }
}

static vec moved_rates(const move_batch *batch, const steering *st, const receivers *who, const utility *u,
                       const candidate *c, const double *loading, int size) {
    int count = c->count;
    cmat gram = batch->gram;
    vec signal[IRS_MAX_USERS], rest[IRS_MAX_USERS], leak[IRS_MAX_USERS], power[IRS_MAX_USERS];
    vec rate[IRS_MAX_USERS], at_eve = splat(1);
    vec per_residual = reciprocal(vmax(slot(gram, size * size - 1).re, splat(1e-30)));
    for (int s = 0; s < count; s++) rest[s] = splat(1);
    for (int s = 0; s < count; s++) {
        double let_through = who->opposed ? square(c->v.eve_leak[c->served[s]]) : 1;
        cvec natural = who->opposed ? slot(gram, s * size + count) : cv_zero();
        cvec nulling = cv_scale(natural, (1 - let_through) * per_residual);
        vec norm = -let_through * cv_inner(nulling, natural), own = {0};
        for (int i = 0; i < count; i++) {
            cvec minus_x = i < s ? cv_conj(slot(gram, i * size + s)) : slot(gram, s * size + i);
            if (who->opposed) minus_x = cv_sub_mul(minus_x, nulling, cv_conj(slot(gram, i * size + count)));
            power[i] = loading[i] * cv_power(minus_x);
            norm -= power[i];
            if (i == s) {
                norm -= minus_x.re;
                own = 1 + loading[s] * minus_x.re;
            }
        }
        vec scale = st->share[s] * reciprocal(vmax(norm, splat(1e-100)));
        power[s] = splat(0);
        for (int i = 0; i < count; i++) rest[i] += scale * (loading[i] * power[i]);
        signal[s] = scale * own * own;
        at_eve += leak[s] = scale * (let_through * let_through) * cv_power(natural);
    }
    for (int s = 0; s < count; s++) {
        rate[s] = user_rate(who, EXACT, signal[s] * reciprocal(rest[s])).value;
        if (who->opposed)
            rate[s] -= eve_rate(who, EXACT, leak[s] * reciprocal(vmax(at_eve - leak[s], splat(1)))).value;
    }
    return weighted_sum(u, c->served, count, (const double *)rate, 1);
}

/* One step of the uplink's fixed point, weighted so that it is exact to first order. */
static vec moved_power(const move_batch *batch, const steering *st, const double *target, const candidate *c,
                       const double *loading) {
    vec extra = {0};
    for (int s = 0; s < c->count; s++) {
        int k = c->served[s];
        vec gain = -reciprocal(slot(batch->gram, s * c->count + s).re) - loading[s];
        double weight = st->share[s] * cx_power(entry(st->Y, s, k)) / st->norm[s];
        extra += weight * (reciprocal(vmax(gain, splat(1e-100))) - 1 / (loading[s] * target[k]));
    }
    return c->value - extra * exp(c->value);
}

/* Scores each move with the value that the candidate would have after it. The candidate must have been
 * appraised, and the list needs room for a whole last vector. */
static void score_moves(move_batch *batch, const model *m, const rate_models *rates, const utility *u,
                        const candidate *c, goal goal, move *moves, int count) {
    const band *b = m->bands;
    const receivers *who = &m->who;
    const steering *st = &rates->steering;
    int size = c->count + who->opposed;
    double loading[RECEIVER_SLOTS];
    for (int s = 0; s < size; s++) {
        int i = c->served[s];
        double diagonal = entry(b->gram, i, i).re;
        loading[s] = smaller(st->loading[i], 1e7 * (diagonal + b->strength[i])) + RIDGE * diagonal;
    }
    for (int spare = count; spare < padded(count); spare++) moves[spare] = moves[0];
    EACH_VECTOR(first, count) {
        if (first % 64 == 56 && out_of_time(b->meter)) {
            for (; first < count; first++) moves[first].score = -INFINITY;
            break;
        }
        moved_grams(batch, b, &m->surface, c, moves + first, size);
        for (int s = 0; s < size; s++) {
            double *diagonal = batch->gram.re + (s * size + s) * LANES;
            store(diagonal, load(diagonal) + loading[s]);
        }
        sweep_moved_grams(batch, c->count, size);
        vec value = goal == LEAST_POWER ? moved_power(batch, st, rates->power.target, c, loading)
                                        : moved_rates(batch, st, who, u, c, loading, size);
        value = choose((bits)(value < INFINITY), value, splat(-INFINITY));
        for (int lane = 0; lane < LANES; lane++) moves[first + lane].score = value[lane];
    }
    b->meter->work +=
        count * (12 + 0.7 * size * b->M * (b->cascaded ? size / 2. : 1) + 0.25 * size * size * size);
}
