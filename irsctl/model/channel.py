"""One estimate of every link, in factored or cascaded form."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from math import prod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from irsctl.model.arrays import ComplexArray, complex_array
from irsctl.model.errors import InputError

LIMITS = {"M": 256, "N": 16_384, "K": 64}

# Each array's axes. The order is that of `Channel.buffers`, which the native engine reads.
AXES = {
    "G": "NM",
    "users": "KN",
    "eve": "N",
    "cascaded_users": "KNM",
    "cascaded_eve": "NM",
    "direct_users": "KM",
    "direct_eve": "M",
}
ARRAY_NAMES = tuple(AXES)
_COMPLEX64_BYTES = 8


def check_sizes(sizes: Mapping[str, int]) -> None:
    """Refuse an M, N or K outside the limits."""
    for axis, size in sizes.items():
        if not 1 <= size <= LIMITS[axis]:
            raise InputError(f"{axis} is {size}, outside the limits of 1 to {LIMITS[axis]}")


def check_names(names: Sequence[str]) -> None:
    """Refuse a set of arrays that is neither a factored nor a cascaded channel."""
    factored = [name for name in names if name in ("G", "users", "eve")]
    cascaded = [name for name in names if name.startswith("cascaded")]
    if factored and cascaded:
        raise InputError(f"{factored[0]} and {cascaded[0]} are both given: use one form of the channel")
    for needed in ("cascaded_users",) if cascaded else ("G", "users"):
        if needed not in names:
            raise InputError(f"{needed} is missing: a channel needs G and users, or cascaded_users")
    eve = "cascaded_eve" if cascaded else "eve"
    if "direct_eve" in names and eve not in names:
        raise InputError(f"direct_eve is given without {eve}: pass zeros if the surface does not reach Eve")


def _array_property(name: str) -> Callable[[Channel], ComplexArray | None]:
    return lambda channel: channel.arrays().get(name)


class Channel:
    """The links from M antennas by way of N elements to K users and Eve. Its arrays are read-only copies."""

    __slots__ = ("K", "M", "N", "_arrays", "buffers", "has_eve")

    M: int
    N: int
    K: int
    has_eve: bool
    buffers: tuple[Any, ...]
    _arrays: dict[str, ComplexArray] | None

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
    ) -> None:
        values = (G, users, eve, cascaded_users, cascaded_eve, direct_users, direct_eve)
        arrays = {
            name: complex_array(name, value)
            for name, value in zip(ARRAY_NAMES, values, strict=True)
            if value is not None
        }
        check_names(list(arrays))
        sizes: dict[str, int] = {}
        for name, array in arrays.items():
            axes = AXES[name]
            if array.ndim != len(axes) or any(
                sizes.get(axis, size) != size for axis, size in zip(axes, array.shape, strict=True)
            ):
                known = ", ".join(f"{axis}={sizes[axis]}" for axis in axes if axis in sizes)
                expected = "×".join(axes) + (f" with {known}" if known else "")
                raise InputError(f"{name} has shape {array.shape}, but must be {expected}")
            sizes.update(zip(axes, array.shape, strict=True))
            try:
                check_sizes(sizes)
            except InputError as error:
                raise InputError(f"{name} has shape {array.shape}: {error}") from None
        self.M, self.N, self.K = sizes["M"], sizes["N"], sizes["K"]
        self.has_eve = eve is not None or cascaded_eve is not None
        self.buffers = tuple(arrays.get(name) for name in ARRAY_NAMES)
        self._arrays = arrays

    @classmethod
    def _from_wire(cls, M: int, N: int, K: int, buffers: tuple[Any, ...]) -> Channel:
        """Wrap complex64 buffers (in ARRAY_NAMES order, None where absent) without copying them.

        This is the daemon's way in. The solver refuses non-finite values as it loads them.
        """
        layout = (M, N, K, *[None if buffer is None else len(buffer) for buffer in buffers])
        if layout != _last_good_layout[0]:
            _check_layout({"M": M, "N": N, "K": K}, buffers)
            _last_good_layout[0] = layout
        channel = cls.__new__(cls)
        channel.M, channel.N, channel.K = M, N, K
        channel.has_eve = buffers[2] is not None or buffers[4] is not None
        channel.buffers = buffers
        channel._arrays = None
        return channel

    def arrays(self) -> dict[str, ComplexArray]:
        """Return the arrays that are present, by name. `Channel(**channel.arrays())` is a copy."""
        if self._arrays is None:
            self._arrays = {
                name: complex_array(name, np.frombuffer(buffer, "<c8")).reshape(
                    [getattr(self, axis) for axis in AXES[name]]
                )
                for name, buffer in zip(ARRAY_NAMES, self.buffers, strict=True)
                if buffer is not None
            }
        return dict(self._arrays)

    G = property(_array_property("G"))
    users = property(_array_property("users"))
    eve = property(_array_property("eve"))
    cascaded_users = property(_array_property("cascaded_users"))
    cascaded_eve = property(_array_property("cascaded_eve"))
    direct_users = property(_array_property("direct_users"))
    direct_eve = property(_array_property("direct_eve"))

    def effective(self, reflection: ArrayLike) -> ComplexArray:
        """Return each receiver's 1×M channel under `reflection`: K rows, then Eve's if she is known."""
        x = np.asarray(reflection)
        arrays = self.arrays()
        rows = []
        for who in ("users", "eve") if self.has_eve else ("users",):
            reflected = (arrays[who] * x) @ arrays["G"] if "G" in arrays else x @ arrays[f"cascaded_{who}"]
            rows.append(reflected + arrays.get(f"direct_{who}", 0))
        return np.vstack(rows)

    def __repr__(self) -> str:
        names = [name for name, buffer in zip(ARRAY_NAMES, self.buffers, strict=True) if buffer is not None]
        return f"Channel(M={self.M}, N={self.N}, K={self.K}: {', '.join(names)})"


# A stream repeats its layout, so only a change of layout is checked.
_last_good_layout: list[tuple[int | None, ...]] = [()]


def _check_layout(sizes: Mapping[str, int], buffers: tuple[Any, ...]) -> None:
    check_sizes(sizes)
    present = {name: buffer for name, buffer in zip(ARRAY_NAMES, buffers, strict=True) if buffer is not None}
    check_names(list(present))
    for name, buffer in present.items():
        shape = [sizes[axis] for axis in AXES[name]]
        if len(buffer) != prod(shape) * _COMPLEX64_BYTES:
            raise InputError(
                f"{name} has {len(buffer)} bytes, but {'×'.join(AXES[name])} = {'×'.join(map(str, shape))} "
                f"complex64 values take {prod(shape) * _COMPLEX64_BYTES}"
            )
