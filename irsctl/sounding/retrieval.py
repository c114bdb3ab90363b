"""Channels from readings that each have an unknown phase, by expectation propagation.

A reading is y = e^{jφ}(z + w), where z is an offset plus the pattern times the weights. With one antenna that
leaves only |y|, which is phase retrieval. Two steps take turns, and each passes on only what the other did
not tell it: a ridge regression of z on the patterns, and an average over each reading's φ. This is vector
approximate message passing (Rangan, Schniter and Fletcher). The ridge and the noise are learnt on the way.

The result is the posterior mean with its covariance, and not the best fit. That matters behind a strong
direct path, where the readings hardly show what a two-state element adds at right angles to it. The best fit
would make that part up. Here it is left out, and counted as error.

Each of L links is a problem of its own, and they advance together. M complex values are held as D = 2M real
ones, so that a covariance can differ between the real and the imaginary part.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from irsctl.model.arrays import ComplexArray, RealArray

ANGLES = 25  # in the average over φ
_MOST_STEPS, _MOST_LATER_STEPS = 100, 25
_FIRST_DAMPING = 0.45  # more rings behind a strong direct path. It falls, for patterns that are not random
_SETTLED = 3e-4  # a step's squared length, against the variance that is left
_PROJECTIONS, _PROJECTION_WORK = 30, 100_000  # rounds, and the multiplications in each for one link
_LEAST_NOISE = 1e-15  # about the rounding of single precision, against the readings' power


@dataclass(frozen=True)
class Posterior:
    """What P readings of L links say about B blocks. Variances lie along D axes of each link's own."""

    weights: ComplexArray  # L×B×M
    offset: ComplexArray  # L×M: the channel under the mean of the patterns
    weight_variances: RealArray  # L×B×D, along `Regressors.axes`
    offset_variances: RealArray  # L×D
    expected_errors: RealArray  # L×P: the squared error to expect in predicting a reading that was not seen
    evidence: RealArray  # L: the mean log-likelihood of a reading, given all the others


class Regressors:
    """P×B reflections less their mean, in their singular axes. They may be real."""

    def __init__(self, centred: RealArray | ComplexArray) -> None:
        self.is_real = not np.iscomplexobj(centred)
        strengths, self.axes = np.linalg.eigh(centred.conj().T @ centred)
        self.strengths = np.where(strengths > 1e-10 * strengths[-1], strengths, 0.0)
        self.rank = int(np.count_nonzero(self.strengths > 1e-20))
        self.scores = centred @ self.axes * (self.strengths > 0)  # or clean readings would fit rounding
        self._adjoint = self.scores.conj().T

    def project(self, values: RealArray) -> RealArray:
        """Return L×B×D, given L×P×D."""
        return self._multiply(self._adjoint, values)

    def expand(self, values: RealArray) -> RealArray:
        """Return L×P×D, given L×B×D."""
        return self._multiply(self.scores, values)

    def _multiply(self, matrix: RealArray | ComplexArray, values: RealArray) -> RealArray:
        links, rows, width = values.shape
        flat = np.ascontiguousarray(values.swapaxes(0, 1)).reshape(rows, -1)
        product = matrix @ flat if self.is_real else (matrix @ flat.view(complex)).view(float)
        return np.asarray(product.reshape(-1, links, width).swapaxes(0, 1))


class Retrieval:
    """The state of the iteration for L×P×M readings, which it scales to unit power."""

    def __init__(self, regressors: Regressors, readings: ComplexArray, rng: np.random.Generator) -> None:
        links, count, antennas = readings.shape
        self._regressors = regressors
        self._scale = np.sqrt((np.abs(readings) ** 2).mean(axis=(1, 2), keepdims=True))
        self._readings = np.ascontiguousarray(readings / self._scale, complex)
        self._times_j = np.kron(np.eye(antennas), [[0.0, 1.0], [-1.0, 0.0]])  # from the right
        offset, moved = _first_guess(self._readings)
        self._offset = offset.view(float)
        self._prior = moved / 2 * count / regressors.strengths.sum()  # the variance of a weight's real part
        # The noise is a floor, as of a receiver, plus that of a gain that jitters: a share of each reading's
        # power in all directions, and a share of the steady part along that part alone.
        self._noise = np.column_stack([moved, moved, moved]) / 50
        # What the readings tell the regression: one precision, and for each its mean times that precision.
        weak = (0.1 / moved)[:, None, None]
        self._precision = weak * np.eye(2 * antennas)
        nudge = np.sqrt(weak) * rng.standard_normal((links, count, 2 * antennas))
        self._pull = self._offset[:, None] @ self._precision + nudge
        self._steps = 0

    def start_from_best_fit(self, seen: NDArray[np.bool_], rng: np.random.Generator) -> None:
        """Begin at the best of many random starts of alternating projections.

        The iteration's own vague start relies on many blocks. With a few dozen it often ends in a wrong fit.
        """
        readings = self._readings[:, seen]
        design = np.column_stack([np.ones(len(seen)), self._regressors.scores])
        design = design[:, np.append(True, self._regressors.strengths > 0)]
        solver = np.linalg.pinv(design[seen], 1e-6)
        # Several antennas leave far fewer wrong fits.
        starts = int(np.clip(_PROJECTION_WORK // solver.size, 2, 16)) // readings.shape[2] ** 2 + 1
        fitted = readings * np.exp(2j * np.pi * rng.random((starts, *readings.shape[:2], 1)))
        for _ in range(_PROJECTIONS):
            weights = solver @ align(readings, fitted).transpose(2, 0, 1, 3).reshape(readings.shape[1], -1)
            fitted = np.moveaxis((design[seen] @ weights).reshape(-1, starts, *readings.shape[::2]), 0, 2)
        errors = (np.abs(align(readings, fitted) - fitted) ** 2).mean(axis=(2, 3))
        best = weights.reshape(-1, *errors.shape, readings.shape[2])[
            :, errors.argmin(axis=0), range(len(readings))
        ]
        channel = np.ascontiguousarray(design @ best.swapaxes(0, 1))
        error = errors.min(axis=0) + _LEAST_NOISE
        self._offset = np.ascontiguousarray(best[0]).view(float)
        self._prior = (
            (channel.var(axis=1).mean(axis=1) + error) / 2 * len(seen) / self._regressors.strengths.sum()
        )
        self._noise = np.column_stack([error, error, error / 4])
        self._precision = np.eye(self._offset.shape[1]) / (4 * error[:, None, None])
        self._pull = channel.view(float) @ self._precision

    def settle(self, seen: NDArray[np.bool_]) -> Posterior:
        """Iterate on the readings that are `seen`, from where the last call stopped."""
        last = np.zeros_like(self._pull)
        for step in range(_MOST_LATER_STEPS if self._steps else _MOST_STEPS):
            self._steps += 1
            precisions, axes = np.linalg.eigh(self._precision)
            weights, variances, offset_variances = self._regress(precisions, axes)
            fitted = self._regressors.expand(weights) + self._offset[:, None]
            spread = self._regressors.strengths @ variances / len(seen) + offset_variances
            # Taking a reading's own pull out of its fit leaves what the other readings predict for it.
            kept = 1 - precisions * spread
            others = (fitted @ axes - spread[:, None] * (self._pull @ axes)) / kept[:, None]
            expected_errors, evidence = self._weigh(others, spread / kept, axes, seen)
            change, last = ((fitted - last) ** 2).sum(axis=(1, 2)) / len(seen), fitted
            if self._steps > 8 and step > 1 and (change < _SETTLED * spread.sum(axis=1)).all():
                break
        scale = self._scale
        return Posterior(
            weights=self._regressors.axes @ weights.view(complex) * scale,
            offset=self._offset.view(complex) * scale[:, 0],
            weight_variances=variances * scale**2,
            offset_variances=offset_variances * scale[:, 0] ** 2,
            expected_errors=expected_errors * scale[:, 0] ** 2,
            evidence=evidence,
        )

    def _regress(self, precisions: RealArray, axes: RealArray) -> tuple[RealArray, RealArray, RealArray]:
        """Update the offset and the prior. Return the weights, and their and the offset's variances."""
        regressors, count = self._regressors, self._pull.shape[1]
        measured = regressors.strengths[:, None] * precisions[:, None]
        variances = 1 / (measured + 1 / self._prior[:, None, None])
        weights = (regressors.project(self._pull) @ axes * variances) @ axes.mT
        # The offset has no prior, but it is tied to its last value, or the free common phase would wander.
        tie = count * regressors.rank / (self._prior * regressors.strengths.sum())[:, None]
        offset_variances = 1 / (count * precisions + tie)
        offset_pull = (self._pull.sum(axis=1) + tie * self._offset)[:, None]
        self._offset = ((offset_pull @ axes * offset_variances[:, None]) @ axes.mT)[:, 0]
        # MacKay's update: the weights' power, over the number of them that the readings determine.
        wanted = (weights**2).sum(axis=(1, 2)) / (measured * variances).sum(axis=(1, 2))
        self._prior = self._prior * np.clip(wanted / self._prior, 0.5, 2) ** 0.3
        return weights, variances, offset_variances

    def _weigh(
        self, others: RealArray, variances: RealArray, axes: RealArray, seen: NDArray[np.bool_]
    ) -> tuple[RealArray, RealArray]:
        """Set each reading against what the `others` predict along `axes`, and update the pull and noise.

        Return the last two fields of a Posterior.
        """
        predicted = others @ axes.mT
        aligned = align(self._readings, predicted.view(complex)).view(float)
        # Turned by φ, a reading moves by (cos φ - 1) radial + (sin φ) tangent.
        radial, tangent = aligned @ axes, aligned @ (self._times_j @ axes)
        width = others.shape[2]
        power = _dot(others, others) / width + variances.mean(axis=1, keepdims=True)
        noise = self._noise[:, :1] + self._noise[:, 1:2] * power
        steady = (self._offset[:, None] @ axes)[:, 0] ** 2
        jitter = self._noise[:, 2:] * steady
        trust = 1 / ((variances + jitter)[:, None] + noise[:, :, None])
        gap = radial - others
        along, across, miss = trust * radial, trust * tangent, trust * gap
        terms = [_dot(along, gap), _dot(across, gap), _dot(along, radial) / 2, _dot(across, tangent) / 2]
        (a, b, aa, bb, ab), log_mass = _average_over_phase(-np.stack([*terms, _dot(along, tangent)], axis=2))
        aa, bb, ab, mask = aa - a * a, bb - b * b, ab - a * b, seen[:, None]
        # The gradient of each log-likelihood in its prediction, and minus the mean of their Hessians.
        score = (miss + a * along + b * across) * mask
        by_along, by_across = (aa * along + ab * across) * mask, (ab * along + bb * across) * mask
        curvature = (seen @ trust)[:, None] * np.eye(width) - along.mT @ by_along - across.mT @ by_across
        self._pass_on(predicted, variances, axes, score, curvature / len(seen))
        # MacKay's update again: a part of the noise grows if the errors are larger than it explains.
        explained = trust * mask - along * by_along - across * by_across
        by_reading = np.stack([np.ones_like(power), power, np.ones_like(power)], axis=1)
        by_axis = np.stack([np.ones_like(steady), np.ones_like(steady), steady], axis=1)
        found, allowed = (_dot(by_reading @ each, by_axis) for each in (score**2, explained))
        growth = np.clip(found / np.maximum(allowed, found / 2 + 1e-300), 0.3, 2)
        self._noise = np.maximum(self._noise * growth, _LEAST_NOISE)
        hidden_by_phase = _dot(tangent * variances[:, None], tangent) / (_dot(tangent, tangent) + 1e-300)
        expected_errors = (
            (variances + jitter).sum(axis=1, keepdims=True) - hidden_by_phase + noise * (width - 1)
        )
        evidence = log_mass + (np.log(trust) @ np.ones(width) - _dot(miss, gap)) / 2
        return expected_errors, evidence[:, seen].mean(axis=1)

    def _pass_on(
        self,
        predicted: RealArray,
        variances: RealArray,
        axes: RealArray,
        score: RealArray,
        curvature: RealArray,
    ) -> None:
        """Move the precision and the pull toward the Gaussian that has this score and curvature."""
        if not self._regressors.is_real:  # complex reflections mix the two parts, so the error is circular
            turn = axes.mT @ self._times_j @ axes
            curvature = (curvature + turn @ curvature @ turn.mT) / 2
        root = np.sqrt(variances)[:, :, None]
        shares, basis = np.linalg.eigh(root * curvature * root.mT)  # of the variance, that a reading removes
        shares = np.clip(shares, 1e-6, 1 - 1e-6)[:, None]
        back = axes @ (basis / root)
        precision = (back * shares / (1 - shares)) @ back.mT
        pull = predicted @ precision + score @ ((root * basis / (1 - shares)) @ back.mT)
        damping = _FIRST_DAMPING / max(1, self._steps / 40)
        self._precision += damping * (precision - self._precision)
        self._pull += damping * (pull - self._pull)


def align(readings: ComplexArray, predicted: ComplexArray) -> ComplexArray:
    """Return each reading turned by the phase that brings it closest to its prediction."""
    overlap = np.einsum("...m,...m->...", readings.conj(), predicted)[..., None]
    size = np.abs(overlap)
    return np.asarray(readings * np.divide(overlap, size, out=np.ones_like(overlap), where=size > 0))


def strongest_direction(readings: ComplexArray) -> ComplexArray:
    """Return, for each link of L×P×M readings, the unit vector along which they have the most power."""
    return np.asarray(np.linalg.eigh(readings.mT @ readings.conj())[1][:, :, -1])


def _average_over_phase(terms: RealArray) -> tuple[RealArray, RealArray]:
    """Return the means of a, b, a², b² and ab as 5×L×P×1, and the log of the density's mass.

    Here a = cos φ - 1 and b = sin φ, and `terms` (L×P×5) weighs those five to give the log-density of φ. Its
    peak lies near 0 and may have any width, so the grid is finest there and widens toward ±π.
    """
    width = 1 / np.sqrt(0.25 - 2 * terms[:, :, 3].mean(axis=1, keepdims=True))
    reach = np.arcsinh(np.pi / width)
    grid = reach * np.arange(1 - ANGLES, ANGLES, 2) / ANGLES
    angles, spans = width * np.sinh(grid), width * reach * np.cosh(grid)
    a, b = -2 * np.sin(angles / 2) ** 2, np.sin(angles)
    moves = np.stack([a, b, a * a, b * b, a * b, np.ones_like(a)], axis=1)
    logs = moves[:, :5].mT @ terms.mT
    peak = logs.max(axis=1, keepdims=True)
    logs -= peak
    # The exponential takes most of the time, and is several times quicker in single precision.
    density = np.exp(np.maximum(logs, -60, dtype=np.float32))
    sums = ((moves * spans[:, None]) @ density).swapaxes(0, 1)
    return (sums[:5] / sums[5])[..., None], np.log(sums[5]) + peak[:, 0]


def _first_guess(readings: ComplexArray) -> tuple[ComplexArray, RealArray]:
    """Return each link's steady part, and the power left at one antenna, by a Rician's first two moments."""
    direction = strongest_direction(readings)
    power = np.abs(readings @ direction.conj()[:, :, None])[:, :, 0] ** 2
    squared_mean = power.mean(axis=1) ** 2
    steady = np.sqrt(np.maximum(squared_mean - power.var(axis=1), 0.01 * squared_mean))
    moved = np.maximum(1 - steady / readings.shape[2], 1e-12)
    return np.ascontiguousarray(direction * np.sqrt(steady)[:, None]), moved


def _dot(one: RealArray, other: RealArray) -> RealArray:
    return np.asarray((one * other) @ np.ones(one.shape[2]))
