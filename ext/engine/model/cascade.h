/* A cascaded channel, and the passes over it. Large ones are bound by memory, so it is kept in floats.
 *
 * An element's row holds every receiver's M paths, with real and imaginary parts alternating as in the input.
 * Each receiver is scaled by a power of two, so complex64 input is held exactly. For complex128 input, `low`
 * holds what the rounding left out, and the exact pass adds it back. */
#pragma once
#include "base/single.h"
#include "model/receivers.h"

enum { ROWS_AT_ONCE = 4 };

typedef struct {
    int M, N, rows, stride, has_low;
    float *high, *low;
    double *gain;  /* what each receiver still lacks of unit noise and unit power */
    double *sums;  /* scratch, as long as a row */
    float *single; /* the same */
} cascade;

static cascade take_cascade(arena *from, int M, int N, int rows) {
    cascade c = {.M = M, .N = N, .rows = rows, .stride = fpadded(2 * rows * M)};
    size_t elements = (size_t)(N + ROWS_AT_ONCE - 1) / ROWS_AT_ONCE * ROWS_AT_ONCE;
    c.high = take_floats(from, elements * c.stride);
    c.low = take_floats(from, elements * c.stride);
    c.gain = take_reals(from, rows);
    c.sums = take_reals(from, c.stride);
    c.single = take_floats(from, c.stride);
    return c;
}

INLINE size_t path_index(const cascade *c, int n, int row, int m) {
    return (size_t)n * c->stride + 2 * (row * c->M + m);
}

INLINE cx cascade_path(const cascade *c, int n, int row, int m) {
    size_t at = path_index(c, n, row, m);
    cx path = {c->high[at], c->high[at + 1]};
    if (c->has_low) path = cx_add(path, (cx){c->low[at], c->low[at + 1]});
    return cx_scale(path, c->gain[row]);
}

INLINE vec read_reals(const char *from, int index, const int is_double) {
    vec wide;
    half_fvec narrow;
    if (is_double) return memcpy(&wide, from + index * sizeof(double), sizeof wide), wide;
    return memcpy(&narrow, from + index * sizeof(float), sizeof narrow), widen(narrow);
}

/* Stores one receiver's paths by way of elements `first` to `end`, and returns their energy. */
INLINE double load_paths(cascade *c, const char *from, const int is_double, int row, int first, int end,
                         double scale) {
    int length = 2 * c->M, whole = length / LANES * LANES;
    vec energy = {0}, more_energy = {0};
    double last_energy = 0;
    for (int n = first; n < end; n++) {
        const char *paths = from + (size_t)n * length * (is_double ? sizeof(double) : sizeof(float));
        float *high = c->high + path_index(c, n, row, 0), *low = c->low + path_index(c, n, row, 0);
        EACH_VECTOR(i, whole) {
            vec value = read_reals(paths, i, is_double) * scale, sum = energy + value * value;
            energy = more_energy, more_energy = sum; /* two chains, so that neither waits */
            store_narrow(high + i, value);
            if (is_double) store_narrow(low + i, value - load_wide(high + i));
        }
        for (int i = whole; i < length; i += 2) {
            cx value = cx_scale(read_value(paths, i / 2, is_double), scale);
            volatile float re = (float)value.re, im = (float)value.im; /* or gcc 12 drops the rounding */
            last_energy += cx_power(value);
            high[i] = re, high[i + 1] = im;
            if (is_double) low[i] = (float)(value.re - re), low[i + 1] = (float)(value.im - im);
        }
    }
    return total(energy + more_energy) + last_energy;
}

/* Loads `count` receivers from `first`, and sets their energies. `from` is their count × N × M array. */
INLINE void load_cascade(cascade *c, const receivers *who, const char *from, const int is_double, int first,
                         int count, double *energy) {
    /* A run of elements fills its rows while they are in the cache. */
    int run = max_int(8, 16384 / c->stride), exponent;
    size_t bytes = (size_t)c->N * c->M * 2 * (is_double ? sizeof(double) : sizeof(float));
    c->has_low = is_double;
    for (int row = first; row < first + count; row++) {
        c->gain[row] = from ? frexp(who->gain[row], &exponent) : 0;
        energy[row] = 0;
    }
    for (int n = 0; from && n < c->N; n += run) {
        for (int row = first; row < first + count; row++) {
            double sum = load_paths(c, from + (row - first) * bytes, is_double, row, n,
                                    min_int(n + run, c->N), who->gain[row] / c->gain[row]);
            energy[row] += square(c->gain[row]) * sum;
        }
    }
}

INLINE void add_exact_rows(const cascade *c, cmat x, int n, const int with_low) {
    const float *high = c->high + (size_t)n * c->stride, *low = c->low + (size_t)n * c->stride;
    ptrdiff_t stride = c->stride;
    double *sums = c->sums;
    cvec factor[ROWS_AT_ONCE];
    UNROLLED(j, ROWS_AT_ONCE) {
        factor[j] = cv_splat(n + j < c->N ? entry(x, 0, n + j) : (cx){0, 0});
    }
    EACH_VECTOR(i, 2 * c->rows * c->M) {
        vec straight = {0}, turned = {0};
        UNROLLED(j, ROWS_AT_ONCE) {
            vec path = load_wide(high + j * stride + i);
            if (with_low) path += load_wide(low + j * stride + i);
            straight += factor[j].re * path;
            turned += factor[j].im * path;
        }
        store(sums + i, load(sums + i) + (straight + times_i(turned)));
    }
}

/* H += x @ cascaded, in double precision. */
static void add_cascade_exactly(const cascade *c, cmat x, cmat H) {
    memset(c->sums, 0, c->stride * sizeof(double));
    for (int n = 0; n < c->N; n += ROWS_AT_ONCE) {
        if (c->has_low) add_exact_rows(c, x, n, 1);
        else add_exact_rows(c, x, n, 0);
    }
    for (int row = 0; row < c->rows; row++) {
        for (int m = 0; m < c->M; m++) {
            cx sum = cx_scale(read_value(c->sums, row * c->M + m, 1), c->gain[row]);
            set_entry(H, m, row, cx_add(entry(H, m, row), sum));
        }
    }
}

/* H += step @ cascaded, in single precision. */
static void add_cascade_roughly(const cascade *c, cfmat step, cmat H) {
    ptrdiff_t stride = c->stride;
    float *sums = memset(c->single, 0, stride * sizeof(float));
    for (int n = 0; n < c->N; n += ROWS_AT_ONCE) {
        const float *paths = c->high + n * stride;
        cfvec factor[ROWS_AT_ONCE];
        UNROLLED(j, ROWS_AT_ONCE) {
            factor[j] = cf_splat(step.re[n + j], step.im[n + j]);
        }
        EACH_FVEC(i, stride) {
            fvec straight = {0}, turned = {0};
            UNROLLED(j, ROWS_AT_ONCE) {
                straight += factor[j].re * fload(paths + j * stride + i);
                turned += factor[j].im * fload(paths + j * stride + i);
            }
            fstore(sums + i, fload(sums + i) + (straight + ftimes_i(turned)));
        }
    }
    for (int row = 0; row < c->rows; row++) {
        for (int m = 0; m < c->M; m++) {
            cx sum = cx_scale(read_value(sums, row * c->M + m, 0), c->gain[row]);
            set_entry(H, m, row, cx_add(entry(H, m, row), sum));
        }
    }
}

/* out[n] = Σ weights conj(cascaded[n]), over the antennas of receivers `first` to `end`. */
static void correlate_cascade(const cascade *c, cmat weights, int first, int end, cfmat out) {
    ptrdiff_t stride = c->stride;
    int start = 2 * first * c->M / FLANES * FLANES, stop = 2 * end * c->M;
    float *single = c->single;
    memset(single + start, 0, (fpadded(stop) - start) * sizeof(float));
    for (int row = first; row < end; row++) {
        for (int m = 0; m < c->M; m++) {
            cx weight = cx_scale(entry(weights, m, row), c->gain[row]);
            single[path_index(c, 0, row, m)] = (float)weight.re;
            single[path_index(c, 0, row, m) + 1] = (float)weight.im;
        }
    }
    for (int n = 0; n < c->N; n += ROWS_AT_ONCE) {
        const float *paths = c->high + n * stride;
        fvec re[ROWS_AT_ONCE] = {0}, im[ROWS_AT_ONCE] = {0};
        for (int i = start; i < stop; i += FLANES) {
            fvec weight = fload(single + i), turned = ftimes_i(weight);
            UNROLLED(j, ROWS_AT_ONCE) {
                re[j] += weight * fload(paths + j * stride + i);
                im[j] -= turned * fload(paths + j * stride + i);
            }
        }
        *(four_floats *)(out.re + n) = four_totals(re[0], re[1], re[2], re[3]);
        *(four_floats *)(out.im + n) = four_totals(im[0], im[1], im[2], im[3]);
    }
}
