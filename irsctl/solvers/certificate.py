"""`evaluate`: the rates of any design, on the estimate, at the worst channel error, or but for an outage."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from irsctl.model import cautions
from irsctl.model.arrays import ComplexArray, RealArray, StateArray, complex_array
from irsctl.model.channel import Channel
from irsctl.model.design import Design
from irsctl.model.errors import InputError
from irsctl.model.layout import LIMITS
from irsctl.model.settings import ERROR_MODES, Settings
from irsctl.model.summary import summary
from irsctl.model.surface import check_rows
from irsctl.solvers.native import Engine, vector_path
from irsctl.solvers.worst_error import worst_channel


class Decided(Protocol):
    """A daemon's decision. It names its pattern by states, and not by reflections."""

    @property
    def W(self) -> ArrayLike: ...
    @property
    def Q(self) -> ArrayLike | None: ...
    @property
    def states(self) -> StateArray: ...
    @property
    def rates(self) -> Sequence[float]: ...
    @property
    def secrecy_rates(self) -> Sequence[float] | None: ...


@dataclass(frozen=True, eq=False, repr=False)
class Evaluation:
    """A design's figures, in bit/s/Hz. Under an error, each stream is scored at its own worst or outage.

    With subcarriers, `sinr` and `eve_sinr` are F×K. If there are several, these are the estimate's in every
    mode, as no one SINR stands for a packet's rate.
    """

    rates: RealArray
    secrecy_rates: RealArray | None  # None without Eve's channel, like ssr and eve_sinr
    ssr: float | None
    power_w: float  # of W alone
    sinr: RealArray  # each user's least
    eve_sinr: RealArray | None  # the greatest of any Eve on each stream
    _channel: Channel = field(repr=False)
    _reflection: ComplexArray = field(repr=False)
    _beams: ComplexArray = field(repr=False)
    _settings: Settings = field(repr=False)

    def worst_channel(self, user: int) -> Channel:
        """Return a channel inside the error balls on which this user's stream gets exactly its figures."""
        if not 0 <= user < self._channel.K:
            raise InputError(f"user is {user}, but the users are 0 to {self._channel.K - 1}")
        deltas = self._settings.deltas
        if not any(deltas):
            return Channel(**self._channel.arrays())
        if self._settings.mode == "outage":
            raise InputError("a Gaussian error has no worst case: evaluate with mode 'robust' to find one")
        sinrs = [each[user] for each in (self.sinr, self.eve_sinr) if each is not None]
        return worst_channel(self._channel, self._reflection, self._beams, user, sinrs, deltas)

    def break_probability(
        self,
        promise: "Design | Decided | Evaluation | None" = None,
        /,
        *,
        rates: ArrayLike | None = None,
        secrecy_rates: ArrayLike | None = None,
    ) -> RealArray:
        """Return, for each stream, the probability that these beams break a promise under Gaussian error.

        The promise is that of a design or a decision, or your own `rates` and `secrecy_rates`, or else these
        figures. It breaks if the user gets less than its rate or, where secrecy is promised, if some Eve gets
        more than the rest of that rate. Like the figures, the probability errs on the safe side.
        """
        if self._settings.mode != "outage":
            raise InputError(
                f"a probability needs the Gaussian error of mode 'outage', not {self._settings.mode!r}: "
                "use evaluate(channel, design, mode='outage', delta=...)"
            )
        K, source = self._channel.K, self if promise is None and rates is None else promise
        coded = _per_user("rates", getattr(source, "rates", None) if rates is None else rates, K)
        if secrecy_rates is None:
            secrecy_rates = getattr(source, "secrecy_rates", None)
        secret = np.zeros(K) if secrecy_rates is None else _per_user("secrecy_rates", secrecy_rates, K)
        if (secret > coded).any():
            raise InputError("secrecy_rates exceeds rates, of which it is a part")
        if secret.any() and not self._channel.has_eve:
            raise InputError("secrecy_rates is promised, but this channel has no Eve to judge it by")
        engine, _ = _score(self._channel, self._settings, self._reflection, self._beams)
        user, eve = engine.risks(coded * math.log(2), (coded - secret) * math.log(2))
        return np.asarray(user + (1 - user) * np.where(secret > 0, eve, 0))

    def __repr__(self) -> str:
        figure = f"sum rate {self.rates.sum():.4g}" if self.ssr is None else f"ssr {self.ssr:.4g}"
        user, eve = self._settings.deltas
        error = f"delta={user:g}" + ("" if self.ssr is None else f", eve_delta={eve:g}")
        if not (user or eve):
            holds = "only if the estimate is exact"
        elif self._settings.mode == "outage":
            holds = f"but for an outage of {self._settings.outage:g} on each stream, at {error}"
        else:
            holds = f"at the worst error within {error}"
        rows = {"holds": holds, "secrecy_rates": self.secrecy_rates, "rates": self.rates}
        return summary(f"Evaluation: {figure} bit/s/Hz", rows | {"power_w": self.power_w})


def evaluate(
    channel: Channel,
    design: Design | Decided | None = None,
    settings: Settings | None = None,
    /,
    *,
    W: ArrayLike | None = None,
    reflection: ArrayLike | None = None,
    Q: ArrayLike | None = None,
    **changes: Any,
) -> Evaluation:
    """Score a design or a decision, or your own `W`, `reflection` and `Q`, which also replace the design's.

    The figures are worst cases in the modes `robust` and `unknown-eve`, and hold but for an outage in
    `outage`. Without a mode, passing `outage` chooses that mode, and passing only `delta` or `eve_delta`
    chooses `robust`. A decision needs the board's `bits` or `surface`.
    """
    if not isinstance(channel, Channel):
        raise InputError(f"channel must be an irsctl.Channel, not {type(channel).__name__}")
    if design is not None and not hasattr(design, "W"):
        raise InputError(f"design must be a design or a decision, not {type(design).__name__}")
    chosen = _scoring_settings(settings, changes, channel)
    x = _reflection(reflection, design, chosen, channel.N)
    beams = _beams(W, Q, design, channel)
    if np.abs(beams).max() * np.abs(x).max() > 1e15 * np.sqrt(chosen.power_w):
        raise InputError("W, Q or reflection is absurdly large for power_dbm: check the units")

    _, (rates, secrecy_rates, sinr, eve_sinr) = _score(channel, chosen, x, beams)
    solved_with = getattr(design, "settings", None) if settings is None else None
    cautions.warn_of_evaluation(channel, x, chosen, changes, solved_with)
    if settings is None and "mode" not in changes:
        cautions.warn(_ignored_mode(getattr(design, "mode", None), chosen))
    data = beams[..., : channel.K]
    return Evaluation(
        rates,
        secrecy_rates if channel.has_eve else None,
        float(secrecy_rates.sum()) if channel.has_eve else None,
        float(np.vdot(data, data).real),
        sinr,
        eve_sinr if channel.has_eve else None,
        channel,
        x,
        beams,
        chosen,
    )


def _scoring_settings(settings: Settings | None, changes: Mapping[str, Any], channel: Channel) -> Settings:
    # How a design is searched for has no bearing on its figures.
    chosen = Settings.combine(settings, changes).replace(method="native", objective="sum", min_rate=0.0)
    if "mode" not in changes and chosen.mode != "outage":
        if "outage" in changes:
            chosen = chosen.replace(mode="outage")
        elif changes.keys() & {"delta", "eve_delta"}:
            chosen = chosen.replace(mode="robust")
    # Scoring needs neither Eve nor the table of states.
    chosen.replace(mode="sum-rate", bits=None, surface=None).check_fits(channel)
    return chosen


def _score(
    channel: Channel, settings: Settings, reflection: ComplexArray, beams: ComplexArray
) -> tuple[Engine, tuple[RealArray, RealArray, RealArray, RealArray]]:
    plain = settings.replace(
        mode="outage" if settings.mode == "outage" else "sum-rate", bits=None, surface=None
    )
    data, noise = np.split(beams, [channel.K], axis=-1)
    engine = Engine(plain, channel, vector_path(), deltas=settings.deltas, noise_beams=noise.shape[-1])
    return engine, engine.score(channel, reflection, data, noise)


def _ignored_mode(decided_in: object, scored: Settings) -> str | None:
    if decided_in not in ERROR_MODES or scored.mode in ERROR_MODES:
        return None
    return (
        f"this decision was made in mode {decided_in!r}, but is scored as if the estimate were exact. "
        "Pass the daemon's mode and delta, or mode='perfect' if this channel is the true one"
    )


def _reflection(
    given: ArrayLike | None, design: Design | Decided | None, settings: Settings, N: int
) -> ComplexArray:
    if given is not None or hasattr(design, "reflection") or getattr(design, "states", None) is None:
        return _part("reflection", given, design, (N,))
    states, table = np.asarray(getattr(design, "states", None)), settings.table
    if table is None:
        raise InputError(
            "a decision holds states, not reflections: pass the board's bits (such as bits=1) or its surface"
        )
    if len(states) != N:
        raise InputError(f"the decision has {len(states)} states, but this channel has N={N}")
    if states.max() >= table.shape[-1]:
        raise InputError(
            f"the decision uses state {states.max()}, but the surface has {table.shape[-1]} states: "
            "pass the bits or the surface of the daemon's board"
        )
    check_rows(table, N)
    return np.asarray(np.broadcast_to(table, (N, table.shape[-1]))[np.arange(N), states], complex)


def _beams(
    W: ArrayLike | None, Q: ArrayLike | None, design: Design | Decided | None, channel: Channel
) -> ComplexArray:
    """Return the streams' beams, and after them the noise beams."""
    rows = (channel.M,) if channel.frequencies is None else (channel.F, channel.M)
    data = _part("W", W, design, (*rows, channel.K))
    given = getattr(design, "Q", None) if Q is None else Q
    noise = np.zeros((*rows, 0), complex) if given is None else complex_array("Q", given)
    if noise.shape[:-1] != rows or noise.shape[-1] > LIMITS["M"]:
        axes, band = ("M×A", "") if channel.frequencies is None else ("F×M×A", f"F={channel.F}, ")
        raise InputError(
            f"Q has shape {noise.shape}, but must be {axes} with {band}M={channel.M} and A ≤ {LIMITS['M']}"
        )
    return np.concatenate([data, noise], axis=-1)


def _part(
    name: str, given: ArrayLike | None, design: Design | Decided | None, shape: tuple[int, ...]
) -> ComplexArray:
    value = getattr(design, name, None) if given is None else given
    if value is None:
        raise InputError(f"{name} is missing: give a design, or W and reflection")
    array = complex_array(name, value)
    if array.shape != shape:
        hint = ": transpose it" if array.shape[::-1] == shape else ""
        raise InputError(f"{name} has shape {array.shape}, but this channel needs {shape}{hint}")
    return array


def _per_user(name: str, values: ArrayLike | None, K: int) -> RealArray:
    if values is None:
        raise InputError(f"{name} is missing: give a design or a decision, or rates and secrecy_rates")
    array = complex_array(name, values)
    if array.shape != (K,) or array.imag.any() or (array.real < 0).any():
        raise InputError(f"{name} must be {K} rates in bit/s/Hz, one for each user, and none below 0")
    return np.asarray(array.real)
