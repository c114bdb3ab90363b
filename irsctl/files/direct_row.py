"""Channels whose direct path is stored as one more element, which always reflects with 1."""

import math
from typing import Any

from numpy.typing import NDArray

from irsctl.files.shapes import Fit
from irsctl.model.errors import InputError
from irsctl.model.layout import AXES, FREQUENCIES


def check(fit: Fit, end: str | None) -> None:
    """Refuse arrays from which the direct path cannot be taken at this `end`."""
    if end is None:
        return
    for name in fit.arrays:
        if name.startswith("direct"):
            raise InputError(
                f"{name} and --direct-row both give a direct path: drop it, or use --array {name}=none"
            )
    if fit.sizes["N"] == 1:
        raise InputError("--direct-row needs N+1 rows, but the arrays have only one")


def split(arrays: dict[str, NDArray[Any]], end: str) -> dict[str, NDArray[Any]]:
    """Return the arrays without their `end` element, and with the direct paths that it stood for."""
    row, elements = (0, slice(1, None)) if end == "first" else (-1, slice(-1))
    parts = {}
    for name, array in arrays.items():
        if name == FREQUENCIES:
            parts[name] = array
        elif AXES[name].endswith("M"):
            parts[name] = array[..., elements, :]
            if name != "G":
                parts[name.replace("cascaded", "direct")] = array[..., row, :]
        else:
            station = arrays["G"][..., row, :]
            parts[name] = array[..., elements]
            parts[f"direct_{name}"] = array[..., row, None] * (
                station if name == "eve" else station[..., None, :]
            )
    return parts


def notes(fit: Fit, end: str | None) -> list[str]:
    """Say what was done, or point to the option where a surface of one element less would be more usual."""
    rows = fit.sizes["N"]
    if end is not None:
        return [f"the {end} of the {rows} rows is the direct path"]
    usual = rows > 8 and ((rows - 1).bit_count() == 1 or math.isqrt(rows - 1) ** 2 == rows - 1)
    if usual and "cascaded_users" in fit.arrays and "direct_users" not in fit.arrays:
        return [f"if one of the {rows} rows is the direct path, use --direct-row last or --direct-row first"]
    return []
