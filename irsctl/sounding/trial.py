"""The last probes of a sounding without a common phase: a trial of the pattern that the solver will want.

Random probes measure the error under random patterns. But what they hide of Eve's channel need not be random:
if she stands in line with a user, the pattern that serves that user lines it up. Only that pattern shows it.
"""

from dataclasses import replace

import numpy as np

from irsctl.model import cautions
from irsctl.model.arrays import StateArray
from irsctl.model.errors import InputError, RunError
from irsctl.model.settings import Settings
from irsctl.model.surface import reflection_of
from irsctl.solvers.solver import solve
from irsctl.sounding.blocks import Blocks
from irsctl.sounding.diagnosis import POOR_MISFIT, Verdict
from irsctl.sounding.fit import Errors, Fit, ball_deltas, gaussian_deltas
from irsctl.sounding.readings import Layout, Readings
from irsctl.sounding.retrieval import align

PROBES = 8  # of one pattern, to average the noise
_NEGLIGIBLE_DELTA = 0.02


def probes(fit: Fit, blocks: Blocks, layout: Layout, settings: Settings) -> StateArray:
    """Return the pattern of a quick solve that trusts the fit, once for each probe."""
    mode = "perfect" if layout.eves and settings.mode not in ("sum-rate", "unknown-eve") else "sum-rate"
    try:
        with cautions.silenced():
            quick = settings.replace(
                mode=mode, method="native", effort="normal", deadline_us=None, bits=None, surface=blocks.table
            )
            states = solve(layout.channel(fit.cascaded, fit.direct), quick).states
    except (InputError, RunError):  # the daemon will refuse this channel too, and say why
        states = None
    return np.tile(np.zeros(blocks.count, np.uint8) if states is None else states, (PROBES, 1))


def after_trial(fit: Fit, blocks: Blocks, readings: Readings) -> Fit:
    """Return `fit` with its δ raised by whatever the last readings show beyond the error that it expects."""
    assert fit.errors is not None
    errors, (links, _, antennas) = fit.errors, fit.cascaded.shape
    predicted = fit.direct + reflection_of(blocks.table, readings.states[-1]) @ fit.cascaded
    repeats = align(readings.values[-PROBES:], readings.values[-1])
    gap = np.linalg.norm(align(repeats.mean(axis=0), predicted) - predicted, axis=1)
    miss = np.sqrt(np.maximum(gap**2 - repeats.var(axis=0, ddof=1).sum(axis=1) / PROBES, 0))  # less its noise
    as_delta = gaussian_deltas(fit.cascaded, fit.direct, miss, blocks)
    raised = Errors(
        errors.misfits,
        np.maximum(errors.deltas, ball_deltas(fit.cascaded, np.zeros(links), 2 * miss, blocks)),
        errors.outage_deltas,
        np.sqrt(np.fmax(as_delta**2 - antennas * errors.outage_deltas**2, 0)),
    )
    is_surprise = raised.outage_biases > errors.outage_deltas + _NEGLIGIBLE_DELTA
    missed = is_surprise & (miss > POOR_MISFIT * np.linalg.norm(predicted, axis=1))
    return replace(
        fit,
        predicted=np.concatenate([fit.predicted, np.broadcast_to(predicted, (PROBES, links, antennas))]),
        held_out=np.append(fit.held_out, np.ones(PROBES, bool)),
        spare=fit.spare + PROBES,
        errors=raised,
        verdict=Verdict("trial", missed) if missed.any() else fit.verdict,
    )
