/* The exact optimum for one antenna and one user: the pattern that maximises |direct + Σ c_n x_n|.
 *
 * At the optimum each element takes the state that reaches furthest along the sum's angle. As that angle
 * turns, an element steps round the convex hull of its states, so one turn visits every candidate. */
#pragma once
#include "search/cold.h"

/* Andrew's monotone chain. hull_next leads anticlockwise round the hull, and onto it from inside. */
static void link_hull(irs_engine *e, size_t row) {
    const cx *point = e->model.surface.table + row;
    int count = max_int(e->problem.states, 1), order[256], hull[513] = {0}, size = 0;
    for (int state = 0; state < count; state++) {
        int rank = state;
        for (; rank > 0; rank--) {
            cx ahead = cx_sub(point[order[rank - 1]], point[state]);
            if (ahead.re < 0 || (ahead.re == 0 && ahead.im <= 0)) break;
            order[rank] = order[rank - 1];
        }
        order[rank] = state;
    }
    for (int step = 0, floor = 1; step < 2 * count - 1; step++) {
        int state = order[step < count ? step : 2 * count - 2 - step];
        if (step == count) floor = size;
        for (; size > floor; size--) {
            cx edge = cx_sub(point[hull[size - 1]], point[hull[size - 2]]),
               onward = cx_sub(point[state], point[hull[size - 2]]);
            if (cx_mul_conj(onward, edge).im > 1e-14 * (cx_power(edge) + cx_power(onward))) break;
        }
        hull[size++] = state;
    }
    memset(e->hull_next + row, hull[0], count);
    for (int i = 0; i + 1 < size; i++) e->hull_next[row + hull[i]] = (uint8_t)hull[i + 1];
}

INLINE cx single_path(const irs_engine *e, int n) {
    cvec path = element_path(e->model.bands, n, 0, 0);
    return (cx){path.re[0], path.im[0]};
}

INLINE int hull_successor(const irs_engine *e, int n, int state) {
    return e->hull_next[table_row(&e->model.surface, n) + state];
}

INLINE cx hull_step(const irs_engine *e, int n, int state) {
    cx edge = cx_sub(state_reflection(&e->model.surface, n, hull_successor(e, n, state)),
                     state_reflection(&e->model.surface, n, state));
    return cx_mul(single_path(e, n), edge);
}

/* The angle, less a quarter turn that all share, at which the element leaves this state. */
INLINE double leaving_angle(const irs_engine *e, int n, int state) {
    return wrapped(cx_angle(hull_step(e, n, state)));
}

static void sift_down(crossing *heap, int count, int at) {
    for (int child; (child = 2 * at + 1) < count; at = child) {
        child += child + 1 < count && heap[child + 1].angle < heap[child].angle;
        if (heap[at].angle <= heap[child].angle) break;
        crossing swapped = heap[at];
        heap[at] = heap[child];
        heap[child] = swapped;
    }
}

static void sweep_states(irs_engine *e, candidate *c) {
    uint8_t *start = c->states, *current = e->spare.states;
    crossing *heap = e->crossings;
    cx sum = entry(e->model.bands->direct, 0, 0);
    for (int n = 0; n < e->problem.N; n++) {
        int state = hull_successor(e, n, 0), first = state;
        heap[n] = (crossing){INFINITY, n};
        for (int step = 0; step < e->problem.states && (!step || state != first); step++) {
            double angle = leaving_angle(e, n, state);
            if (angle < heap[n].angle) {
                heap[n].angle = angle;
                start[n] = current[n] = (uint8_t)state;
            }
            state = hull_successor(e, n, state);
        }
        sum = cx_add(sum, cx_mul(single_path(e, n), state_reflection(&e->model.surface, n, start[n])));
    }
    int count = e->problem.N;
    for (int at = count / 2; at >= 0; at--) sift_down(heap, count, at);
    double best = cx_power(sum), best_angle = -1;
    /* At a deadline the sweep stops where it is, with the best pattern so far. */
    for (long steps = 0;
         count && steps <= (long)e->problem.N * e->problem.states && (steps % 64 || !is_late(e)); steps++) {
        crossing now = heap[0];
        int n = now.element;
        sum = cx_add(sum, hull_step(e, n, current[n]));
        current[n] = (uint8_t)hull_successor(e, n, current[n]);
        heap[0] = current[n] == start[n] ? heap[--count] : (crossing){leaving_angle(e, n, current[n]), n};
        sift_down(heap, count, 0);
        if (count && heap[0].angle > now.angle && cx_power(sum) > best) {
            best = cx_power(sum);
            best_angle = now.angle;
        }
    }
    for (int n = 0; n < e->problem.N; n++) {
        for (int step = 0, first = start[n]; step < e->problem.states; step++) {
            if ((step && start[n] == first) || leaving_angle(e, n, start[n]) > best_angle) break;
            start[n] = (uint8_t)hull_successor(e, n, start[n]);
        }
    }
}

static void sweep(irs_engine *e, tracker *tracker) {
    candidate *c = &tracker->main.best;
    serve_strongest(e, c, 1);
    c->on_grid = e->problem.states > 0;
    if (c->on_grid) sweep_states(e, c);
    for (int n = 0; !c->on_grid && n < e->problem.N; n++)
        c->v.theta[n] = cx_angle(entry(e->model.bands->direct, 0, 0)) - cx_angle(single_path(e, n));
    apply_pattern(&e->model, c);
    write_beams(&e->rates, &e->model, c, NOMINAL_RATE);
}

static const strategy EXACT_SWEEP = {.goal = NOMINAL_RATE, .from_cold = sweep, .report = report_rates};
