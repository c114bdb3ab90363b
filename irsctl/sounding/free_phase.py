"""Readings of each receiver's M values under an unknown common phase, as a radio on its own clock gives."""

import numpy as np

from irsctl.model.arrays import StateArray
from irsctl.model.errors import InputError
from irsctl.model.settings import Settings
from irsctl.sounding import trial
from irsctl.sounding.blocks import Blocks
from irsctl.sounding.fit import Fit
from irsctl.sounding.held_out import PROBES_PER_BLOCK, HeldOutFit, check_size
from irsctl.sounding.judge import Judge
from irsctl.sounding.least_squares import inseparable
from irsctl.sounding.method import Method
from irsctl.sounding.readings import Readings

_REPEATED = 8  # patterns that are played twice at the start and twice at the end, to measure the noise
_LEAST_MARGIN = 24  # probes beyond what the fit needs, to hold out
_EXTENSIONS = 2  # each adds half of the first probes


class FreePhase(Method):
    """Plays random patterns. Those of a Hadamard matrix would all look alike without their phases."""

    reading = "free-phase"

    def __init__(self, blocks: Blocks, spare: int, settings: Settings) -> None:
        super().__init__(blocks, spare, settings)
        check_size(blocks)
        self._settings, self._rng = settings, np.random.default_rng(0)
        self._repeats = self._random(_REPEATED).repeat(2, axis=0)
        live = len(blocks.live)
        first = PROBES_PER_BLOCK * (live + 1) + max(live // 11, _LEAST_MARGIN) + spare
        self._states = np.vstack([self._repeats, self._random(first), self._repeats])
        self._extensions = [first // 2] * _EXTENSIONS
        self._called_for: StateArray | None = None
        self._on_trial: Fit | None = None
        self.planned, self.count = len(self._states), len(self._states) + trial.PROBES

    def states(self, index: int) -> StateArray:
        return np.asarray(self._states[index])

    def extend(self) -> bool:
        if self._called_for is None:
            return False
        self._states, self._called_for = np.vstack([self._states, self._called_for]), None
        self.planned = len(self._states)
        self.count = self.planned + trial.PROBES * (self._on_trial is None)
        return True

    def fit(self, readings: Readings) -> Fit:
        if self._on_trial is not None:
            return trial.after_trial(self._on_trial, self.blocks, readings)
        fit = self.judged(HeldOutFit(self.blocks, readings), self.blocks, readings)
        if fit.verdict.wants_more and self._extensions:
            self._called_for = np.vstack([self._random(self._extensions.pop()), self._repeats])
        elif fit.verdict.usable:
            self._on_trial = fit
            self._called_for = trial.probes(fit, self.blocks, readings.layout, self._settings)
        return fit

    @classmethod
    def fit_any(cls, blocks: Blocks, readings: Readings) -> Fit:
        fitter = HeldOutFit(blocks, readings) if len(readings.states) > len(blocks.live) > 0 else None
        if fitter is None or fitter.regressors.rank < len(blocks.live):
            raise inseparable(blocks, readings.states)
        if readings.layout.antennas == 1 and fitter.regressors.is_real and not blocks.lie_on_lines:
            raise InputError(
                "patterns use only two states of each element, and then one antenna's readings cannot tell "
                "the channel from its mirror image, which differs in the other states: use all the states"
            )
        return cls.judged(fitter, blocks, readings)

    @classmethod
    def judged(cls, fitter: HeldOutFit, blocks: Blocks, readings: Readings) -> Fit:
        """Return the fit with its verdict."""
        judge = Judge(blocks, readings)
        return judge.judged(fitter.run(judge.unexplained))

    def _random(self, count: int) -> StateArray:
        return self._rng.integers(0, self.blocks.table.shape[-1], (count, self.blocks.count), np.uint8)
