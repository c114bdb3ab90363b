/* What a search may spend: modelled work, and time until a deadline. Its random numbers are here too. */
#pragma once
#include "base/simd.h"

typedef struct {
    double work; /* a model of the nanoseconds spent: unlike the clock, it gives the same design every time */
    double deadline_ns;  /* 0 for none */
    double finishing_ns; /* kept back from a deadline: for the last beams, their scoring and an interrupt */
    double started_ns, cutoff_ns;
    int late;
} budget;

static double now_ns(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return now.tv_sec * 1e9 + now.tv_nsec;
}

/* Lets the work that follows run until `share` of the deadline has passed. */
static void allow_time(budget *b, double share) {
    double allowed = b->deadline_ns - smaller(0.3 * b->deadline_ns, b->finishing_ns);
    b->cutoff_ns = allowed > 0 ? b->started_ns + share * allowed : INFINITY;
}

INLINE int out_of_time(budget *b) {
    if (b->cutoff_ns == INFINITY || now_ns() < b->cutoff_ns) return 0;
    return b->late = 1;
}

INLINE int may_work(budget *b, double until) { return b->work < until && !out_of_time(b); }

/* Uniform on [0, 1), from the top bits of Knuth's 64-bit linear congruential generator. */
INLINE double random_unit(uint64_t *state) {
    *state = *state * 6364136223846793005u + 1442695040888963407u;
    return (double)(int64_t)(*state >> 11) * 0x1p-53;
}

INLINE int random_below(uint64_t *state, int count) { return (int)(random_unit(state) * count); }
