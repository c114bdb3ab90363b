"""Times a radio by the steps in its readings. It has no I/O, and its times are in seconds."""

import numpy as np

from irsctl.model.arrays import RealArray
from irsctl.wire.messages import Probe

LONGEST_WATCH_S = 1.2  # for one step; three of them fit in the time that the first sounding gives a probe

_FEWEST_LEVELS = 3  # on each side of a step
_LEAST_STEP_SIGMAS, _LEAST_STEP_SHARE = 3.0, 0.01
_SETTLED_SHARE = 0.95
_LEAST_WATCH_AFTER_S = 0.03
_MARGIN, _MARGIN_S = 1.5, 0.002
_LOOK_EVERY_S = 0.01


def find_step(levels: RealArray) -> int | None:
    """Return the index of the first level that has settled after a clear step, if there is one."""
    count = len(levels)
    if count < 2 * _FEWEST_LEVELS or not np.isfinite(levels).all():
        return None
    sizes = np.arange(_FEWEST_LEVELS, count - _FEWEST_LEVELS + 1)
    sums = np.cumsum(levels - levels.mean())[sizes - 1]
    split = int(sizes[np.argmax(sums**2 / (sizes * (count - sizes)))])  # the best fit of two constants
    before, after = levels[:split], levels[split:]
    first, last = np.median(before), np.median(after[len(after) // 2 :])
    noise = np.sqrt((before.var() * split + after.var() * len(after)) / (count - 2))
    if abs(last - first) <= max(_LEAST_STEP_SIGMAS * noise, _LEAST_STEP_SHARE * max(first, last)):
        return None
    return split + int(np.argmax((after - first) / (last - first) >= _SETTLED_SHARE))


class _Trace:
    """One receiver's levels since it last settled."""

    def __init__(self) -> None:
        self.times, self.levels = np.empty(0), np.empty(0)

    def add(self, levels: RealArray, now_s: float) -> None:
        self.times = np.append(self.times, np.full(len(levels), now_s))
        self.levels = np.append(self.levels, levels)

    def keep_from(self, index: int) -> None:
        self.times, self.levels = self.times[index:], self.levels[index:]

    def settled_at(self, changed_s: float, now_s: float) -> int | None:
        """Return where it settled, once it has stayed so for half as long as that took."""
        index = find_step(self.levels)
        if index is None:
            return None
        settled_s = self.times[index]
        return index if now_s - settled_s >= max((settled_s - changed_s) / 2, _LEAST_WATCH_AFTER_S) else None

    def gap_s(self) -> float:
        """Return the usual time between two messages, by which one step may show later than another."""
        gaps = np.diff(np.unique(self.times))
        return float(np.median(gaps)) if len(gaps) else 0.0


class Stopwatch:
    """Follows a sounding's toggles. After each new pattern it also turns the pilots off and on, if it can.

    A pattern shows the delay from the air to here. The pilots show that from here to the air and back.
    """

    def __init__(self, receivers: int, switches_pilots: bool) -> None:
        self.settle_s: float | None = None  # these two have their margins
        self.delay_s: float | None = None
        self._receivers, self._switches_pilots = receivers, switches_pilots
        self._traces: list[_Trace] = []
        self._changes: list[str] = []  # those that are left for this probe, with the one in hand first
        self._changed_s = self._look_s = 0.0
        self._index = -1

    @property
    def pilots_are_off(self) -> bool:
        return self._changes[:1] == ["off"]

    def begin(self, probe: Probe, now_s: float) -> None:
        if probe.index == self._index + 1 and self._traces:
            self._changes = ["pattern", "off", "on"] if self._switches_pilots else ["pattern"]
        else:  # nothing is known of the level before
            self._changes, self._traces = ["start"], [_Trace() for _ in range(self._receivers)]
        self._index, self._changed_s = probe.index, now_s

    def end(self) -> None:
        self._changes, self._traces = [], []

    def add(self, receiver: int, levels: RealArray, now_s: float) -> None:
        if self._traces:
            self._traces[receiver].add(levels, now_s)

    def is_done(self, now_s: float) -> bool:
        """Move on to the next change once every receiver has shown this one, or has had time to."""
        if self._changes and now_s >= self._look_s:
            self._look_s = now_s + _LOOK_EVERY_S
            is_start = self._changes[0] == "start"
            found = [None if is_start else trace.settled_at(self._changed_s, now_s) for trace in self._traces]
            if None not in found or now_s - self._changed_s > LONGEST_WATCH_S:
                self._conclude(self._changes.pop(0), found)
                self._changed_s = now_s
        return not self._changes

    def _conclude(self, change: str, found: list[int | None]) -> None:
        for trace, index in zip(self._traces, found, strict=True):
            if index is None:
                trace.keep_from(len(trace.times) - max(len(trace.times) // 8, _FEWEST_LEVELS))
                continue
            seconds = (
                _MARGIN * max(float(trace.times[index]) - self._changed_s, 0) + trace.gap_s() + _MARGIN_S
            )
            if change == "pattern":
                self.settle_s = max(self.settle_s or 0, seconds)
            else:
                self.delay_s = max(self.delay_s or 0, seconds)
            trace.keep_from(index)
