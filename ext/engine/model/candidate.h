/* One candidate design: whom it serves, its pattern, and the variables that stand for its beams. */
#pragma once
#include "base/arena.h"
#include "model/receivers.h"

/* Views of one array, in this order. Every goal ascends on one unbroken range of it. */
typedef struct {
    double *all;
    int count;
    double *amplitude, *uplink, *eve_leak; /* beams/steering.h */
    double *theta;
    cmat wanted_rx, base; /* beams/free.h */
    double *power_backoff;
} variables;

typedef struct {
    int lanes, N, M;
    int free_beams; /* over all subcarriers; 0 if every goal steers its beams */
} variable_sizes;

typedef struct {
    int count, served[RECEIVER_SLOTS]; /* Eve's rows follow the served users */
    int noise_beams;                   /* that its free beams send */
    int on_grid;                       /* whether `states`, and not theta, gives the pattern */
    double value;                      /* exact, in weighted nats or -ln(power) */
    variables v;
    uint8_t *states;
} candidate;

static variables take_variables(arena *from, variable_sizes size) {
    int Np = padded(size.N), Mp = padded(size.M), rows = size.free_beams;
    variables v = {.count = 3 * size.lanes + Np + 2 * rows * (size.lanes + Mp) + (rows ? LANES : 0)};
    if (!(v.all = v.amplitude = take_reals(from, v.count))) return v;
    v.uplink = v.amplitude + size.lanes;
    v.eve_leak = v.uplink + size.lanes;
    v.theta = v.eve_leak + size.lanes;
    v.wanted_rx = (cmat){v.theta + Np, v.theta + Np + rows * size.lanes, size.lanes};
    double *base = v.wanted_rx.im + rows * size.lanes;
    v.base = (cmat){base, base + rows * Mp, Mp};
    v.power_backoff = v.base.im + rows * Mp;
    return v;
}

static candidate take_candidate(arena *from, variable_sizes size) {
    variables v = take_variables(from, size);
    return (candidate){.v = v, .states = take(from, size.N, 1)};
}

/* Copies the first `count` variables, and all else. */
INLINE void copy_part(candidate *to, const candidate *from, int N, int count) {
    variables v = to->v;
    uint8_t *states = memcpy(to->states, from->states, N);
    memcpy(v.all, from->v.all, count * sizeof(double));
    *to = *from;
    to->v = v;
    to->states = states;
}

static void copy_candidate(candidate *to, const candidate *from, int N) {
    copy_part(to, from, N, to->v.count);
}

/* Copies all but the free beams, so the two may be for different bands. */
static void copy_choices(candidate *to, const candidate *from, int N) {
    copy_part(to, from, N, to->v.wanted_rx.re - to->v.all);
}

INLINE void list_eves(candidate *c, const receivers *who) {
    for (int row = who->first_eve; row < who->rows; row++) c->served[c->count + row - who->first_eve] = row;
}

static void serve_nobody(candidate *c, const receivers *who) {
    c->count = c->noise_beams = 0;
    list_eves(c, who);
}

static void add_user(candidate *c, const receivers *who, int user) {
    c->served[c->count++] = user;
    list_eves(c, who);
}

static void drop_user(candidate *c, const receivers *who, int position) {
    c->served[position] = c->served[--c->count];
    list_eves(c, who);
}

static int position_of(const candidate *c, int user) {
    for (int s = 0; s < c->count; s++)
        if (c->served[s] == user) return s;
    return -1;
}

/* Sets `mask` to 1 in the lanes of the first `count` receivers that the candidate lists, and 0 elsewhere. */
INLINE void mark_receivers(double *mask, const candidate *c, int count, int lanes) {
    EACH_VECTOR(first, lanes) {
        vec marked = {0};
        for (int s = 0; s < count; s++) marked += unit(c->served[s], first);
        store(mask + first, marked);
    }
}
