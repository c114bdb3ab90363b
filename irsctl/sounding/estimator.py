"""Cascaded and direct channels by least squares, from pairs of a pattern and what was measured under it."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from irsctl.model.arrays import ComplexArray, RealArray, StateArray, complex_array
from irsctl.model.channel import Channel, check_sizes
from irsctl.model.errors import InputError
from irsctl.model.settings import Settings
from irsctl.sounding import fit
from irsctl.sounding.blocks import Blocks

# The least eigenvalue of the patterns' Gram matrix, against the greatest, that still separates the elements.
_LEAST_CONDITION = 1e-10


@dataclass(frozen=True, eq=False)
class ChannelEstimate:
    """A sounded channel and its fit. Without spare probes there is no fit, and its figures are None."""

    channel: Channel  # its N counts blocks, and it holds only for patterns that are constant on each
    blocks: Blocks
    probes: int
    spare: int
    misfits: RealArray | None  # for each user, and then Eve
    delta: float | None  # statistical: the greatest of the users'
    eve_delta: float | None
    cause: str  # of a poor fit, as a key of fit.CAUSES; else empty
    diagnosis: str  # the same for people, with the remedy

    @property
    def misfit(self) -> float | None:
        """The worst receiver's unexplained amplitude, as a share of how much the probes moved its channel."""
        return None if self.misfits is None else float(self.misfits.max())

    def settings_for(self, settings: Settings, *, keep_delta: bool = False) -> Settings:
        """Return `settings` for solving `channel`: with the blocks' table, and δ no lower than the fit's."""
        if settings.table is not None and not np.array_equal(settings.table, self.blocks.surface):
            raise InputError("surface or bits differs from the table that the channel was sounded with")
        changes: dict[str, Any] = {}
        if settings.bits is None:
            changes["surface"] = self.blocks.table
        if settings.mode in ("robust", "unknown-eve") and not keep_delta:
            if self.delta is None:
                raise InputError(f"mode {settings.mode!r} needs a δ, and that takes spare probes")
            delta, eve_delta = settings.deltas
            changes["delta"] = max(delta, self.delta)
            changes["eve_delta"] = max(eve_delta, self.eve_delta or 0.0)
            for name in ("delta", "eve_delta"):
                if changes[name] > 1:
                    raise InputError(
                        f"the sounded {name} is {changes[name]:.3g}, but mode {settings.mode!r} can guard "
                        "1 at most: use longer or stronger pilots, or larger groups"
                    )
        fitted = settings.replace(**changes)
        fitted.check_fits(self.channel)
        return fitted

    def report(self) -> dict[str, Any]:
        """Return the fit as plain values."""
        return {
            "elements": self.blocks.elements,
            "blocks": self.blocks.count,
            "probes": self.probes,
            "spare": self.spare,
            "misfit": self.misfit,
            "misfits": None if self.misfits is None else self.misfits.tolist(),
            "delta": self.delta,
            "eve_delta": self.eve_delta,
            "confidence": fit.CONFIDENCE,
            "cause": self.cause,
            "diagnosis": self.diagnosis,
        }


def estimate_channel(
    patterns: ArrayLike,
    users: ArrayLike,
    eve: ArrayLike | None = None,
    *,
    bits: int | None = None,
    surface: ArrayLike | None = None,
    group: int | str = 1,
    columns: int | None = None,
) -> ChannelEstimate:
    """Estimate the channel from P probes, given in the order in which they were measured.

    `patterns` is P×N states, whose reflections come from `bits` or `surface`. `users` (P×K×M) and `eve`
    (P×M) are the effective channels under them. N + 1 independent patterns are needed, and more give the fit.
    If the patterns move blocks of elements together, `group` says which: 4, or "2x2" with `columns`.
    """
    table = Settings().replace(bits=bits, surface=surface).table
    if table is None:
        raise InputError("bits or surface is needed, to say what each state reflects")
    states = _checked_states(patterns, table.shape[-1])
    measured, user_count = _checked_measurements(users, eve, len(states))
    blocks = Blocks(table, states.shape[1], group, columns)
    reduced = np.empty((len(states), blocks.count), np.uint8)
    for index, pattern in enumerate(states):
        shared = blocks.reduce(pattern.tobytes())
        if shared is None:
            raise InputError(f"patterns[{index}] is not constant on each block of group {group}")
        reduced[index] = np.frombuffer(shared, np.uint8)
    solution = _least_squares(reduced, blocks, measured)
    return assess(solution, blocks, reduced, measured, user_count)


def assess(
    solution: fit.Solution, blocks: Blocks, states: StateArray, measured: ComplexArray, users: int
) -> ChannelEstimate:
    """Return `solution` as a channel with its fit. `measured` has `users` receivers, and perhaps Eve."""
    has_eve = measured.shape[1] > users
    channel = Channel(
        cascaded_users=solution.cascaded[:users],
        direct_users=solution.direct[:users],
        cascaded_eve=solution.cascaded[users] if has_eve else None,
        direct_eve=solution.direct[users] if has_eve else None,
    )
    if not solution.spare:
        return ChannelEstimate(channel, blocks, len(states), 0, None, None, None, "", "")
    misfits, deltas = fit.misfits(solution, measured), fit.deltas(solution, blocks.table)
    poor, unmoved = np.flatnonzero(misfits > fit.POOR_MISFIT), np.flatnonzero(fit.unmoved(measured))

    def who(receivers: Collection[int]) -> str:
        names = ", ".join("Eve" if receiver == users else f"user {receiver}" for receiver in receivers)
        return "every receiver" if len(receivers) == len(misfits) > 1 else names

    cause = diagnosis = ""
    if len(poor):
        cause = fit.likely_cause(states, measured[:, poor], solution.noise[poor])
        diagnosis = f"poor fit for {who(poor)} (misfit up to {misfits.max():.0%}): {fit.CAUSES[cause]}"
    elif len(unmoved):
        cause, diagnosis = "unmoved", f"no channel for {who(unmoved)}: {fit.CAUSES['unmoved']}"
    delta, eve_delta = float(deltas[:users].max()), float(deltas[users]) if has_eve else None
    return ChannelEstimate(
        channel, blocks, len(states), solution.spare, misfits, delta, eve_delta, cause, diagnosis
    )


def _least_squares(states: StateArray, blocks: Blocks, measured: ComplexArray) -> fit.Solution:
    """Solve for any patterns. A stuck block gets no channel, since it is part of the direct path."""
    count, receivers, antennas = measured.shape
    table = np.broadcast_to(blocks.table, (blocks.count, blocks.table.shape[-1]))
    live = np.flatnonzero((table != table[:, :1]).any(axis=1))
    if not len(live):
        raise InputError("surface has no element whose states differ, so there is nothing to estimate")
    if count <= len(live):
        raise InputError(
            f"patterns has {count} rows, but {len(live)} elements or blocks and the direct path take "
            f"{len(live) + 1}: measure more, or say with group which elements move together"
        )
    reflections = table[live, states[:, live]]
    values = measured.reshape(count, -1)
    # Taking out the means leaves the direct path out of the system.
    middle = reflections.mean(axis=0)
    centred = reflections - middle
    strengths, axes = np.linalg.eigh(centred.conj().T @ centred)
    if strengths[0] <= _LEAST_CONDITION * max(strengths[-1], np.abs(table).max() ** 2):
        raise InputError(
            f"patterns cannot tell element or block {live[np.abs(axes[:, 0]).argmax()]} from the others and "
            "the direct path: measure more varied patterns, or say with group which elements move together"
        )
    varying = values - values.mean(axis=0)
    weights = (axes / strengths) @ (axes.conj().T @ (centred.conj().T @ varying))
    cascaded = np.zeros((blocks.count, values.shape[1]), complex)
    cascaded[live] = weights
    return fit.Solution(
        cascaded=cascaded.reshape(-1, receivers, antennas).swapaxes(0, 1),
        direct=(values.mean(axis=0) - middle @ weights).reshape(receivers, antennas),
        residuals=(varying - centred @ weights).reshape(measured.shape),
        spare=count - len(live) - 1,
        cascaded_variances=1 / strengths,
        direct_variance=float(1 / count + (np.abs(middle @ axes) ** 2 / strengths).sum()),
    )


def _checked_states(patterns: Any, choices: int) -> StateArray:
    if isinstance(patterns, list | tuple):
        patterns = [list(pattern) if isinstance(pattern, bytes) else pattern for pattern in patterns]
    values = complex_array("patterns", np.asarray(patterns, int) if _is_boolean(patterns) else patterns)
    if values.ndim != 2 or not values.size:
        raise InputError(
            f"patterns has shape {values.shape}, but must be P×N: a row of states for each probe"
        )
    check_sizes({"N": values.shape[1]})
    if not np.isin(values, np.arange(choices)).all():
        raise InputError(f"patterns must hold states: whole numbers from 0 to {choices - 1}")
    return values.real.astype(np.uint8)


def _is_boolean(patterns: object) -> bool:
    return isinstance(patterns, np.ndarray) and patterns.dtype == bool


def _checked_measurements(users: ArrayLike, eve: ArrayLike | None, count: int) -> tuple[ComplexArray, int]:
    """Return probes × receivers × antennas, and the number of users."""
    measured = complex_array("users", users)
    if measured.ndim != 3 or len(measured) != count:
        raise InputError(f"users has shape {measured.shape}, but must be P×K×M with P={count}")
    _, K, M = measured.shape
    check_sizes({"K": K, "M": M})
    if eve is None:
        return measured, K
    overheard = complex_array("eve", eve)
    if overheard.shape != (count, M):
        raise InputError(f"eve has shape {overheard.shape}, but must be P×M with P={count}, M={M}")
    return np.concatenate([measured, overheard[:, None]], axis=1), K
