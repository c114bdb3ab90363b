/* The objective of `unknown-eve`: -ln of the least power at which each served user gets its target SINR.
 * For a fixed pattern, uplink-downlink duality gives the exact beams, and the uplink powers are the
 * multipliers that give the gradient in the phases. */
#pragma once
#include "nominal.h"

/* LU factors of the SINR equations for the beams from steer(). The targets can be met with these beams
 * exactly when every pivot is positive. */
static int factor_links(irs_engine *e, const track *t) {
    int count = t->count;
    double *a = e->links;
    for (int s = 0; s < count; s++) {
        for (int j = 0; j < count; j++) {
            double gain = cx_power(entry(e->Y, s, t->served[j])) / e->norm[s];
            a[s * count + j] = j == s ? gain / e->target[t->served[s]] : -gain;
        }
    }
    for (int pivot = 0; pivot < count; pivot++) {
        if (!(a[pivot * count + pivot] > 1e-100)) return 0;
        for (int row = pivot + 1; row < count; row++) {
            double factor = a[row * count + pivot] /= a[pivot * count + pivot];
            for (int j = pivot + 1; j < count; j++) a[row * count + j] -= factor * a[pivot * count + j];
        }
    }
    return 1;
}

/* Solves the factored equations at unit noise: for the uplink powers, or transposed for the downlink. */
static double solve_links(const irs_engine *e, int count, int downlink, double *power) {
    const double *a = e->links;
    int down = downlink ? 1 : count, across = downlink ? count : 1;
    double sum = 0;
    for (int row = 0; row < count; row++) {
        power[row] = 1;
        for (int j = 0; j < row; j++) power[row] -= a[row * down + j * across] * power[j];
        if (downlink) power[row] /= a[row * count + row];
    }
    for (int row = count - 1; row >= 0; row--) {
        for (int j = row + 1; j < count; j++) power[row] -= a[row * down + j * across] * power[j];
        if (!downlink) power[row] /= a[row * count + row];
        sum += power[row];
    }
    return sum;
}

/* Alternates receivers and uplink powers, which converges superlinearly once the equations are solvable.
 * Leaves the downlink powers in `share`. Returns their sum, or infinity if no power is enough. */
static double least_power(irs_engine *e, const track *t) {
    double *uplink = t->variables + e->at.uplink, next[RECEIVER_SLOTS];
    for (int round = 0; round < 40; round++) {
        steer(e, t);
        e->work += 0.5 * small_cost(e, t);
        double moved = 0;
        if (factor_links(e, t)) {
            solve_links(e, t->count, 0, next);
            for (int s = 0; s < t->count; s++) {
                moved = larger(moved, fabs(next[s] * e->loading[t->served[s]] - 1) *
                                          smaller(1, next[s] / LEAST_UPLINK * 1e-6));
            }
            if (moved < 1e-5 || round > 30) return solve_links(e, t->count, 1, e->share);
        } else {
            /* Each user asks for twice what its interference calls for, which heads for zero forcing. */
            for (int s = 0; s < t->count; s++) {
                int k = t->served[s];
                double gain = 1 / entry(e->inverse, k, k).re - e->loading[k];
                next[s] = 2 * e->target[k] / larger(gain, 1e-100);
                if (!(next[s] * entry(e->gram, k, k).re < 1e9 * e->target[k]) || next[s] > 1e50) round = 40;
            }
        }
        for (int s = 0; s < t->count; s++) uplink[t->served[s]] = sqrt(next[s]);
    }
    for (int s = 0; s < t->count; s++) uplink[t->served[s]] = 1;
    return INFINITY;
}

/* The track's pattern must have been placed. Leaves minus each user's uplink power in `stream`. */
static double power_objective(irs_engine *e, const track *t, depth wanted) {
    double power = least_power(e, t);
    for (int s = 0; s < t->count; s++) {
        int k = t->served[s];
        e->stream[k] = power < INFINITY ? -1 / e->loading[k] : -1 / e->strength[k];
    }
    if (!(power < INFINITY)) return -INFINITY;
    if (wanted == JOINT_GRADIENT) {
        for (int s = 0; s < t->count; s++) {
            int k = t->served[s];
            EACH_VECTOR(first, e->Rp) {
                vec own = unit(k, first),
                    uplink = load(e->served_mask + first) * reciprocal(load(e->loading + first));
                vec slope = uplink * (own / e->target[k] - (1 - own)) * (e->share[s] / e->norm[s] / power);
                set_lanes(e->pull, s, first, cv_scale(lanes(e->Y, s, first), slope));
            }
        }
        multiply(e->coupling, e->X, e->pull, e->K + 1, t->count, ADJOINT_A);
        multiply(e->H_gradient, e->H, e->coupling, e->M, e->K + 1, 0);
        phase_gradient(e);
    }
    return -log(power);
}
