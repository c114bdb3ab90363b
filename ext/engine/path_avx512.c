/* The engine compiled for AVX-512. */
#include "base/system.h"

#if defined(__x86_64__)
#if defined(__clang__)
#pragma clang attribute push(__attribute__((target("avx2,fma,avx512f,avx512dq"))), apply_to = function)
#else
#pragma GCC target("avx2,fma,avx512f,avx512dq")
#endif

#define LANES 8
#define PATH_SYMBOL irs_path_avx512
#define PATH_NAME "avx512"
#include "path.h"

#if defined(__clang__)
#pragma clang attribute pop
#endif
#endif
