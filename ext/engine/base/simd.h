/* Vectors of LANES doubles, and the elementary functions on them. */
#pragma once
#include "base/system.h"

#define INLINE static inline __attribute__((always_inline))
#define TWO_PI 6.283185307179586476925
#define LN2 0.693147180559945309417
#define UNROLLED(index, count) _Pragma("GCC unroll 8") for (int index = 0; index < (count); index++)
#define EACH_VECTOR(index, count) for (int index = 0; index < (count); index += LANES)

/* Room for a value for each receiver, and for a whole last vector. */
enum { RECEIVER_SLOTS = IRS_MAX_USERS + IRS_MAX_EVE_ROWS + 8 };

typedef double vec __attribute__((vector_size(8 * LANES)));
typedef uint64_t bits __attribute__((vector_size(8 * LANES)));
typedef double loose_vec __attribute__((vector_size(8 * LANES), aligned(8)));

INLINE int padded(int count) { return (count + LANES - 1) / LANES * LANES; }
INLINE int min_int(int a, int b) { return a < b ? a : b; }
INLINE int max_int(int a, int b) { return a > b ? a : b; }
INLINE double larger(double a, double b) { return a > b ? a : b; }
INLINE double smaller(double a, double b) { return a < b ? a : b; }
INLINE double square(double a) { return a * a; }

INLINE vec load(const double *from) { return *(const loose_vec *)from; }
INLINE void store(double *to, vec value) { *(loose_vec *)to = value; }
INLINE vec splat(double value) { return value - (vec){0}; }
INLINE vec choose(bits mask, vec yes, vec no) { return (vec)((mask & (bits)yes) | (~mask & (bits)no)); }
INLINE vec vmax(vec a, vec b) { return choose((bits)(a > b), a, b); }

/* Lanes `first` onwards of the unit vector along `axis`. Unlike a scalar store, it stalls no vector load. */
INLINE vec unit(int axis, int first) {
    static const double one_hot[2 * RECEIVER_SLOTS] = {[RECEIVER_SLOTS] = 1};
    return load(one_hot + RECEIVER_SLOTS - axis + first);
}

#if LANES == 8
INLINE double total(vec v) { return _mm512_reduce_add_pd(v); }
INLINE vec gather_reals(const double *from, bits at) { return _mm512_i64gather_pd((__m512i)at, from, 8); }
/* Two Newton steps on the estimate give full precision, at three times the divider's throughput. */
INLINE vec reciprocal(vec v) {
    vec r = _mm512_rcp14_pd(v);
    r += r * (1 - v * r);
    return r + r * (1 - v * r);
}
INLINE vec reciprocal_root(vec v) {
    vec r = _mm512_rsqrt14_pd(v), half = 0.5 * v;
    r += r * (0.5 - half * r * r);
    return r + r * (0.5 - half * r * r);
}
#elif LANES == 4
INLINE double total(vec v) {
    __m128d pair = _mm256_castpd256_pd128(v) + _mm256_extractf128_pd(v, 1);
    return pair[0] + pair[1];
}
INLINE vec gather_reals(const double *from, bits at) {
    return (vec){from[at[0]], from[at[1]], from[at[2]], from[at[3]]};
}
INLINE vec reciprocal(vec v) { return 1 / v; }
INLINE vec reciprocal_root(vec v) { return 1 / (vec)_mm256_sqrt_pd(v); }
#else
INLINE double total(vec v) { return v[0] + v[1]; }
INLINE vec gather_reals(const double *from, bits at) { return (vec){from[at[0]], from[at[1]]}; }
INLINE vec reciprocal(vec v) { return 1 / v; }
INLINE vec reciprocal_root(vec v) { return 1 / (vec){sqrt(v[0]), sqrt(v[1])}; }
#endif

/* Adding this leaves a small number's nearest integer in the low bits. */
#define ROUNDER 6755399441055744.0

/* ln(1 + x) for x >= 0, by the series of atanh on the mantissa. NaN stays NaN. */
INLINE vec vlog1p(vec x) {
    vec whole = 1 + x;
    bits exponent = ((bits)whole - (bits)splat(0.70710678118654752)) >> 52;
    vec mantissa = (vec)((bits)whole - (exponent << 52));
    vec excess = choose((bits)(exponent == 0), x, mantissa - 1);
    vec s = excess * reciprocal(2 + excess), z = s * s, z2 = z * z, z4 = z2 * z2;
    vec series = (1 + z * (1. / 3)) + z2 * (1. / 5 + z * (1. / 7)) +
                 z4 * ((1. / 9 + z * (1. / 11)) + z2 * (1. / 13 + z * (1. / 15)) + z4 * (1. / 17));
    return ((vec)(exponent | (bits)splat(ROUNDER)) - ROUNDER) * LN2 + 2 * s * series + 0 * x;
}

/* Taylor series on a quarter turn. Accurate to rounding for angles up to about 1e5. */
INLINE void vsincos(vec angle, vec *sine, vec *cosine) {
    vec shifted = angle * (4 / TWO_PI) + ROUNDER, quarters = shifted - ROUNDER;
    vec r = (angle - quarters * 1.57079632673412561417) - quarters * 6.07710050650619224932e-11, z = r * r;
    vec s = splat(-1. / 1307674368000), c = splat(1. / 20922789888000);
    s = s * z + 1. / 6227020800, c = c * z - 1. / 87178291200;
    s = s * z - 1. / 39916800, c = c * z + 1. / 479001600;
    s = s * z + 1. / 362880, c = c * z - 1. / 3628800;
    s = s * z - 1. / 5040, c = c * z + 1. / 40320;
    s = s * z + 1. / 120, c = c * z - 1. / 720;
    s = s * z - 1. / 6, c = c * z + 1. / 24;
    s = s * z * r + r, c = (c * z - 0.5) * z + 1;
    bits quadrant = (bits)shifted, odd = -(quadrant & 1);
    *sine = (vec)((bits)choose(odd, c, s) ^ ((quadrant & 2) << 62));
    *cosine = (vec)((bits)choose(odd, s, c) ^ (((quadrant + 1) & 2) << 62));
}

INLINE double dot(const double *a, const double *b, int count) {
    vec even = {0}, odd = {0};
    int i = 0;
    for (; i + 2 * LANES <= count; i += 2 * LANES) {
        even += load(a + i) * load(b + i);
        odd += load(a + i + LANES) * load(b + i + LANES);
    }
    if (i < count) even += load(a + i) * load(b + i);
    return total(even + odd);
}

INLINE void add_scaled(double *to, double factor, const double *from, int count) {
    EACH_VECTOR(i, count) store(to + i, load(to + i) + factor * load(from + i));
}
