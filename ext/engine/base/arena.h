/* All of an engine's memory is one block. Each part takes its share twice: first from an arena with no base,
 * which only measures, and then from the block. */
#pragma once
#include "base/matrix.h"

typedef struct {
    char *base;
    size_t used;
} arena;

static void *take(arena *from, size_t count, size_t size) {
    void *start = from->base ? from->base + from->used : NULL;
    from->used += (count * size + 127) / 64 * 64; /* whole cache lines, and room to load past the end */
#ifdef __SANITIZE_ADDRESS__
    /* One block would hide an overrun from one array into the next. */
    if (start) ASAN_POISON_MEMORY_REGION(from->base + from->used, 256);
    from->used += 256;
#endif
    return start;
}

static double *take_reals(arena *from, size_t count) { return take(from, count, sizeof(double)); }

static cmat take_matrix(arena *from, size_t rows, int stride) {
    double *re = take_reals(from, rows * stride);
    return (cmat){re, take_reals(from, rows * stride), stride};
}

/* Fills an array of `count` parts, each from the expression `part`. */
#define TAKE_EACH(from, array, count, part)                                                                  \
    do {                                                                                                     \
        (array) = take(from, count, sizeof *(array));                                                        \
        for (int taken = 0; taken < (count); taken++) {                                                      \
            __typeof__(*(array)) one = part;                                                                 \
            if (array) (array)[taken] = one;                                                                 \
        }                                                                                                    \
    } while (0)
