/* The directions of L-BFGS with a diagonal preconditioner, for climbing on `size` variables. */
#pragma once
#include "base/arena.h"

enum { MEMORY = 8 };

typedef struct {
    double *direction, *origin, *last_gradient, *steps, *changes;
    int size, stored, newest;
    double inverse_curvature[MEMORY], stretch;
} lbfgs;

static void take_lbfgs(lbfgs *l, arena *from, size_t most) {
    l->direction = take_reals(from, most);
    l->origin = take_reals(from, most);
    l->last_gradient = take_reals(from, most);
    l->steps = take_reals(from, MEMORY * most);
    l->changes = take_reals(from, MEMORY * most);
}

INLINE void restart_lbfgs(lbfgs *l, int size) {
    l->size = size;
    l->stored = l->newest = 0;
    l->stretch = 1;
}

INLINE double direction_cost(const lbfgs *l) { return 100 + l->stored * (25 + 0.35 * l->size); }

/* The two-loop recursion. Returns the slope along the direction. */
static double choose_direction(lbfgs *l, const double *gradient, const double *scale) {
    double *direction = l->direction, along[MEMORY];
    int size = l->size;
    memcpy(direction, gradient, size * sizeof(double));
    for (int age = 0; age < l->stored; age++) {
        size_t slot = (l->newest - age + MEMORY) % MEMORY;
        along[age] = l->inverse_curvature[slot] * dot(l->steps + slot * size, direction, size);
        add_scaled(direction, -along[age], l->changes + slot * size, size);
    }
    EACH_VECTOR(i, size) {
        store(direction + i, load(direction + i) * load(scale + i) * l->stretch);
    }
    for (int age = l->stored - 1; age >= 0; age--) {
        size_t slot = (l->newest - age + MEMORY) % MEMORY;
        double back = l->inverse_curvature[slot] * dot(l->changes + slot * size, direction, size);
        add_scaled(direction, along[age] - back, l->steps + slot * size, size);
    }
    return dot(direction, gradient, size);
}

static void remember_step(lbfgs *l, const double *gradient, const double *scale, double length) {
    int size = l->size;
    size_t slot = (l->newest + 1) % MEMORY;
    vec curvature = {0}, scaled = {0};
    EACH_VECTOR(i, size) {
        vec change = load(l->last_gradient + i) - load(gradient + i);
        curvature += length * load(l->direction + i) * change;
        scaled += change * change * load(scale + i);
    }
    if (!(total(curvature) > 1e-200 && total(scaled) > 1e-200)) {
        /* The objective curves upwards here, so a longer step pays. */
        l->stored = 0;
        l->stretch *= 3 * length;
        return;
    }
    EACH_VECTOR(i, size) {
        store(l->steps + slot * size + i, length * load(l->direction + i));
        store(l->changes + slot * size + i, load(l->last_gradient + i) - load(gradient + i));
    }
    l->inverse_curvature[slot] = 1 / total(curvature);
    l->stretch = total(curvature) / total(scaled);
    l->newest = slot;
    l->stored = min_int(l->stored + 1, MEMORY);
}

/* The longest step that moves no variable far beyond its natural scale, nor one of the phases, which lie from
 * `first_phase` to `end_phase`, by much over a radian. */
static double trusted_length(const lbfgs *l, const double *scale, int first_phase, int end_phase) {
    vec farthest = {0};
    EACH_VECTOR(i, l->size) {
        vec step = load(l->direction + i);
        int is_phase = i >= first_phase && i < end_phase;
        farthest =
            vmax(farthest, step * step * (is_phase ? splat(0.4) : reciprocal(load(scale + i) + 1e-100)));
    }
    double most = 1;
    for (int lane = 0; lane < LANES; lane++) most = larger(most, farthest[lane]);
    return 1 / sqrt(most);
}
