"""The probe patterns of a coherent sounding, and their least-squares solution in N log N time."""

import itertools
import math

import numpy as np
from numpy.typing import NDArray

from irsctl.model.arrays import ComplexArray, StateArray
from irsctl.sounding.blocks import Blocks
from irsctl.sounding.least_squares import Solution

REPEATS = 4  # of the spare probes: one pattern, twice at the start and twice at the end


class Probes:
    """A Hadamard matrix over each block's two most distant states, with spare probes around it.

    The matrix is Paley's: an all-ones row and column around a circulant of prime size q. Such a q lies just
    above any count of blocks, and the columns are orthogonal whatever the two reflections are. The spare
    probes are random over all the states, so they also test the rest of the table.
    """

    def __init__(self, blocks: Blocks, spare: int) -> None:
        self.blocks = blocks
        self._pairs = np.broadcast_to(_most_distant(blocks.table), (blocks.count, 2))
        plus, minus = np.take_along_axis(blocks.rows, self._pairs, axis=1).T
        self._live = blocks.live
        self._middle, self._swing = ((plus + minus) / 2)[self._live], ((plus - minus) / 2)[self._live]
        self._signs = _paley_signs(len(self._live))
        self._order = len(self._signs) + 1
        rng = np.random.default_rng(0)
        random = rng.integers(0, blocks.rows.shape[1], (1 + spare - REPEATS, blocks.count), np.uint8)
        self._spares = random[[0, 0, *range(1, len(random)), 0, 0]]
        self.count = self._order + spare

    def states(self, index: int) -> StateArray:
        """Return each block's state in one probe. The Hadamard rows come after the first two spare probes."""
        row = index - 2
        if not 0 <= row < self._order:
            return np.asarray(self._spares[index if row < 0 else index - self._order])
        minus = np.zeros(self.blocks.count, np.intp)
        if row > 0:
            minus[self._live] = self._signs[np.arange(len(self._live)) - (row - 1)] < 0
        return self._pairs[np.arange(self.blocks.count), minus].astype(np.uint8)

    def solve(self, measured: ComplexArray) -> Solution:
        """Return the least-squares solution for `measured`, which is probes × links × antennas."""
        count, links, antennas = measured.shape
        values = measured.reshape(count, -1)
        is_row = np.zeros(count, bool)
        is_row[2 : 2 + self._order] = True
        reflections = self.blocks.live_reflections(self._spares)
        Z = np.column_stack([np.ones(len(reflections)), (reflections - self._middle) / self._swing])
        # The Hadamard rows alone give Hᵀy/order. The spare rows Z then update that by Woodbury's identity.
        weights = self._transposed_product(values[is_row]) / self._order
        gram = self._order * np.eye(len(Z)) + Z @ Z.conj().T
        weights += Z.conj().T @ np.linalg.solve(gram, values[~is_row] - Z @ weights)
        residuals = values.copy()
        residuals[is_row] -= self._product(weights)
        residuals[~is_row] -= Z @ weights
        cascaded = np.zeros((self.blocks.count, values.shape[1]), complex)
        cascaded[self._live] = weights[1:] / self._swing[:, None]
        return Solution(
            cascaded=cascaded.reshape(-1, links, antennas).swapaxes(0, 1),
            direct=(weights[0] - self._middle @ cascaded[self._live]).reshape(links, antennas),
            residuals=residuals.reshape(measured.shape),
            spare=count - len(weights),
            # These are the Hadamard rows' variances, which the spare rows can only lower.
            cascaded_variances=1 / (self._order * np.abs(self._swing) ** 2),
            direct_variance=float(1 + (np.abs(self._middle / self._swing) ** 2).sum()) / self._order,
            pattern_variance=float(1 + (self.blocks.reach(self._middle) / np.abs(self._swing) ** 2).sum())
            / self._order,
        )

    def _product(self, weights: ComplexArray) -> ComplexArray:
        """Return H times `weights`, where H has the all-ones column and one for each live block."""
        spectrum = np.fft.fft(weights[1:], len(self._signs), axis=0) * np.fft.fft(self._signs).conj()[:, None]
        return np.vstack([weights.sum(axis=0), weights[0] + np.fft.ifft(spectrum, axis=0)])

    def _transposed_product(self, values: ComplexArray) -> ComplexArray:
        spectrum = np.fft.fft(values[1:], axis=0) * np.fft.fft(self._signs)[:, None]
        return np.vstack([values.sum(axis=0), values[0] + np.fft.ifft(spectrum, axis=0)[: len(self._live)]])


def _most_distant(table: ComplexArray) -> NDArray[np.intp]:
    """Return, for each row of `table`, the two states whose reflections lie furthest apart."""
    rows = np.atleast_2d(table)
    size = rows.shape[1]
    # Rounding makes the first of several equal distances win, whatever the last bits are.
    flat = [np.abs(row[:, None] - row).round(12).argmax() for row in rows]
    return np.column_stack(np.divmod(flat, size))


def _paley_signs(least: int) -> NDArray[np.int8]:
    """Return the circulant's first row: +1 at the non-zero squares modulo a prime q = 4k + 3 ≥ `least`."""
    prime = next(
        size
        for size in itertools.count(least + (3 - least) % 4, 4)
        if all(size % factor for factor in range(3, math.isqrt(size) + 1, 2))
    )
    signs = np.full(prime, -1, np.int8)
    signs[np.arange(1, prime) ** 2 % prime] = 1
    return signs
