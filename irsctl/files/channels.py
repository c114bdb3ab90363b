"""Channel files: one channel or a stack of draws, in NumPy or MATLAB form."""

from contextlib import ExitStack
from dataclasses import dataclass, fields
from math import prod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from irsctl.files import direct_row
from irsctl.files.arguments import check_arguments, check_path
from irsctl.files.array_files import open_arrays, save_arrays
from irsctl.files.fitting import fit_candidates
from irsctl.files.lookup import OtherFiles, find_candidates, listed
from irsctl.files.options import DRAW_AXIS, WEIGHTS, LoadOptions
from irsctl.files.shapes import Fit, Placed
from irsctl.files.stored import NUMBERS, Stored
from irsctl.files.versions import VERSION_NAME, stored_version
from irsctl.model.atomic import FilePath
from irsctl.model.channel import Channel
from irsctl.model.errors import InputError, printable, suggestion
from irsctl.model.layout import FREQUENCIES

MOST_DRAWS = 100_000
MOST_VALUES = 2**27  # 2 GiB as complex128


@dataclass(frozen=True)
class ChannelFile:
    channels: list[Channel]
    stacked: bool  # a stack of draws, of which none was picked
    weights: list[float] | None
    reading: list[str]  # how each array was read, in words
    paths: set[str]  # every file that an array came from


def load_channel(path: FilePath, **keywords: Any) -> Channel:
    """Return the channel in a .npz or .mat file. The keywords are the fields of `LoadOptions`."""
    return read_channel_file(path, _checked(keywords), single=True).channels[0]


def load_channels(path: FilePath, **keywords: Any) -> list[Channel]:
    """Return each draw of a stack. A file with one channel gives a list of one."""
    return read_channel_file(path, _checked(keywords)).channels


def save_channel(path: FilePath, channel: Channel) -> None:
    """Write a .mat file if `path` ends so, and otherwise a .npz file."""
    check_arguments("save_channel", path, channel, "channel", isinstance(channel, Channel))
    save_arrays(path, {**channel.arrays(), VERSION_NAME: 2 if channel.is_general else 1})


def _checked(keywords: dict[str, Any]) -> LoadOptions:
    known = [field.name for field in fields(LoadOptions)]
    for name in keywords.keys() - known:
        raise InputError(f"{name} is not one of the options {', '.join(known)}.{suggestion(name, known)}")
    return LoadOptions(**keywords)


def read_channel_file(path: FilePath, options: LoadOptions, single: bool = False) -> ChannelFile:
    """Return the channels and how they were read. No data is read until the shapes pass every check."""
    check_path(path)
    with ExitStack() as stack:
        variables, files = stack.enter_context(open_arrays(path)), OtherFiles(path, stack)
        version = stored_version(path, variables)
        notes: list[str] = []
        try:
            candidates = find_candidates(variables, options, files, notes)
            weights = candidates.pop(WEIGHTS, [])
            fit = fit_candidates(candidates, variables, options, version, notes)
            picked = _picked_draws(fit, options, single)
            direct_row.check(fit, options.direct_row)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        arrays = {name: _values(name, placed, fit, options) for name, placed in fit.arrays.items()}
        user_weights = _weights(weights, fit.sizes["K"], WEIGHTS in options.array, notes)
    if options.direct_row:
        arrays = direct_row.split(arrays, options.direct_row)
    draws = fit.sizes.get(DRAW_AXIS, 1)
    if draws == 2 and not options.states_draws and not any(map(np.iscomplexobj, arrays.values())):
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
    lines = [_in_words(name, placed, fit, options, path) for name, placed in fit.arrays.items()]
    notes += direct_row.notes(fit, options.direct_row)
    if channels[0].has_eve and "direct_users" in arrays and channels[0].direct_eves is None:
        absent = "direct_eves" if "E" in fit.sizes else "direct_eve"
        notes.append(f"no {absent}: the secrecy rates hold only if Eve has no direct path")
    # A direct path under a name that irsctl does not know would otherwise go missing unseen.
    used = [*weights, *(placed.stored for placed in fit.arrays.values())]
    seen = [*variables, *(each for other in files.opened.values() for each in other)]
    if unused := [each for each in seen if each.kind == NUMBERS and each.size > 1 and each not in used]:
        notes.append(f"not used: {listed(unused)}")
    if draws > 1 and options.draw is not None:
        lines.append(f"draw {options.draw} of the draws 0 to {draws - 1}")
    paths = {str(path), *(str(each.path) for each in used)}
    return ChannelFile(channels, len(channels) > 1, user_weights, lines + notes, paths)


def _picked_draws(fit: Fit, options: LoadOptions, single: bool) -> range:
    draws = fit.sizes.get(DRAW_AXIS, 1)
    values = draws * sum(prod(fit.sizes[axis] for axis in fit.axes(name)) for name in fit.arrays)
    if draws == 1 and values > MOST_VALUES:
        raise InputError(f"a channel of {values:,} values is past the limit of {MOST_VALUES:,} for a file")
    if draws > MOST_DRAWS or values > MOST_VALUES:
        raise InputError(
            f"a stack of {draws:,} draws and {values:,} values is past the limits of "
            f"{MOST_DRAWS:,} draws and {MOST_VALUES:,} values: split it"
        )
    if options.draw is not None:
        if options.draw >= draws:
            raise InputError(f"draw is {options.draw}, but the draws are 0 to {draws - 1}")
        return range(options.draw, options.draw + 1)
    if single and draws > 1:
        raise InputError(
            f"{_shapes(fit)} are a stack of {draws} draws: pick one with draw=, or use load_channels"
        )
    return range(draws)


def _shapes(fit: Fit) -> str:
    return ", ".join(str(placed.stored) for placed in fit.arrays.values())


def _values(name: str, placed: Placed, fit: Fit, options: LoadOptions) -> NDArray[Any]:
    """Return the array in irsctl's axis order, behind an axis for the draws."""
    order = DRAW_AXIS + fit.axes(name)
    letters = placed.letters + "".join(axis for axis in order if axis not in placed.letters)
    values = placed.stored.read(most=placed.stored.size)
    values = values.reshape([placed.lengths.get(axis, 1) for axis in letters])
    values = values.transpose([letters.index(axis) for axis in order])
    if options.conjugates(name):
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


def _in_words(name: str, placed: Placed, fit: Fit, options: LoadOptions, path: FilePath) -> str:
    stored = placed.stored
    letters = ["draws" if axis == DRAW_AXIS else axis for axis in placed.letters]
    words = f"{name} from {stored}"
    if stored.path != path:
        words += f" in {printable(stored.path)}"
    if letters:
        words += f" as {'×'.join(letters)}"
    if options.conjugates(name) and name != FREQUENCIES:
        words += ", conjugated"
    if fit.sizes.get(DRAW_AXIS, 1) > 1 and "draws" not in letters and name != FREQUENCIES:
        words += ", the same in every draw"
    return words
