"""What a log of patterns and powers says: a channel, its error, its best pattern, and what it cannot tell."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from irsctl.model.arrays import ComplexArray, RealArray, StateArray
from irsctl.model.errors import InputError
from irsctl.sounding.blocks import Blocks
from irsctl.sounding.estimator import ChannelEstimate, one_thread
from irsctl.sounding.fit import Fit
from irsctl.sounding.held_out import PROBES_PER_BLOCK, HeldOutFit
from irsctl.sounding.power import Power
from irsctl.sounding.readings import Layout, Readings

_LEAST_ROWS = 8
_DIRECTIONS = 1024
_LEAST_RUNS = 8  # of three neighbours, to test a guess on
_LISTED = 8  # element numbers in a sentence


@dataclass(frozen=True, eq=False)
class LogFit:
    estimate: ChannelEstimate  # with a channel for each element. Those of one group share it equally
    groups: list[list[int]]  # the elements that always move together, in the order of their first
    unmoved: list[int]
    held_out_db: list[float]  # the rms error for each receiver
    best_states: StateArray  # for the first receiver's power, like the three below
    best_db: float
    mean_db: float
    best_row_db: float
    limits: list[str]  # what the log cannot tell, in sentences

    def report(self) -> dict[str, Any]:
        return self.estimate.report() | {
            "rows": self.estimate.probes,
            "held_out_rows": self.estimate.spare,
            "held_out_rms_db": max(self.held_out_db),
            "held_out_rms_db_each": self.held_out_db,
            "groups": self.groups,
            "unmoved": self.unmoved,
            "best_states": self.best_states.tolist(),
            "best_db": self.best_db,
            "gain_db": self.best_db - self.mean_db,
            "gain_over_best_row_db": self.best_db - self.best_row_db,
            "limits": self.limits,
        }


def fit_log(states: StateArray, powers: RealArray, users: int, table: ComplexArray) -> LogFit:
    """Fit P×N states to P×R linear powers, of which the first `users` columns are users and the rest Eves."""
    count, elements = states.shape
    if count < _LEAST_ROWS:
        raise InputError(f"the log has {count} rows, but a fit takes {_LEAST_ROWS} at least")
    blocks = Blocks(table, elements)
    reflections = blocks.rows[np.arange(elements), states]
    groups, unmoved = _group_elements(reflections)
    if not groups:
        raise InputError("the pattern is the same in every row, so the log says nothing about the surface")
    layout = Layout(users, powers.shape[1] - users, antennas=1)
    readings = Readings(states, Power.amplitudes(powers[:, :, None]), layout)
    with one_thread():
        fitter = HeldOutFit(blocks, readings, thorough=True)
        fit = Power.judged(fitter, blocks, readings)
    fit, guessed = _guess_unmoved(fit, groups, unmoved, reflections[0])
    estimate = ChannelEstimate.of(fit, Power.reading, blocks, readings)
    predicted = np.abs(fit.predicted[fit.held_out, :, 0]) ** 2
    errors = _decibels(predicted, powers) - _decibels(powers[fit.held_out], powers)
    best, best_power = _best_pattern(fit.cascaded[0, :, 0], fit.direct[0, 0], blocks, states)
    levels = np.array([best_power, powers[:, 0].mean(), powers[:, 0].max()])
    best_db, mean_db, best_row_db = _decibels(levels, powers).tolist()
    limits = [
        *_limits_of_patterns(groups, unmoved, guessed, fitter, blocks),
        *_limits_of_rows(states, best, fitter),
    ]
    held_out_db = np.sqrt((errors**2).mean(axis=0)).tolist()
    return LogFit(estimate, groups, unmoved, held_out_db, best, best_db, mean_db, best_row_db, limits)


def _group_elements(reflections: ComplexArray) -> tuple[list[list[int]], list[int]]:
    """Return the groups of elements whose changes are always in proportion, and those that never change."""
    groups: dict[bytes, list[int]] = {}
    unmoved = []
    for element, changes in enumerate((reflections - reflections[0]).T):
        if len(moved := np.flatnonzero(changes)):
            shape = np.round(changes / changes[moved[0]], 6) + 0  # adding 0 makes -0 into 0
            groups.setdefault(shape.tobytes(), []).append(element)
        else:
            unmoved.append(element)
    return list(groups.values()), unmoved


def _guess_unmoved(
    fit: Fit, groups: list[list[int]], unmoved: list[int], logged: ComplexArray
) -> tuple[Fit, list[int]]:
    """Return `fit` with a channel for each unmoved element between two that move, and those elements.

    A wave from a few directions changes steadily along the surface, so an element is close to a fixed blend
    of its two neighbours. The blend is learnt from the elements that move, and is used only for a receiver
    for which it explains half of their power. No logged pattern's prediction changes.
    """
    group_of = {element: index for index, group in enumerate(groups) for element in group}
    between = [at for at in range(len(logged)) if at - 1 in group_of and at + 1 in group_of]
    wanted = np.intersect1d(between, unmoved).astype(int)
    # Elements of one group are equal by construction, so they are no evidence.
    runs = {tuple(group_of[at + step] for step in (-1, 0, 1)): at for at in between if at in group_of}
    known = np.array([at for run, at in runs.items() if len(set(run)) == len(run)], int)
    cascaded, guessed = fit.cascaded.copy(), []
    for channel in cascaded[:, :, 0] if len(known) >= _LEAST_RUNS else ():
        neighbours = np.column_stack([np.roll(channel, 1), np.roll(channel, -1)])
        blends = neighbours @ np.linalg.lstsq(neighbours[known], channel[known])[0]
        unexplained = np.sum(np.abs(blends - channel)[known] ** 2) / (len(known) - 2)
        if unexplained < np.mean(np.abs(channel[known]) ** 2) / 2:
            channel[wanted], guessed = blends[wanted], wanted.tolist()
    return replace(fit, cascaded=cascaded, direct=fit.direct - logged @ (cascaded - fit.cascaded)), guessed


def _best_pattern(
    cascaded: ComplexArray, direct: complex, blocks: Blocks, logged: StateArray
) -> tuple[StateArray, float]:
    """Return the pattern of most power, and that power, with each element in a state that the log has for it.

    At the best pattern each element adds the most that it can in the direction of the sum, so it is enough
    to try each direction.
    """
    elements = np.arange(blocks.count)
    is_logged = np.zeros(blocks.rows.shape, bool)
    is_logged[elements, logged] = True
    parts = cascaded[:, None] * blocks.rows
    directions = np.exp(2j * np.pi * (np.arange(_DIRECTIONS) + 0.5) / _DIRECTIONS)
    patterns = [np.where(is_logged, (parts * each).real, -np.inf).argmax(axis=1) for each in directions]
    powers = [abs(direct + parts[elements, pattern].sum()) ** 2 for pattern in patterns]
    return patterns[int(np.argmax(powers))].astype(np.uint8), max(powers)


def _limits_of_patterns(
    groups: list[list[int]], unmoved: list[int], guessed: list[int], fitter: HeldOutFit, blocks: Blocks
) -> Iterator[str]:
    if joint := [group for group in groups if len(group) > 1]:
        yield (
            f"{sum(map(len, joint))} elements always move together in {len(joint)} groups, such as "
            f"{_some(joint[0])}. Each group is fitted as one, and its channel is shared equally, so the log "
            "cannot tell what a pattern that splits a group would do."
        )
    if unmoved:
        yield (
            f"Some elements never move ({_some(unmoved)}). The log cannot tell them from the direct path, so "
            "keep them as they are in it."
        )
    if guessed:
        yield f"For {len(guessed)} of those, the file's channel is a guess from the two neighbours."
    if (rank := fitter.regressors.rank) < len(groups):
        yield (
            f"The rows move {len(groups)} elements or groups in only {rank} independent ways, so the log "
            "cannot tell each one's share."
        )
    if fitter.regressors.is_real and not blocks.lie_on_lines:
        yield "Each element takes only two of its states, so the log cannot tell what its other states do."


def _limits_of_rows(states: StateArray, best: StateArray, fitter: HeldOutFit) -> Iterator[str]:
    distinct, needed = len(np.unique(states, axis=0)), PROBES_PER_BLOCK * fitter.regressors.rank
    if distinct < needed:
        yield (
            f"The log has {distinct} different patterns, and powers fix this channel only from about "
            f"{needed} random ones. Many other channels may fit it as well."
        )
    seen = states[~fitter.held_out]
    sample = states[fitter.held_out][:100]
    tested = float(np.median([(seen != pattern).sum(axis=1).min() for pattern in sample]))
    if (away := int((states != best).sum(axis=1).min())) > 2 * max(tested, 1):
        yield (
            f"The best pattern differs from every row in {away} elements or more, while a row held out "
            f"differs from its nearest in about {tested:.0f}. So the error says little about the predicted "
            "gain: measure that pattern."
        )
    yield "Powers cannot steer several antennas, or tell the channel's overall phase, which changes no rate."


def _some(elements: list[int]) -> str:
    return ", ".join(map(str, elements[:_LISTED])) + " and more" * (len(elements) > _LISTED)


def _decibels(powers: RealArray, logged: RealArray) -> RealArray:
    """Return `powers` in dB, with a floor far below those that were logged."""
    return np.asarray(10 * np.log10(powers.clip(1e-9 * logged.max() + np.finfo(float).tiny)))
