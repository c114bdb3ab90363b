"""Readings with one phase reference through all the probes. The channel is linear in them."""

import numpy as np

from irsctl.model.arrays import RealArray, StateArray
from irsctl.model.settings import Settings
from irsctl.sounding import diagnosis, fit
from irsctl.sounding.blocks import Blocks
from irsctl.sounding.diagnosis import Verdict, mean_power
from irsctl.sounding.fit import Errors, Fit
from irsctl.sounding.least_squares import Solution, least_squares
from irsctl.sounding.method import Method
from irsctl.sounding.probes import Probes
from irsctl.sounding.readings import Readings

_QUICK_VALUES = 10_000


class Coherent(Method):
    reading = "coherent"

    def __init__(self, blocks: Blocks, spare: int, settings: Settings) -> None:
        super().__init__(blocks, spare, settings)
        self._probes = Probes(blocks, spare)
        self.count = self.planned = self._probes.count

    def states(self, index: int) -> StateArray:
        return self._probes.states(index)

    def is_quick(self, values: int) -> bool:
        return values + self.count * self.blocks.count // 16 <= _QUICK_VALUES

    def fit(self, readings: Readings) -> Fit:
        return _assess(self._probes.solve(readings.values), self.blocks, readings)

    @classmethod
    def fit_any(cls, blocks: Blocks, readings: Readings) -> Fit:
        return _assess(least_squares(readings.states, blocks, readings.values), blocks, readings)


def _assess(solution: Solution, blocks: Blocks, readings: Readings) -> Fit:
    values = readings.values
    found = solution.cascaded, solution.direct, values - solution.residuals, np.zeros(len(values), bool)
    if not solution.spare:
        return Fit(*found, spare=0)
    errors = _errors(solution, blocks, readings)
    return Fit(*found, solution.spare, errors, _judge(solution, errors, readings))


def _errors(solution: Solution, blocks: Blocks, readings: Readings) -> Errors:
    """Return bounds that all hold at once with fit.CONFIDENCE, if the noise is white and Gaussian."""
    cascaded, noise, values = solution.cascaded, solution.noise, readings.values
    links, _, antennas = cascaded.shape
    # Readings that never move (the surface does not reach that receiver) leave only rounding error.
    floor = 1e-12 * mean_power(values) + np.finfo(float).tiny
    misfits = np.sqrt(noise / np.maximum(np.var(values, axis=0, ddof=1).mean(axis=1), floor))

    log_odds = fit.risk_log_odds(links)
    most_noise = np.sqrt(noise / fit.least_mean_power(solution.spare * antennas, log_odds))
    radius = most_noise * fit.greatest_norm(solution.cascaded_variances, antennas, log_odds)
    direct_radius = most_noise * fit.greatest_norm(np.array([solution.direct_variance]), antennas, log_odds)

    variance = noise * solution.pattern_variance * fit.predictive_factor(solution.spare * antennas)
    return Errors(
        misfits,
        fit.ball_deltas(cascaded, radius, direct_radius, blocks),
        fit.gaussian_deltas(cascaded, solution.direct, np.sqrt(variance), blocks),
        fit.gaussian_deltas(cascaded, solution.direct, _biases(solution, blocks, readings), blocks),
    )


def _biases(solution: Solution, blocks: Blocks, readings: Readings) -> RealArray:
    """Return how far the estimate overstates what the surface does for each link, at one antenna.

    The solver lines the elements up by the estimate, error and all. Of the sum that it counts on, the share
    that is error is not there. For Eve it counts on no more than what cancels her steady path.
    """
    antennas = solution.cascaded.shape[2]
    power = np.linalg.norm(solution.cascaded, axis=(1, 2)) ** 2 / antennas
    error = solution.noise * solution.cascaded_variances.sum()
    lined_up = blocks.steering_gain * np.sqrt(power)
    steady = np.linalg.norm(solution.direct + blocks.rows.mean(axis=1) @ solution.cascaded, axis=1)
    counted = np.where(readings.layout.user_links, lined_up, np.minimum(lined_up, steady))
    return np.asarray(counted * error / np.maximum(power, error + np.finfo(float).tiny))


def _judge(solution: Solution, errors: Errors, readings: Readings) -> Verdict:
    values, layout = readings.values, readings.layout
    poor, useless = errors.misfits > diagnosis.POOR_MISFIT, errors.misfits > diagnosis.USELESS_MISFIT
    unmoved, clipped = diagnosis.unmoved(values, layout), diagnosis.clipped(readings)
    cause, links = "unmoved" if unmoved.any() else "", unmoved
    if poor.any():
        repeats = diagnosis.Repeats(readings.states)
        cause = diagnosis.likely_cause(repeats, values[:, poor], solution.noise[poor], free_phase=False)
        links = poor
    if clipped.any() and cause in ("", "model", "unknown"):
        cause, links = "clipped", clipped
    # A receiver lost in noise is only weak, and δ says so. Any other cause makes the figures wrong.
    failed = (useless | unmoved)[layout.user_links].all() or (useless.any() and cause != "noise")
    return Verdict(cause, links, usable=not failed)
