"""Merges what the world did and the transmitter held with the emulated board's own log, for the scorer."""

from collections import deque
from functools import partial

import numpy as np

from irsctl.emulator.latches import LatchLog
from irsctl.model.errors import RunError
from irsctl.model.settings import Settings
from irsctl.simulation.options import WorldOptions
from irsctl.simulation.score import Scorer
from irsctl.wire.messages import Decision, Hold


class Timeline:
    """Events wait here until `score` is called, as scoring would delay the messages that are being timed."""

    def __init__(self, latches: LatchLog, settings: Settings, options: WorldOptions) -> None:
        rng = np.random.default_rng([options.seed, 2])
        self.scorer = Scorer(settings, partial(options.estimate, rng=rng))
        # Channels are large, so only each step's time is kept, and its channel is drawn again.
        self._channels = options.channels(latches.elements)
        self.scorer.add(0, next(self._channels))
        self._events: deque[tuple[int, Decision | Hold | None]] = deque()
        self._patterns: deque[tuple[int, bytes]] = deque()
        self._latches, self._next_latch = latches, latches.count - 1
        self.mark_ns: int | None = None  # the scorer's totals are copied at the first event after this
        self.totals_at_mark: dict[str, float] | None = None

    def __len__(self) -> int:
        return len(self._events)

    def add_step(self, time_ns: int) -> None:
        self._events.append((time_ns, None))

    def add_held(self, time_ns: int, held: Decision | Hold) -> None:
        self._events.append((time_ns, held))

    def score(self, leaving: int = 0) -> None:
        """Score all the events but the newest `leaving`."""
        latches = self._latches.since(self._next_latch)
        if latches and latches[0].index > self._next_latch:
            raise RunError("the emulator's log dropped latches before they were scored: lower the rate")
        self._next_latch += len(latches)
        self._patterns.extend((latch.latched_ns, latch.states) for latch in latches)
        while len(self._events) > leaving:
            time_ns, held = self._events.popleft()
            self._score_patterns(time_ns)
            self.scorer.add(time_ns, next(self._channels) if held is None else held)
            if self.totals_at_mark is None and self.mark_ns is not None and time_ns >= self.mark_ns:
                self.totals_at_mark = dict(self.scorer.totals)

    def score_until(self, end_ns: int) -> None:
        self.score()
        self._score_patterns(end_ns)
        self.scorer.add(end_ns, None)

    def _score_patterns(self, until_ns: int) -> None:
        while self._patterns and self._patterns[0][0] <= until_ns:
            self.scorer.add(*self._patterns.popleft())
