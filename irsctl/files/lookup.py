"""Finds which of a file's variables are the channel's arrays, among structs and unrelated variables."""

import re
from collections.abc import Collection
from contextlib import ExitStack, suppress
from itertools import combinations

from irsctl.files.array_files import open_arrays
from irsctl.files.choice import NoFit, choose
from irsctl.files.options import ALL, NONE, WEIGHTS, LoadOptions
from irsctl.files.shapes import Fit
from irsctl.files.stored import NUMBERS, PICKLE, Stored
from irsctl.model.channel import ARRAY_NAMES, check_names
from irsctl.model.errors import InputError, printable

_MOST_NAMESAKES = 8
_MOST_LISTED = 30
_FACTORED = {"G", "users", "eve"}
_CASCADED = {"cascaded_users", "cascaded_eve"}
_NEEDED = {"G", "users", "cascaded_users"}
_OTHER_FILE = re.compile(r"(.+\.(?:mat|npz|npy|h5|hdf5))(?::([^:]+))?", re.I)


def listed(variables: list[Stored]) -> str:
    more = f", and {len(variables) - _MOST_LISTED} more" if len(variables) > _MOST_LISTED else ""
    return ", ".join(map(str, variables[:_MOST_LISTED])) + more


def _found(variables: list[Stored]) -> str:
    return f"The file holds {listed(variables) or 'no arrays'}."


def find_candidates(
    variables: list[Stored], options: LoadOptions, files: ExitStack, notes: list[str]
) -> dict[str, list[Stored]]:
    """Return the variables that each array could be."""
    if str(options.struct).lower() == NONE and options.struct is not None:
        variables = [each for each in variables if not each.scope]
    elif options.struct is not None:
        inside = [each for each in variables if f".{options.struct}.".lower() in f".{each.scope}.".lower()]
        if not inside:
            raise InputError(f"there is no struct {printable(options.struct, 80)}. {_found(variables)}")
        variables = inside
    named = {
        name: _named(str(source), variables, files)
        for name, source in options.array.items()
        if str(source).lower() != NONE
    }
    taken = [stored for found in named.values() for stored in found]
    candidates = {}
    for name in (*ARRAY_NAMES, WEIGHTS):
        found = named.get(name, [])
        if name not in options.array:
            found = [stored for stored in variables if stored.leaf == name.lower() and stored not in taken]
        if len(found) > _MOST_NAMESAKES:
            raise InputError(
                f"{len(found)} variables could be {name}: pick one with --struct. {_found(found)}"
            )
        notes += [f"{stored} is empty, and left out" for stored in found if not stored.size]
        if found := [stored for stored in found if stored.size]:
            candidates[name] = found
    for name in _other_form(candidates, set(named)) & candidates.keys() - named.keys():
        del candidates[name]
    return candidates


def _refuse_rival_structs(candidates: dict[str, list[Stored]]) -> None:
    """Two channels in one file need a choice, even if only one of them is in good shape."""
    scopes: dict[str, dict[str, Stored]] = {}
    for name in sorted(_NEEDED):
        for each in candidates.get(name, []):
            if each.size > 1:
                scopes.setdefault(each.scope, {})[name] = each
    lines = [
        f"\n  --struct {printable(scope, 80) or NONE}  ({', '.join(map(str, found.values()))})"
        for scope, found in scopes.items()
        if "cascaded_users" in found or found.keys() >= {"G", "users"}
    ]
    if len(lines) > 1:
        raise InputError(f"there is more than one channel. Say which:{''.join(lines)}")


def _other_form(candidates: dict[str, list[Stored]], named: set[str]) -> set[str]:
    """Return the names that belong to the form of channel that is not meant."""
    if named & _FACTORED:
        return _CASCADED
    if named & _CASCADED:
        return _FACTORED
    if "cascaded_users" in candidates:
        # Beside a cascaded channel, a scalar G or users is a gain or a count.
        return {name for name in _FACTORED if all(each.size == 1 for each in candidates.get(name, []))}
    return set()


def _named(source: str, variables: list[Stored], files: ExitStack) -> list[Stored]:
    """Return what VARIABLE, FILE or FILE:VARIABLE stands for."""
    wanted, place = source, ""
    if elsewhere := _OTHER_FILE.fullmatch(source):
        variables = files.enter_context(open_arrays(elsewhere[1]))
        wanted, place = elsewhere[2], f" in {elsewhere[1]}"
        if wanted is None:
            if len(variables) != 1:
                raise InputError(f"name a variable, as in {source}:NAME. {_found(variables)}")
            return variables
    found = (
        [stored for stored in variables if stored.name == wanted]
        or [stored for stored in variables if f".{stored.name}".endswith(f".{wanted}")]
        or [stored for stored in variables if f".{stored.name}".lower().endswith(f".{wanted.lower()}")]
    )
    if not found:
        raise InputError(f"there is no variable {printable(wanted, 80)}{place}. {_found(variables)}")
    return found


def fit_candidates(
    candidates: dict[str, list[Stored]],
    variables: list[Stored],
    options: LoadOptions,
    own_file: bool,
    notes: list[str],
) -> Fit:
    """Return the one reading. A namesake in an unrelated struct, like `position.eve`, need not fit."""
    _refuse_rival_structs(candidates)
    homes = {each.scope for name in _NEEDED for each in candidates.get(name, [])}
    strays = [
        name
        for name, found in candidates.items()
        if name not in (*_NEEDED, *options.array) and all(each.scope not in {"", *homes} for each in found)
    ]
    usable = {}
    for name, found in candidates.items():
        if numeric := [each for each in found if each.kind == NUMBERS]:
            usable[name] = numeric
        elif name not in strays:
            raise InputError(f"{printable(found[0].name, 80)} is {found[0].kind}, but must be numbers")
    try:
        check_names(list(usable))
    except InputError as error:
        if not usable and any(each.kind == PICKLE for each in variables):
            raise InputError(
                f"{_found(variables)} A pickle can run code and is never opened. Save each array by itself, "
                "as in numpy.savez(path, G=G, users=users, eve=eve)"
            ) from None
        raise InputError(
            f"{error}\n{_found(variables)}\nSay which variable is which array with --array, as in "
            "--array users=Hr or --array users=other.mat:Hr. --array NAME=none leaves one out."
        ) from None
    for name in (*options.transpose, *options.conjugate, *options.axes):
        if name != ALL and name not in usable:
            raise InputError(f"an option names {name}, but there is no such array. {_found(variables)}")
    fit = _fit_with_most(usable, strays, options, own_file)
    check_names(list(fit.arrays))
    notes += [
        f"{candidates[name][0]} does not fit, and is left out" for name in strays if name not in fit.arrays
    ]
    return fit


def _fit_with_most(
    usable: dict[str, list[Stored]], strays: list[str], options: LoadOptions, own_file: bool
) -> Fit:
    def without(dropped: Collection[str]) -> Fit:
        return choose({name: usable[name] for name in usable if name not in dropped}, options, own_file)

    for count in range(len(strays)):
        for dropped in combinations(strays, count):
            with suppress(NoFit):
                return without(dropped)
    return without(strays)
