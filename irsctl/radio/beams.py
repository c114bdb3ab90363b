"""A decision as the matrix of fixed shape that a flowgraph was built with."""

import numpy as np

from irsctl.model.errors import InputError
from irsctl.wire.messages import Decision, WireArray


def beam_matrix(decision: Decision, antennas: int, users: int, noise_beams: int) -> WireArray:
    """Return W beside Q, padded with zeros, or refuse it whole: part of a decision would leak."""
    if decision.F is not None:
        raise InputError(
            f"the decision has beams for {decision.F} subcarriers, and one matrix serves only one"
        )
    if (antennas, users) != (decision.M, decision.K):
        raise InputError(
            f"the decision has M={decision.M} and K={decision.K}, but the matrix has --antennas {antennas} "
            f"and --users {users}"
        )
    beams = decision.W if decision.Q is None else np.hstack([decision.W, decision.Q])
    if beams.shape[1] > users + noise_beams:
        raise InputError(
            f"the decision has {beams.shape[1] - users} noise beams, but --noise-beams is {noise_beams}: "
            "give the flowgraph's matrix more inputs"
        )
    matrix = np.zeros((antennas, users + noise_beams), np.complex64)
    matrix[:, : beams.shape[1]] = beams
    return matrix
