"""Channel files: one channel or a stack of draws, in NumPy or MATLAB form."""

from contextlib import ExitStack
from dataclasses import dataclass, fields
from math import prod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from irsctl.files.array_files import open_arrays, save_arrays
from irsctl.files.lookup import find_candidates, fit_candidates, listed
from irsctl.files.options import DRAW_AXIS, WEIGHTS, LoadOptions
from irsctl.files.shapes import Fit, Placed
from irsctl.files.stored import NUMBERS, Stored
from irsctl.files.versions import VERSION_NAME, check_version
from irsctl.model.atomic import FilePath
from irsctl.model.channel import AXES, Channel
from irsctl.model.errors import InputError, printable, suggestion

MOST_DRAWS = 100_000
MOST_VALUES = 2**27  # 2 GiB as complex128


@dataclass(frozen=True)
class ChannelFile:
    channels: list[Channel]
    stacked: bool  # a stack of draws, of which none was picked
    weights: list[float] | None
    reading: list[str]  # how each array was read, in words
    paths: set[str]  # every file that an array came from


def load_channel(path: FilePath, **options: Any) -> Channel:
    """Return the channel in a .npz or .mat file. `options` are the fields of `LoadOptions`."""
    return read_channel_file(path, _reading(options), single=True).channels[0]


def load_channels(path: FilePath, **options: Any) -> list[Channel]:
    """Return each draw of a stack. A file with one channel gives a list of one."""
    return read_channel_file(path, _reading(options)).channels


def save_channel(path: FilePath, channel: Channel) -> None:
    """Write a .mat file if `path` ends so, and otherwise a .npz file."""
    save_arrays(path, {**channel.arrays(), VERSION_NAME: 1})


def _reading(options: dict[str, Any]) -> LoadOptions:
    known = [field.name for field in fields(LoadOptions)]
    for name in options.keys() - known:
        raise InputError(f"{name} is not one of the options {', '.join(known)}.{suggestion(name, known)}")
    return LoadOptions(**options)


def read_channel_file(path: FilePath, reading: LoadOptions, single: bool = False) -> ChannelFile:
    """Return the channels and how they were read. No data is read until the shapes pass every check."""
    with ExitStack() as files:
        variables = files.enter_context(open_arrays(path))
        versions = [stored for stored in variables if stored.name == VERSION_NAME and stored.size]
        for stored in versions:
            check_version(path, stored.read(most=1).item())
        notes: list[str] = []
        try:
            candidates = find_candidates(variables, reading, files, notes)
            weights = candidates.pop(WEIGHTS, [])
            fit = fit_candidates(candidates, variables, reading, bool(versions), notes)
            picked = _picked_draws(fit, reading, single)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        arrays = {name: _values(name, placed, fit, reading) for name, placed in fit.arrays.items()}
        user_weights = _weights(weights, fit.sizes["K"], WEIGHTS in reading.array, notes)
    draws = fit.sizes.get(DRAW_AXIS, 1)
    if draws == 2 and not reading.states_draws and not any(map(np.iscomplexobj, arrays.values())):
        raise InputError(
            f"{path}: {_shapes(fit)} are real, so their {fit.side} axis could be two draws, or the real and "
            f"imaginary parts. For draws, use --draws {fit.side}. For parts, save complex arrays instead"
        )
    channels = []
    for draw in picked:
        try:
            channels.append(Channel(**{name: array[draw] for name, array in arrays.items()}))
        except InputError as error:
            raise InputError(f"{path}{f', draw {draw}' if draws > 1 else ''}: {error}") from None
    lines = [_in_words(name, placed, fit, reading, path) for name, placed in fit.arrays.items()]
    if channels[0].has_eve and "direct_users" in arrays and "direct_eve" not in arrays:
        notes.append("no direct_eve: the secrecy rates hold only if Eve has no direct path")
    # A direct path under a name that irsctl does not know would otherwise go missing unseen.
    used = [*weights, *(placed.stored for placed in fit.arrays.values())]
    if unused := [each for each in variables if each.kind == NUMBERS and each.size > 1 and each not in used]:
        notes.append(f"not used: {listed(unused)}")
    if draws > 1 and reading.draw is not None:
        lines.append(f"draw {reading.draw} of the draws 0 to {draws - 1}")
    paths = {str(path), *(str(each.path) for each in used)}
    return ChannelFile(channels, len(channels) > 1, user_weights, lines + notes, paths)


def _picked_draws(fit: Fit, reading: LoadOptions, single: bool) -> range:
    draws = fit.sizes.get(DRAW_AXIS, 1)
    values = draws * sum(prod(fit.sizes[axis] for axis in AXES[name]) for name in fit.arrays)
    if draws == 1 and values > MOST_VALUES:
        raise InputError(
            f"a cascaded channel of {values:,} values is past the limit of {MOST_VALUES:,} for a file"
        )
    if draws > MOST_DRAWS or values > MOST_VALUES:
        raise InputError(
            f"a stack of {draws:,} draws and {values:,} values is past the limits of "
            f"{MOST_DRAWS:,} draws and {MOST_VALUES:,} values: split it"
        )
    if reading.draw is not None:
        if reading.draw >= draws:
            raise InputError(f"draw is {reading.draw}, but the draws are 0 to {draws - 1}")
        return range(reading.draw, reading.draw + 1)
    if single and draws > 1:
        raise InputError(
            f"{_shapes(fit)} are a stack of {draws} draws: pick one with draw=, or use load_channels"
        )
    return range(draws)


def _shapes(fit: Fit) -> str:
    return ", ".join(str(placed.stored) for placed in fit.arrays.values())


def _values(name: str, placed: Placed, fit: Fit, reading: LoadOptions) -> NDArray[Any]:
    """Return the array in irsctl's axis order, behind an axis for the draws."""
    order = DRAW_AXIS + AXES[name]
    letters = placed.letters + "".join(axis for axis in order if axis not in placed.letters)
    values = placed.stored.read(most=placed.stored.size)
    values = values.reshape([placed.lengths.get(axis, 1) for axis in letters])
    values = values.transpose([letters.index(axis) for axis in order])
    if reading.conjugates(name):
        values = values.conj()
    return np.broadcast_to(values, [fit.sizes.get(axis, 1) for axis in order])


def _weights(found: list[Stored], users: int, asked: bool, notes: list[str]) -> list[float] | None:
    """Return the users' weights. A variable that cannot be those, such as beam weights, is passed over."""
    fitting = {}
    for stored in found:
        if stored.kind == NUMBERS and stored.size == users == max(stored.shape, default=1):
            values = stored.read(most=users).ravel()
            if (
                np.isfinite(values).all()
                and not values.imag.any()
                and values.real.min() >= 0
                and values.any()
            ):
                fitting[stored] = values.real.astype(float).tolist()
                continue
        problem = f"{stored} is not a weight of 0 or more for each of {users} users"
        if asked:
            raise InputError(f"{stored.path}: {problem}")
        notes.append(f"{problem}, and is left out")
    if len({tuple(values) for values in fitting.values()}) > 1:
        names = " and ".join(map(str, fitting))
        raise InputError(f"{found[0].path}: {names} could both be the weights: use --array weights=NAME")
    return next(iter(fitting.values()), None)


def _in_words(name: str, placed: Placed, fit: Fit, reading: LoadOptions, path: FilePath) -> str:
    stored = placed.stored
    letters = ["draws" if axis == DRAW_AXIS else axis for axis in placed.letters]
    words = f"{name} from {stored}"
    if stored.path != path:
        words += f" in {printable(stored.path)}"
    if letters:
        words += f" as {'×'.join(letters)}"
    if reading.conjugates(name):
        words += ", conjugated"
    if fit.sizes.get(DRAW_AXIS, 1) > 1 and "draws" not in letters:
        words += ", the same in every draw"
    return words
