/* Picks vector code at run time, so that one build runs on any processor of its architecture. */
#include <stddef.h>

#include "engine.h"

extern const irs_path irs_path_generic, irs_path_avx2, irs_path_avx512;

const irs_path *irs_available_path(int index) {
    const irs_path *paths[3];
    int count = 0;
#if defined(__x86_64__)
    int has_avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
    if (has_avx2 && __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq"))
        paths[count++] = &irs_path_avx512;
    if (has_avx2) paths[count++] = &irs_path_avx2;
#endif
    paths[count++] = &irs_path_generic;
    return index >= 0 && index < count ? paths[index] : NULL;
}

const char *irs_compiler(void) {
#if defined(__clang__)
    return "clang " __clang_version__;
#else
    return "gcc " __VERSION__;
#endif
}
