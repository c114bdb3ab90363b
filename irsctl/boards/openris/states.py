"""The states of an OpenRIS cell."""

import numpy as np

from irsctl.model.arrays import ComplexArray
from irsctl.model.errors import InputError

# Read by eye from a plot in that project's paper, at one carrier only.
_CARRIER_GHZ, _TOLERANCE_GHZ = 3.5, 0.01
_DECIBELS, _DEGREES = np.array([-1, -2]), np.array([-80, -280])


def openris_states(frequency_ghz: float | None = None) -> ComplexArray:
    """Return the reflections of states 0 and 1."""
    if frequency_ghz is not None and not abs(frequency_ghz - _CARRIER_GHZ) <= _TOLERANCE_GHZ:
        raise InputError(
            f"frequency_ghz is {frequency_ghz:g}, but the states of OpenRIS are known only at "
            f"{_CARRIER_GHZ:g} GHz: give your own table (--surface)"
        )
    return np.asarray(10 ** (_DECIBELS / 20) * np.exp(1j * np.radians(_DEGREES)))
