/* The paper's closed-form steps, on beams that have been written out. */
#pragma once
#include "search/workspace.h"

/* The exact nominal objective of the written beams. */
static double written_value(irs_engine *e, const candidate *c) {
    nominal rates;
    cmat Y = e->rates.steering.Y;
    receive(e->rates.beams, e->model.bands, e->problem.K);
    for (int s = 0; s < c->count; s++) {
        rates.scale[s] = 1;
        copy_rows(from_row(Y, s), from_row(e->rates.beams->received, c->served[s]), 1);
    }
    rates_of_streams(&rates, &e->model.who, c, Y, EXACT);
    return utility_value(&e->utility, c, rates.rate);
}

/* The utility's slope in the lanes of the served users, and 0 elsewhere. */
static void served_slopes(double *slope, const irs_engine *e, const candidate *c) {
    mark_receivers(slope, c, c->count, e->model.who.lanes);
    for (int k = 0; k < e->problem.K; k++) slope[k] *= e->utility.slope[k];
}

/* One step of each closed form, kept only if the exact score rises. */
static void polish_by_surrogate(irs_engine *e, candidate *c) {
    model *m = &e->model;
    beam_set *beams = e->rates.beams;
    candidate *moved = &e->spare;
    double before = written_value(e, c), slope[RECEIVER_SLOTS];
    served_slopes(slope, e, c);
    copy_rows(e->kept_beams, beams->W, e->problem.K);
    copy(e, moved, c);
    surrogate_coefficients(&e->surrogate, &m->who, beams->received, slope);
    if (!c->on_grid && !e->pattern_given) {
        closed_form_phases(&e->surrogate, m->bands, &m->surface, beams, moved->v.theta);
        apply_pattern(m, moved);
        receive(beams, m->bands, e->problem.K);
        surrogate_coefficients(&e->surrogate, &m->who, beams->received, slope);
    }
    closed_form_beams(&e->surrogate, m->bands, beams, slope);
    if (written_value(e, c) > before) {
        copy(e, c, moved);
    } else {
        copy_rows(beams->W, e->kept_beams, e->problem.K);
        apply_pattern(m, c);
    }
}
