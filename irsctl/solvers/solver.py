"""`solve` and `Solver`."""

from collections.abc import Callable
from typing import Any

import msgspec
import numpy as np
from numpy.typing import ArrayLike

from irsctl.model import cautions
from irsctl.model.arrays import RealArray, complex_array
from irsctl.model.channel import Channel
from irsctl.model.design import Design
from irsctl.model.errors import InputError
from irsctl.model.settings import Settings
from irsctl.solvers.certificate import evaluate
from irsctl.solvers.native import Engine, compiler, make_engine, vector_path

__all__ = ["Progress", "Solver", "compiler", "solve", "vector_path"]

Progress = Callable[[int, float], None]


class Solver:
    """Solves a stream of channels, each from the last design. Give each thread its own.

    Settings come as keywords, as a `Settings`, or both. With method="paper", `progress(iteration, objective)`
    is called after each iteration. `_round_to_complex64` rounds the beams before they are scored, as the
    daemon's messages need.
    """

    def __init__(
        self,
        settings: Settings | None = None,
        /,
        *,
        progress: Progress | None = None,
        _round_to_complex64: bool = False,
        **changes: Any,
    ) -> None:
        self._settings = Settings.combine(settings, changes)
        cautions.warn_of_settings(self._settings, changes)
        self._progress = progress
        self._round_to_complex64 = _round_to_complex64
        self._engine: Engine | None = None
        self._deltas: tuple[float, float] | None = None
        self._paper_design: Design | None = None
        self._paper_history: list[float] = []
        self._quantized = self._settings.table is not None

    @property
    def settings(self) -> Settings:
        return self._settings

    @property
    def history(self) -> RealArray:
        """The objective after each iteration of the last solve: bit/s/Hz, or watts for `unknown-eve`."""
        history = np.array(self._paper_history) if self._engine is None else self._engine.history()
        return history[np.isfinite(history)]

    def reset(self) -> None:
        """Forget the last design, so that the next solve is cold."""
        self._paper_design = None
        if self._engine is not None:
            self._engine.reset()

    def _set_deltas(self, user: float, eve: float) -> None:
        """Steer δ as a daemon's learner does, and keep the warm start."""
        self._deltas = (user, eve)
        if self._engine is not None:
            self._engine.set_deltas(user, eve)

    def solve(self, channel: Channel) -> Design:
        """Return the best pattern found, with its beams."""
        return self._solve(channel, None, None)

    def solve_beams(
        self, channel: Channel, states: ArrayLike | bytes | None = None, *, theta: ArrayLike | None = None
    ) -> Design:
        """Return the best beams for a given pattern: `states` on a quantized surface, or else `theta`."""
        if (states is None) == self._quantized or (theta is None) != self._quantized:
            raise InputError(
                "give states alone, as the settings have bits or a surface"
                if self._quantized
                else "give theta alone, as the settings have continuous phases"
            )
        if theta is not None:
            return self._solve(channel, None, _phases(theta))
        return self._solve(channel, states if isinstance(states, bytes) else _pattern(states), None)

    def _solve(self, channel: Channel, states: bytes | None, theta: RealArray | None) -> Design:
        if not isinstance(channel, Channel):
            raise InputError(f"channel must be an irsctl.Channel, not {type(channel).__name__}")
        design = None if self._engine is None else self._engine.solve(channel, states, theta)
        if design is None:
            if self._settings.method == "paper":
                return self._solve_as_published(channel, states, theta)
            engine = make_engine(self._settings, channel, round_to_complex64=self._round_to_complex64)
            if self._deltas is not None:
                engine.set_deltas(*self._deltas)
            design = engine.solve(channel, states, theta)
            assert design is not None
            self._engine = engine  # only now, so that a refused channel leaves the warm start alone
            cautions.warn_of_channel(channel, self._settings)
        if design.status == "infeasible" or (design.Q is None and self._settings.mode == "unknown-eve"):
            return msgspec.structs.replace(design, note=_shortfall(design, self._settings))
        return design

    def _solve_as_published(self, channel: Channel, states: bytes | None, theta: RealArray | None) -> Design:
        from irsctl.reference.paper import solve_paper

        settings, start = self._settings, self._paper_design
        settings.check_fits(channel)
        pattern = None if states is None else np.frombuffer(states, np.uint8)
        for name, given in (("states", pattern), ("theta", theta)):
            if given is not None and len(given) != channel.N:
                raise InputError(f"{name} has {len(given)} values, but N is {channel.N}")
        if pattern is not None and settings.table is not None and pattern.max() >= settings.table.shape[-1]:
            raise InputError(
                f"states holds {pattern.max()}, but the surface has {settings.table.shape[-1]} states"
            )
        if start is not None and (*start.W.shape, len(start.theta)) != (channel.M, channel.K, channel.N):
            start = None
        design, self._paper_history = solve_paper(
            channel, settings, start=start, states=pattern, theta=theta, progress=self._progress
        )
        if start is None:
            cautions.warn_of_channel(channel, settings)
        if states is None and theta is None:
            self._paper_design = design
        design = msgspec.structs.replace(design, settings=settings, history=self.history)
        return _rounded_to_complex64(channel, design, settings) if self._round_to_complex64 else design


def solve(
    channel: Channel, settings: Settings | None = None, /, *, progress: Progress | None = None, **changes: Any
) -> Design:
    """Solve one channel from cold. The keywords are the settings."""
    return Solver(settings, progress=progress, **changes).solve(channel)


def _pattern(states: ArrayLike | None) -> bytes:
    given = np.asarray(states)
    if given.ndim != 1 or given.dtype.kind not in "iu" or not ((given >= 0) & (given < 256)).all():
        raise InputError("states must be a list of whole numbers from 0 to 255, one for each element")
    return given.astype(np.uint8).tobytes()


def _phases(theta: ArrayLike) -> RealArray:
    given = complex_array("theta", theta)
    if given.ndim != 1 or given.imag.any():
        raise InputError("theta must be a list of real phases, one for each element")
    return np.ascontiguousarray(given.real)


def _shortfall(design: Design, settings: Settings) -> str:
    served = int(np.count_nonzero(design.rates))
    if settings.has_floors or (settings.objective == "max-min" and served):
        return _unmet_users(design, settings)
    if settings.mode != "unknown-eve":
        return "no user's SINR is high enough for a positive rate at this blocklength"
    notes = []
    if design.status == "infeasible":
        in_time = "" if settings.deadline_us is None else " in the time allowed"
        users = len(design.rates)
        notes.append(f"qos is out of reach{in_time} for {users - served} of {users} users")
    if design.Q is None and served:
        spent = design.power_w > (1 - 1e-5) * settings.power_w
        notes.append(f"no {'power' if spent else 'null space'} is left for artificial noise")
    return "; ".join(notes)


def _unmet_users(design: Design, settings: Settings) -> str:
    offers = design.rates if settings.mode == "sum-rate" else design.secrecy_rates
    assert offers is not None
    if not settings.has_floors:
        users = np.flatnonzero((offers == 0) & (settings.user_weights(len(offers)) > 0))
        return f"nothing can be offered to user {', '.join(map(str, users))}, so max-min is over the others"
    floors = settings.rate_floors(len(offers))
    short = np.flatnonzero((offers <= floors) & (floors > 0))
    in_time = "" if settings.deadline_us is None else " in the time allowed"
    shown = np.floor(1000 * offers) / 1000  # never rounded up to the floor that it misses
    listed = ", ".join(f"user {k} ({shown[k]:g} of {floors[k]:g} bit/s/Hz)" for k in short)
    return f"min_rate is out of reach{in_time} for {listed}"


def _rounded_to_complex64(channel: Channel, design: Design, settings: Settings) -> Design:
    W, Q = (
        None if beams is None else ((1 - 1e-7) * beams).astype(np.complex64).astype(complex)
        for beams in (design.W, design.Q)
    )
    with cautions.silenced():
        scored = evaluate(channel, design, settings, W=W, Q=Q)
    figures = {name: getattr(scored, name) for name in ("rates", "secrecy_rates", "ssr", "power_w")}
    return msgspec.structs.replace(design, W=W, Q=Q, **figures)
