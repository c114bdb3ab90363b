"""Picks the one reading that fits, or says what was found and which option would settle it."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import islice, permutations

from irsctl.files.options import DRAW_AXIS, LoadOptions
from irsctl.files.shapes import Fit, find_fits
from irsctl.files.stored import Stored
from irsctl.model.errors import InputError, printable
from irsctl.model.layout import FREQUENCIES, LIMITS, PLURALS, axes_of, check_sizes

_MOST_FITS = 256
_MOST_SHOWN = 4
Candidates = Mapping[str, Sequence[Stored]]


class NoFit(InputError):
    """The shapes do not make a channel under these options."""


def choose(candidates: Candidates, options: LoadOptions, own_file: bool) -> Fit:
    """Return the only reading that fits. `own_file` says that irsctl wrote it, so its layout is known."""
    wideband = FREQUENCIES in candidates
    stated = {
        name: [order] if (order := options.stated_axes(name, wideband)) else None for name in candidates
    }
    fits = _fits(candidates, stated, options)
    if own_file:
        fits = [fit for fit in fits if not fit.loose] or fits
    within = _within_limits(fits, options)
    if not within:
        raise _no_fit(candidates, options, fits)
    # irsctl's names come with their axis order. Other people's names promise nothing, so try every order.
    foreign = {
        name: _every_order(name, candidates)
        for name in candidates
        if not stated[name] and any(stored.leaf != name.lower() for stored in candidates[name])
    }
    if foreign:
        within = _distinct(
            [*within, *_within_limits(_fits(candidates, {**stated, **foreign}, options), options)]
        )
    if len(within) > 1:
        remedies = _remedies(within, options, rejected=False)
        raise InputError(f"more than one reading fits {_listing(candidates)}. Say which:{remedies}")
    return within[0]


def _fits(
    candidates: Candidates, orders: Mapping[str, Sequence[str] | None], options: LoadOptions
) -> list[Fit]:
    def on(side: str | None, shared: bool = False) -> list[Fit]:
        return list(islice(find_fits(candidates, orders, side, shared), _MOST_FITS))

    # Only on request may some arrays lack the draws' axis: two eavesdroppers must not pass for two draws.
    if options.states_draws:
        return _distinct(on(options.draws, shared=True))
    return _distinct(on(None) + list(filter(_has_spare_axis, on("first") + on("last"))))


def _has_spare_axis(fit: Fit) -> bool:
    """Without one, matrices that do not fit would pass for stacks of vectors."""
    return any(len(placed.stored.shape) > max(len(fit.axes(name)), 2) for name, placed in fit.arrays.items())


def _distinct(fits: Iterable[Fit]) -> list[Fit]:
    distinct: dict[object, Fit] = {}
    for fit in fits:
        distinct.setdefault(fit.identity, fit)
    return list(distinct.values())


def _every_order(name: str, candidates: Candidates) -> list[str]:
    return ["".join(order) for order in permutations(axes_of(name, FREQUENCIES in candidates))]


def _channel_sizes(fit: Fit, options: LoadOptions) -> dict[str, int]:
    sizes = {axis: fit.sizes[axis] for axis in LIMITS if axis in fit.sizes}
    return sizes | {"N": sizes["N"] - 1} if options.direct_row else sizes


def _within_limits(fits: list[Fit], options: LoadOptions) -> list[Fit]:
    return [
        fit
        for fit in fits
        if all(size <= LIMITS[axis] for axis, size in _channel_sizes(fit, options).items())
    ]


def _listing(candidates: Candidates) -> str:
    return ", ".join(str(stored) for found in candidates.values() for stored in found)


def _no_fit(candidates: Candidates, options: LoadOptions, too_large: list[Fit]) -> InputError:
    any_order = {name: _every_order(name, candidates) for name in candidates}
    others = _fits(candidates, any_order, LoadOptions())
    if not others:
        sides = (LoadOptions(draws="first"), LoadOptions(draws="last"))
        others = _distinct(fit for side in sides for fit in _fits(candidates, any_order, side))
    others = _within_limits(others, options)
    advice = f"\nThey would fit with:{_remedies(others, options, rejected=True)}" if others else ""
    if too_large:
        try:
            check_sizes(_channel_sizes(too_large[0], options))
        except InputError as error:
            return InputError(f"{_listing(candidates)}: {error}{advice}")
    wideband = FREQUENCIES in candidates
    wanted = ", ".join(
        f"{name} as {'×'.join(options.stated_axes(name, wideband) or axes_of(name, wideband))}"
        for name in candidates
    )
    advice = (
        advice or "\nSee --array, --transpose, --axes and --draws. --array NAME=none leaves an array out."
    )
    for name in PLURALS.keys() & candidates.keys():
        if sum(length > 1 for length in candidates[name][0].shape) > len(axes_of(name, wideband)):
            source = printable(candidates[name][0].name, 80)
            advice += f"\nIf {name} has a row for each of several Eves, use --array {PLURALS[name]}={source}."
    if any(length > LIMITS["K"] for found in candidates.values() for each in found for length in each.shape):
        advice += f"\nThe limits are {', '.join(f'{axis} ≤ {limit}' for axis, limit in LIMITS.items())}."
    return NoFit(f"the shapes of {_listing(candidates)} do not fit {wanted}{advice}")


def _remedies(fits: list[Fit], options: LoadOptions, rejected: bool) -> str:
    """List the options that set each fit apart from the others, and from a `rejected` reading."""
    lines = []
    for fit in fits[:_MOST_SHOWN]:
        flags = _variable_options(fit, fits)
        rivals = [other for other in fits if _variable_options(other, fits) == flags]
        stacked = fit.sizes.get(DRAW_AXIS, 1) > 1
        if stacked and fit.side and fit.side != options.draws:
            flags.append(f"--draws {fit.side}")
        rivals = [other for other in rivals if other.side == fit.side]
        for name, placed in fit.arrays.items():
            letters = placed.letters.replace(DRAW_AXIS, "")
            order = options.stated_axes(name, FREQUENCIES in fit.arrays) or fit.axes(name)
            expected = "".join(axis for axis in order if axis in letters)
            if any(other.arrays[name].letters != placed.letters for other in rivals) or (
                rejected and letters != expected
            ):
                flags.append(_order_option(name, fit, rivals))
        # Where only axes of length 1 are out of place, the orders alone show no difference.
        flags = flags or [_order_option(name, fit, rivals) for name in fit.arrays if name != FREQUENCIES]
        sizes = ", ".join(f"{axis}={size}" for axis, size in _channel_sizes(fit, options).items())
        draws = f", {fit.sizes[DRAW_AXIS]} draws" if stacked else ""
        lines.append(f"\n  {' '.join(flags)}  ({sizes}{draws})")
    more = f"\n  and {len(fits) - _MOST_SHOWN} more" if len(fits) > _MOST_SHOWN else ""
    turned = any("--transpose" in line for line in lines)
    return (
        "".join(lines)
        + more
        + ("\nFor a conjugate transpose (MATLAB's '), add --conjugate." if turned else "")
    )


def _variable_options(fit: Fit, fits: list[Fit]) -> list[str]:
    return [
        f"--array {name}={printable(placed.stored.name, 80)}"
        for name, placed in fit.arrays.items()
        if any(other.arrays[name].stored is not placed.stored for other in fits)
    ]


def _order_option(name: str, fit: Fit, rivals: list[Fit]) -> str:
    placed = fit.arrays[name]
    missing = (axis for axis in fit.axes(name) if axis not in placed.letters)
    longer = iter(placed.letters)
    order = "".join(next(longer) if length != 1 else next(missing, "") for length in placed.stored.shape)
    if all((DRAW_AXIS in other.arrays[name].letters) == (DRAW_AXIS in order) for other in rivals):
        order = order.replace(DRAW_AXIS, "")
    return f"--transpose {name}" if order == fit.axes(name)[::-1] else f"--axes {name}={order}"
