/* Beams of any shape, which still follow the phases. In each band,
 *     W = base + Hᴴ (H Hᴴ + loading)⁻¹ (wanted_rx - H base),
 * and all are scaled to a mean power of 1 / (1 + power_backoff²). `wanted_rx` is about what each receiver
 * gets, so nulls move with the pattern, and the stiff directions lie along axes that the ascent can scale.
 * Both have `streams` rows for each band: one for each user, and then room for noise beams. */
#pragma once
#include "beams/steering.h"

#define EVE_LOADING 0.3

typedef struct {
    cmat inverse, X;
    cmat Y_gradient, W_gradient; /* a rate model fills these: by `received`, and by W in any other way */
} free_band;

typedef struct {
    int streams;
    free_band *bands;
    cmat gap, adjoint;
    double loading[RECEIVER_SLOTS]; /* the lower, the closer a receiver is held to wanted_rx */
    double in_use[RECEIVER_SLOTS];  /* 1 for each row that is sent, and 0 for the rest */
    double factor;                  /* that brought the beams to their power */
} free_beams;

static free_band take_free_band(arena *from, const receivers *who, int M, int streams) {
    free_band fb = {.inverse = take_matrix(from, streams ? who->rows : 0, who->lanes)};
    fb.X = take_matrix(from, streams, who->lanes);
    fb.Y_gradient = take_matrix(from, streams, who->lanes);
    fb.W_gradient = take_matrix(from, streams, padded(M));
    return fb;
}

static void take_free_beams(free_beams *free, arena *from, const model *m, int M, int streams) {
    free->streams = streams;
    TAKE_EACH(from, free->bands, m->F, take_free_band(from, &m->who, M, streams));
    free->gap = take_matrix(from, streams, m->who.lanes);
    free->adjoint = take_matrix(from, streams, m->who.lanes);
}

static double mean_power(const beam_set *beams, int F, int rows) {
    double power = 0;
    for (int f = 0; f < F; f++) power += inner_rows(beams[f].W, beams[f].W, rows);
    return power / F;
}

/* Takes beams that have been written out as the candidate's own. */
static void adopt_beams(candidate *c, const free_beams *free, const model *m, const beam_set *beams) {
    int rows = m->who.users + c->noise_beams;
    double power = mean_power(beams, m->F, rows);
    for (int f = 0; f < m->F; f++) {
        cmat base = from_row(c->v.base, f * free->streams);
        scale_rows(base, beams[f].W, rows, power > 0 ? 1 / sqrt(power) : 0);
        multiply(from_row(c->v.wanted_rx, f * free->streams), base, m->bands[f].H, rows, m->bands->M, 0);
    }
}

/* Turns each receiver's wanted_rx by the common phase that its channel has gained since adopt_beams(). */
static void realign_wanted_rx(candidate *c, free_beams *free, const model *m) {
    int rows = m->who.users + c->noise_beams;
    for (int f = 0; f < m->F; f++) {
        cmat wanted = from_row(c->v.wanted_rx, f * free->streams);
        multiply(free->gap, from_row(c->v.base, f * free->streams), m->bands[f].H, rows, m->bands->M, 0);
        EACH_VECTOR(first, m->who.lanes) {
            cvec overlap = {splat(1e-60), {0}};
            for (int j = 0; j < rows; j++)
                overlap = cv_add_mul(overlap, lanes(free->gap, j, first), cv_conj(lanes(wanted, j, first)));
            cvec turn = cv_scale(overlap, reciprocal_root(cv_power(overlap) + 1e-200));
            for (int j = 0; j < rows; j++) set_lanes(wanted, j, first, cv_mul(lanes(wanted, j, first), turn));
        }
    }
}

/* Writes W and `received` in every band. `loading` must have been set. */
static void write_free_beams(beam_set *beams, free_beams *free, const model *m, const candidate *c) {
    const receivers *who = &m->who;
    int rows = who->users + c->noise_beams, listed = c->count + who->opposed;
    double mask[RECEIVER_SLOTS];
    mark_receivers(mask, c, listed, who->lanes);
    mark_receivers(free->in_use, c, c->count, who->lanes);
    for (int j = who->users; j < rows; j++) free->in_use[j] = 1;
    for (int f = 0; f < m->F; f++) {
        const band *b = m->bands + f;
        free_band *fb = free->bands + f;
        cmat wanted = from_row(c->v.wanted_rx, f * free->streams),
             base = from_row(c->v.base, f * free->streams);
        invert_loaded(fb->inverse, b, free->loading, mask, c->served, listed, listed);
        transpose_channel(beams + f, b);
        multiply(free->gap, base, b->H, rows, b->M, 0);
        for (int j = 0; j < rows; j++) {
            scale_rows(from_row(beams[f].W, j), from_row(base, j), 1, free->in_use[j]);
            EACH_VECTOR(first, who->lanes) {
                cvec gap = cv_sub(lanes(wanted, j, first), lanes(free->gap, j, first));
                set_lanes(free->gap, j, first, cv_scale(gap, splat(free->in_use[j])));
            }
        }
        multiply(fb->X, free->gap, fb->inverse, rows, who->rows, 0);
        multiply(beams[f].W, fb->X, beams[f].H_rows, rows, who->rows, CONJUGATE_B | ACCUMULATE);
        b->meter->work += 2 * small_cost(who, c);
    }
    double power = mean_power(beams, m->F, rows) * (1 + square(*c->v.power_backoff));
    free->factor = power > 1e-280 ? 1 / sqrt(power) : 0;
    for (int f = 0; f < m->F; f++) {
        scale_rows(beams[f].W, beams[f].W, rows, free->factor);
        receive(beams + f, m->bands + f, rows);
    }
}

/* The reverse pass through write_free_beams(), from each band's Y_gradient and W_gradient. */
static void free_beam_gradient(free_beams *free, model *m, const beam_set *beams, const candidate *c,
                               depth wanted, const variables *gradient) {
    const receivers *who = &m->who;
    int rows = who->users + c->noise_beams, M = m->bands->M;
    double backoff = *c->v.power_backoff, factor = free->factor, radial = 0;
    for (int f = 0; f < m->F; f++) {
        free_band *fb = free->bands + f;
        multiply(fb->W_gradient, fb->Y_gradient, beams[f].H_rows, rows, who->rows, CONJUGATE_B | ACCUMULATE);
        radial += inner_rows(fb->W_gradient, beams[f].W, rows);
    }
    store(gradient->power_backoff, unit(0, 0) * (-2 * radial * backoff / (1 + backoff * backoff)));
    for (int f = 0; f < m->F; f++) {
        band *b = m->bands + f;
        free_band *fb = free->bands + f;
        cmat by_base = from_row(gradient->base, f * free->streams);
        EACH_VECTOR(i, rows * by_base.stride) {
            cvec along = cv_scale(lanes(beams[f].W, 0, i), splat(radial * (1 + backoff * backoff) / m->F));
            set_lanes(by_base, 0, i, cv_scale(cv_sub(lanes(fb->W_gradient, 0, i), along), splat(factor)));
        }
        multiply(free->gap, by_base, b->H, rows, M, 0);
        multiply(free->adjoint, free->gap, fb->inverse, rows, who->rows, 0);
        /* Real variables take twice the gradient by the conjugate. */
        scale_rows(from_row(gradient->wanted_rx, f * free->streams), free->adjoint, rows, 2);
        scale_rows(free->adjoint, free->adjoint, rows, -1);
        multiply(by_base, free->adjoint, beams[f].H_rows, rows, who->rows, CONJUGATE_B | ACCUMULATE);
        if (wanted == JOINT_GRADIENT) {
            EACH_VECTOR(i, rows * who->lanes) {
                cvec through = cv_scale(lanes(free->adjoint, 0, i), splat(factor ? 1 / factor : 0));
                set_lanes(fb->Y_gradient, 0, i, cv_add(lanes(fb->Y_gradient, 0, i), through));
            }
            multiply(b->H_gradient, beams[f].W, fb->Y_gradient, M, rows, ADJOINT_A);
            multiply(b->H_gradient, by_base, fb->X, M, rows, ADJOINT_A | ACCUMULATE);
        }
        scale_rows(by_base, by_base, rows, 2);
        clear_rows(from_row(by_base, rows), free->streams - rows);
        clear_rows(from_row(gradient->wanted_rx, f * free->streams + rows), free->streams - rows);
        b->meter->work += 2 * small_cost(who, c);
    }
}
