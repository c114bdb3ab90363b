"""The fit of readings without a common phase, with its error measured on probes that it has not seen."""

from collections.abc import Callable
from dataclasses import dataclass, fields

import numpy as np
from numpy.typing import NDArray

from irsctl.model.arrays import ComplexArray, RealArray, StateArray
from irsctl.model.errors import InputError
from irsctl.sounding import fit
from irsctl.sounding.blocks import Blocks
from irsctl.sounding.diagnosis import mean_power
from irsctl.sounding.readings import Mask, Readings
from irsctl.sounding.retrieval import ANGLES, Regressors, Retrieval, align, strongest_direction

PROBES_PER_BLOCK = 4  # below this the fit fails abruptly
MOST_BLOCKS = 2048  # the patterns' matrix then takes 140 MB
_ATTEMPTS, _THOROUGH_ATTEMPTS = 4, 8
# Up to these counts of blocks, the first attempt starts from the best fit. Later ones take turns.
_SMALL, _SMALL_IF_REAL = 64, 12
_BATCH_VALUES = 200_000  # so that the links that advance together stay in the cache

Indices = NDArray[np.intp]


@dataclass(frozen=True)
class _Attempt:
    """A row for each of L links. All but the weights and their variances leave out the held-out probes."""

    weights: ComplexArray
    offset: ComplexArray
    weight_variances: RealArray
    offset_variances: RealArray
    predicted: ComplexArray  # L×P×M
    error: RealArray  # the mean power of the held-out probes' error
    expected_error: RealArray  # the same, as the fit expects it
    evidence: RealArray

    def take_better(self, links: Mask, other: "_Attempt") -> None:
        """Replace each of `links` for which `other`, which has only their rows, is the likelier."""
        better = other.evidence > self.evidence[links]
        for field in fields(self):
            getattr(self, field.name)[np.flatnonzero(links)[better]] = getattr(other, field.name)[better]


class HeldOutFit:
    """Fits most of the readings, measures the error on the rest, and then takes those in too.

    Patterns that are not random allow wrong fits with a small error. For them, `thorough` tries every start.
    """

    def __init__(self, blocks: Blocks, readings: Readings, thorough: bool = False) -> None:
        check_size(blocks)
        self._blocks, self._thorough = blocks, thorough
        self._raw = readings.values
        # The fit weighs all its rows alike, so the repeats of a pattern are averaged into one row.
        self._row = _number_patterns(readings.states)
        firsts = np.unique(self._row, return_index=True)[1]
        self._values = _averaged(readings.values, self._row, firsts).swapaxes(0, 1)
        reflections = blocks.live_reflections(readings.states[firsts])
        self._middle = reflections.mean(axis=0)
        self._centred, self._turns = _real_if_possible(reflections - self._middle)
        self.regressors = Regressors(self._centred)
        self._held_rows = _choose_held_out(np.bincount(self._row), self.regressors.rank)
        self.held_out: Mask = self._held_rows[self._row]
        self._moved = _unexplained_by_a_constant(readings.values.swapaxes(0, 1), self.held_out)

    def run(self, in_doubt: Callable[[RealArray, RealArray], Mask]) -> fit.Fit:
        """Fit every link, and start afresh for those that are `in_doubt(misfits, error powers)`."""
        rng, regressors = np.random.default_rng(0), self.regressors
        is_small = regressors.rank <= (_SMALL_IF_REAL if regressors.is_real else _SMALL)
        best = self._attempt(np.arange(len(self._values)), is_small, rng)
        for attempt in range(1, _THOROUGH_ATTEMPTS if self._thorough else _ATTEMPTS):
            if (again := self._thorough | in_doubt(np.sqrt(best.error / self._moved), best.error)).any():
                best.take_better(again, self._attempt(np.flatnonzero(again), is_small != attempt % 2, rng))
        links, _, antennas = self._values.shape
        cascaded = np.zeros((links, self._blocks.count, antennas), complex)
        cascaded[:, self._blocks.live] = best.weights / self._turns[:, None]
        direct = best.offset - self._middle @ cascaded[:, self._blocks.live]
        errors = fit.Errors(
            np.sqrt(best.error / self._moved), *self._deltas(best, cascaded, direct), np.zeros(links)
        )
        predicted = best.predicted.swapaxes(0, 1)
        return fit.Fit(cascaded, direct, predicted, self.held_out, int(self.held_out.sum()), errors)

    def _attempt(self, links: Indices, from_best_fit: bool, rng: np.random.Generator) -> _Attempt:
        _, count, antennas = self._values.shape
        size = max(1, _BATCH_VALUES // (count * max(ANGLES, 8 * antennas)))
        batches = [
            self._attempt_batch(links[at : at + size], from_best_fit, rng)
            for at in range(0, len(links), size)
        ]
        rows = ([getattr(batch, field.name) for batch in batches] for field in fields(_Attempt))
        return _Attempt(*map(np.concatenate, rows))

    def _attempt_batch(self, links: Indices, from_best_fit: bool, rng: np.random.Generator) -> _Attempt:
        values, held = self._values[links], self._held_rows
        silent = np.asarray(~values.any(axis=(1, 2)))[:, None, None]  # such as an unused subcarrier
        retrieval = Retrieval(self.regressors, np.where(silent, 1, values), rng)
        if from_best_fit:
            retrieval.start_from_best_fit(~held, rng)
        first = retrieval.settle(~held)
        predicted = (self._centred @ first.weights + first.offset[:, None])[:, self._row] * ~silent
        whole = retrieval.settle(np.ones_like(held))
        return _Attempt(
            weights=whole.weights * ~silent,
            offset=whole.offset * ~silent[:, 0],
            weight_variances=whole.weight_variances * ~silent,
            offset_variances=whole.offset_variances * ~silent[:, 0],
            predicted=predicted,
            error=turned_error(self._raw[self.held_out][:, links], predicted.swapaxes(0, 1)[self.held_out]),
            expected_error=first.expected_errors[:, held].mean(axis=1) / values.shape[2],
            evidence=first.evidence,
        )

    def _deltas(
        self, best: _Attempt, cascaded: ComplexArray, direct: ComplexArray
    ) -> tuple[RealArray, RealArray]:
        """Return δ for `robust` and for `outage`: the fit's own error, raised if the held-out one is more."""
        blocks, axes = self._blocks, self.regressors.axes
        links, _, antennas = cascaded.shape
        # Twice the variance of a real part is that of the circular error which covers it.
        excess = 2 * np.maximum(best.error / best.expected_error, 1)[:, None]
        variances, offset_variances = best.weight_variances * excess[:, None], best.offset_variances * excess
        samples = len(axes) * antennas / 2 + 2  # about how many complex values those variances rest on

        at_pattern = (blocks.reach(self._middle) @ np.abs(axes) ** 2) @ variances + offset_variances
        spreads = np.sqrt(at_pattern.max(axis=1) * fit.predictive_factor(samples))

        log_odds = fit.risk_log_odds(links)
        margin = 1 / np.sqrt(fit.least_mean_power(samples, log_odds))
        direct_variances = np.abs(self._middle / self._turns @ axes) ** 2 @ variances + offset_variances
        radii = margin * fit.greatest_norm(variances.reshape(links, -1), 0.5, log_odds)
        ball = fit.ball_deltas(
            cascaded, radii, margin * fit.greatest_norm(direct_variances, 0.5, log_odds), blocks
        )
        # What hides behind a strong direct path can pass δ = 1, the most that `robust` takes. But no pattern
        # can line up an error that the estimate says nothing of, so 1 is enough if it covers any one pattern.
        one_pattern = margin * fit.greatest_norm(at_pattern, 0.5, log_odds)
        enough = np.maximum(fit.ball_deltas(cascaded, np.zeros(links), one_pattern, blocks), 1)
        return np.minimum(ball, enough), fit.gaussian_deltas(cascaded, direct, spreads, blocks)


def check_size(blocks: Blocks) -> None:
    if len(blocks.live) > MOST_BLOCKS:
        raise InputError(
            f"readings without a common phase can be fitted for {MOST_BLOCKS} elements or blocks at most, "
            f"and there are {len(blocks.live)}: use larger groups"
        )


def turned_error(values: ComplexArray, predicted: ComplexArray) -> RealArray:
    """Return each link's mean error power in P×L×M values, whatever the phase of each."""
    return mean_power(align(values, predicted) - predicted)


def _real_if_possible(centred: ComplexArray) -> tuple[RealArray | ComplexArray, ComplexArray]:
    """Return the columns, each divided by the phase that makes it real if all have one, and those phases."""
    widest = centred[np.abs(centred).argmax(axis=0), np.arange(centred.shape[1])]
    turns = np.exp(1j * np.angle(widest))
    turned = centred / turns
    if np.abs(turned.imag).max() <= 1e-9 * np.abs(widest).max():
        return np.ascontiguousarray(turned.real), turns
    return centred, np.ones_like(turns)


def _number_patterns(states: StateArray) -> Indices:
    """Return a number for each probe, which it shares with its repeats unless the patterns are few."""
    numbers: dict[bytes, int] = {}
    shared = np.array([numbers.setdefault(pattern.tobytes(), len(numbers)) for pattern in states])
    moving = np.unique(states != states[0], axis=1).shape[1]
    has_few = len(numbers) < min(len(states) / 2, PROBES_PER_BLOCK * (moving + 1))
    return np.arange(len(states)) if has_few else shared


def _averaged(values: ComplexArray, row: Indices, firsts: Indices) -> ComplexArray:
    sums = np.zeros((len(firsts), *values.shape[1:]), complex)
    np.add.at(sums, row, align(values, values[firsts[row]]))
    return np.asarray(sums / np.bincount(row)[:, None, None], complex)


def _choose_held_out(repeats: Indices, unknowns: int) -> Mask:
    """Hold out the rows that the fit can spare, from a twentieth to a fifth, and repeated ones last."""
    count = len(repeats)
    wanted = np.clip(count - PROBES_PER_BLOCK * unknowns, -(-count // 20), -(-count // 5))
    order = np.lexsort((np.random.default_rng(0).random(count), repeats > 1))
    return np.isin(np.arange(count), order[:wanted])


def _unexplained_by_a_constant(values: ComplexArray, held_out: Mask) -> RealArray:
    """Return the held-out error power of a channel that no pattern changes, for L×P×M values."""
    seen = values[:, ~held_out]
    aligned = align(seen, strongest_direction(seen)[:, None])
    # One wild reading would spoil a mean, and then any fit would look good beside it.
    constant = np.median(aligned.real, axis=1) + 1j * np.median(aligned.imag, axis=1)
    unexplained = turned_error(values[:, held_out].swapaxes(0, 1), constant[None])
    return np.asarray(unexplained + 1e-12 * mean_power(values.swapaxes(0, 1)) + np.finfo(float).tiny)
