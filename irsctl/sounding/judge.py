"""The verdict on a fit of readings without a common phase."""

from dataclasses import replace

import numpy as np

from irsctl.model.arrays import RealArray
from irsctl.sounding import diagnosis
from irsctl.sounding.blocks import Blocks
from irsctl.sounding.diagnosis import POOR_MISFIT, USELESS_MISFIT, Repeats, Verdict
from irsctl.sounding.fit import Errors, Fit, ball_deltas, gaussian_deltas
from irsctl.sounding.held_out import PROBES_PER_BLOCK, turned_error
from irsctl.sounding.readings import Mask, Readings

# Noise alone leaves a held-out error of up to twice its own power, and the repeats measure it only roughly.
_EXPLAINED = 6.0
# A strong direct path brings its jitter with it, so a good fit can have a high misfit, if that is all noise.
_FAINT_MISFIT, _LOST_MISFIT = 0.8, 0.9
# If no repeats measure the noise, allow for a jitter of 0.3 dB and a floor 30 dB under the strongest user.
_USUAL_NOISE = 1e-3
_WEAK = 0.03  # of the strongest user's power


class Judge:
    """Sets the error on held-out probes against the noise that repeated probes show."""

    def __init__(self, blocks: Blocks, readings: Readings) -> None:
        self._blocks, self._readings, self._repeats = blocks, readings, Repeats(readings.states)
        self._has_few = len(readings.values) < PROBES_PER_BLOCK * len(blocks.live)
        self._powers = diagnosis.mean_power(readings.values)
        self._strongest = self._powers[readings.layout.user_links].max()
        if self._repeats.near:
            near, every = (
                diagnosis.noise_between(pairs, readings.values, turn=True)
                for pairs in (self._repeats.near, self._repeats.pairs)
            )
            self._noise = np.minimum(every, 2 * near)  # what only far pairs show is drift, and not noise
        elif self._has_few:
            self._noise = np.zeros_like(self._powers)
        else:
            self._noise = _USUAL_NOISE * (self._powers + self._strongest)

    def unexplained(self, misfits: RealArray, errors: RealArray) -> Mask:
        """Return the links that fit poorly, and by more than their noise accounts for."""
        return (misfits > POOR_MISFIT) & (errors > _EXPLAINED * self._noise)

    def judged(self, fit: Fit) -> Fit:
        readings, values, users = self._readings, self._readings.values, self._readings.layout.user_links
        if (unmoved := diagnosis.unmoved(np.abs(values), readings.layout, rounding=1e-6)).any():
            return replace(fit, verdict=Verdict("unmoved", unmoved, usable=False))
        if (clipped := diagnosis.clipped(readings)).any():
            return replace(fit, verdict=Verdict("clipped", clipped, usable=False))
        assert fit.errors is not None
        misfits, errors = fit.errors.misfits, turned_error(values[fit.held_out], fit.predicted[fit.held_out])
        unexplained = self.unexplained(misfits, errors)
        poor, lost = unexplained | (misfits > _FAINT_MISFIT), misfits > _LOST_MISFIT
        if not poor.any():
            return fit
        # A receiver that hears little but its direct path is known well enough, though the surface is lost.
        powers = self._powers
        unknown = lost & (errors > POOR_MISFIT**2 * powers)
        # So is one that hears next to nothing, provided that δ says so.
        is_weak = powers < _WEAK * self._strongest
        useless = (unknown & ~is_weak) | (unexplained & (misfits > USELESS_MISFIT))
        failed = bool(useless.any() or lost[users].all())
        blamed = next(links for links in (useless, unexplained, poor) if links.any())
        verdict = Verdict(self._cause(blamed, errors), blamed, not failed, failed or bool(unexplained.any()))
        return replace(fit, errors=self._widened(fit, fit.errors, np.sqrt(powers) * unknown), verdict=verdict)

    def _cause(self, links: Mask, errors: RealArray) -> str:
        values = self._readings.values
        if diagnosis.spiked(values[:, links]).all():
            return "spike"
        cause = diagnosis.likely_cause(self._repeats, values[:, links], errors[links], free_phase=True)
        return "few" if self._has_few and cause in ("model", "unknown") else cause

    def _widened(self, fit: Fit, errors: Errors, spreads: RealArray) -> Errors:
        """Return `errors`, with room for an effective channel that is off by `spreads` at each antenna."""
        blocks = self._blocks
        radii = spreads * np.sqrt(fit.direct.shape[1] / np.var(blocks.rows[blocks.live], axis=1).mean())
        return replace(
            errors,
            deltas=np.maximum(errors.deltas, ball_deltas(fit.cascaded, radii, 0 * radii, blocks)),
            outage_deltas=np.maximum(
                errors.outage_deltas, gaussian_deltas(fit.cascaded, fit.direct, spreads, blocks)
            ),
        )
