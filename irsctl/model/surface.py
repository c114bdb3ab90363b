"""Tables of each state's complex reflection: S values for the whole surface, or N×S for each element."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from irsctl.model.arrays import ComplexArray, complex_array
from irsctl.model.channel import LIMITS
from irsctl.model.errors import InputError

MAX_BITS = 8
# Active surfaces amplify, but a value past 40 dB is a column of degrees or dB read as an amplitude.
_MAX_AMPLITUDE = 100.0


def state_table(value: ArrayLike) -> ComplexArray:
    """Return `value` as a checked, read-only table."""
    table = complex_array("surface", value)
    if table.ndim not in (1, 2) or not 2 <= table.shape[-1] <= 2**MAX_BITS:
        raise InputError(
            f"surface has shape {table.shape}, but must list 2 to {2**MAX_BITS} states, "
            "in one row or in a row for each element"
        )
    if table.ndim == 2 and not 1 <= len(table) <= LIMITS["N"]:
        raise InputError(f"surface has {len(table)} rows, outside the limits of 1 to {LIMITS['N']} elements")
    if np.abs(table).max() > _MAX_AMPLITUDE:
        raise InputError(
            f"surface has an amplitude of {np.abs(table).max():g}: reflections are linear, not dB"
        )
    return table


def ideal_states(bits: int) -> ComplexArray:
    """Return the lossless table, in which state s has the phase 2πs/2^bits."""
    return np.asarray(np.exp(2j * np.pi * np.arange(2**bits) / 2**bits))


def varactor_states(bits: int) -> ComplexArray:
    """Return the same phases with a varactor's loss (the model of Abeywickrama, Zhang, Wu and Yuen)."""
    ideal = ideal_states(bits)
    amplitude = 0.2 + 0.8 * ((np.sin(np.angle(ideal) - 0.43 * np.pi) + 1) / 2) ** 1.6
    return np.asarray(amplitude * ideal, dtype=np.complex128)


def with_stuck_elements(table: ArrayLike, elements: int, stuck: Mapping[int, int]) -> ComplexArray:
    """Return an N×S table in which each element of `stuck` reflects as its given state, whatever is sent."""
    checked = state_table(table)
    check_rows(checked, elements)
    rows = np.array(np.broadcast_to(checked, (elements, checked.shape[-1])))
    for element, state in stuck.items():
        if not 0 <= element < elements:
            raise InputError(f"stuck names element {element}, but the elements are 0 to {elements - 1}")
        if not 0 <= state < rows.shape[1]:
            raise InputError(f"stuck names state {state}, but the states are 0 to {rows.shape[1] - 1}")
        rows[element] = rows[element, state]
    return rows


def check_rows(table: ComplexArray, elements: int) -> None:
    """Refuse a table that has a row for each element of some other surface."""
    if table.ndim == 2 and len(table) != elements:
        raise InputError(f"surface has rows for {len(table)} elements, but N is {elements}")


def reflection_of(table: ComplexArray, states: ArrayLike) -> ComplexArray:
    """Return each element's reflection under the pattern `states`."""
    index = np.asarray(states)
    return np.asarray(table[index] if table.ndim == 1 else table[np.arange(len(index)), index])
