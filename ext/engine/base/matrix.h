/* Complex scalars, vectors and small matrices, with real and imaginary parts apart so that lanes fill. */
#pragma once
#include "base/simd.h"

typedef struct {
    double re, im;
} cx;
typedef struct {
    vec re, im;
} cvec;
typedef struct {
    double *re, *im;
    int stride;
} cmat; /* the stride is padded; spare lanes hold zeros */

INLINE cx cx_add(cx a, cx b) { return (cx){a.re + b.re, a.im + b.im}; }
INLINE cx cx_sub(cx a, cx b) { return (cx){a.re - b.re, a.im - b.im}; }
INLINE cx cx_scale(cx a, double b) { return (cx){a.re * b, a.im * b}; }
INLINE cx cx_conj(cx a) { return (cx){a.re, -a.im}; }
INLINE cx cx_mul(cx a, cx b) { return (cx){a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re}; }
INLINE cx cx_mul_conj(cx a, cx b) { return cx_mul(a, cx_conj(b)); }
INLINE double cx_power(cx a) { return a.re * a.re + a.im * a.im; }
INLINE double cx_angle(cx a) { return atan2(a.im, a.re); }

INLINE cvec cv_zero(void) { return (cvec){{0}, {0}}; }
INLINE cvec cv_splat(cx a) { return (cvec){splat(a.re), splat(a.im)}; }
INLINE cvec cv_conj(cvec a) { return (cvec){a.re, -a.im}; }
INLINE cvec cv_add(cvec a, cvec b) { return (cvec){a.re + b.re, a.im + b.im}; }
INLINE cvec cv_sub(cvec a, cvec b) { return (cvec){a.re - b.re, a.im - b.im}; }
INLINE cvec cv_scale(cvec a, vec b) { return (cvec){a.re * b, a.im * b}; }
INLINE vec cv_inner(cvec a, cvec b) { return a.re * b.re + a.im * b.im; } /* Re(conj(a) b) */
INLINE vec cv_power(cvec a) { return cv_inner(a, a); }
INLINE cx cv_total(cvec a) { return (cx){total(a.re), total(a.im)}; }
INLINE cvec cv_mul(cvec a, cvec b) { return (cvec){a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re}; }
INLINE cvec cv_add_mul(cvec sum, cvec a, cvec b) {
    return (cvec){sum.re + a.re * b.re - a.im * b.im, sum.im + a.re * b.im + a.im * b.re};
}
INLINE cvec cv_sub_mul(cvec sum, cvec a, cvec b) {
    return (cvec){sum.re - a.re * b.re + a.im * b.im, sum.im - a.re * b.im - a.im * b.re};
}

INLINE ptrdiff_t offset(cmat a, int row, int column) { return (ptrdiff_t)row * a.stride + column; }
INLINE cx entry(cmat a, int row, int column) {
    return (cx){a.re[offset(a, row, column)], a.im[offset(a, row, column)]};
}
INLINE void set_entry(cmat a, int row, int column, cx value) {
    a.re[offset(a, row, column)] = value.re;
    a.im[offset(a, row, column)] = value.im;
}
INLINE cvec lanes(cmat a, int row, int first) {
    return (cvec){load(a.re + offset(a, row, first)), load(a.im + offset(a, row, first))};
}
INLINE void set_lanes(cmat a, int row, int first, cvec value) {
    store(a.re + offset(a, row, first), value.re);
    store(a.im + offset(a, row, first), value.im);
}
/* In a matrix whose stride is LANES, each row is one entry of LANES separate problems. */
INLINE cvec slot(cmat a, ptrdiff_t index) {
    return (cvec){load(a.re + index * LANES), load(a.im + index * LANES)};
}
INLINE void set_slot(cmat a, ptrdiff_t index, cvec value) {
    store(a.re + index * LANES, value.re), store(a.im + index * LANES, value.im);
}
INLINE cmat from_row(cmat a, int row) {
    return (cmat){a.re + offset(a, row, 0), a.im + offset(a, row, 0), a.stride};
}

INLINE void clear_rows(cmat a, int rows) {
    EACH_VECTOR(i, rows * a.stride) {
        set_lanes(a, 0, i, cv_zero());
    }
}
INLINE void scale_rows(cmat to, cmat from, int rows, double factor) {
    EACH_VECTOR(i, rows * from.stride) {
        set_lanes(to, 0, i, cv_scale(lanes(from, 0, i), splat(factor)));
    }
}
INLINE void copy_rows(cmat to, cmat from, int rows) { scale_rows(to, from, rows, 1); }

/* Re Σ conj(a) b over whole rows. */
INLINE double inner_rows(cmat a, cmat b, int rows) {
    vec sum = {0};
    EACH_VECTOR(i, rows * a.stride) {
        sum += cv_inner(lanes(a, 0, i), lanes(b, 0, i));
    }
    return total(sum);
}

/* Σ a conj(b) over the first row of each. */
INLINE cx row_product(cmat a, cmat b) {
    cvec sum = cv_zero();
    EACH_VECTOR(i, a.stride) {
        sum = cv_add_mul(sum, lanes(a, 0, i), cv_conj(lanes(b, 0, i)));
    }
    return cv_total(sum);
}

INLINE cx read_value(const void *array, size_t index, int is_double) {
    cx value;
    float parts[2];
    if (is_double) {
        memcpy(&value, (const char *)array + sizeof value * index, sizeof value);
        return value;
    }
    memcpy(parts, (const char *)array + sizeof parts * index, sizeof parts);
    return (cx){parts[0], parts[1]};
}

/* Reads the `count` columns of a caller's row-major matrix into rows. */
static void import_columns(cmat rows, const double *from, int length, int count, double factor) {
    clear_rows(rows, count);
    for (int i = 0; i < length * count; i++)
        set_entry(rows, i % count, i / count, cx_scale(read_value(from, i, 1), factor));
}

static void export_columns(double *to, cmat rows, int length, int count, double factor) {
    for (int i = 0; i < length; i++) {
        for (int row = 0; row < count; row++) {
            *to++ = factor * entry(rows, row, i).re;
            *to++ = factor * entry(rows, row, i).im;
        }
    }
}

enum { TRANSPOSE_A = 1, CONJUGATE_A = 2, ADJOINT_A = 3, CONJUGATE_B = 4, ACCUMULATE = 8 };

/* Some of a matrix's rows or columns: those listed, or with no list the first `count`. */
typedef struct {
    const int *list;
    int count;
} indices;

INLINE int index_at(indices some, int place) { return some.list ? some.list[place] : place; }

/* `width` vectors of each row at once. */
INLINE void multiply_columns(cmat out, cmat a, cmat b, indices rows, indices inner, int flags, int first,
                             const int width) {
    for (int place = 0; place < rows.count; place++) {
        int row = index_at(rows, place);
        /* Separate sums keep the multiply-adds from waiting on each other. */
        vec rr[2] = {0}, ii[2] = {0}, ri[2] = {0}, ir[2] = {0};
        for (int term = 0; term < inner.count; term++) {
            int k = index_at(inner, term);
            cx left = flags & TRANSPOSE_A ? entry(a, k, row) : entry(a, row, k);
            UNROLLED(j, width) {
                cvec right = lanes(b, k, first + j * LANES);
                rr[j] += left.re * right.re, ii[j] += left.im * right.im;
                ri[j] += left.re * right.im, ir[j] += left.im * right.re;
            }
        }
        UNROLLED(j, width) {
            if (flags & CONJUGATE_A) ii[j] = -ii[j], ir[j] = -ir[j];
            if (flags & CONJUGATE_B) ii[j] = -ii[j], ri[j] = -ri[j];
            cvec sum = {rr[j] - ii[j], ri[j] + ir[j]};
            int at = first + j * LANES;
            set_lanes(out, row, at, flags & ACCUMULATE ? cv_add(sum, lanes(out, row, at)) : sum);
        }
    }
}

/* out[rows] = a[rows, inner] @ b[inner], as changed by `flags`. */
INLINE void multiply_some(cmat out, cmat a, cmat b, indices rows, indices inner, int flags) {
    int first = 0;
    for (; first + 2 * LANES <= out.stride; first += 2 * LANES)
        multiply_columns(out, a, b, rows, inner, flags, first, 2);
    if (first < out.stride) multiply_columns(out, a, b, rows, inner, flags, first, 1);
}

INLINE indices leading(int count) { return (indices){NULL, count}; }

INLINE void multiply(cmat out, cmat a, cmat b, int rows, int inner, int flags) {
    multiply_some(out, a, b, leading(rows), leading(inner), flags);
}

static void transpose(cmat out, cmat a, int rows, int columns) {
    for (int row = 0; row < rows; row++)
        for (int column = 0; column < columns; column++) set_entry(out, column, row, entry(a, row, column));
}

/* Gauss-Jordan elimination of a positive definite matrix in place, on the first `pivots` of the `count`
 * listed rows. Their block becomes its inverse E; another listed row b becomes -b E, with the Schur
 * complement on its diagonal. */
static void eliminate(cmat a, const int *rows, int pivots, int count) {
    for (int step = 0; step < pivots; step++) {
        int pivot = rows[step];
        vec inverse = splat(1 / larger(entry(a, pivot, pivot).re, 1e-200));
        EACH_VECTOR(first, a.stride) {
            vec axis = unit(pivot, first);
            cvec row = cv_scale(lanes(a, pivot, first), 1 - axis);
            row.re += axis;
            set_lanes(a, pivot, first, cv_scale(row, inverse));
        }
        for (int other = 0; other < count; other++) {
            if (other == step) continue;
            cvec factor = cv_splat(entry(a, rows[other], pivot));
            EACH_VECTOR(first, a.stride) {
                cvec row = cv_scale(lanes(a, rows[other], first), 1 - unit(pivot, first));
                set_lanes(a, rows[other], first, cv_sub_mul(row, factor, lanes(a, pivot, first)));
            }
        }
    }
}

/* Cyclic Jacobi on a Hermitian matrix, which it leaves diagonal: a = Vᴴ diag V with V = `vectors`.
 * Unlike QR, it keeps small eigenvalues accurate when the streams' powers are far apart. */
static void diagonalise(cmat a, cmat vectors, int size, double tolerance) {
    int width = padded(size);
    double trace = 0;
    for (int row = 0; row < size; row++) {
        trace += entry(a, row, row).re;
        EACH_VECTOR(first, width) {
            set_lanes(vectors, row, first, cv_zero());
        }
        set_entry(vectors, row, row, (cx){1, 0});
    }
    double negligible = 1e-36 * trace * trace + 1e-300;
    for (int sweep = 0, rotated = 1; rotated && sweep < 40; sweep++) {
        rotated = 0;
        for (int p = 0; p < size; p++) {
            for (int q = p + 1; q < size; q++) {
                cx off = entry(a, p, q);
                double power = cx_power(off), top = entry(a, p, p).re, bottom = entry(a, q, q).re;
                if (!(power > tolerance * tolerance * fabs(top * bottom) + negligible)) continue;
                rotated = 1;
                double half = (bottom - top) / 2, radius = sqrt(half * half + power);
                double ratio = 1 / (half + copysign(radius, half));
                double cosine = sqrt((radius + fabs(half)) / (2 * radius));
                cvec sine = cv_splat(cx_scale(off, ratio * cosine));
                cmat both[2] = {a, vectors};
                UNROLLED(which, 2) {
                    EACH_VECTOR(first, width) {
                        cvec u = lanes(both[which], p, first), v = lanes(both[which], q, first);
                        set_lanes(both[which], p, first, cv_sub_mul(cv_scale(u, splat(cosine)), sine, v));
                        set_lanes(both[which], q, first,
                                  cv_add_mul(cv_scale(v, splat(cosine)), cv_conj(sine), u));
                    }
                }
                for (int row = 0; row < size; row++) {
                    if (row == p || row == q) continue;
                    set_entry(a, row, p, cx_conj(entry(a, p, row)));
                    set_entry(a, row, q, cx_conj(entry(a, q, row)));
                }
                set_entry(a, p, p, (cx){top - ratio * power, 0});
                set_entry(a, q, q, (cx){bottom + ratio * power, 0});
                set_entry(a, p, q, (cx){0, 0});
                set_entry(a, q, p, (cx){0, 0});
            }
        }
    }
}
