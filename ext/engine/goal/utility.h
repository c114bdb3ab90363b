/* How users are traded. A utility turns their rates, in nats, into one value, and knows no channels. */
#pragma once
#include "model/candidate.h"
#include "rates/rate.h"

typedef enum { SUM, SUM_WITH_FLOORS, MAX_MIN } utility_kind;

typedef struct {
    utility_kind kind;
    int users, wanted;                           /* `wanted` counts those of weight above 0 */
    double weight[RECEIVER_SLOTS], weight_scale; /* the largest weight is 1, in units of weight_scale */
    double least_weight, floor[IRS_MAX_USERS];
    /* At the rates last valued: */
    double slope[RECEIVER_SLOTS];        /* the derivative by each user's rate */
    double contribution[RECEIVER_SLOTS]; /* what each served user offers: the least is the first to go */
} utility;

/* A nat short of a floor costs this many: more than the others could gain by it. */
#define SHORTFALL_PRICE 100
/* Floors are aimed at with room for the rounding of the beams. */
#define FLOOR_MARGIN 2e-6
/* Where a user cannot be served at all, max-min is taken over the rest, at this share of its value. */
#define UNSERVED_SHARE 1e-3

/* `weights` is NULL where all count alike, and `floors`, in bits, where there are none. */
static void prepare_utility(utility *u, int users, const double *weights, const double *floors, int max_min) {
    u->kind = max_min ? MAX_MIN : SUM;
    u->users = users;
    u->least_weight = 1;
    for (int k = 0; k < users; k++) u->weight_scale = larger(u->weight_scale, weights ? weights[k] : 1);
    for (int k = 0; k < users; k++) {
        u->slope[k] = u->weight[k] = weights ? weights[k] / u->weight_scale : 1;
        u->floor[k] = floors ? floors[k] * LN2 : 0;
        if (u->floor[k] > 0) u->kind = SUM_WITH_FLOORS;
        u->wanted += u->weight[k] > 0;
        if (u->weight[k] > 0) u->least_weight = smaller(u->least_weight, u->weight[k]);
    }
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

/* A blurred shortfall begins a little above the floor. So an ascent ends on the right side of it, even while
 * another user's floor is out of reach and pulls as hard. */
static double shortfall_cost(utility *u, const candidate *c, const double *rates, double blur) {
    double cost = 0, share[2];
    for (int k = 0; k < u->users; k++) {
        if (!(u->floor[k] > 0)) continue;
        double gap[2] = {u->floor[k] + FLOOR_MARGIN + 3 * blur - (position_of(c, k) < 0 ? 0 : rates[k]), 0};
        cost += SHORTFALL_PRICE * soft_maximum(gap, 2, blur, share);
        u->slope[k] = u->weight[k] + SHORTFALL_PRICE * share[0];
    }
    return cost;
}

static double least_contribution(utility *u, const candidate *c, double blur) {
    double negated[IRS_MAX_USERS], share[IRS_MAX_USERS];
    double scale = pow(UNSERVED_SHARE, min_int(u->wanted - c->count, 30));
    if (c->count < 1) return 0;
    for (int s = 0; s < c->count; s++) negated[s] = -u->contribution[c->served[s]];
    double least = -soft_maximum(negated, c->count, blur * u->least_weight, share);
    for (int s = 0; s < c->count; s++) u->slope[c->served[s]] = scale * share[s] * u->weight[c->served[s]];
    return scale * least;
}

/* `blur`, in nats, rounds off the corners. */
static double blurred_utility(utility *u, const candidate *c, const double *rates, double blur) {
    for (int s = 0; s < c->count; s++)
        u->contribution[c->served[s]] = weighted_sum(u, c->served + s, 1, rates, 0)[0];
    if (u->kind == MAX_MIN) return least_contribution(u, c, blur);
    double sum = weighted_sum(u, c->served, c->count, rates, 0)[0];
    return u->kind == SUM ? sum : sum - shortfall_cost(u, c, rates, 0.6 * blur);
}

INLINE double utility_value(utility *u, const candidate *c, const double *rates) {
    return blurred_utility(u, c, rates, 0);
}

/* Whether leaving this user out can be for the best. */
INLINE int utility_may_drop(const utility *u, int user) {
    return u->kind != MAX_MIN && !(u->floor[user] > 0);
}

/* Whether this rate leaves the user with less than it must have. */
INLINE int utility_lacks(const utility *u, int user, double rate) {
    return u->weight[user] > 0 && !utility_may_drop(u, user) && !(rate > u->floor[user]);
}

/* The figure that is reported for these rates: their weighted sum, or the least of them. */
static double utility_figure(const utility *u, const double *rates) {
    int wanted[IRS_MAX_USERS], count = 0;
    double least = INFINITY;
    for (int k = 0; k < u->users; k++) {
        if (!(u->weight[k] > 0)) continue;
        wanted[count++] = k;
        least = smaller(least, weighted_sum(u, &k, 1, rates, 0)[0]);
    }
    return u->kind == MAX_MIN ? least : weighted_sum(u, wanted, count, rates, 0)[0];
}

/* The position of the served user who offers least. */
static int weakest_stream(const utility *u, const candidate *c) {
    int weakest = 0;
    for (int s = 1; s < c->count; s++)
        if (u->contribution[c->served[s]] < u->contribution[c->served[weakest]]) weakest = s;
    return weakest;
}
