"""Warnings for figures that are computed as asked, but are likely to be higher than the truth."""

import math
import sys
import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType
from typing import Any

import numpy as np

from irsctl.model.arrays import ComplexArray
from irsctl.model.channel import Channel
from irsctl.model.errors import FigureWarning
from irsctl.model.settings import ERROR_MODES, ERROR_SETTINGS, Settings

# Unit-variance gains give over 130 dB at the defaults, and no receiver has 100 dB of dynamic range.
_HIGHEST_DB = 100.0
_LOWEST_DB = -80.0
# Room for a table or a message that was rounded.
_PASSIVE_AMPLITUDE = 1.001
_DELTAS = ("delta", "eve_delta")

_silenced = ContextVar("silenced", default=False)


@contextmanager
def silenced() -> Iterator[None]:
    """Give no FigureWarning in this thread, for code that mixes modes and settings on purpose."""
    token = _silenced.set(True)
    try:
        yield
    finally:
        _silenced.reset(token)


def warn(*messages: str | None) -> None:
    """Give each message that is not None as a FigureWarning, at the line that called into irsctl."""
    if _silenced.get():
        return
    for message in filter(None, messages):
        frame: FrameType | None = sys._getframe()
        level = 1
        while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] == "irsctl":
            frame, level = frame.f_back, level + 1
        warnings.warn(message, FigureWarning, stacklevel=level)


def warn_of_settings(settings: Settings, given: Collection[str] = ()) -> None:
    """Check a solver's settings. `given` names those that the user set, whatever their values."""
    warn(*of_settings(settings, given))


def of_settings(settings: Settings, given: Collection[str] = ()) -> list[str]:
    return list(filter(None, [unused_delta(settings, given), amplification("surface", settings.surface)]))


def warn_of_channel(channel: Channel, settings: Settings) -> None:
    """Check a channel. This reads every array, so call it for the first of a stream only."""
    warn(absurd_snr(channel, settings))


def warn_of_evaluation(
    channel: Channel,
    reflection: ComplexArray,
    settings: Settings,
    given: Collection[str],
    solved_with: Settings | None,
) -> None:
    """Check what `evaluate` scores. `solved_with` is None if it is unknown, or the user passed a Settings."""
    warn(
        unused_delta(settings, given),
        None if solved_with is None else other_settings(solved_with, settings, given, channel),
        amplification("reflection", reflection),
        absurd_snr(channel, settings),
    )


def unused_delta(settings: Settings, given: Collection[str] = ()) -> str | None:
    stated = (*given, *settings.stated_errors())
    if settings.mode in ERROR_MODES or not stated:
        return None
    names = [name for name in ERROR_SETTINGS if name in stated and getattr(settings, name)]
    if not names:
        return None
    return (
        f"mode {settings.mode!r} ignores {' and '.join(names)}, so its rates hold only if the estimate is "
        "exact. To allow for the error, use mode 'outage' (--mode outage), or 'robust' for the worst case"
    )


def amplification(name: str, reflections: ComplexArray | None) -> str | None:
    if reflections is None or (highest := float(np.abs(reflections).max())) <= _PASSIVE_AMPLITUDE:
        return None
    return (
        f"{name} has an amplitude of {highest:.4g}, but a passive surface cannot reflect above 1, so the "
        "rates count a gain that it lacks. Give linear amplitudes, not dB or phases, and scale them to 1 or "
        "less. An active surface adds noise that these rates leave out"
    )


def other_settings(
    solved: Settings, scored: Settings, given: Collection[str], channel: Channel
) -> str | None:
    """Name the defaults that take the place of what a design was solved with, and change its figures."""
    names = ["noise_dbm", "blocklength", "error_prob"]
    if channel.has_eve:
        names += ["eve_noise_dbm", "leakage_prob", "eve_antennas", "eve_cancels"]
    if any(solved.deltas) and not {"mode", *_DELTAS} & set(given):
        names.append("mode")
    if any(solved.deltas) and (scored.mode in ERROR_MODES or "mode" in names):
        names += _DELTAS
        names += ["outage"] if solved.mode == "outage" and scored.mode != "robust" else []
    changed = [name for name in names if name not in given and getattr(solved, name) != getattr(scored, name)]
    if not changed:
        return None
    was, now = (", ".join(f"{name}={getattr(each, name)!r}" for name in changed) for each in (solved, scored))
    return (
        f"this design was solved with {was}, but is scored with the defaults {now}. "
        "To score it as it was solved, pass its settings: evaluate(channel, design, design.settings)"
    )


def mean_snr_db(channel: Channel, settings: Settings) -> float:
    """Return the best user's SNR with the whole budget and a matched beam, averaged over random phases."""
    links = channel.full_links()
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        if "G" in links:
            gains = np.einsum("fkn,fn->k", np.abs(links["users"]) ** 2, _energies(links["G"], 2))
        else:
            gains = _energies(links["cascaded_users"], 2).sum(axis=0)
        if "direct_users" in links:
            gains += _energies(links["direct_users"], 2).sum(axis=0)
        snrs = settings.power_w * gains / channel.F / settings.noise_w(channel.K)[: channel.K]
        return float(10 * np.log10(snrs.max()))


def _energies(array: ComplexArray, kept_axes: int) -> np.ndarray:
    parts = array.view(np.float64).reshape(*array.shape[:kept_axes], -1)
    return np.asarray(np.einsum("...i,...i->...", parts, parts))


def _is_plainly_usual(channel: Channel, settings: Settings) -> bool:
    """Bound the SNR by the arrays' energies alone, which adds only microseconds to a cold solve."""
    G, users, _, cascaded, _, direct, _ = channel.buffers
    reflected = _energy(cascaded) if G is None else _energy(G) * _energy(users)
    noise = settings.noise_dbm
    most = (reflected + _energy(direct)) / channel.F
    if not 0 < most < math.inf:
        return False
    most_db = 10 * math.log10(most) + settings.power_dbm - (noise if isinstance(noise, float) else min(noise))
    return _LOWEST_DB + 10 * math.log10(channel.F * channel.N * channel.K) < most_db < _HIGHEST_DB


def _energy(buffer: Any) -> float:
    if buffer is None:
        return 0.0
    values = buffer if isinstance(buffer, np.ndarray) else np.frombuffer(buffer, "<c8")
    return float(np.vdot(values, values).real)


def absurd_snr(channel: Channel, settings: Settings) -> str | None:
    if _is_plainly_usual(channel, settings):
        return None
    snr = mean_snr_db(channel, settings)
    found = f"these gains give an SNR of {snr:.0f} dB at the stated power and noise, which is absurd"
    if snr > _HIGHEST_DB:
        return (
            f"{found}. They may be normalised already: if the noise is 1 in their units, use --noise-dbm 30, "
            "and --power-dbm 30 for a power of 1 (in Python, noise_dbm=30 and power_dbm=30)"
        )
    if -math.inf < snr < _LOWEST_DB:
        return f"{found}. Check --noise-dbm (noise_dbm), and that the gains are amplitudes and not powers"
    return None
