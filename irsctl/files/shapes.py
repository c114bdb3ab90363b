"""Every way in which stored shapes fit together as a channel. Only headers are looked at."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from irsctl.files.options import DRAW_AXIS
from irsctl.files.stored import Stored
from irsctl.model.layout import FREQUENCIES, axes_of


@dataclass(frozen=True)
class Placed:
    """A variable taken as one of the channel's arrays."""

    stored: Stored
    letters: str  # the axis that each of its dimensions longer than 1 stands for
    loose: bool  # a vector, taken whichever way it lies

    @property
    def lengths(self) -> dict[str, int]:
        return dict(zip(self.letters, (length for length in self.stored.shape if length != 1), strict=True))


@dataclass(frozen=True)
class Fit:
    """One reading of the file."""

    arrays: dict[str, Placed]
    sizes: dict[str, int]  # M, N and K, with E and F where they are used, and D for a stack
    side: str | None  # of the draws: "first" or "last"

    def axes(self, name: str) -> str:
        """Return irsctl's own order for one of the arrays."""
        return axes_of(name, FREQUENCIES in self.arrays)

    @property
    def loose(self) -> bool:
        return any(placed.loose for placed in self.arrays.values())

    @property
    def identity(self) -> tuple[object, ...]:
        """Two fits with the same identity give the same numbers."""
        return tuple((name, placed.stored, placed.letters) for name, placed in self.arrays.items())


def find_fits(
    candidates: Mapping[str, Sequence[Stored]],
    orders: Mapping[str, Sequence[str] | None],
    side: str | None,
    shared: bool,
) -> Iterator[Fit]:
    """Yield each choice of a variable and an axis order for every array, on which all sizes agree.

    `orders` lists the axis orders to try. None means irsctl's own, with vectors lying either way.
    With `shared`, an array may lack the draws' axis, and is then the same in every draw.
    """

    def extend(fit: Fit, names: list[str]) -> Iterator[Fit]:
        if not names:
            # Mismatched vectors would always fit as a surface of one element.
            if fit.sizes["N"] > 1 or not fit.loose:
                yield fit
            return
        name = names[0]
        axes = axes_of(name, FREQUENCIES in candidates)
        for stored in candidates[name]:
            # One vector of frequencies serves all the draws.
            common = name == FREQUENCIES and stored.size == max(stored.shape, default=1)
            for placed in _placements(stored, axes, orders[name], None if common else side, shared):
                sizes = dict.fromkeys(axes + ("" if shared or common else DRAW_AXIS), 1) | placed.lengths
                if all(fit.sizes.get(axis, size) == size for axis, size in sizes.items()):
                    yield from extend(Fit(fit.arrays | {name: placed}, fit.sizes | sizes, side), names[1:])

    return extend(Fit({}, {}, side), list(candidates))


def _placements(
    stored: Stored, axes: str, orders: Sequence[str] | None, side: str | None, shared: bool
) -> list[Placed]:
    shape = stored.shape
    # Each way to set the draws' axis aside: its letter before, the rest of the shape, its letter after.
    splits = [("", shape, "")] if side is None or shared else []
    if side and shape:
        draws = DRAW_AXIS if shape[0 if side == "first" else -1] != 1 else ""
        splits.append((draws, shape[1:], "") if side == "first" else ("", shape[:-1], draws))
    found: dict[str, bool] = {}
    for order in orders or [axes]:
        for before, rest, after in [("", shape, "")] if DRAW_AXIS in order else splits:
            if all(length == 1 for length in rest[len(order) :]):
                letters = "".join(axis for axis, length in zip(order, rest, strict=False) if length != 1)
                found[before + letters + after] = False
            if (orders is None or len(axes) == 1) and sum(length != 1 for length in rest) == 1:
                for axis in axes:
                    found.setdefault(before + axis + after, len(axes) > 1)
    return [Placed(stored, letters, loose) for letters, loose in found.items()]
