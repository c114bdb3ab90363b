/* The whole engine as one translation unit, so that every kernel inlines at the width of LANES. */
#include "kernels.h"

const irs_path PATH_SYMBOL = {
    .name = PATH_NAME,
    .create = create,
    .destroy = destroy,
    .reset = reset,
    .workspace_bytes = workspace_bytes,
    .set_deltas = set_deltas,
    .run_deferred_search = run_deferred_search,
    .load = load_estimate,
    .solve = solve,
    .score = score,
    .risks = risks,
    .watch_promises = watch_promises,
    .take_outcome = take_outcome,
    .variable_count = variable_count,
    .objective = objective_kernel,
    .move_values = move_values,
    .surrogate = surrogate_kernel,
    .beam_step = beam_step,
    .phase_step = phase_step,
};
