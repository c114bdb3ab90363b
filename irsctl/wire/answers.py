"""Makes sense of the arrays with which a radio answers a probe, or says which of them has the wrong shape."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from irsctl.model.arrays import RealArray, numeric_array
from irsctl.model.errors import InputError


class Answer(NamedTuple):
    users: NDArray[Any]  # F×K×M, where F is 1 without frequencies, and M is 1 for powers
    eves: NDArray[Any] | None  # F×E×M
    frequencies: RealArray | None
    power: bool


def arrange_answer(
    users: ArrayLike, eve: ArrayLike | None, eves: ArrayLike | None, frequencies: ArrayLike | None
) -> Answer:
    """Real `users` without an axis of antennas are powers. An `eve` with an axis of rows is `eves`."""
    if eve is not None and eves is not None:
        raise InputError("eve and eves are both given: use eves, with a row for each Eve")
    carriers = None if frequencies is None else _carriers(frequencies)
    band = () if carriers is None else carriers.shape
    given = numeric_array("users", users)
    power = given.dtype.kind != "c" and given.ndim == len(band) + 1
    if given.shape[: len(band)] != band or not (power or given.ndim == len(band) + 2):
        raise InputError(_users_misfit(given.shape, band))
    K, M = given.shape[len(band)], 1 if power else given.shape[-1]
    F = band[0] if band else 1
    name, heard = ("eve", eve) if eves is None else ("eves", eves)
    if heard is None:
        return Answer(given.reshape(F, K, M), None, carriers, power)
    rows = numeric_array(name, heard)
    if power and rows.dtype.kind == "c":
        raise InputError(f"{name} is complex, but users holds powers: pass abs({name})**2")
    one_row = (*band, *given.shape[len(band) + 1 :])
    if _long_axes(rows.shape) == _long_axes(one_row) and (eves is None or rows.ndim < given.ndim):
        E = 1
    elif rows.ndim == given.ndim and (*rows.shape[: len(band)], *rows.shape[len(band) + 1 :]) == one_row:
        E = rows.shape[len(band)]
    else:
        raise InputError(_eve_misfit(name, rows.shape, given.shape, band, power))
    return Answer(given.reshape(F, K, M), rows.reshape(F, E, M), carriers, power)


def _long_axes(shape: tuple[int, ...]) -> list[int]:
    return [size for size in shape if size != 1]


def _carriers(frequencies: ArrayLike) -> RealArray:
    given = numeric_array("frequencies", frequencies)
    if given.ndim != 1 or given.dtype.kind == "c":
        raise InputError(f"frequencies has shape {given.shape}, but must be a vector of F real values, in Hz")
    return given.astype(np.float64)


def _users_misfit(shape: tuple[int, ...], band: tuple[int, ...]) -> str:
    if band:
        moved = ". Put the subcarriers' axis first" if band[0] in shape[1:] else ""
        return f"users has shape {shape}, but must be F×K×M, or F×K real powers, with F={band[0]}{moved}"
    remedy = {1: ". For one antenna, pass users[:, None]", 3: ". For subcarriers, give frequencies too"}
    return f"users has shape {shape}, but must be K×M, or K real powers{remedy.get(len(shape), '')}"


def _eve_misfit(
    name: str, shape: tuple[int, ...], users: tuple[int, ...], band: tuple[int, ...], power: bool
) -> str:
    first = "F×" * len(band)
    if power:
        return f"{name} has shape {shape}, but must have one power for each Eve, or {first}E in all"
    K, M = users[-2:]
    if shape and shape[-1] == K != M:
        remedy = "users.swapaxes(1, 2)" if band else "users.T"
        return (
            f"users has shape {users}, but must be {first}K×M, and {name} has M={K}. "
            f"It would fit transposed: pass {remedy}"
        )
    flipped = not band and len(shape) == 2 and shape[0] == M
    return (
        f"{name} has shape {shape}, but must be {first}M for one Eve or {first}E×M for several, with M={M}"
        + (f". It would fit transposed: pass {name}.T" if flipped else "")
    )
