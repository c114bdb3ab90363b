/* A factored channel, and the passes over it. The exact pass has the receivers along the lanes. The others
 * use copies in single precision with the elements along the lanes, which fill them at any count of
 * receivers, and let a pass leave out those that play no part. */
#pragma once
#include "base/single.h"
#include "model/receivers.h"

typedef struct {
    int M, N, rows;
    cmat G, reflected; /* a row for each element */
    double station;    /* the mean energy of G's rows */
    int copied;
    cfmat antennas, links; /* their transposes, scaled to a `station` of 1 to stay in a float's range */
    cfmat scratch, weights;
} factors;

static factors take_factors(arena *from, int M, int N, const receivers *who) {
    factors f = {.M = M, .N = N, .rows = who->rows, .G = take_matrix(from, N, M)};
    f.reflected = take_matrix(from, N, who->lanes);
    f.antennas = take_single_matrix(from, M + M % 2, N); /* they are taken in pairs */
    f.links = take_single_matrix(from, who->rows, N);
    f.scratch = take_single_matrix(from, 1, N);
    f.weights = take_single_matrix(from, 1, M + 1);
    return f;
}

INLINE void load_station(factors *f, const void *from, int is_double, size_t start) {
    for (int i = 0; i < f->N * f->M; i++) set_entry(f->G, 0, i, read_value(from, start + i, is_double));
    f->station = inner_rows(f->G, f->G, f->N) / f->N;
    f->copied = 0;
}

static void copy_to_single(factors *f) {
    double size = sqrt(f->station), inverse = size > 0 ? 1 / size : 0;
    for (int n = 0; n < f->N; n++) {
        for (int m = 0; m < f->M; m++) set_fentry(f->antennas, m, n, cx_scale(entry(f->G, n, m), inverse));
        for (int i = 0; i < f->rows; i++)
            set_fentry(f->links, i, n, cx_scale(entry(f->reflected, n, i), size));
    }
    f->copied = 1;
}

/* `width` antennas at once: their sums stay in registers, and each element's row is loaded once. */
INLINE void add_antennas_exactly(const factors *f, cmat x, cmat H, int m, int first, const int width) {
    cvec sum[5];
    UNROLLED(j, width) {
        sum[j] = lanes(H, m + j, first);
    }
    for (int n = 0; n < f->N; n++) {
        cvec row = cv_mul(cv_splat(entry(x, 0, n)), lanes(f->reflected, n, first));
        UNROLLED(j, width) {
            sum[j] = cv_add_mul(sum[j], cv_splat(entry(f->G, n, m + j)), row);
        }
    }
    UNROLLED(j, width) {
        set_lanes(H, m + j, first, sum[j]);
    }
}

/* H += (reflected * x) @ G, in double precision. */
static void add_factors_exactly(const factors *f, cmat x, cmat H) {
    EACH_VECTOR(first, H.stride) {
        int m = 0;
        for (; m + 5 <= f->M; m += 5) add_antennas_exactly(f, x, H, m, first, 5);
        if (m + 4 <= f->M) {
            add_antennas_exactly(f, x, H, m, first, 4);
            m += 4;
        }
        if (m + 2 <= f->M) {
            add_antennas_exactly(f, x, H, m, first, 2);
            m += 2;
        }
        if (m < f->M) add_antennas_exactly(f, x, H, m, first, 1);
    }
}

/* H += (reflected * step) @ G, in single precision, for the `count` listed receivers. */
static void add_factors_roughly(factors *f, cfmat step, const int *listed, int count, cmat H) {
    if (!f->copied) copy_to_single(f);
    cfmat antennas = f->antennas, links = f->links, moved = f->scratch;
    for (const int *row = listed; row < listed + count; row++) {
        EACH_FVEC(n, moved.stride) {
            set_flanes(moved, 0, n, cf_mul(flanes(step, 0, n), flanes(links, *row, n)));
        }
        for (int m = 0; m < f->M; m += 2) {
            /* Eight separate sums keep the multiply-adds from waiting on each other. */
            fvec rr[2] = {0}, ii[2] = {0}, ri[2] = {0}, ir[2] = {0};
            EACH_FVEC(n, moved.stride) {
                cfvec left = flanes(moved, 0, n);
                UNROLLED(j, 2) {
                    cfvec right = flanes(antennas, m + j, n);
                    rr[j] += left.re * right.re, ii[j] += left.im * right.im;
                    ri[j] += left.re * right.im, ir[j] += left.im * right.re;
                }
            }
            four_floats sums = four_totals(rr[0] - ii[0], ri[0] + ir[0], rr[1] - ii[1], ri[1] + ir[1]);
            set_entry(H, m, *row, cx_add(entry(H, m, *row), (cx){sums[0], sums[1]}));
            if (m + 1 < f->M)
                set_entry(H, m + 1, *row, cx_add(entry(H, m + 1, *row), (cx){sums[2], sums[3]}));
        }
    }
}

/* `width` vectors of elements at once, for one receiver. */
INLINE void correlate_elements(const factors *f, int row, int n, cfmat out, const int width) {
    cfvec sum[4];
    UNROLLED(j, width) {
        sum[j] = cf_zero();
    }
    for (int m = 0; m < f->M; m++) {
        cfvec weight = cf_splat(f->weights.re[m], f->weights.im[m]);
        UNROLLED(j, width) {
            sum[j] = cf_add_mul(sum[j], weight, cf_conj(flanes(f->antennas, m, n + j * FLANES)));
        }
    }
    UNROLLED(j, width) {
        int at = n + j * FLANES;
        set_flanes(out, 0, at, cf_add_mul(flanes(out, 0, at), sum[j], cf_conj(flanes(f->links, row, at))));
    }
}

/* out[n] = Σ weights conj(reflected[n] G[n]), over the antennas of receivers `first` to `end`. */
static void correlate_factors(factors *f, cmat weights, int first, int end, cfmat out) {
    if (!f->copied) copy_to_single(f);
    EACH_FVEC(n, out.stride) { set_flanes(out, 0, n, cf_zero()); }
    for (int row = first; row < end; row++) {
        int m = 0, n = 0;
        while (m < f->M && entry(weights, m, row).re == 0 && entry(weights, m, row).im == 0) m++;
        if (m == f->M) continue;
        for (m = 0; m < f->M; m++) set_fentry(f->weights, 0, m, entry(weights, m, row));
        for (; n + 4 * FLANES <= out.stride; n += 4 * FLANES) correlate_elements(f, row, n, out, 4);
        for (; n + 2 * FLANES <= out.stride; n += 2 * FLANES) correlate_elements(f, row, n, out, 2);
        if (n < out.stride) correlate_elements(f, row, n, out, 1);
    }
}
