/* The paper's closed-form steps, on beams that have been written out. */
#pragma once
#include "search/workspace.h"

/* The nominal objective of the beams in `received`, if only the served users' were sent. */
static double received_value(irs_engine *e, const candidate *c, softening soft) {
    nominal rates;
    cmat Y = e->rates.steering.Y;
    for (int s = 0; s < c->count; s++) {
        rates.scale[s] = 1;
        copy_rows(from_row(Y, s), from_row(e->rates.beams->received, c->served[s]), 1);
    }
    rates_of_streams(&rates, &e->model.who, c, Y, soft);
    return utility_value(&e->utility, c, rates.rate);
}

/* Bounds the served users' sum at the beams in `received`. */
static void bound_served(irs_engine *e, const candidate *c, softening soft) {
    double slope[RECEIVER_SLOTS];
    mark_receivers(slope, c, c->count, e->model.who.lanes);
    for (int k = 0; k < e->problem.K; k++) slope[k] *= e->utility.slope[k];
    surrogate_coefficients(&e->surrogate, &e->model.who, e->rates.beams->received, slope, soft.penalty_share);
}

/* Needs `received` for the written beams, and leaves it so. */
static void take_beam_step(irs_engine *e, const candidate *c, softening soft, double tolerance) {
    bound_served(e, c, soft);
    closed_form_beams(&e->surrogate, e->model.bands, e->rates.beams, c, tolerance);
    receive(e->rates.beams, e->model.bands, e->problem.K);
}

/* A last beam step, which is not held to the form of steered beams. It is kept only if the score rises. */
static void polish_by_surrogate(irs_engine *e, const candidate *c) {
    beam_set *beams = e->rates.beams;
    receive(beams, e->model.bands, e->problem.K);
    double before = received_value(e, c, EXACT);
    copy_rows(e->kept_beams, beams->W, e->problem.K);
    forget_steps(&e->surrogate);
    take_beam_step(e, c, EXACT, 1e-9);
    if (!(received_value(e, c, EXACT) > before)) copy_rows(beams->W, e->kept_beams, e->problem.K);
}
