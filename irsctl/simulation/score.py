"""What the published beams really delivered, integrated over time. It has no I/O and no clock."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from irsctl.model.arrays import ComplexArray
from irsctl.model.channel import Channel
from irsctl.model.settings import Settings
from irsctl.model.surface import reflection_of
from irsctl.solvers.certificate import Evaluation, evaluate
from irsctl.solvers.solver import Solver
from irsctl.wire.messages import Decision, Hold

# Each lasts until the next of its type: the true channel, the latched pattern, what the transmitter was told.
Event = Channel | bytes | Decision | Hold

_BASELINE_PERIOD_NS = 50_000_000
# In bit/s/Hz. An estimate travels as complex64, and √V magnifies that rounding where Eve is nulled.
_TOLERANCE = 1e-4


class Scorer:
    """Takes events in order of time, and scores each span between two, from the first decision on.

    The transmitter uses the last beams that it received, whatever the surface and the channel have done
    since, and is silent after a hold. `settings` are the daemon's, with the surface's true reflections.
    `estimate_of` gives the baseline of random phases the same kind of estimate as the daemon gets.
    """

    def __init__(
        self, settings: Settings, estimate_of: Callable[[Channel], Channel] = lambda channel: channel
    ) -> None:
        assert settings.table is not None
        self._table: ComplexArray = settings.table
        self._nominal = settings.replace(mode="perfect")
        self._baseline = Solver(settings.replace(method="native", effort="normal", deadline_us=None))
        self._estimate_of = estimate_of
        self._rng = np.random.default_rng(settings.seed)
        self._channel: Channel | None = None
        self._pattern = b""
        self._told: Decision | Hold | None = None  # None until the first decision
        self._now_ns = 0
        self._spans_ns = dict.fromkeys(("all", "hold", "probing", "mismatch", "promise"), 0)
        self._sums = dict.fromkeys(("ssr", "rate", "promised_ssr"), 0.0)  # bit/s/Hz times ns
        self._random: list[tuple[float | None, float]] = []
        self._checked = self._broken = 0
        self._was_checked = self._was_broken = False  # of the decision in force

    def add(self, time_ns: int, event: Event | None) -> None:
        """Score the time up to `time_ns`, and then apply `event`."""
        if self._told is not None and time_ns > self._now_ns:
            self._score(time_ns - self._now_ns)
        self._now_ns = max(self._now_ns, time_ns)
        if isinstance(event, Channel):
            self._channel = event
        elif isinstance(event, bytes):
            self._pattern = event
        elif isinstance(event, Decision):
            if event != self._told:  # a repeat is the same promise
                self._was_checked = self._was_broken = False
            self._told = event
        elif event is not None and self._told is not None:
            self._told = event

    def report(self) -> dict[str, Any]:
        """Return the means over time. Soundings count only in `delivered_ssr_overall`."""
        spans, sums = self._spans_ns, self._sums
        between = spans["all"] - spans["probing"] or math.nan
        baselines = self._random or [(math.nan, math.nan)]
        random_ssr, random_rate = np.mean(np.array(baselines, float), axis=0).tolist()
        return {
            "seconds": spans["all"] / 1e9,
            "delivered_ssr": sums["ssr"] / between,
            "delivered_ssr_overall": sums["ssr"] / (spans["all"] or math.nan),
            "promised_ssr": sums["promised_ssr"] / between,
            "random_ssr": random_ssr,
            "delivered_rate": sums["rate"] / between,
            "random_rate": random_rate,
            "checked_decisions": self._checked,
            "broken_promises": self._broken,
            "time_shares": {
                "promise_kept": spans["promise"] / between,
                "wrong_pattern": spans["mismatch"] / between,
                "hold": spans["hold"] / between,
                "probing": spans["probing"] / (spans["all"] or math.nan),
            },
        }

    def _score(self, span_ns: int) -> None:
        told, spans = self._told, self._spans_ns
        assert self._channel is not None
        spans["all"] += span_ns
        if spans["all"] > len(self._random) * _BASELINE_PERIOD_NS:
            self._sample_baseline(self._channel)
        if not isinstance(told, Decision):
            spans["probing" if told is not None and told.reason == "probing" else "hold"] += span_ns
            return
        reflection = reflection_of(self._table, np.frombuffer(self._pattern, np.uint8))
        true = evaluate(self._channel, None, self._nominal, W=told.W, Q=told.Q, reflection=reflection)
        assert true.ssr is not None
        self._sums["ssr"] += true.ssr * span_ns
        self._sums["rate"] += float(true.rates.sum()) * span_ns
        self._sums["promised_ssr"] += (told.ssr or 0.0) * span_ns
        kept = _keeps_promise(told, true)
        spans["promise"] += span_ns * kept
        if told.pattern != self._pattern:
            spans["mismatch"] += span_ns
            return
        self._checked += not self._was_checked
        self._broken += not kept and not self._was_broken
        self._was_checked = True
        self._was_broken |= not kept

    def _sample_baseline(self, channel: Channel) -> None:
        states = self._rng.integers(0, self._table.shape[-1], channel.N, np.uint8)
        design = self._baseline.solve_beams(self._estimate_of(channel), states)
        true = evaluate(channel, design, self._nominal)
        self._random.append((true.ssr, float(true.rates.sum())))


def _keeps_promise(decision: Decision, true: Evaluation) -> bool:
    """Return whether every user got what the decision's mode stands for."""
    if (true.rates + _TOLERANCE < decision.rates).any():
        return False
    if decision.mode not in ("perfect", "robust") or decision.secrecy_rates is None:
        return True
    assert true.secrecy_rates is not None
    return bool((true.secrecy_rates + _TOLERANCE >= decision.secrecy_rates).all())
