"""The simulated radios: the true channel in time, and the estimates and measurements that they make of it."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import repeat
from typing import Any

import numpy as np
from numpy.typing import NDArray

from irsctl.model.arrays import ComplexArray
from irsctl.model.channel import Channel
from irsctl.model.errors import InputError
from irsctl.simulation.scenario import Scenario, as_cascaded, complex_normal, with_error
from irsctl.sounding.methods import method_for

_RANGES = {
    "rate": (0.01, 100_000),
    "correlation": (0, 1),
    "error": (0, 0.99),
    "eve_error": (0, 0.99),
    "pilot_snr_db": (-50, 200),
    "seed": (0, 2**63 - 1),
}


@dataclass(frozen=True, kw_only=True)
class WorldOptions:
    """A field has one name here and as a flag. docs/simulation.md explains each."""

    antennas: int = 10
    users: int = 6
    model: str = "rician"
    direct: bool = False
    cascaded: bool = False
    rate: float = 500.0
    correlation: float | None = None  # None means 0.999, or a still channel when sounding
    error: float = 0.0
    eve_error: float | None = None
    sounding: bool = False
    pilot_snr_db: float = 30.0
    seed: int = 0

    def __post_init__(self) -> None:
        self.scenario(1)
        for name, (low, high) in _RANGES.items():
            value = getattr(self, name)
            if value is not None and not low <= value <= high:
                raise InputError(f"{name} is {value}, but must be from {low} to {high}")
        if self.sounding and (self.error or self.eve_error):
            raise InputError(
                "error spoils the estimates, and sounding sends none: lower pilot_snr_db instead"
            )

    def scenario(self, elements: int) -> Scenario:
        return Scenario(self.antennas, elements, self.users, self.model, self.direct)

    @property
    def step_correlation(self) -> float:
        return self.correlation if self.correlation is not None else 1.0 if self.sounding else 0.999

    @property
    def errors(self) -> tuple[float, float]:
        """The users' error, and Eve's."""
        return self.error, self.error if self.eve_error is None else self.eve_error


class Radio:
    """Two with the same options see the same channels."""

    def __init__(self, options: WorldOptions, elements: int) -> None:
        self._options = options
        scenario, correlation = options.scenario(elements), options.step_correlation
        first = scenario.draw(options.seed)
        self.channels: Iterator[Channel] = (
            repeat(first) if correlation == 1 else scenario.drift(options.seed, correlation)
        )
        self._rng = np.random.default_rng([options.seed, 1])
        # What a lossless surface with random phases brings a user from one antenna, on average.
        power = elements * np.mean(np.abs(first.users) ** 2) * np.mean(np.abs(first.G) ** 2)
        self._pilot_noise = math.sqrt(power / 10 ** (options.pilot_snr_db / 10))

    def estimate(self, channel: Channel) -> Channel:
        """Return what an estimator would send for `channel`."""
        formed = as_cascaded(channel) if self._options.cascaded else channel
        errors = self._options.errors
        return with_error(formed, *errors, self._rng) if any(errors) else formed

    def measure(self, channel: Channel, reflection: ComplexArray) -> tuple[ComplexArray, ComplexArray]:
        """Return the users' and Eve's effective channels, with the same pilot noise at each."""
        seen = channel.effective(reflection)
        seen += self._pilot_noise * complex_normal(self._rng, seen.shape)
        return seen[:-1], seen[-1]


class ProbeRadio:
    """Answers probes with one kind of reading, for every receiver and subcarrier.

    Each receiver has the same noise, `snr_db` below what a lossless surface with random phases brings a user
    from one antenna on the channel `first`. A power also jitters, by `jitter_db` rms.
    """

    def __init__(
        self,
        first: Channel,
        reading: str = "coherent",
        snr_db: float = 30.0,
        seed: int = 0,
        jitter_db: float = 0.3,
    ) -> None:
        method = method_for(reading)
        method.amplitudes(np.zeros((first.K, first.M), complex))  # refuses the powers of several antennas
        self._reading, self._jitter_db = method.reading, jitter_db
        self._rng = np.random.default_rng([seed, 2])
        power = first.N * np.mean(np.abs(as_cascaded(first).cascaded_users) ** 2)
        self._noise = math.sqrt(power / 10 ** (snr_db / 10))

    def measure(self, channel: Channel, reflection: ComplexArray) -> dict[str, Any]:
        """Return the keywords for `Client.send_measurement`."""
        rng, clean = self._rng, channel.effective(reflection)
        seen: NDArray[Any] = clean + self._noise * complex_normal(rng, clean.shape)
        if self._reading == "free-phase":
            seen *= np.exp(2j * np.pi * rng.random((*seen.shape[:-1], 1)))
        elif self._reading == "power":  # a receiver has one gain over the band
            seen = np.abs(seen[..., 0]) ** 2 * 10 ** (rng.normal(0, self._jitter_db, seen.shape[-2]) / 10)
        users, eves = np.split(seen, [channel.K], axis=clean.ndim - 2)
        return {"users": users, "eves": eves if channel.has_eve else None, "frequencies": channel.frequencies}
