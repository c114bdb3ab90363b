"""`evaluate`: the exact rates of any design, at the worst channel error where one is allowed for."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from irsctl.model.arrays import ComplexArray, RealArray, complex_array
from irsctl.model.channel import LIMITS, Channel
from irsctl.model.design import Design
from irsctl.model.errors import InputError
from irsctl.model.settings import Settings
from irsctl.solvers.native import Engine, vector_path
from irsctl.solvers.worst_error import worst_error


@dataclass(frozen=True, eq=False)
class Evaluation:
    """A design's figures, in bit/s/Hz. Each stream is scored at its own worst error."""

    rates: RealArray
    secrecy_rates: RealArray | None  # None without Eve's channel, like ssr and eve_sinr
    ssr: float | None
    power_w: float  # of W alone
    sinr: RealArray  # each user's least
    eve_sinr: RealArray | None  # Eve's greatest on each stream
    _channel: Channel = field(repr=False)
    _reflection: ComplexArray = field(repr=False)
    _beams: ComplexArray = field(repr=False)
    _deltas: tuple[float, float] = field(repr=False)

    def worst_channel(self, user: int) -> Channel:
        """Return a channel inside the error balls on which this user's stream gets exactly its figures."""
        if not 0 <= user < self._channel.K:
            raise InputError(f"user is {user}, but the users are 0 to {self._channel.K - 1}")
        arrays = {name: array.copy() for name, array in self._channel.arrays().items()}
        received = self._channel.effective(self._reflection) @ self._beams
        if "G" in arrays:
            prefix, reach = "", self._reflection[:, None] * arrays["G"] @ self._beams
        else:
            prefix, reach = "cascaded_", np.asarray(np.kron(self._reflection[:, None], self._beams))
        links = [(arrays[f"{prefix}users"][user], received[user], self.sinr[user], self._deltas[0], False)]
        if self.eve_sinr is not None:
            links.append((arrays[f"{prefix}eve"], received[-1], self.eve_sinr[user], self._deltas[1], True))
        for estimate, row, sinr, delta, is_eve in links:
            radius = delta * float(np.linalg.norm(estimate))
            estimate += worst_error(row, reach, user, sinr, radius, is_eve).reshape(estimate.shape)
        return Channel(**arrays)


def evaluate(
    channel: Channel,
    design: Design | None = None,
    settings: Settings | None = None,
    /,
    *,
    W: ArrayLike | None = None,
    reflection: ArrayLike | None = None,
    Q: ArrayLike | None = None,
    **changes: Any,
) -> Evaluation:
    """Score `design`, or your own `W`, `reflection` and `Q`, which also replace the design's.

    The figures are worst cases in the modes `robust` and `unknown-eve`, and when `delta` or `eve_delta` is
    passed without a mode.
    """
    if not isinstance(channel, Channel):
        raise InputError(f"channel must be an irsctl.Channel, not {type(channel).__name__}")
    chosen = Settings.combine(settings, changes)
    if "mode" not in changes and changes.keys() & {"delta", "eve_delta"}:
        chosen = chosen.replace(mode="robust")
    # Scoring needs neither Eve nor the table of states.
    plain = chosen.replace(mode="sum-rate", bits=None, surface=None)
    plain.check_fits(channel)
    x = _part("reflection", reflection, design, (channel.N,))
    data = _part("W", W, design, (channel.M, channel.K))
    noise = getattr(design, "Q", None) if Q is None else Q
    noise = np.zeros((channel.M, 0), complex) if noise is None else complex_array("Q", noise)
    if noise.ndim != 2 or len(noise) != channel.M or noise.shape[1] > LIMITS["M"]:
        raise InputError(
            f"Q has shape {noise.shape}, but must be M×A with M={channel.M} and A ≤ {LIMITS['M']}"
        )
    beams = np.hstack([data, noise])
    if np.abs(beams).max() * np.abs(x).max() > 1e15 * np.sqrt(plain.power_w):
        raise InputError("W, Q or reflection is absurdly large for power_dbm: check the units")

    engine = Engine(plain, channel, vector_path(), deltas=chosen.deltas, noise_beams=noise.shape[1])
    rates, secrecy_rates, sinr, eve_sinr = engine.score(channel, x, data, noise)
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
        chosen.deltas,
    )


def _part(name: str, given: ArrayLike | None, design: Design | None, shape: tuple[int, ...]) -> ComplexArray:
    value = getattr(design, name, None) if given is None else given
    if value is None:
        raise InputError(f"{name} is missing: give a design, or W and reflection")
    array = complex_array(name, value)
    if array.shape != shape:
        raise InputError(f"{name} has shape {array.shape}, but this channel needs {shape}")
    return array
