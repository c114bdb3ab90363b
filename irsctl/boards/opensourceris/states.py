"""The measured states of the OpenSourceRIS board."""

import numpy as np

from irsctl.model.arrays import ComplexArray
from irsctl.model.errors import InputError

# Values read from Figure 3 of Heinrichs, Sezgin and Kronberger, "Open Source Reconfigurable Intelligent
# Surface for the Frequency Range of 5 GHz WiFi": the whole surface, at normal incidence.
# GHz, then dB and degrees of state 0, then of state 1.
_MEASURED = np.array(
    [
        (5.15, -1.75, -58, -4.78, 47),
        (5.20, -1.88, -63, -3.80, 39),
        (5.25, -2.04, -71, -3.15, 33),
        (5.30, -2.37, -82, -2.70, 27),
        (5.35, -2.91, -95, -2.38, 23),
        (5.40, -3.59, -111, -2.15, 19),
        (5.45, -4.30, -131, -1.97, 15),
        (5.50, -4.89, -155, -1.85, 12),
        (5.53, -5.11, -170, -1.82, 9),
        (5.56, -5.18, 174, -1.82, 7),
        (5.60, -5.04, 154, -1.86, 5),
        (5.65, -4.57, 133, -1.95, 1),
        (5.70, -3.92, 115, -2.07, -2),
        (5.75, -3.21, 101, -2.25, -6),
        (5.80, -2.56, 90, -2.52, -10),
        (5.85, -2.07, 80, -2.93, -14),
        (5.875, -1.89, 75, -3.19, -17),
    ]
)


def opensourceris_states(frequency_ghz: float | None) -> ComplexArray:
    """Return the reflections of states 0 and 1, interpolated in dB and in unwrapped phase."""
    measured_ghz = _MEASURED[:, 0]
    if frequency_ghz is None:
        raise InputError(
            "the states of an OpenSourceRIS board depend on the carrier: give --frequency-ghz "
            f"({measured_ghz[0]:g} to {measured_ghz[-1]:g}), or a table of your own with --surface"
        )
    if not measured_ghz[0] <= frequency_ghz <= measured_ghz[-1]:
        raise InputError(
            f"frequency_ghz is {frequency_ghz:g}, but the OpenSourceRIS board was measured from "
            f"{measured_ghz[0]:g} to {measured_ghz[-1]:g} GHz: outside that, give your own table (--surface)"
        )
    states = []
    for decibels, degrees in (_MEASURED[:, 1:3].T, _MEASURED[:, 3:5].T):
        amplitude = 10 ** (np.interp(frequency_ghz, measured_ghz, decibels) / 20)
        phase = np.interp(frequency_ghz, measured_ghz, np.unwrap(np.radians(degrees)))
        states.append(amplitude * np.exp(1j * phase))
    return np.array(states)
