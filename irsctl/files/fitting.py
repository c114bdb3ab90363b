"""Makes one channel of the variables that could be its arrays, and leaves out mere namesakes."""

from collections.abc import Callable, Collection
from contextlib import suppress
from functools import partial
from itertools import combinations

from irsctl.files.choice import NoFit, choose
from irsctl.files.lookup import contents
from irsctl.files.options import ALL, DRAW_AXIS, NONE, LoadOptions
from irsctl.files.shapes import Fit
from irsctl.files.stored import NUMBERS, PICKLE, Stored
from irsctl.model import cautions
from irsctl.model.errors import InputError, printable
from irsctl.model.layout import AXES, FREQUENCIES, check_names

_NEEDED = {"G", "users", "cascaded_users"}
_Candidates = dict[str, list[Stored]]


def fit_candidates(
    candidates: _Candidates,
    variables: list[Stored],
    options: LoadOptions,
    version: int | None,
    notes: list[str],
) -> Fit:
    """Return the one reading, with or without subcarriers. `version` is the file's mark, if it has one."""
    fit_all = partial(_fit_all, variables=variables, options=options, own_file=version is not None)
    has_f_axis = any("F" in letters for letters in options.axes.values())
    if has_f_axis and FREQUENCIES not in candidates:
        raise InputError(
            "--axes has an F, so the subcarriers' frequencies are needed too: name them with "
            f"--array frequencies=NAME. {contents(variables)}"
        )
    if FREQUENCIES not in candidates or FREQUENCIES in options.array or has_f_axis or version == 2:
        fit = fit_all(candidates)
    else:
        fit = _with_or_without_subcarriers(candidates, options, fit_all)
    for name in [name for name in candidates if name not in fit.arrays]:
        stored = candidates[name][0]
        notes.append(f"{stored} does not fit, and is left out")
        # A carrier or Eve's position often has such a name. Any other is likely a part of the channel.
        if stored.kind == NUMBERS and stored.size > 1 and name != "eve":
            cautions.warn(
                f"{printable(stored.path)}: {stored} does not fit the other arrays, so the rates leave it "
                f"out. Use --array {name}={printable(stored.name, 80)} to see why, or --array {name}=none "
                "if it is no part of the channel"
            )
    return fit


def _with_or_without_subcarriers(
    candidates: _Candidates, options: LoadOptions, fit_all: Callable[[_Candidates], Fit]
) -> Fit:
    """Beside arrays that have no axis for it, `frequencies` is some other variable, such as the carrier."""
    frequencies = candidates[FREQUENCIES][0]
    others = {name: found for name, found in candidates.items() if name != FREQUENCIES}
    if frequencies.kind != NUMBERS:
        return fit_all(others)
    try:
        wide = fit_all(candidates)
    except InputError as refusal:
        if frequencies.size == 1:
            return fit_all(others)
        with suppress(InputError):
            narrow = fit_all(others)
            # A spare axis beside frequencies of another length is more likely a mistake than a stack.
            if narrow.sizes.get(DRAW_AXIS, 1) == 1 or options.states_draws:
                return narrow
        raise InputError(f"{refusal}\nIf there are no subcarriers, use --array frequencies=none.") from None
    if _may_be_one_carrier(wide, options):
        with suppress(InputError):
            return fit_all(others)
    return wide


def _may_be_one_carrier(fit: Fit, options: LoadOptions) -> bool:
    """Whether the axis that fits the frequencies is the draws that the user speaks of, or is not there."""
    if options.states_draws and fit.sizes.get(DRAW_AXIS, 1) == 1:
        return True
    ranks = {name: len(placed.stored.shape) for name, placed in fit.arrays.items() if name != FREQUENCIES}
    return fit.sizes["F"] == 1 and all(rank <= max(len(AXES[name]), 2) for name, rank in ranks.items())


def _fit_all(
    candidates: _Candidates,
    variables: list[Stored],
    options: LoadOptions,
    own_file: bool,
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
                f"{contents(variables)} A pickle can run code and is never opened. Save each array by "
                "itself, as in numpy.savez(path, G=G, users=users, eve=eve)"
            ) from None
        raise InputError(
            f"{error}\n{contents(variables)}\nSay which variable is which array with --array, as in "
            "--array users=Hr or --array users=other.mat:Hr. --array NAME=none leaves one out."
        ) from None
    for name in (*options.transpose, *options.conjugate, *options.axes):
        if name != ALL and name not in usable:
            raise InputError(f"an option names {name}, but there is no such array. {contents(variables)}")
    fit = _fit_with_most(usable, strays, options, own_file)
    check_names(list(fit.arrays))
    return fit


def _fit_with_most(usable: _Candidates, strays: list[str], options: LoadOptions, own_file: bool) -> Fit:
    def without(dropped: Collection[str]) -> Fit:
        return choose({name: usable[name] for name in usable if name not in dropped}, options, own_file)

    for count in range(len(strays)):
        for dropped in combinations(strays, count):
            with suppress(NoFit):
                return without(dropped)
    return without(strays)


def _refuse_rival_structs(candidates: _Candidates) -> None:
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
