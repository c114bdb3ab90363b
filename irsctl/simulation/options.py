"""What kind of world to simulate: its true channel in time, and the estimates that are made of it."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import repeat
from typing import Any

import numpy as np

from irsctl.model.channel import Channel
from irsctl.model.errors import InputError, printable, suggestion
from irsctl.simulation.scenario import Scenario, as_cascaded, with_error, with_noise
from irsctl.sounding.methods import method_for

ERROR_MODELS = {"bounded": with_error, "gaussian": with_noise}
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
    eves: int = 1
    subcarriers: int = 1
    bandwidth_mhz: float = Scenario.bandwidth_mhz
    delay_spread_ns: float = Scenario.delay_spread_ns
    model: str = "rician"
    direct: bool = False
    cascaded: bool = False
    rate: float = 500.0
    correlation: float | None = None  # None means 0.999, or a still channel when sounding
    error: float = 0.0
    eve_error: float | None = None
    error_model: str | None = None  # None means the kind that the mode allows for
    sounding: bool = False
    sound_reading: str = "coherent"
    pilot_snr_db: float = 30.0
    seed: int = 0

    def __post_init__(self) -> None:
        if self.eves < 1:
            raise InputError(f"eves is {self.eves}, but the score needs at least 1")
        self.scenario(1)
        for name, (low, high) in _RANGES.items():
            value = getattr(self, name)
            if value is not None and not low <= value <= high:
                raise InputError(f"{name} is {value}, but must be from {low} to {high}")
        if self.error_model not in (None, *ERROR_MODELS):
            raise InputError(
                f"error_model is {printable(repr(self.error_model), 80)}, but must be bounded or gaussian."
                + suggestion(self.error_model, ERROR_MODELS)
            )
        method_for(self.sound_reading)
        if self.sounding and (self.error or self.eve_error):
            raise InputError(
                "error spoils the estimates, and sounding sends none: lower pilot_snr_db instead"
            )

    @staticmethod
    def from_flags(flags: Mapping[str, Any]) -> "WorldOptions":
        """A kind of reading implies a sounding, and power alone can steer only one antenna."""
        implied: dict[str, Any] = {"sounding": True} if "sound_reading" in flags else {}
        if flags.get("sound_reading") == "power":
            implied |= {"antennas": 1, "users": 1}
        return WorldOptions(**implied | dict(flags))

    def for_mode(self, mode: str) -> "WorldOptions":
        return replace(self, error_model=self.error_model or ("gaussian" if mode == "outage" else "bounded"))

    def scenario(self, elements: int) -> Scenario:
        band = self.subcarriers, self.bandwidth_mhz, self.delay_spread_ns
        return Scenario(self.antennas, elements, self.users, self.model, self.direct, self.eves, *band)

    @property
    def step_correlation(self) -> float:
        return self.correlation if self.correlation is not None else 1.0 if self.sounding else 0.999

    @property
    def errors(self) -> tuple[float, float]:
        """The users' error, and Eve's."""
        return self.error, self.error if self.eve_error is None else self.eve_error

    def channels(self, elements: int) -> Iterator[Channel]:
        """Return the true channel at each step. Every call gives the same ones."""
        scenario, correlation = self.scenario(elements), self.step_correlation
        return (
            repeat(scenario.draw(self.seed)) if correlation == 1 else scenario.drift(self.seed, correlation)
        )

    def estimate(self, channel: Channel, rng: np.random.Generator) -> Channel:
        """Return what an estimator would send for `channel`."""
        formed = as_cascaded(channel) if self.cascaded else channel
        spoil = ERROR_MODELS[self.error_model or "bounded"]
        return spoil(formed, *self.errors, rng) if any(self.errors) else formed
