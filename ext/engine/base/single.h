/* Vectors of floats, twice as many as LANES. They steer a search, and no reported figure comes from them. */
#pragma once
#include "base/arena.h"

enum { FLANES = 2 * LANES };
#define EACH_FVEC(index, count) for (int index = 0; index < (count); index += FLANES)

typedef float fvec __attribute__((vector_size(4 * FLANES)));
typedef int32_t fbits __attribute__((vector_size(4 * FLANES)));
typedef float loose_fvec __attribute__((vector_size(4 * FLANES), aligned(4)));
typedef float half_fvec __attribute__((vector_size(4 * LANES), aligned(4)));
typedef float four_floats __attribute__((vector_size(16), aligned(4)));

typedef struct {
    fvec re, im;
} cfvec;
typedef struct {
    float *re, *im;
    int stride;
} cfmat; /* the stride is padded; spare lanes hold zeros */

INLINE int fpadded(int count) { return (count + FLANES - 1) / FLANES * FLANES; }
INLINE fvec fload(const float *from) { return *(const loose_fvec *)from; }
INLINE void fstore(float *to, fvec value) { *(loose_fvec *)to = value; }
INLINE fvec fsplat(float value) { return value - (fvec){0}; }
INLINE fvec fchoose(fbits mask, fvec yes, fvec no) {
    return (fvec)((mask & (fbits)yes) | (~mask & (fbits)no));
}
INLINE void store_narrow(float *to, vec value) {
    *(half_fvec *)to = __builtin_convertvector(value, half_fvec);
}

/* widen() takes LANES floats to doubles. swapped() and fswapped() exchange neighbouring lanes. The rough
 * functions are good to two or three digits. */
#if LANES == 8
INLINE vec widen(half_fvec v) { return _mm512_cvtps_pd(v); }
INLINE vec swapped(vec v) { return _mm512_permute_pd(v, 0x55); }
INLINE fvec fswapped(fvec v) { return _mm512_permute_ps(v, 0xb1); }
INLINE fvec fmaximum(fvec a, fvec b) { return _mm512_max_ps(a, b); }
INLINE fvec rough_reciprocal(fvec v) { return _mm512_rcp14_ps(v); }
INLINE fvec rough_reciprocal_root(fvec v) { return _mm512_rsqrt14_ps(v); }
INLINE __m256 folded(fvec v) { return _mm512_castps512_ps256(v) + _mm512_extractf32x8_ps(v, 1); }
#elif LANES == 4
INLINE vec widen(half_fvec v) { return _mm256_cvtps_pd(v); }
INLINE vec swapped(vec v) { return _mm256_permute_pd(v, 0x5); }
INLINE fvec fswapped(fvec v) { return _mm256_permute_ps(v, 0xb1); }
INLINE fvec fmaximum(fvec a, fvec b) { return _mm256_max_ps(a, b); }
INLINE fvec rough_reciprocal(fvec v) { return _mm256_rcp_ps(v); }
INLINE fvec rough_reciprocal_root(fvec v) { return _mm256_rsqrt_ps(v); }
INLINE __m256 folded(fvec v) { return v; }
#else
INLINE vec widen(half_fvec v) { return (vec){v[0], v[1]}; }
INLINE vec swapped(vec v) { return (vec){v[1], v[0]}; }
INLINE fvec fswapped(fvec v) { return (fvec){v[1], v[0], v[3], v[2]}; }
INLINE fvec fmaximum(fvec a, fvec b) { return fchoose(a > b, a, b); }
INLINE fvec rough_reciprocal(fvec v) { return 1 / v; }
INLINE fvec rough_reciprocal_root(fvec v) {
    return 1 / (fvec){sqrtf(v[0]), sqrtf(v[1]), sqrtf(v[2]), sqrtf(v[3])};
}
#endif

#if LANES > 2
INLINE four_floats four_totals(fvec a, fvec b, fvec c, fvec d) {
    __m256 sums = _mm256_hadd_ps(_mm256_hadd_ps(folded(a), folded(b)), _mm256_hadd_ps(folded(c), folded(d)));
    return _mm256_castps256_ps128(sums) + _mm256_extractf128_ps(sums, 1);
}
#else
INLINE four_floats four_totals(fvec a, fvec b, fvec c, fvec d) {
    four_floats sums = {0};
    UNROLLED(lane, FLANES) {
        sums += (four_floats){a[lane], b[lane], c[lane], d[lane]};
    }
    return sums;
}
#endif

/* A positive float's bits are nearly its logarithm, and a parabola in the mantissa mends most of the rest. */
INLINE fvec rough_log(fvec v) {
    fvec linear = __builtin_convertvector((fbits)v - 0x3f800000, fvec) * (float)(LN2 / 0x800000);
    fvec mantissa = (fvec)(((fbits)v & 0x7fffff) | 0x3f800000);
    return linear + (mantissa - 1) * (0.4774f - 0.2387f * mantissa);
}

INLINE vec load_wide(const float *from) { return widen(*(const half_fvec *)from); }

/* i times the complex numbers whose parts alternate along the lanes. */
INLINE vec times_i(vec v) {
    static const double signs[] = {-1, 1, -1, 1, -1, 1, -1, 1};
    return swapped(v) * load(signs);
}
INLINE fvec ftimes_i(fvec v) {
    static const float signs[] = {-1, 1, -1, 1, -1, 1, -1, 1, -1, 1, -1, 1, -1, 1, -1, 1};
    return fswapped(v) * fload(signs);
}

INLINE cfvec cf_zero(void) { return (cfvec){{0}, {0}}; }
INLINE cfvec cf_splat(float re, float im) { return (cfvec){fsplat(re), fsplat(im)}; }
INLINE cfvec cf_conj(cfvec a) { return (cfvec){a.re, -a.im}; }
INLINE fvec cf_power(cfvec a) { return a.re * a.re + a.im * a.im; }
INLINE cfvec cf_mul(cfvec a, cfvec b) {
    return (cfvec){a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re};
}
INLINE cfvec cf_add_mul(cfvec sum, cfvec a, cfvec b) {
    return (cfvec){sum.re + a.re * b.re - a.im * b.im, sum.im + a.re * b.im + a.im * b.re};
}

INLINE cfvec flanes(cfmat a, int row, int first) {
    ptrdiff_t at = (ptrdiff_t)row * a.stride + first;
    return (cfvec){fload(a.re + at), fload(a.im + at)};
}
INLINE void set_flanes(cfmat a, int row, int first, cfvec value) {
    ptrdiff_t at = (ptrdiff_t)row * a.stride + first;
    fstore(a.re + at, value.re), fstore(a.im + at, value.im);
}
INLINE cfmat from_single_row(cfmat a, int row) {
    return (cfmat){a.re + (ptrdiff_t)row * a.stride, a.im + (ptrdiff_t)row * a.stride, a.stride};
}
INLINE cx fentry(cfmat a, int row, int column) {
    ptrdiff_t at = (ptrdiff_t)row * a.stride + column;
    return (cx){a.re[at], a.im[at]};
}
INLINE void set_fentry(cfmat a, int row, int column, cx value) {
    ptrdiff_t at = (ptrdiff_t)row * a.stride + column;
    a.re[at] = (float)value.re, a.im[at] = (float)value.im;
}

static float *take_floats(arena *from, size_t count) { return take(from, count, sizeof(float)); }

static cfmat take_single_matrix(arena *from, size_t rows, int columns) {
    float *re = take_floats(from, rows * fpadded(columns));
    return (cfmat){re, take_floats(from, rows * fpadded(columns)), fpadded(columns)};
}
