/* The engine compiled for AVX2. */
#include "base/system.h"

#if defined(__x86_64__)
#if defined(__clang__)
#pragma clang attribute push(__attribute__((target("avx2,fma"))), apply_to = function)
#else
#pragma GCC target("avx2,fma")
#endif

#define LANES 4
#define PATH_SYMBOL irs_path_avx2
#define PATH_NAME "avx2"
#include "path.h"

#if defined(__clang__)
#pragma clang attribute pop
#endif
#endif
