"""One estimate of every link, in factored or cascaded form."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from math import prod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from irsctl.model.arrays import ComplexArray, RealArray, complex_array, finite_copy, numeric_array
from irsctl.model.errors import InputError
from irsctl.model.layout import (
    ARRAY_NAMES,
    AXES,
    FREQUENCIES,
    LIMITS,
    PLURALS,
    axes_of,
    check_names,
    check_sizes,
    sizes_of,
    slot_names,
)

__all__ = ["ARRAY_NAMES", "AXES", "LIMITS", "Channel", "check_names", "check_sizes"]

_COMPLEX64_BYTES = 8


def _array_property(name: str) -> Callable[[Channel], ComplexArray | None]:
    return lambda channel: channel.links().get(name)


def _rows_property(name: str) -> Callable[[Channel], ComplexArray | None]:
    def rows(channel: Channel) -> ComplexArray | None:
        array = channel.full_links().get(name)
        return array[0] if array is not None and channel.frequencies is None else array

    return rows


class Channel:
    """The links from M antennas by way of N elements to K users and E rows of Eves, on F subcarriers.

    Its arrays are read-only copies. A single row of `eves` is the same as `eve`.
    """

    __slots__ = ("E", "F", "K", "M", "N", "_links", "buffers", "frequencies", "has_eve")

    M: int
    N: int
    K: int
    E: int  # 0 without Eve's channel
    F: int  # 1 without frequencies
    frequencies: RealArray | None
    has_eve: bool
    buffers: tuple[Any, ...]
    _links: dict[str, ComplexArray] | None

    def __init__(
        self,
        *,
        G: ArrayLike | None = None,
        users: ArrayLike | None = None,
        eve: ArrayLike | None = None,
        cascaded_users: ArrayLike | None = None,
        cascaded_eve: ArrayLike | None = None,
        direct_users: ArrayLike | None = None,
        direct_eve: ArrayLike | None = None,
        eves: ArrayLike | None = None,
        cascaded_eves: ArrayLike | None = None,
        direct_eves: ArrayLike | None = None,
        frequencies: ArrayLike | None = None,
    ) -> None:
        released = (G, users, eve, cascaded_users, cascaded_eve, direct_users, direct_eve)
        values = zip(AXES, (*released, eves, cascaded_eves, direct_eves), strict=True)
        given = {name: numeric_array(name, value) for name, value in values if value is not None}
        check_names(given)
        self.frequencies = None if frequencies is None else _frequencies(frequencies)
        # Sizes come before copies, so that a channel past the limits is refused at once.
        subcarriers = None if self.frequencies is None else len(self.frequencies)
        sizes = sizes_of({name: array.shape for name, array in given.items()}, subcarriers)
        # Single precision stays so in `buffers`, as the solver is bound by reading them at large sizes.
        single = all(array.dtype == np.complex64 for array in given.values())
        links = {name: finite_copy(name, array, "<c8" if single else "c16") for name, array in given.items()}
        self.has_eve = "eve" in links or "cascaded_eve" in links or "E" in sizes
        self.M, self.N, self.K = sizes["M"], sizes["N"], sizes["K"]
        self.E, self.F = sizes.get("E", int(self.has_eve)), subcarriers or 1
        if sizes.get("E") == 1:
            for one, several in PLURALS.items():
                if several in links:
                    links[one] = links[several].squeeze(-len(AXES[several]))
        names = slot_names(self.E)
        self.buffers = tuple(map(links.get, names))
        self._links = None if single else {name: links[name] for name in names if name in links}

    @classmethod
    def _from_wire(
        cls,
        M: int,
        N: int,
        K: int,
        buffers: tuple[Any, ...],
        F: int = 1,
        E: int = 1,
        frequencies: ArrayLike | None = None,
    ) -> Channel:
        """Wrap complex64 buffers (in ARRAY_NAMES order, None where absent) without copying them.

        This is the daemon's way in. The solver refuses non-finite values as it loads them. E counts only
        if Eve's slots are filled, and `frequencies` may be the bytes of little-endian float64 values.
        """
        has_eve = buffers[2] is not None or buffers[4] is not None
        E = E if has_eve else 0
        if isinstance(frequencies, bytes | memoryview):
            if len(frequencies) % 8:
                raise InputError(f"frequencies has {len(frequencies)} bytes, but each float64 value takes 8")
            frequencies = np.frombuffer(frequencies, "<f8")
        band = None if frequencies is None else _frequencies(frequencies)
        if (1 if band is None else len(band)) != F:
            raise InputError(f"F is {F}, but frequencies has {0 if band is None else len(band)} values")
        layout = (M, N, K, F, E, *[None if buffer is None else len(buffer) for buffer in buffers])
        if layout != _last_good_layout[0]:
            _check_layout({"M": M, "N": N, "K": K, "F": F, "E": E if has_eve else 1}, buffers)
            _last_good_layout[0] = layout
        channel = cls.__new__(cls)
        channel.M, channel.N, channel.K, channel.F, channel.E = M, N, K, F, E
        channel.frequencies, channel.has_eve, channel.buffers, channel._links = band, has_eve, buffers, None
        return channel

    def links(self) -> dict[str, ComplexArray]:
        """Return the complex arrays that are present, by name. Eve's names are plural if E is above 1."""
        if self._links is None:
            self._links = {
                name: complex_array(name, np.frombuffer(buffer, "<c8")).reshape(
                    [getattr(self, axis) for axis in axes_of(name, self.frequencies is not None)]
                )
                for name, buffer in zip(slot_names(self.E), self.buffers, strict=True)
                if buffer is not None
            }
        return dict(self._links)

    def full_links(self) -> dict[str, ComplexArray]:
        """Return the links in one form for every channel: with an axis for F, and Eve's with one for E."""
        named = {PLURALS.get(name, name): array for name, array in self.links().items()}
        return {
            name: array.reshape([getattr(self, axis) for axis in axes_of(name, True)])
            for name, array in named.items()
        }

    def arrays(self) -> dict[str, Any]:
        """Return the links, and `frequencies` if there are any. `Channel(**channel.arrays())` is a copy."""
        return self.links() if self.frequencies is None else {**self.links(), FREQUENCIES: self.frequencies}

    G = property(_array_property("G"))
    users = property(_array_property("users"))
    eve = property(_array_property("eve"))
    cascaded_users = property(_array_property("cascaded_users"))
    cascaded_eve = property(_array_property("cascaded_eve"))
    direct_users = property(_array_property("direct_users"))
    direct_eve = property(_array_property("direct_eve"))
    eves = property(_rows_property("eves"))
    cascaded_eves = property(_rows_property("cascaded_eves"))
    direct_eves = property(_rows_property("direct_eves"))

    @property
    def is_general(self) -> bool:
        """Whether it has subcarriers or several rows of Eves, which need version 2 of every format."""
        return self.frequencies is not None or self.E > 1

    def effective(self, reflection: ArrayLike) -> ComplexArray:
        """Return each receiver's 1×M channel under `reflection`: K rows for the users, then E for the Eves.

        With `frequencies`, the result is F×(K+E)×M.
        """
        x = _reflection(reflection, self.N)
        links = self.full_links()
        rows = []
        for who in ("users", "eves") if self.has_eve else ("users",):
            reflected = (links[who] * x) @ links["G"] if "G" in links else x @ links[f"cascaded_{who}"]
            rows.append(reflected + links.get(f"direct_{who}", 0))
        stacked: ComplexArray = np.concatenate(rows, axis=1)
        return stacked if self.frequencies is not None else stacked.reshape(-1, self.M)

    def __repr__(self) -> str:
        slots = zip(slot_names(self.E), self.buffers, strict=True)
        return f"Channel({describe_sizes(self)}: {', '.join(name for name, at in slots if at is not None)})"


def describe_sizes(channel: Channel) -> str:
    """Return "M=4, N=64, K=2", with E and F where the channel uses them."""
    axes = "MNK" + "E" * (channel.E > 1) + "F" * (channel.frequencies is not None)
    return ", ".join(f"{axis}={getattr(channel, axis)}" for axis in axes)


def _frequencies(value: ArrayLike) -> RealArray:
    given = numeric_array(FREQUENCIES, value)
    if given.ndim != 1:
        hint = ". Pass frequencies.ravel()" if given.size == max(given.shape, default=0) else ""
        raise InputError(f"frequencies has shape {given.shape}, but must be a vector of F values{hint}")
    try:
        check_sizes({"F": len(given)})
    except InputError as error:
        raise InputError(f"frequencies has shape {given.shape}: {error}") from None
    if given.imag.any() or not np.isfinite(given).all():
        raise InputError("frequencies must be finite real numbers, in Hz")
    frequencies = np.array(given.real, dtype=np.float64)
    frequencies.flags.writeable = False
    return frequencies


def _reflection(value: ArrayLike, elements: int) -> ComplexArray:
    if hasattr(value, "reflection"):
        raise InputError(f"reflection is a {type(value).__name__}: pass its .reflection")
    x = numeric_array("reflection", value)
    # A row, or one value for every element, broadcasts.
    if x.shape not in ((elements,), (1, elements), (), (1,)):
        hint = ". Pass reflection.ravel()" if x.size == elements else ""
        raise InputError(
            f"reflection has shape {x.shape}, but must be a vector of N={elements} values, "
            f"one for each element{hint}"
        )
    return np.broadcast_to(x.ravel(), elements)


# A stream repeats its layout, so only a change of layout is checked.
_last_good_layout: list[tuple[int | None, ...]] = [()]


def _check_layout(sizes: Mapping[str, int], buffers: tuple[Any, ...]) -> None:
    check_sizes(sizes)
    slots = zip(slot_names(sizes["E"]), buffers, strict=True)
    present = {name: buffer for name, buffer in slots if buffer is not None}
    check_names(present)
    for name, buffer in present.items():
        axes = axes_of(name, sizes["F"] > 1)
        shape = [sizes[axis] for axis in axes]
        if len(buffer) != prod(shape) * _COMPLEX64_BYTES:
            raise InputError(
                f"{name} has {len(buffer)} bytes, but {'×'.join(axes)} = {'×'.join(map(str, shape))} "
                f"complex64 values take {prod(shape) * _COMPLEX64_BYTES}"
            )
