/* The value of changing one element's state, with the beams following: one candidate in each lane.
 * This is steer() and the objective again, laid out so that a vector holds LANES different patterns. */
#pragma once
#include "ascent.h"

INLINE cvec slot(cmat a, ptrdiff_t index) {
    return (cvec){load(a.re + index * LANES), load(a.im + index * LANES)};
}
INLINE void set_slot(cmat a, ptrdiff_t index, cvec value) {
    store(a.re + index * LANES, value.re), store(a.im + index * LANES, value.im);
}

INLINE cvec gather(cmat a, bits starts, int column) {
    return (cvec){gather_reals(a.re + column, starts), gather_reals(a.im + column, starts)};
}

/* The upper triangle of each candidate's Gram matrix, over the track's first `size` receivers. */
static void candidate_grams(irs_engine *e, const track *t, const move *moves, int size) {
    int M = e->M;
    cmat rows = e->batch_rows, gram = e->batch_gram;
    cvec change = cv_zero();
    bits element = {0};
    UNROLLED(lane, LANES) {
        int n = moves[lane].element;
        cx step = cx_sub(state_reflection(e, n, moves[lane].state), entry(e->x, 0, n));
        element[lane] = n;
        change.re[lane] = step.re;
        change.im[lane] = step.im;
    }
    if (e->problem.cascaded) {
        for (int b = 0; b < size; b++) {
            for (int m = 0; m < M; m++) {
                cvec path = gather(e->cascade, element * (uint64_t)(M * e->Rp), m * e->Rp + t->served[b]);
                set_slot(rows, b * M + m, cv_add_mul(cv_splat(entry(e->H, m, t->served[b])), change, path));
            }
            for (int a = 0; a <= b; a++) {
                cvec sum = cv_zero();
                for (int m = 0; m < M; m++)
                    sum = cv_add_mul(sum, cv_conj(slot(rows, a * M + m)), slot(rows, b * M + m));
                set_slot(gram, a * size + b, sum);
            }
        }
        return;
    }
    /* H changes by the outer product of u and g, so the Gram matrix changes by rank two. */
    vec energy = {0};
    for (int m = 0; m < M; m++) {
        cvec g = gather(e->G, element * (uint64_t)M, m);
        set_slot(rows, 2 * size + m, g);
        energy += cv_power(g);
    }
    for (int b = 0; b < size; b++) {
        cvec u = cv_mul(change, gather(e->reflected, element * (uint64_t)e->Rp, t->served[b]));
        cvec overlap = cv_scale(u, energy / 2);
        for (int m = 0; m < M; m++) {
            overlap = cv_add_mul(overlap, cv_conj(slot(rows, 2 * size + m)),
                                 cv_splat(entry(e->H, m, t->served[b])));
        }
        set_slot(rows, b, u);
        set_slot(rows, size + b, overlap);
        for (int a = 0; a <= b; a++) {
            cvec sum = cv_add_mul(cv_splat(entry(e->gram, t->served[a], t->served[b])),
                                  cv_conj(slot(rows, a)), overlap);
            set_slot(gram, a * size + b, cv_add_mul(sum, cv_conj(slot(rows, size + a)), u));
        }
    }
}

/* The symmetric sweep: leaves minus the inverse in the users' block, and Eve's residual in her corner. */
static void sweep_candidates(irs_engine *e, int count, int size) {
    cmat gram = e->batch_gram, column = e->batch_rows;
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

static vec candidate_rates(irs_engine *e, const track *t, const double *loading, int size) {
    int count = t->count;
    cmat gram = e->batch_gram;
    vec signal[IRS_MAX_USERS], rest[IRS_MAX_USERS], leak[IRS_MAX_USERS], power[IRS_MAX_USERS];
    vec at_eve = splat(1), value = {0};
    vec per_residual = reciprocal(vmax(slot(gram, size * size - 1).re, splat(1e-30)));
    for (int s = 0; s < count; s++) rest[s] = splat(1);
    for (int s = 0; s < count; s++) {
        double release = e->against_eve ? square(t->variables[e->at.release + t->served[s]]) : 1;
        cvec natural = e->against_eve ? slot(gram, s * size + count) : cv_zero();
        cvec nulling = cv_scale(natural, (1 - release) * per_residual);
        vec norm = -release * cv_inner(nulling, natural), own = {0};
        for (int i = 0; i < count; i++) {
            cvec minus_x = i < s ? cv_conj(slot(gram, i * size + s)) : slot(gram, s * size + i);
            if (e->against_eve) minus_x = cv_sub_mul(minus_x, nulling, cv_conj(slot(gram, i * size + count)));
            power[i] = loading[i] * cv_power(minus_x);
            norm -= power[i];
            if (i == s) {
                norm -= minus_x.re;
                own = 1 + loading[s] * minus_x.re;
            }
        }
        vec scale = e->share[s] * reciprocal(vmax(norm, splat(1e-100)));
        power[s] = splat(0);
        for (int i = 0; i < count; i++) rest[i] += scale * (loading[i] * power[i]);
        signal[s] = scale * own * own;
        at_eve += leak[s] = scale * (release * release) * cv_power(natural);
    }
    for (int s = 0; s < count; s++) {
        vec stream = user_rate(e, signal[s] * reciprocal(rest[s])).value;
        if (e->against_eve)
            stream -= eve_rate(e, leak[s] * reciprocal(vmax(at_eve - leak[s], splat(1)))).value;
        value += e->weight[t->served[s]] * stream;
    }
    return value;
}

/* One step of the uplink's fixed point, weighted so that it is exact to first order. */
static vec candidate_power(irs_engine *e, const track *t, const double *loading) {
    vec extra = {0};
    for (int s = 0; s < t->count; s++) {
        int k = t->served[s];
        vec gain = -reciprocal(slot(e->batch_gram, s * t->count + s).re) - loading[s];
        double weight = e->share[s] * cx_power(entry(e->Y, s, k)) / e->norm[s];
        extra += weight * (reciprocal(vmax(gain, splat(1e-100))) - 1 / (loading[s] * e->target[k]));
    }
    return t->value - extra * exp(t->value);
}

/* Scores each move with the value that the track would have after it. The track must have been appraised,
 * and the list needs room for a whole last vector. */
static void score_moves(irs_engine *e, const track *t, goal aim, move *moves, int count) {
    int size = t->count + e->against_eve;
    double loading[RECEIVER_SLOTS];
    for (int s = 0; s < size; s++) {
        int i = t->served[s];
        double diagonal = entry(e->gram, i, i).re;
        loading[s] = smaller(e->loading[i], 1e7 * (diagonal + e->strength[i])) + RIDGE * diagonal;
    }
    for (int spare = count; spare < padded(count); spare++) moves[spare] = moves[0];
    EACH_VECTOR(first, count) {
        if (first % 64 == 56 && out_of_time(e)) {
            for (; first < count; first++) moves[first].score = -INFINITY;
            break;
        }
        candidate_grams(e, t, moves + first, size);
        for (int s = 0; s < size; s++) {
            double *diagonal = e->batch_gram.re + (s * size + s) * LANES;
            store(diagonal, load(diagonal) + loading[s]);
        }
        sweep_candidates(e, t->count, size);
        vec value =
            aim == LEAST_POWER ? candidate_power(e, t, loading) : candidate_rates(e, t, loading, size);
        value = choose((bits)(value < INFINITY), value, splat(-INFINITY));
        for (int lane = 0; lane < LANES; lane++) moves[first + lane].score = value[lane];
    }
    e->work +=
        count * (12 + 0.7 * size * e->M * (e->problem.cascaded ? size / 2. : 1) + 0.25 * size * size * size);
}
