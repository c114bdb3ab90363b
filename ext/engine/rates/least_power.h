/* The objective of `unknown-eve`: -ln of the least power at which each served user gets its target SINR.
 * For a fixed pattern, uplink-downlink duality gives the exact beams, and the uplink powers are the
 * multipliers that give the gradient in the phases. */
#pragma once
#include "beams/steering.h"

typedef struct {
    double target[RECEIVER_SLOTS]; /* each user's SINR */
    double *links;                 /* K×K */
} power_control;

/* LU factors of the SINR equations for the beams from steer(). The targets can be met with these beams
 * exactly when every pivot is positive. */
static int factor_links(power_control *control, const steering *st, const candidate *c) {
    int count = c->count;
    double *a = control->links;
    for (int s = 0; s < count; s++) {
        for (int j = 0; j < count; j++) {
            double gain = cx_power(entry(st->Y, s, c->served[j])) / st->norm[s];
            a[s * count + j] = j == s ? gain / control->target[c->served[s]] : -gain;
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
static double solve_links(const power_control *control, int count, int downlink, double *power) {
    const double *a = control->links;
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
static double least_power(power_control *control, steering *st, const band *b, const candidate *c) {
    double *uplink = c->v.uplink, next[RECEIVER_SLOTS];
    for (int round = 0; round < 40; round++) {
        steer(st, b, c);
        b->meter->work += 0.5 * small_cost(b->who, c);
        double moved = 0;
        if (factor_links(control, st, c)) {
            solve_links(control, c->count, 0, next);
            for (int s = 0; s < c->count; s++) {
                moved = larger(moved, fabs(next[s] * st->loading[c->served[s]] - 1) *
                                          smaller(1, next[s] / LEAST_UPLINK * 1e-6));
            }
            if (moved < 1e-5 || round > 30) return solve_links(control, c->count, 1, st->share);
        } else {
            /* Each user asks for twice what its interference calls for, which heads for zero forcing. */
            for (int s = 0; s < c->count; s++) {
                int k = c->served[s];
                double gain = 1 / entry(st->inverse, k, k).re - st->loading[k];
                next[s] = 2 * control->target[k] / larger(gain, 1e-100);
                if (!(next[s] * entry(b->gram, k, k).re < 1e9 * control->target[k]) || next[s] > 1e50)
                    round = 40;
            }
        }
        for (int s = 0; s < c->count; s++) uplink[c->served[s]] = sqrt(next[s]);
    }
    for (int s = 0; s < c->count; s++) uplink[c->served[s]] = 1;
    return INFINITY;
}

/* The candidate's pattern must have been applied. Leaves minus each user's uplink power in `contribution`. */
static double power_objective(power_control *control, steering *st, band *b, const candidate *c, depth wanted,
                              double *contribution) {
    double power = least_power(control, st, b, c);
    for (int s = 0; s < c->count; s++) {
        int k = c->served[s];
        contribution[k] = power < INFINITY ? -1 / st->loading[k] : -1 / b->strength[k];
    }
    if (!(power < INFINITY)) return -INFINITY;
    if (wanted == JOINT_GRADIENT) {
        for (int s = 0; s < c->count; s++) {
            int k = c->served[s];
            EACH_VECTOR(first, b->who->lanes) {
                vec own = unit(k, first),
                    uplink = load(st->served_mask + first) * reciprocal(load(st->loading + first));
                vec slope =
                    uplink * (own / control->target[k] - (1 - own)) * (st->share[s] / st->norm[s] / power);
                set_lanes(st->Y_gradient, s, first, cv_scale(lanes(st->Y, s, first), slope));
            }
        }
        multiply(st->coupling, st->X, st->Y_gradient, b->who->rows, c->count, ADJOINT_A);
        multiply(b->H_gradient, b->H, st->coupling, b->M, b->who->rows, 0);
    }
    return -log(power);
}
