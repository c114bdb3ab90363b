"""Array types, and the one conversion from what users pass to a checked array."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from irsctl.model.errors import InputError

ComplexArray = NDArray[np.complex128]
RealArray = NDArray[np.float64]
StateArray = NDArray[np.uint8]


def numeric_array(name: str, value: Any) -> NDArray[Any]:
    """Return `value` as an array of numbers, with no copy if it is one."""
    try:
        given = np.asarray(value)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is not a rectangular array of numbers") from error
    if given.dtype.kind not in "iufc":
        raise InputError(f"{name} must hold numbers, not {given.dtype}")
    return given


def complex_array(name: str, value: Any) -> ComplexArray:
    """Return a finite, read-only, row-major complex128 copy of `value`."""
    return finite_copy(name, numeric_array(name, value), "c16")


def finite_copy(name: str, given: NDArray[Any], dtype: str) -> NDArray[Any]:
    """Return a finite, read-only, row-major copy of `given` in the complex type `dtype`."""
    array = np.array(given, dtype=dtype, order="C")
    if not np.isfinite(array.reshape(-1).view(array.real.dtype)).all():
        raise InputError(f"{name} holds NaN or infinity")
    array.flags.writeable = False
    return array
