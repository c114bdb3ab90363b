/* How users are traded. A utility turns their rates into one value, and knows no channels. */
#pragma once
#include "model/candidate.h"

typedef struct {
    double weight[RECEIVER_SLOTS], weight_scale; /* the largest weight is 1, in units of weight_scale */
    /* At the rates last valued: */
    double slope[RECEIVER_SLOTS];        /* the derivative by each user's rate */
    double contribution[RECEIVER_SLOTS]; /* what each served user offers: the least is the first to go */
} utility;

/* `weights` is NULL where all count alike. */
static void prepare_utility(utility *u, const double *weights, int users) {
    for (int k = 0; k < users; k++) u->weight_scale = larger(u->weight_scale, weights ? weights[k] : 1);
    for (int k = 0; k < users; k++) u->slope[k] = u->weight[k] = weights ? weights[k] / u->weight_scale : 1;
}

/* The weighted sum over the listed users. `rates` has one for each user or, with `in_lanes`, a vector of
 * alternatives for each place in the list. */
INLINE vec weighted_sum(const utility *u, const int *users, int count, const double *rates,
                        const int in_lanes) {
    vec sum = {0};
    for (int s = 0; s < count; s++)
        sum += u->weight[users[s]] * (in_lanes ? load(rates + s * LANES) : splat(rates[users[s]]));
    return sum;
}

static double utility_value(utility *u, const candidate *c, const double *rates) {
    for (int s = 0; s < c->count; s++)
        u->contribution[c->served[s]] = weighted_sum(u, c->served + s, 1, rates, 0)[0];
    return weighted_sum(u, c->served, c->count, rates, 0)[0];
}

/* The position of the served user who offers least. */
static int weakest_stream(const utility *u, const candidate *c) {
    int weakest = 0;
    for (int s = 1; s < c->count; s++)
        if (u->contribution[c->served[s]] < u->contribution[c->served[weakest]]) weakest = s;
    return weakest;
}
