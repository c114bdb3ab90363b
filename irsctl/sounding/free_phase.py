"""Readings of each receiver's M values under an unknown common phase, as a radio on its own clock gives."""

from dataclasses import replace

import numpy as np

from irsctl.model.arrays import RealArray, StateArray
from irsctl.model.errors import InputError
from irsctl.sounding import diagnosis
from irsctl.sounding.blocks import Blocks
from irsctl.sounding.diagnosis import Repeats, Verdict
from irsctl.sounding.fit import Fit
from irsctl.sounding.held_out import PROBES_PER_BLOCK, HeldOutFit, check_size, turned_error
from irsctl.sounding.least_squares import separate_axes
from irsctl.sounding.method import Method
from irsctl.sounding.readings import Mask, Readings

_REPEATED = 8  # patterns that are played twice at the start and twice at the end, to measure the noise
_LEAST_MARGIN = 32  # probes beyond what the fit needs, to hold out
_EXTENSIONS = 2  # each adds half of the first probes
# Noise alone leaves a held-out error of up to twice its own power, and the repeats measure it only roughly.
_EXPLAINED = 6.0
# A strong direct path brings its jitter with it, so a good fit can have a high misfit, if that is all noise.
_FAINT_MISFIT, _LOST_MISFIT = 0.8, 0.9


class FreePhase(Method):
    """Plays random patterns. Those of a Hadamard matrix would all look alike without their phases."""

    reading = "free-phase"

    def __init__(self, blocks: Blocks, spare: int) -> None:
        super().__init__(blocks, spare)
        check_size(blocks)
        self._rng = np.random.default_rng(0)
        self._repeats = self._random(_REPEATED).repeat(2, axis=0)
        live = len(blocks.live)
        first = PROBES_PER_BLOCK * (live + 1) + max(live // 8, _LEAST_MARGIN) + spare
        self._states = np.vstack([self._repeats, self._random(first), self._repeats])
        self._extensions = [first // 2] * _EXTENSIONS
        self.count = len(self._states)

    def states(self, index: int) -> StateArray:
        return np.asarray(self._states[index])

    def extend(self) -> bool:
        if not self._extensions:
            return False
        self._states = np.vstack([self._states, self._random(self._extensions.pop()), self._repeats])
        self.count = len(self._states)
        return True

    def fit(self, readings: Readings) -> Fit:
        return self.judged(HeldOutFit(self.blocks, readings), self.blocks, readings)

    @classmethod
    def fit_any(cls, blocks: Blocks, readings: Readings) -> Fit:
        reflections = blocks.live_reflections(readings.states)
        separate_axes(reflections - reflections.mean(axis=0), blocks)
        fitter = HeldOutFit(blocks, readings)
        if readings.layout.antennas == 1 and fitter.regressors.is_real and not blocks.lie_on_lines:
            raise InputError(
                "patterns use only two states of each element, and then one antenna's readings cannot tell "
                "the channel from its mirror image, which differs in the other states: use all the states"
            )
        return cls.judged(fitter, blocks, readings)

    @classmethod
    def judged(cls, fitter: HeldOutFit, blocks: Blocks, readings: Readings) -> Fit:
        """Return the fit with its verdict."""
        judge = Judge(readings, len(blocks.live))
        fit = fitter.run(judge.unexplained)
        return replace(fit, verdict=judge.verdict(fit))

    def _random(self, count: int) -> StateArray:
        return self._rng.integers(0, self.blocks.table.shape[-1], (count, self.blocks.count), np.uint8)


class Judge:
    """Sets the error on held-out probes against the noise that repeated probes show."""

    def __init__(self, readings: Readings, unknowns: int) -> None:
        self._readings, self._repeats = readings, Repeats(readings.states)
        self._has_few = len(readings.states) < PROBES_PER_BLOCK * unknowns
        self._noise = np.zeros(readings.values.shape[1])
        if self._repeats.near:
            near, every = (
                diagnosis.noise_between(pairs, readings.values, turn=True)
                for pairs in (self._repeats.near, self._repeats.pairs)
            )
            self._noise = np.minimum(every, 2 * near)  # what only far pairs show is drift, and not noise

    def unexplained(self, misfits: RealArray, errors: RealArray) -> Mask:
        """Return the links that fit poorly, and by more than their noise accounts for."""
        return (misfits > diagnosis.POOR_MISFIT) & (errors > _EXPLAINED * self._noise)

    def verdict(self, fit: Fit) -> Verdict:
        readings, values = self._readings, self._readings.values
        if (unmoved := diagnosis.unmoved(np.abs(values), readings.layout, rounding=1e-6)).any():
            return Verdict("unmoved", unmoved, usable=False)
        if (clipped := diagnosis.clipped(readings)).any():
            return Verdict("clipped", clipped, usable=False)
        assert fit.errors is not None
        misfits, errors = fit.errors.misfits, turned_error(values[fit.held_out], fit.predicted[fit.held_out])
        unexplained = self.unexplained(misfits, errors)
        poor, lost = unexplained | (misfits > _FAINT_MISFIT), misfits > _LOST_MISFIT
        if not poor.any():
            return diagnosis.GOOD
        # A receiver that hears little but its direct path is known well enough, though the surface is lost.
        unknown = lost & (errors > diagnosis.POOR_MISFIT**2 * diagnosis.mean_power(values))
        useless = unknown | (unexplained & (misfits > diagnosis.USELESS_MISFIT))
        failed = bool(useless.any() or lost[readings.layout.user_links].all())
        blamed = next(links for links in (useless, unexplained, poor) if links.any())
        cause = diagnosis.likely_cause(self._repeats, values[:, blamed], errors[blamed], free_phase=True)
        if self._has_few and cause in ("model", "unknown"):
            cause = "few"
        return Verdict(cause, blamed, usable=not failed, wants_more=failed or bool(unexplained.any()))
