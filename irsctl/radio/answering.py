"""Turns the receivers' streams of readings into an answer for each probe. It has no I/O and no clock."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from irsctl.model.errors import InputError
from irsctl.radio.options import RadioOptions
from irsctl.radio.settling import Stopwatch
from irsctl.wire.messages import Probe

_NO_TOGGLE = "the radio's settling time is not known yet: sound once with --toggle 6, or give --settle-ms"
_NO_STEP = (
    "the readings did not step when the pattern was toggled. Check that the pilot reaches the receivers by "
    "way of the surface, and integrate for longer if the readings are noisy. Or else give --settle-ms"
)


def averaged(readings: NDArray[Any], has_free_phase: bool) -> NDArray[Any]:
    """Return the mean row. Rows under phases of their own are first turned to face one way."""
    if has_free_phase and np.isfinite(readings).all():
        direction = np.linalg.svd(readings, full_matrices=False)[2][0]
        readings = readings * np.exp(-1j * np.angle(readings @ direction.conj()))[:, None]
    return np.asarray(readings.mean(axis=0))


class Answerer:
    def __init__(self, options: RadioOptions) -> None:
        self.probe: Probe | None = None  # the one that is still to be answered
        self._options = options
        self._receivers = len(options.user) + len(options.eve)
        self._stopwatch = Stopwatch(self._receivers, options.pilots is not None)
        self._probed_s, self._has_toggled = 0.0, False
        self._sounding_since_s: float | None = None
        self._fresh: list[list[NDArray[Any]]] = []

    @property
    def settle_s(self) -> float | None:
        """How long after a latch readings are still of the pattern before. The round trip is never less."""
        if self._options.settle_ms is not None:
            return self._options.settle_ms / 1000
        return self._stopwatch.settle_s or self._stopwatch.delay_s

    @property
    def delay_s(self) -> float | None:
        """How long a new matrix takes to reach the air and be read."""
        return self._stopwatch.delay_s

    @property
    def wants_pilots(self) -> bool:
        return self._sounding_since_s is not None and not self._stopwatch.pilots_are_off

    def begin(self, probe: Probe, now_s: float) -> None:
        """Take a probe in place of any other, or raise InputError if it cannot be answered."""
        own = self._options.reading
        if own == "power" != probe.reading:
            self.stop()
            raise InputError(
                f"the sounding asks for {probe.reading} readings, but the sinks give powers: "
                "sound with --reading power, or start the daemon with --sound-reading power"
            )
        if not probe.toggle and self.settle_s is None:
            self.stop()
            raise InputError(_NO_STEP if self._has_toggled else _NO_TOGGLE)
        self.probe, self._probed_s, self._fresh = probe, now_s, [[] for _ in range(self._receivers)]
        if self._sounding_since_s is None:
            self._sounding_since_s = now_s
        if probe.toggle:
            self._has_toggled = True
            self._stopwatch.begin(probe, now_s)
        else:
            self._stopwatch.end()

    def stop(self) -> None:
        """Note that the sounding is over."""
        self.probe = self._sounding_since_s = None
        self._stopwatch.end()

    def add(self, receiver: int, readings: NDArray[Any], unseen_s: float, now_s: float) -> None:
        """Take readings that came after `unseen_s`."""
        is_power = self._options.reading == "power"
        self._stopwatch.add(
            receiver, np.sqrt(np.abs(readings[:, 0])) if is_power else np.linalg.norm(readings, axis=1), now_s
        )
        if self.probe is not None and unseen_s >= self._fresh_from_s():
            self._fresh[receiver].append(readings)

    def answer(self, now_s: float) -> tuple[int, NDArray[Any], NDArray[Any] | None] | None:
        """Return the arguments of `Client.send_measurement`, once there are enough fresh readings."""
        probe, options = self.probe, self._options
        if probe is None or (probe.toggle and not self._stopwatch.is_done(now_s)):
            return None
        if any(sum(map(len, readings)) < options.average for readings in self._fresh):
            return None
        self.probe = None
        has_free_phase = options.reading != "power" and probe.reading != "coherent"
        rows = np.array([averaged(np.vstack(readings), has_free_phase) for readings in self._fresh])
        gain = math.pow(10, options.gain_db / (10 if options.reading == "power" else 20))
        rows = rows[:, 0] / gain if options.reading == "power" else rows / gain
        users, eves = np.split(rows, [len(options.user)])
        return probe.id, users, eves if len(eves) else None

    def _fresh_from_s(self) -> float:
        assert self.probe is not None
        assert self._sounding_since_s is not None
        if self.probe.toggle:
            return self._probed_s
        settle_s = self.settle_s or 0.0
        # As a sounding starts, the pilots must also reach the air, and the last beams must leave it.
        return max(self._probed_s + settle_s, self._sounding_since_s + (self.delay_s or 2 * settle_s))
