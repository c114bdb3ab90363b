/* Who listens. Receivers lie along the lanes: the users, and then each Eve's antennas. So most matrices in
 * the engine are the transposes of those in docs/maths.md. */
#pragma once
#include "base/simd.h"

typedef struct {
    int users, first_eve; /* equal: one is a count, and the other a lane */
    int rows, lanes;      /* all receivers, and that count padded. An unknown Eve is one row of zeros */
    int opposed;          /* how many of Eve's rows enter the objective: all or none */
    int eves, eve_antennas, eve_cancels;
    double user_penalty, eve_penalty; /* ξ, the price of dispersion in short packets */
    double user_delta, eve_delta;
    double gain[RECEIVER_SLOTS]; /* scales each one's channel to unit noise, at a mean power of 1 in a band */
} receivers;

static void list_receivers(receivers *who, const irs_problem *p, int against_eve) {
    who->users = who->first_eve = p->K;
    who->rows = p->K + p->E;
    who->lanes = padded(who->rows);
    who->opposed = against_eve ? who->rows - p->K : 0;
    who->eves = p->E / p->eve_antennas;
    who->eve_antennas = p->eve_antennas, who->eve_cancels = p->eve_cancels;
    who->user_penalty = p->user_penalty, who->eve_penalty = p->eve_penalty;
    who->user_delta = p->user_delta, who->eve_delta = p->eve_delta;
    for (int i = 0; i < who->rows; i++) who->gain[i] = sqrt(p->power / p->noise[min_int(i, p->K)]);
}

INLINE int is_eve(const receivers *who, int row) { return row >= who->first_eve; }
