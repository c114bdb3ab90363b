/* The surface's states, and the circle through them on which phases move freely during a search. */
#pragma once
#include "base/single.h"
#include "model/candidate.h"

typedef struct {
    int N, states, table_rows; /* no states means continuous phases; one row of the table, or N */
    cx *table;
    double *state_angle, *state_phase; /* round the circle's centre, and round 0 */
    uint8_t *by_angle, *angle_rank;
    cmat centre;
    double *radius;
    int equal_amplitudes, centred;
    double flatness;      /* from 0 to 1: see free_reflections() */
    cmat mirror, tangent; /* exp(2j × the first state's angle); -1j times x's derivative by theta */
    cmat x, x_gradient;   /* the reflections that are applied now */
    cfmat single;         /* scratch: a value for each element, on its way to or from a pass */
} surface;

static surface take_surface(arena *from, const irs_problem *p) {
    size_t entries = (size_t)p->table_rows * p->states;
    surface s = {.N = p->N, .states = p->states, .table_rows = p->table_rows};
    s.x = take_matrix(from, 1, padded(p->N));
    s.x_gradient = take_matrix(from, 1, padded(p->N));
    s.single = take_single_matrix(from, 1, p->N);
    s.mirror = take_matrix(from, 1, padded(p->N));
    s.tangent = take_matrix(from, 1, padded(p->N));
    s.centre = take_matrix(from, 1, padded(p->N));
    s.radius = take_reals(from, padded(p->N));
    s.table = take(from, entries, sizeof(cx));
    s.state_angle = take_reals(from, entries);
    s.state_phase = take_reals(from, entries);
    s.by_angle = take(from, entries, 1);
    s.angle_rank = take(from, entries, 1);
    return s;
}

INLINE size_t table_row(const surface *s, int n) { return s->table_rows > 1 ? (size_t)n * s->states : 0; }
INLINE cx state_reflection(const surface *s, int n, int state) { return s->table[table_row(s, n) + state]; }
INLINE double state_angle(const surface *s, int n, int state) {
    return s->state_angle[table_row(s, n) + state];
}

/* The state `steps` further round the circle. */
INLINE int neighbour_state(const surface *s, int n, int state, int steps) {
    int count = s->states, rank = s->angle_rank[table_row(s, n) + state] + steps;
    return s->by_angle[table_row(s, n) + (rank < 0 ? rank + count : rank >= count ? rank - count : rank)];
}

INLINE double wrapped(double angle) {
    double inside = angle - TWO_PI * floor(angle / TWO_PI);
    return inside >= 0 && inside < TWO_PI ? inside : 0;
}

static void sort_by_angle(surface *s, size_t row, cx centre) {
    double *angle = s->state_angle + row;
    uint8_t *order = s->by_angle + row;
    for (int state = 0; state < s->states; state++) {
        angle[state] = wrapped(cx_angle(cx_sub(s->table[row + state], centre)) + 1e-12);
        int rank = state;
        for (; rank > 0 && angle[order[rank - 1]] > angle[state]; rank--) order[rank] = order[rank - 1];
        order[rank] = (uint8_t)state;
    }
    for (int rank = 0; rank < s->states; rank++) s->angle_rank[row + order[rank]] = (uint8_t)rank;
}

/* Fits the circle to the polygon's outline, as measured states bunch where the amplitude dips. */
static void fit_circle(surface *s, int n) {
    int count = s->states;
    size_t row = table_row(s, n);
    const cx *table = s->table + row;
    cx mean = {0, 0}, centre = {0, 0};
    for (int state = 0; state < count; state++) mean = cx_add(mean, cx_scale(table[state], 1. / count));
    sort_by_angle(s, row, mean);
    double outline = 0, radius = 0;
    for (int state = 0; state < count; state++) {
        cx next = table[neighbour_state(s, n, state, 1)];
        double side = sqrt(cx_power(cx_sub(next, table[state])));
        centre = cx_add(centre, cx_scale(cx_add(next, table[state]), side / 2));
        outline += side;
    }
    centre = outline > 0 ? cx_scale(centre, 1 / outline) : table[0];
    sort_by_angle(s, row, centre);
    for (int state = 0; state < count; state++) {
        radius += sqrt(cx_power(cx_sub(table[state], centre))) / count;
        s->state_phase[row + state] = wrapped(cx_angle(table[state]));
        s->equal_amplitudes &=
            fabs(cx_power(table[state]) - cx_power(s->table[0])) <= 1e-14 * cx_power(s->table[0]);
    }
    s->centred &= cx_power(centre) < 1e-6 * radius * radius;
    double twice = 2 * s->state_angle[row];
    set_entry(s->mirror, 0, n, (cx){cos(twice), sin(twice)});
    set_entry(s->centre, 0, n, centre);
    s->radius[n] = radius;
}

static void prepare_surface(surface *s, const double *table) {
    s->equal_amplitudes = s->centred = 1;
    if (s->states) memcpy(s->table, table, (size_t)s->table_rows * s->states * sizeof(cx));
    for (int n = 0; n < s->N; n++) {
        if (n < s->table_rows) {
            fit_circle(s, n);
        } else {
            set_entry(s->centre, 0, n, entry(s->centre, 0, 0));
            set_entry(s->mirror, 0, n, entry(s->mirror, 0, 0));
            s->radius[n] = s->states ? s->radius[0] : 1;
        }
    }
}

/* centre + radius * exp(1j * theta), for the elements from n. Flatness squeezes that circle towards the line
 * through two states. A design in between is then close to one that they can make, as most of its elements
 * go to the ends. */
INLINE cvec free_reflections(surface *s, const candidate *c, int n) {
    cvec turn;
    vsincos(load(c->v.theta + n), &turn.im, &turn.re);
    cvec arm = cv_scale(turn, load(s->radius + n));
    if (s->flatness) {
        cvec image = cv_scale(cv_mul(cv_conj(arm), lanes(s->mirror, 0, n)), splat(s->flatness / 2));
        arm = cv_scale(arm, splat(1 - s->flatness / 2));
        set_lanes(s->tangent, 0, n, cv_sub(arm, image));
        arm = cv_add(arm, image);
    }
    return cv_add(lanes(s->centre, 0, n), arm);
}

INLINE void set_reflections(surface *s, const candidate *c) {
    if (c->on_grid) {
        for (int n = 0; n < s->N; n++) set_entry(s->x, 0, n, state_reflection(s, n, c->states[n]));
        return;
    }
    EACH_VECTOR(n, s->N) {
        set_lanes(s->x, 0, n, free_reflections(s, c, n));
    }
}

/* Moves the reflections to the candidate's phases, and leaves in `single` how far each has gone. */
INLINE void step_reflections(surface *s, const candidate *c) {
    EACH_VECTOR(n, s->N) {
        cvec x = free_reflections(s, c, n), step = cv_sub(x, lanes(s->x, 0, n));
        store_narrow(s->single.re + n, step.re), store_narrow(s->single.im + n, step.im);
        set_lanes(s->x, 0, n, x);
    }
}

/* The phases on each element's circle that give the reflections `x`. */
static void read_phases(const surface *s, cmat x, double *theta) {
    for (int n = 0; n < s->N; n++) theta[n] = cx_angle(cx_sub(entry(x, 0, n), entry(s->centre, 0, n)));
}

/* Carries x_gradient through to the phases. */
INLINE void gradient_by_phase(const surface *s, double *by_theta) {
    EACH_VECTOR(n, s->N) {
        cvec arm = cv_sub(lanes(s->x, 0, n), lanes(s->centre, 0, n)), by_x = lanes(s->x_gradient, 0, n);
        if (s->flatness) arm = lanes(s->tangent, 0, n);
        store(by_theta + n, 2 * (by_x.im * arm.re - by_x.re * arm.im));
    }
}

/* The state nearest in angle, and in `distance` how far off it is: 1 is halfway to the next. */
static int nearest_state(const surface *s, int n, double theta, double *distance) {
    const double *angle = s->state_angle + table_row(s, n);
    const uint8_t *order = s->by_angle + table_row(s, n);
    int count = s->states, low = 0, high = count;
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
    if (s->radius[n] == 0) return 0; /* a stuck element */
    return behind <= ahead ? before : after;
}

static void round_to_grid(const surface *s, candidate *c) {
    double distance;
    for (int n = 0; n < s->N; n++) c->states[n] = (uint8_t)nearest_state(s, n, c->v.theta[n], &distance);
    c->on_grid = 1;
}

static void leave_grid(const surface *s, candidate *c) {
    if (!c->on_grid) return;
    for (int n = 0; n < s->N; n++) c->v.theta[n] = state_angle(s, n, c->states[n]);
    c->on_grid = 0;
}

static void impose_pattern(const surface *s, candidate *c, const uint8_t *states, const double *theta) {
    c->on_grid = states != NULL;
    if (states) memcpy(c->states, states, s->N);
    for (int n = 0; theta && n < s->N; n++) c->v.theta[n] = wrapped(theta[n]);
}

/* Turns the common phase to fit the grid, and then by `extra` of a step. */
static void turn_common_phase(const surface *s, candidate *c, double extra) {
    cvec fit = cv_zero();
    EACH_VECTOR(n, s->N) {
        cvec turn;
        vsincos((load(c->v.theta + n) - s->state_angle[0]) * (double)s->states, &turn.im, &turn.re);
        fit = cv_add(fit, cv_scale(turn, load(s->radius + n)));
    }
    double shift = (TWO_PI * extra - cx_angle(cv_total(fit))) / s->states;
    for (int n = 0; n < s->N; n++) c->v.theta[n] += shift;
}
