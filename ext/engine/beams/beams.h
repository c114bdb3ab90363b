/* One band's beams, written out: a row for each user's stream, and then rows of artificial noise. */
#pragma once
#include "model/model.h"

typedef struct {
    cmat W;
    cmat received; /* W @ H: what each receiver gets from each row */
    cmat H_rows;   /* H transposed, for writing W */
} beam_set;

static beam_set take_beam_set(arena *from, const receivers *who, int M, int rows) {
    beam_set beams = {.W = take_matrix(from, rows, padded(M))};
    beams.received = take_matrix(from, rows, who->lanes);
    beams.H_rows = take_matrix(from, who->rows, padded(M));
    return beams;
}

INLINE void receive(beam_set *beams, const band *b, int rows) {
    multiply(beams->received, beams->W, b->H, rows, b->M, 0);
}

INLINE void transpose_channel(beam_set *beams, const band *b) {
    transpose(beams->H_rows, b->H, b->M, b->who->rows);
}

INLINE double beam_power(const beam_set *beams, int row) {
    return inner_rows(from_row(beams->W, row), from_row(beams->W, row), 1);
}

/* The modelled cost of one pass over a band's small matrices. */
INLINE double small_cost(const receivers *who, const candidate *c) {
    return 350 + 1.0 * (c->count + who->rows - who->users) * who->rows * who->lanes;
}

/* Added to the diagonal, relative to it, so that identical receivers leave the matrix invertible. */
#define RIDGE 1e-12

/* inverse = inv(gram + diag(loading)) on the first `pivots` of the `count` listed receivers, whose lanes
 * `mask` marks. The other listed rows are as eliminate() leaves them, and the rest are zero. */
static void invert_loaded(cmat inverse, const band *b, const double *loading, const double *mask,
                          const int *listed, int pivots, int count) {
    clear_rows(inverse, b->who->rows);
    for (int s = 0; s < count; s++) {
        int i = listed[s];
        double load_on_diagonal = loading[i] + RIDGE * entry(b->gram, i, i).re;
        EACH_VECTOR(first, inverse.stride) {
            cvec row = cv_scale(lanes(b->gram, i, first), load(mask + first));
            row.re += load_on_diagonal * unit(i, first);
            set_lanes(inverse, i, first, row);
        }
    }
    eliminate(inverse, listed, pivots, count);
}

/* How much of an objective to compute. */
typedef enum { VALUE_ONLY, BEAM_GRADIENT, JOINT_GRADIENT } depth;
