"""The names, axes and limits of a channel's arrays, and what to say when given arrays do not fit them."""

from collections.abc import Collection, Iterator, Mapping
from itertools import permutations, product

from irsctl.model.errors import InputError

Shape = tuple[int, ...]

LIMITS = {"M": 256, "N": 16_384, "K": 64, "E": 32, "F": 4096}

# Each array's axes on one carrier.
AXES = {
    "G": "NM",
    "users": "KN",
    "eve": "N",
    "cascaded_users": "KNM",
    "cascaded_eve": "NM",
    "direct_users": "KM",
    "direct_eve": "M",
    "eves": "EN",
    "cascaded_eves": "ENM",
    "direct_eves": "EM",
}
# The slots of `Channel.buffers`, which the native engine reads. Several Eves take the slot of one.
ARRAY_NAMES = tuple(AXES)[:7]
PLURALS = {"eve": "eves", "cascaded_eve": "cascaded_eves", "direct_eve": "direct_eves"}
FREQUENCIES = "frequencies"


def axes_of(name: str, wideband: bool) -> str:
    """Return an array's axes, which begin with F on a channel that has `frequencies`."""
    return "F" if name == FREQUENCIES else "F" * wideband + AXES[name]


def slot_names(eve_rows: int) -> tuple[str, ...]:
    """Return the name of the array in each slot of `Channel.buffers`."""
    return ARRAY_NAMES if eve_rows <= 1 else tuple(PLURALS.get(name, name) for name in ARRAY_NAMES)


def check_sizes(sizes: Mapping[str, int]) -> None:
    """Refuse an M, N, K, E or F outside the limits."""
    for axis, size in sizes.items():
        if not 1 <= size <= LIMITS[axis]:
            raise InputError(f"{axis} is {size}, outside the limits of 1 to {LIMITS[axis]}")


def check_names(names: Collection[str]) -> None:
    """Refuse a set of arrays that is neither a factored nor a cascaded channel."""
    factored = [name for name in names if name in ("G", "users", "eve", "eves")]
    cascaded = [name for name in names if name.startswith("cascaded")]
    if factored and cascaded:
        raise InputError(f"{factored[0]} and {cascaded[0]} are both given: use one form of the channel")
    for needed in ("cascaded_users",) if cascaded else ("G", "users"):
        if needed not in names:
            raise InputError(f"{needed} is missing: a channel needs G and users, or cascaded_users")
    one = [name for name in names if name in PLURALS]
    several = [name for name in names if name in PLURALS.values()]
    if one and several:
        raise InputError(
            f"{one[0]} and {several[0]} are both given: use {PLURALS[one[0]]}, with a row for each Eve"
        )
    eve = "eves" if several else "eve"
    reflected = f"cascaded_{eve}" if cascaded else eve
    if f"direct_{eve}" in names and reflected not in names:
        raise InputError(
            f"direct_{eve} is given without {reflected}: pass zeros if the surface does not reach Eve"
        )


def sizes_of(shapes: Mapping[str, Shape], subcarriers: int | None) -> dict[str, int]:
    """Return the sizes that the arrays agree on, or name the array that is most likely at fault."""
    sizes, misfit = _agreed_sizes(shapes, subcarriers)
    if misfit is None:
        return sizes
    remedies = _fewest_changes(shapes, subcarriers)
    if not remedies:
        problem = _mismatch(misfit, shapes[misfit], sizes, subcarriers)
        raise InputError(problem + _spare_axis_hint(misfit, shapes, subcarriers))
    raise InputError(". Or else ".join(_in_words(each, shapes, subcarriers) for each in remedies[:2]))


def _agreed_sizes(shapes: Mapping[str, Shape], subcarriers: int | None) -> tuple[dict[str, int], str | None]:
    """Return the sizes so far, and the first array that does not fit them or the limits."""
    sizes = {} if subcarriers is None else {"F": subcarriers}
    for name, shape in shapes.items():
        axes = axes_of(name, subcarriers is not None)
        if len(shape) != len(axes) or any(
            sizes.get(axis, size) != size or not 1 <= size <= LIMITS[axis]
            for axis, size in zip(axes, shape, strict=True)
        ):
            return sizes, name
        sizes.update(zip(axes, shape, strict=True))
    return sizes, None


def _mismatch(name: str, shape: Shape, sizes: Mapping[str, int], subcarriers: int | None) -> str:
    axes = axes_of(name, subcarriers is not None)
    if len(shape) == len(axes):
        try:
            check_sizes({axis: size for axis, size in zip(axes, shape, strict=True) if axis not in sizes})
        except InputError as error:
            return f"{name} has shape {shape}: {error}"
    known = ", ".join(f"{axis}={sizes[axis]}" for axis in axes if axis in sizes)
    expected = "×".join(axes) if len(axes) > 1 else f"a vector of {axes} values"
    return f"{name} has shape {shape}, but must be {expected}" + (f" with {known}" if known else "")


def _rearranged(shape: Shape, rank: int) -> Iterator[Shape]:
    """Yield what `shape` becomes in each order, with axes of length 1 dropped or added to reach `rank`."""
    longer = [size for size in shape if size != 1]
    if len(longer) <= rank:
        yield from sorted(set(permutations(longer + [1] * (rank - len(longer)))))


def _fewest_changes(shapes: Mapping[str, Shape], subcarriers: int | None) -> list[dict[str, Shape]]:
    """Return each smallest set of new shapes that would make the arrays fit."""
    ranks = {name: len(axes_of(name, subcarriers is not None)) for name in shapes}
    fits: list[dict[str, Shape]] = [{}]
    for name, shape in shapes.items():
        extended = (fit | {name: new} for fit, new in product(fits, _rearranged(shape, ranks[name])))
        fits = [fit for fit in extended if _agreed_sizes(fit, subcarriers)[1] is None]
    changes = [{name: new for name, new in fit.items() if new != shapes[name]} for fit in fits]
    return [each for each in changes if len(each) == min(map(len, changes))]


def _in_words(change: Mapping[str, Shape], shapes: Mapping[str, Shape], subcarriers: int | None) -> str:
    sizes, _ = _agreed_sizes({**shapes, **change}, subcarriers)
    sentences = []
    for name, new in change.items():
        shape = shapes[name]
        # The array's own sizes say nothing about what the others ask of it.
        others = "F" + "".join(AXES[other] for other in shapes if other != name)
        asked = {axis: size for axis, size in sizes.items() if axis in others}
        sentences.append(f"{_mismatch(name, shape, asked, subcarriers)}. {_remedy(name, shape, new)}")
    return ". ".join(sentences)


def _remedy(name: str, shape: Shape, new: Shape) -> str:
    if new == shape[::-1]:
        return f"It would fit transposed: pass {name}.T"
    if len(new) == 1:
        return f"Pass {name}.ravel()"
    if [size for size in shape if size != 1] == [size for size in new if size != 1]:
        return f"Pass {name}.reshape{new}"
    return f"It would fit with its axes reordered to {new}: see numpy.transpose"


def _spare_axis_hint(name: str, shapes: Mapping[str, Shape], subcarriers: int | None) -> str:
    spare = len(shapes[name]) - len(axes_of(name, subcarriers is not None))
    if spare == 1 and name in PLURALS:
        return f". For several Eves, or one with several antennas, use {PLURALS[name]}"
    if spare == 1 and subcarriers is None:
        return ". For subcarriers, give frequencies too. For a stack of draws, make a Channel of each"
    if spare == -1 and subcarriers is not None:
        return ". With frequencies, every array has a first axis of subcarriers"
    return ""
