"""Finds which of a file's variables are the channel's arrays, among structs and unrelated variables."""

import os
import re
from contextlib import ExitStack

from irsctl.files.array_files import open_arrays
from irsctl.files.options import NONE, WEIGHTS, LoadOptions
from irsctl.files.stored import NUMBERS, Stored
from irsctl.files.versions import stored_version
from irsctl.model.atomic import FilePath
from irsctl.model.errors import InputError, printable
from irsctl.model.layout import AXES, FREQUENCIES

_MOST_NAMESAKES = 8
_MOST_LISTED = 30
_FACTORED = {"G", "users", "eve", "eves"}
_CASCADED = {"cascaded_users", "cascaded_eve", "cascaded_eves"}
_OTHER_FILE = re.compile(r"(.+\.(?:mat|npz|npy|h5|hdf5))(?::([^:]+))?", re.I)


def listed(variables: list[Stored]) -> str:
    more = f", and {len(variables) - _MOST_LISTED} more" if len(variables) > _MOST_LISTED else ""
    return ", ".join(map(str, variables[:_MOST_LISTED])) + more


def contents(variables: list[Stored]) -> str:
    return f"The file holds {listed(variables) or 'no arrays'}."


class OtherFiles:
    """Opens the further files that the options name, each once, and keeps them open as long as `stack`."""

    def __init__(self, main: FilePath, stack: ExitStack) -> None:
        self._folder, self._stack = os.path.dirname(main), stack
        self.opened: dict[str, list[Stored]] = {}

    def open(self, name: str) -> list[Stored]:
        """Look in the working folder, and then beside the main file."""
        path, beside = os.path.expanduser(name), os.path.join(self._folder, name)
        if not os.path.exists(path) and beside != name:
            if not os.path.exists(beside):
                raise InputError(f"cannot read {name}: it is neither in the working folder nor at {beside}")
            path = beside
        if path not in self.opened:
            self.opened[path] = self._stack.enter_context(open_arrays(path))
            stored_version(path, self.opened[path])
        return self.opened[path]


def find_candidates(
    variables: list[Stored], options: LoadOptions, files: OtherFiles, notes: list[str]
) -> dict[str, list[Stored]]:
    """Return the variables that each array could be."""
    if str(options.struct).lower() == NONE and options.struct is not None:
        variables = [each for each in variables if not each.scope]
    elif options.struct is not None:
        inside = [each for each in variables if f".{options.struct}.".lower() in f".{each.scope}.".lower()]
        if not inside:
            raise InputError(f"there is no struct {printable(options.struct, 80)}. {contents(variables)}")
        variables = inside
    named = {
        name: _named(name, str(source), variables, files)
        for name, source in options.array.items()
        if str(source).lower() != NONE
    }
    taken = [stored for found in named.values() for stored in found]
    candidates = {}
    for name in (*AXES, FREQUENCIES, WEIGHTS):
        found = named.get(name, [])
        if name not in options.array:
            found = [stored for stored in variables if stored.leaf == name.lower() and stored not in taken]
        if len(found) > _MOST_NAMESAKES:
            raise InputError(
                f"{len(found)} variables could be {name}: pick one with --struct. {contents(found)}"
            )
        notes += [f"{stored} is empty, and left out" for stored in found if not stored.size]
        if found := [stored for stored in found if stored.size]:
            candidates[name] = found
    for name in _other_form(candidates, set(named)) & candidates.keys() - named.keys():
        del candidates[name]
    _drop_count_of_eves(candidates, set(named), notes)
    return candidates


def _drop_count_of_eves(candidates: dict[str, list[Stored]], named: set[str], notes: list[str]) -> None:
    """A single number named `eves` counts them, unless it could be the channel of a single element."""
    if "eves" in named or "eves" not in candidates or any(each.size > 1 for each in candidates["eves"]):
        return
    if "eve" in candidates or not any(each.shape[-1:] in ((), (1,)) for each in candidates.get("users", [])):
        notes.append(f"{candidates.pop('eves')[0]} is no channel, and is left out")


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


def _named(name: str, source: str, variables: list[Stored], files: OtherFiles) -> list[Stored]:
    """Return what VARIABLE, FILE or FILE:VARIABLE stands for."""
    wanted, place = source, ""
    if elsewhere := _OTHER_FILE.fullmatch(source):
        variables = files.open(elsewhere[1])
        wanted, place = elsewhere[2], f" in {elsewhere[1]}"
        if wanted is None:
            arrays = [each for each in variables if each.kind == NUMBERS and each.size > 1] or variables
            found = [each for each in variables if each.leaf == name.lower()] or arrays
            if len(found) != 1:
                raise InputError(
                    f"name a variable, as in --array {name}={source}:NAME. {contents(variables)}"
                )
            return found
    found = (
        [stored for stored in variables if stored.name == wanted]
        or [stored for stored in variables if f".{stored.name}".endswith(f".{wanted}")]
        or [stored for stored in variables if f".{stored.name}".lower().endswith(f".{wanted.lower()}")]
    )
    if not found:
        raise InputError(f"there is no variable {printable(wanted, 80)}{place}. {contents(variables)}")
    return found
