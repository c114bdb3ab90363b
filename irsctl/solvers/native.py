"""Loads the native engine, and makes one for a pair of settings and channel."""

import os

from irsctl.model.channel import Channel
from irsctl.model.errors import InputError
from irsctl.model.settings import Settings

try:
    from irsctl._native import engine as _engine
except ImportError as error:
    raise ImportError(
        "irsctl's native extension is not built. Run `make build` in the checkout, "
        "or install with `pip install .` and import it from another folder."
    ) from error

Engine = _engine.Engine
compiler = _engine.compiler


def vector_path() -> str:
    """Return the vector code in use: the fastest that runs here, or the one that IRSCTL_VECTOR_PATH names."""
    paths = _engine.vector_paths()
    chosen = os.environ.get("IRSCTL_VECTOR_PATH") or paths[0]
    if chosen not in paths:
        raise InputError(f"IRSCTL_VECTOR_PATH is {chosen!r}, but this processor runs {', '.join(paths)}")
    return chosen


def make_engine(settings: Settings, channel: Channel, *, round_to_complex64: bool = False) -> Engine:
    """Return an engine that solves `channel`, and any other of the same layout."""
    settings.check_fits(channel)
    return Engine(
        settings,
        channel,
        vector_path(),
        deltas=settings.deltas,
        target_sinr=settings.target_sinr if settings.mode == "unknown-eve" else 1.0,
        noise_beams=_most_noise_beams(settings, channel),
        round_to_complex64=round_to_complex64,
    )


def _most_noise_beams(settings: Settings, channel: Channel) -> int:
    if settings.mode == "sum-rate":
        return 0
    if settings.mode == "outage" or not settings.is_basic(channel):
        return min(channel.E, channel.M - 1)
    return {"unknown-eve": channel.M - 1, "robust": channel.K - 1}.get(settings.mode, 0)
