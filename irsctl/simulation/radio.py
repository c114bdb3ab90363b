"""The simulated radio that answers a sounding's probes."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from irsctl.model.arrays import ComplexArray
from irsctl.model.channel import Channel
from irsctl.simulation.scenario import as_cascaded, complex_normal
from irsctl.sounding.methods import method_for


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
