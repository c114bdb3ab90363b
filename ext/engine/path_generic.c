/* The engine on the 128-bit vectors that every x86-64 and 64-bit ARM has; scalar code elsewhere. */
#include "base/system.h"

#define LANES 2
#define PATH_SYMBOL irs_path_generic
#define PATH_NAME "generic"
#include "path.h"
