/* The whole channel: a band for each subcarrier, under one surface. */
#pragma once
#include "model/band.h"

typedef struct {
    receivers who;
    surface surface;
    int F;
    band *bands;
    double strength[RECEIVER_SLOTS]; /* the mean over the bands */
    int has_direct;
    int rank; /* how many receivers the beams can tell apart */
} model;

#define EACH_BAND(b, m) for (band *b = (m)->bands; b < (m)->bands + (m)->F; b++)

static void take_model(model *m, arena *from, const irs_problem *p, budget *meter) {
    m->F = p->F;
    m->rank = p->M;
    m->surface = take_surface(from, p);
    TAKE_EACH(from, m->bands, m->F, take_band(from, p, &m->who, meter));
}

/* Returns -1, or the array that is not finite or absurdly large. */
static int load_channel(model *m, const irs_channel *channel) {
    m->has_direct = 0;
    for (int f = 0; f < m->F; f++) {
        band *b = m->bands + f;
        int refused = load_band(b, channel, f);
        if (refused >= 0) return refused;
        for (int i = 0; i < m->who.rows; i++) {
            m->strength[i] = (f ? m->strength[i] : 0) + b->strength[i] / m->F;
            m->has_direct |= b->direct_energy[i] > 0 && i < m->who.users + m->who.opposed;
        }
    }
    return -1;
}

/* Makes the candidate's pattern the current one: sets x, and each band's H and gram. */
static void apply_pattern(model *m, const candidate *c) {
    set_reflections(&m->surface, c);
    EACH_BAND(b, m) reflect(b, &m->surface);
}

static void change_element(model *m, int n, cx reflection) {
    cx change = cx_sub(reflection, entry(m->surface.x, 0, n));
    set_entry(m->surface.x, 0, n, reflection);
    EACH_BAND(b, m) shift_element(b, n, change);
}

/* Carries each band's H_gradient through to the reflections and the phases. */
static void phase_gradient(model *m, double *by_theta) {
    clear_rows(m->surface.x_gradient, 1);
    EACH_BAND(b, m) add_element_gradient(b, &m->surface);
    gradient_by_phase(&m->surface, by_theta);
}

/* Without a direct path the common phase is free, and can be turned to fit the grid. */
static void turn_to_grid(const model *m, candidate *c, double extra) {
    if (!m->has_direct && m->surface.centred) turn_common_phase(&m->surface, c, extra);
}

/* Counts the independent rows of the first band, in the scratch matrix `rest`. A line-of-sight G, or few
 * elements, leave fewer than M. */
static void measure_rank(model *m, cmat rest) {
    const band *b = m->bands;
    int size = m->who.users + m->who.opposed;
    copy_rows(rest, b->gram, size);
    m->rank = 0;
    for (int pivot = 0; pivot < size; pivot++) {
        double residual = entry(rest, pivot, pivot).re;
        m->rank += is_eve(&m->who, pivot) && m->strength[pivot] == 0; /* she takes no room from the users */
        if (!(residual > 1e-7 * entry(b->gram, pivot, pivot).re + 1e-200)) continue;
        m->rank++;
        for (int row = pivot + 1; row < size; row++) {
            cvec factor = cv_splat(cx_scale(entry(rest, row, pivot), 1 / residual));
            EACH_VECTOR(first, m->who.lanes) {
                set_lanes(rest, row, first,
                          cv_sub_mul(lanes(rest, row, first), factor, lanes(rest, pivot, first)));
            }
        }
    }
}

/* With that many users, the beams have no room to null Eve. Across a band, the surface has little either. */
INLINE int surface_must_null(const model *m, const candidate *c) {
    return m->F == 1 && m->who.opposed && c->count + m->who.opposed > m->rank;
}

static double strongest_eve(const model *m) {
    double strongest = 0;
    for (int i = m->who.first_eve; i < m->who.rows; i++) strongest = larger(strongest, m->strength[i]);
    return strongest;
}

/* `kept` has M rows for each band. */
static void keep_channel(const model *m, cmat kept) {
    for (int f = 0; f < m->F; f++) copy_rows(from_row(kept, f * m->bands->M), m->bands[f].H, m->bands->M);
}

/* How far the effective channel is from one that was kept: the worst receiver's squared relative error,
 * leaving out its common phase in each band. */
static double channel_change(const model *m, cmat kept) {
    double worst = 0;
    int M = m->bands->M;
    EACH_VECTOR(first, m->who.lanes) {
        vec energy = {0}, alike = {0};
        for (int f = 0; f < m->F; f++) {
            cvec overlap = cv_zero();
            for (int row = 0; row < M; row++) {
                cvec now = lanes(m->bands[f].H, row, first), then = lanes(kept, f * M + row, first);
                overlap = cv_add_mul(overlap, now, cv_conj(then));
                energy += cv_power(now) + cv_power(then);
            }
            for (int lane = 0; lane < LANES; lane++) alike[lane] += sqrt(cv_power(overlap)[lane]);
        }
        for (int lane = 0; lane < LANES && first + lane < m->who.users + m->who.opposed; lane++) {
            /* A receiver that the surface has nulled is measured against its typical strength. */
            double typical = larger(energy[lane] / 2, m->F * m->strength[first + lane]);
            if (typical > 0) worst = larger(worst, (energy[lane] - 2 * alike[lane]) / typical);
        }
    }
    return worst;
}
