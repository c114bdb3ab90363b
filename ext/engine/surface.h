/* The surface's states, and the circle through them on which phases move freely during a search. */
#pragma once
#include "channel.h"

INLINE size_t table_row(const irs_engine *e, int n) {
    return e->problem.table_rows > 1 ? (size_t)n * e->problem.states : 0;
}

INLINE cx state_reflection(const irs_engine *e, int n, int state) {
    return e->table[table_row(e, n) + state];
}

/* The state `steps` further round the circle. */
INLINE int neighbour_state(const irs_engine *e, int n, int state, int steps) {
    int count = e->problem.states, rank = e->angle_rank[table_row(e, n) + state] + steps;
    return e->by_angle[table_row(e, n) + (rank < 0 ? rank + count : rank >= count ? rank - count : rank)];
}

INLINE double wrapped(double angle) {
    double inside = angle - TWO_PI * floor(angle / TWO_PI);
    return inside >= 0 && inside < TWO_PI ? inside : 0;
}

static void sort_by_angle(irs_engine *e, size_t row, cx centre) {
    double *angle = e->state_angle + row;
    uint8_t *order = e->by_angle + row;
    for (int state = 0; state < e->problem.states; state++) {
        angle[state] = wrapped(cx_angle(cx_sub(e->table[row + state], centre)) + 1e-12);
        int rank = state;
        for (; rank > 0 && angle[order[rank - 1]] > angle[state]; rank--) order[rank] = order[rank - 1];
        order[rank] = (uint8_t)state;
    }
    for (int rank = 0; rank < e->problem.states; rank++) e->angle_rank[row + order[rank]] = (uint8_t)rank;
}

/* Fits the circle to the polygon's outline, as measured states bunch where the amplitude dips. */
static void fit_circle(irs_engine *e, int n) {
    int count = e->problem.states;
    size_t row = table_row(e, n);
    const cx *table = e->table + row;
    cx mean = {0, 0}, centre = {0, 0};
    for (int state = 0; state < count; state++) mean = cx_add(mean, cx_scale(table[state], 1. / count));
    sort_by_angle(e, row, mean);
    double outline = 0, radius = 0;
    for (int state = 0; state < count; state++) {
        cx next = table[neighbour_state(e, n, state, 1)];
        double side = sqrt(cx_power(cx_sub(next, table[state])));
        centre = cx_add(centre, cx_scale(cx_add(next, table[state]), side / 2));
        outline += side;
    }
    centre = outline > 0 ? cx_scale(centre, 1 / outline) : table[0];
    sort_by_angle(e, row, centre);
    for (int state = 0; state < count; state++) {
        radius += sqrt(cx_power(cx_sub(table[state], centre))) / count;
        e->state_phase[row + state] = wrapped(cx_angle(table[state]));
        e->equal_amplitudes &=
            fabs(cx_power(table[state]) - cx_power(e->table[0])) <= 1e-14 * cx_power(e->table[0]);
    }
    e->centred &= cx_power(centre) < 1e-6 * radius * radius;
    set_entry(e->centre, 0, n, centre);
    e->radius[n] = radius;
}

static void prepare_surface(irs_engine *e) {
    const irs_problem *p = &e->problem;
    e->equal_amplitudes = e->centred = 1;
    if (p->states) memcpy(e->table, p->table, (size_t)p->table_rows * p->states * sizeof(cx));
    for (int n = 0; n < e->N; n++) {
        if (n < p->table_rows) {
            fit_circle(e, n);
        } else {
            set_entry(e->centre, 0, n, entry(e->centre, 0, 0));
            e->radius[n] = p->states ? e->radius[0] : 1;
        }
    }
}

/* Makes the track's pattern the current one: sets x, H and gram. */
static void place(irs_engine *e, const track *t) {
    if (t->on_grid) {
        for (int n = 0; n < e->N; n++) set_entry(e->x, 0, n, state_reflection(e, n, t->states[n]));
    } else {
        /* x = centre + radius * exp(1j * theta) */
        EACH_VECTOR(n, e->Np) {
            cvec turn;
            vsincos(load(t->variables + e->at.theta + n), &turn.im, &turn.re);
            set_lanes(e->x, 0, n, cv_add(lanes(e->centre, 0, n), cv_scale(turn, load(e->radius + n))));
        }
    }
    reflect(e);
}

/* Carries H_gradient through to the reflections and the phases. */
static void phase_gradient(irs_engine *e) {
    pull_back(e);
    EACH_VECTOR(n, e->Np) {
        cvec arm = cv_sub(lanes(e->x, 0, n), lanes(e->centre, 0, n)), pull = lanes(e->x_gradient, 0, n);
        store(e->gradient + e->at.theta + n, 2 * (pull.im * arm.re - pull.re * arm.im));
    }
}

/* The state nearest in angle, and in `distance` how far off it is: 1 is halfway to the next. */
static int nearest_state(const irs_engine *e, int n, double theta, double *distance) {
    const double *angle = e->state_angle + table_row(e, n);
    const uint8_t *order = e->by_angle + table_row(e, n);
    int count = e->problem.states, low = 0, high = count;
    theta = wrapped(theta);
    while (low < high) {
        int middle = (low + high) / 2;
        if (angle[order[middle]] <= theta) low = middle + 1;
        else high = middle;
    }
    int before = order[low ? low - 1 : count - 1], after = order[low < count ? low : 0];
    double behind = theta - angle[before] + (low ? 0 : TWO_PI);
    double ahead = angle[after] - theta + (low < count ? 0 : TWO_PI);
    *distance = 2 * smaller(behind, ahead) / (behind + ahead);
    if (e->radius[n] == 0) return 0; /* a stuck element */
    return behind <= ahead ? before : after;
}

static void round_to_grid(const irs_engine *e, track *t) {
    double distance;
    for (int n = 0; n < e->N; n++)
        t->states[n] = (uint8_t)nearest_state(e, n, t->variables[e->at.theta + n], &distance);
    t->on_grid = 1;
}

static void leave_grid(const irs_engine *e, track *t) {
    if (!t->on_grid) return;
    for (int n = 0; n < e->N; n++)
        t->variables[e->at.theta + n] = e->state_angle[table_row(e, n) + t->states[n]];
    t->on_grid = 0;
}

/* Without a direct path the common phase is free. Turns it to fit the grid, and then by `extra` of a step. */
static void turn_to_grid(const irs_engine *e, track *t, double extra) {
    if (e->has_direct || !e->centred) return;
    double *theta = t->variables + e->at.theta;
    int count = e->problem.states;
    cvec fit = cv_zero();
    EACH_VECTOR(n, e->Np) {
        cvec turn;
        vsincos((load(theta + n) - e->state_angle[0]) * (double)count, &turn.im, &turn.re);
        fit = cv_add(fit, cv_scale(turn, load(e->radius + n)));
    }
    double shift = (TWO_PI * extra - cx_angle(cv_total(fit))) / count;
    for (int n = 0; n < e->N; n++) theta[n] += shift;
}
