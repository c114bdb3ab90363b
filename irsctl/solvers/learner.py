"""Learns δ from how each promise of `outage` fares on the next estimate. It has no I/O and no clock.

Broken promises are too rare to steer by alone, so δ is the product of two parts. The first is the rms change
in what the beams deliver from one estimate to the next, which settles in tens of estimates. The second is a
trim that each broken promise raises and each kept one lowers, for errors that are not Gaussian.
"""

import math

from irsctl.model.outcome import Outcome
from irsctl.model.settings import Settings

_AIM = 0.8  # of `outage`, so that the trim's own wandering stays inside it
_TRIM_STEP = 0.03  # in ln δ, for an estimate that breaks every promise
_TRIM_RANGE = math.log(0.9), math.log(4.0)
_STEP = 1.8  # the ratio of recent to settled error power that counts as a step in the error
_LEAST_MOVE = 0.02  # in ln δ
_DELTA_RANGE = 1e-6, 1.0


class _Mean:
    """A mean that remembers at least `estimates` estimates, and at least `samples` of their weight."""

    def __init__(self, estimates: int, samples: float) -> None:
        self._estimates, self._samples = estimates, samples
        self.value = self.weight = 0.0

    def add(self, value: float, weight: float) -> None:
        self.weight = min(self.weight + weight, max(self._estimates * weight, self._samples))
        self.value += (value - self.value) * weight / self.weight


class _Side:
    """The error of the users' estimates, or of Eve's."""

    def __init__(self, delta: float) -> None:
        self.delta = delta
        self.broken = 0.0  # lately
        self._recent, self._settled = _Mean(10, 80), _Mean(150, 1500)
        self._age = 0  # estimates since the last step
        self._trim = 0.0

    @property
    def settled(self) -> bool:
        return self._age >= 100 and self._settled.weight >= 150

    def measure(self, error: float, samples: float) -> bool:
        """Take one estimate's error, and return whether the error has stepped."""
        recent, settled, power = self._recent, self._settled, error * error
        if settled.weight >= 5:
            # One gap or glitch must not pass for a step.
            power = min(power, (4 + 12 / samples) * max(recent.value, settled.value))
        recent.add(power, samples)
        settled.add(power, samples)
        self._age += 1
        if settled.value / _STEP <= recent.value <= settled.value * _STEP:
            return False
        # The old mean keeps a little weight, so that one quiet estimate cannot set δ.
        settled.value = recent.value
        settled.weight = recent.weight = 2.0
        self._trim = 0.0
        self._age = 0
        return True

    def trim(self, change: float) -> None:
        # Promises made just after a step were made with the old δ.
        if self._age > 20:
            self._trim = min(max(self._trim + change, _TRIM_RANGE[0]), _TRIM_RANGE[1])

    def steer(self) -> bool:
        """Return whether δ has moved. It is kept on the high side of a mean that rests on few samples."""
        doubt = 1 + 1.5 / math.sqrt(self._settled.weight + 1)
        wanted = math.sqrt(self._settled.value * doubt) * math.exp(self._trim)
        wanted = min(max(wanted, _DELTA_RANGE[0]), _DELTA_RANGE[1])
        if self.delta and abs(math.log(wanted / self.delta)) < _LEAST_MOVE:
            return False
        self.delta = wanted
        return True


class DeltaLearner:
    """Steers δ for the users and for Eve, from the settings' own, until promises break as `outage` allows.

    A side whose estimate is only ever repeated keeps its δ, and is never done learning.
    """

    def __init__(self, settings: Settings) -> None:
        self._outage = settings.outage
        self._users, self._eve = (_Side(delta) for delta in settings.deltas)
        self._share = _Mean(500, 30 / settings.outage)
        self.promises = 0
        self.broken = 0

    @property
    def deltas(self) -> tuple[float, float]:
        return self._users.delta, self._eve.delta

    @property
    def broken_share(self) -> float | None:
        """The share of recent promises that the next estimate broke, since the last step in the error."""
        return self._share.value if self.promises else None

    @property
    def learning(self) -> bool:
        """Whether δ rests on too few estimates, or still lets clearly too many promises break."""
        allowed = self._outage * self._share.weight
        too_many = self._share.value * self._share.weight > 1.5 * allowed + 4 * math.sqrt(allowed) + 6
        return too_many or not (self._users.settled and self._eve.settled)

    def update(self, outcome: Outcome) -> bool:
        """Take one outcome, and return whether `deltas` has changed."""
        if outcome.promises:
            self.promises += outcome.promises
            self.broken += outcome.broken
            self._share.add(outcome.broken / outcome.promises, outcome.promises)
        moved = False
        fading = 1 - self._outage * outcome.promises / 50
        for side, broken, error, samples in zip(
            (self._users, self._eve), outcome.broken_by_side, outcome.errors, outcome.samples, strict=True
        ):
            if not (samples > 0 and 0 < error < math.inf):
                continue
            if side.measure(error, samples):
                self._share.weight = 0.0
            # The certificate divides the outage as it sees fit, so each side is allowed its share of late.
            side.broken = side.broken * max(fading, 0) + broken
            share = (side.broken + 5) / (self._users.broken + self._eve.broken + 10)
            allowed = _AIM * self._outage * outcome.promises * share
            side.trim(_TRIM_STEP * (broken - allowed) / max(outcome.promises, 3))
            moved |= side.steer()
        return moved
