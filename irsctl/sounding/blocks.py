"""Groups of elements that always share a state, so that each group sounds and solves as one element."""

import re

import numpy as np
from numpy.typing import ArrayLike

from irsctl.model.arrays import ComplexArray, RealArray, StateArray
from irsctl.model.errors import InputError, printable
from irsctl.model.surface import check_rows

_GROUP = re.compile(r"(?:([0-9]{1,5})\s*[x×]\s*)?([0-9]{1,5})")


def parse_group(group: object) -> tuple[int | None, int]:
    """Return a block's rows and columns. Its rows are None for a plain run of elements."""
    match = _GROUP.fullmatch(str(group).strip().lower())
    if match is None or any(size is not None and int(size) == 0 for size in match.groups()):
        raise InputError(
            f"group is {printable(repr(group), 80)}, but must be a count of neighbouring elements, "
            "such as 4, or rows and columns, such as 2x2"
        )
    return None if match[1] is None else int(match[1]), int(match[2])


class Blocks:
    """A surface cut into blocks, numbered row by row. Those at the far edges may be smaller."""

    def __init__(
        self, surface: ComplexArray, elements: int, group: int | str = 1, columns: int | None = None
    ) -> None:
        check_rows(surface, elements)
        height, width = parse_group(group)
        element = np.arange(elements)
        if height is None:
            self.owner = element // width  # each element's block
        elif columns is None or columns < 1:
            raise InputError(f"group is {height}x{width}, so columns must give the width of the surface")
        else:
            across = -(-columns // width)
            self.owner = element // columns // height * across + element % columns // width
        self._first = np.unique(self.owner, return_index=True)[1]
        self.count = len(self._first)
        self.elements = elements
        self.surface = surface  # the elements' table
        self.table = surface if surface.ndim == 1 else self._shared_rows(surface)  # the blocks' table
        self.rows = np.broadcast_to(self.table, (self.count, surface.shape[-1]))  # the same, for each block
        # A stuck block is part of the direct path. The others are live.
        self.live = np.flatnonzero((self.rows != self.rows[:, :1]).any(axis=1))

    @property
    def least_norm(self) -> float:
        """The least ‖x‖ of any pattern."""
        return float(np.linalg.norm(np.abs(self.rows).min(axis=1)))

    @property
    def steering_gain(self) -> float:
        """The most that the best pattern makes of a cascade of unit norm, if its phases are random."""
        rows = np.atleast_2d(self.table)
        swings = rows - rows.mean(axis=1, keepdims=True)
        reaches = [(swings * turn).real.max(axis=1) for turn in np.exp(2j * np.pi * np.arange(0.5, 16) / 16)]
        return float(np.linalg.norm(np.broadcast_to(np.mean(reaches, axis=0), self.count)))

    @property
    def lie_on_lines(self) -> bool:
        """Whether each block's reflections lie on one line, as two always do."""
        swings = self.rows - self.rows[:, :1]
        sizes = (np.abs(swings) ** 2).sum(axis=1)
        return bool(np.allclose(np.abs((swings**2).sum(axis=1)), sizes, rtol=1e-9, atol=0))

    def live_reflections(self, states: StateArray) -> ComplexArray:
        """Return the live blocks' reflections in each row of `states`."""
        return np.asarray(self.rows[self.live, states[:, self.live]])

    def reach(self, middle: ComplexArray) -> RealArray:
        """Return the squared distance from `middle` to each live block's furthest reflection."""
        return np.asarray((np.abs(self.rows[self.live] - middle[:, None]) ** 2).max(axis=1))

    def contrasting_patterns(self) -> StateArray:
        """Return two patterns whose powers are likely to differ: a mirror, and one that scatters."""
        mirror = np.abs(self.rows).argmax(axis=1)
        furthest = np.abs(self.rows - self.rows[np.arange(self.count), mirror, None]).argmax(axis=1)
        changed = np.random.default_rng(0).permutation(self.count) % 2 == 0
        return np.array([mirror, np.where(changed, furthest, mirror)], np.uint8)

    def expand(self, states: ArrayLike) -> bytes:
        """Return the board's pattern, given a state for each block."""
        return np.asarray(states, np.uint8)[self.owner].tobytes()

    def reduce(self, pattern: bytes) -> bytes | None:
        """Return each block's state, or None if `pattern` is not constant on the blocks."""
        if len(pattern) != self.elements:
            return None
        states = np.frombuffer(pattern, np.uint8)[self._first]
        return states.tobytes() if self.expand(states) == pattern else None

    def _shared_rows(self, surface: ComplexArray) -> ComplexArray:
        """Return, for each block, the row of its element with the widest swing.

        That is exact if every other row in the block is a multiple of it plus a constant: the multiple joins
        the block's channel, and the constant joins the direct path. Stuck and one-bit elements always are.
        """
        swings = surface - surface[:, :1]
        sizes = np.linalg.norm(swings, axis=1)
        order = np.lexsort((-sizes, self.owner))
        widest = order[np.unique(self.owner[order], return_index=True)[1]]
        shapes = (swings / np.where(sizes > 0, sizes, 1)[:, None])[widest][self.owner]
        unexplained = swings - shapes * (shapes.conj() * swings).sum(axis=1, keepdims=True)
        odd = np.flatnonzero(np.linalg.norm(unexplained, axis=1) > 1e-6 * sizes)
        if len(odd):
            raise InputError(
                f"group joins elements {odd[0]} and {widest[self.owner[odd[0]]]}, whose rows of surface "
                "differ in shape, so no one channel describes their block: use group 1, or one table for both"
            )
        return np.asarray(surface[widest])
