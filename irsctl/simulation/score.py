"""What a transmitter really delivered, integrated over time. It has no I/O and no clock."""

import math
from collections import defaultdict
from collections.abc import Callable, Mapping
from itertools import cycle, islice
from typing import Any

import numpy as np

from irsctl.model import cautions
from irsctl.model.arrays import ComplexArray
from irsctl.model.channel import Channel
from irsctl.model.settings import Settings
from irsctl.model.surface import reflection_of
from irsctl.simulation.delivery import TOLERANCE, Delivery, deliver
from irsctl.solvers.solver import Solver
from irsctl.wire.messages import Decision, Hold

# Each lasts until the next of its type: the true channel, the latched pattern, what the transmitter holds.
Event = Channel | bytes | Decision | Hold

_BASELINE_PERIOD_S = 0.05
_LEAST_BASELINES, _MOST_BASELINES = 20, 128
_SECRET_MODES = ("perfect", "robust", "outage")


def same_promise(one: object, other: object) -> bool:
    """Say whether both are the same decision, which may have been sent at different times."""
    return (
        isinstance(one, Decision)
        and isinstance(other, Decision)
        and all(getattr(one, name) == getattr(other, name) for name in ("seq", "pattern", "W_bytes", "rates"))
    )


class Scorer:
    """Takes events in order of time, and scores each span between two, from the first decision on.

    The transmitter uses the beams that it holds, whatever the surface and the channel have done since, and
    is silent under a hold. `settings` are the daemon's, with the surface's true reflections. `estimate_of`
    gives the baseline of random phases the same kind of estimate as the daemon gets.
    """

    def __init__(
        self, settings: Settings, estimate_of: Callable[[Channel], Channel] = lambda channel: channel
    ) -> None:
        assert settings.table is not None
        self.totals: dict[str, float] = defaultdict(float)  # integrals over time, and counts of decisions
        self._settings = settings
        self._table: ComplexArray = settings.table
        self._estimate_of = estimate_of
        self._channel: Channel | None = None
        self._pattern = b""
        self._held: Decision | Hold | None = None  # None until the first decision
        self._now_ns = 0
        self._samples: list[Channel] = []  # for the baseline
        self._sample_period_s = _BASELINE_PERIOD_S
        self._was_checked = self._was_broken = False  # of the decision in force

    def add(self, time_ns: int, event: Event | None) -> None:
        """Score the time up to `time_ns`, and then apply `event`."""
        if self._held is not None and time_ns > self._now_ns:
            self._score((time_ns - self._now_ns) / 1e9)
        self._now_ns = max(self._now_ns, time_ns)
        if isinstance(event, Channel):
            self._channel = event
        elif isinstance(event, bytes):
            self._pattern = event
        elif isinstance(event, Decision):
            if not same_promise(event, self._held):
                self._was_checked = self._was_broken = False
            self._held = event
        elif event is not None and self._held is not None:
            self._held = event

    def report(self) -> dict[str, Any]:
        """Return the means over time. Soundings count only in the figures called `overall`."""
        totals = self.totals
        overall, between = totals["seconds"] or math.nan, totals["seconds"] - totals["probing"] or math.nan
        random_ssr, random_rate = self._baseline()
        return self.goodput_since({}) | {
            "secure_goodput_overall": totals["goodput"] / overall,
            "delivered_ssr": totals["ssr"] / between,
            "delivered_ssr_overall": totals["ssr"] / overall,
            "random_ssr": random_ssr,
            "delivered_rate": totals["rate"] / between,
            "random_rate": random_rate,
            "checked_decisions": int(totals["checked_decisions"]),
            "broken_promises": int(totals["broken_promises"]),
            "time_shares": {
                name: totals[name] / between for name in ("promise_kept", "wrong_pattern", "hold")
            }
            | {"probing": totals["probing"] / overall},
        }

    def goodput_since(self, earlier: Mapping[str, float]) -> dict[str, Any]:
        """Return how the promises have fared since `earlier`, which is a copy of `totals`."""
        seconds, probing, promised, goodput, promises, broken = (
            self.totals[name] - earlier.get(name, 0.0)
            for name in ("seconds", "probing", "promised", "goodput", "promises", "broken")
        )
        between = seconds - probing or math.nan
        return {
            "seconds": seconds,
            "promised_ssr": promised / between,
            "secure_goodput": goodput / between,
            "broken_share": broken / promises if promises else None,
        }

    def _score(self, span_s: float) -> None:
        held, totals = self._held, self.totals
        assert self._channel is not None
        totals["seconds"] += span_s
        while totals["seconds"] > len(self._samples) * self._sample_period_s:
            self._keep_sample(self._channel)
        if not isinstance(held, Decision):
            totals["probing" if held is not None and held.reason == "probing" else "hold"] += span_s
            return
        reflection = reflection_of(self._table, np.frombuffer(self._pattern, np.uint8))
        true = deliver(self._channel, held, reflection, self._settings)
        kept = _gets_its_rates(held, true)
        totals["ssr"] += true.ssr * span_s
        totals["rate"] += float(true.rates.sum()) * span_s
        totals["promised"] += (held.ssr or 0.0) * span_s
        totals["promise_kept"] += kept * span_s
        if held.pattern != self._pattern:
            totals["wrong_pattern"] += span_s
            return
        totals["goodput"] += true.goodput * span_s
        totals["promises"] += int(true.promised.sum()) * span_s
        totals["broken"] += int(true.broken.sum()) * span_s
        totals["checked_decisions"] += not self._was_checked
        totals["broken_promises"] += not kept and not self._was_broken
        self._was_checked = True
        self._was_broken |= not kept

    def _keep_sample(self, channel: Channel) -> None:
        """Keep channels that are spread evenly over the run, however long it is."""
        self._samples.append(channel)
        if len(self._samples) > _MOST_BASELINES:
            del self._samples[1::2]
            self._sample_period_s *= 2

    def _baseline(self) -> tuple[float, float]:
        """Return the mean secrecy sum rate and sum rate of random patterns, each with its best beams."""
        rng, scores = np.random.default_rng(self._settings.seed), []
        # Only true rates count here, and outage's search for a promise costs much and does not raise them.
        mode = "perfect" if self._settings.mode == "outage" else self._settings.mode
        with cautions.silenced():
            solver = Solver(
                self._settings.replace(mode=mode, method="native", effort="normal", deadline_us=None)
            )
            for channel in islice(cycle(self._samples), max(len(self._samples), _LEAST_BASELINES)):
                states = rng.integers(0, self._table.shape[-1], channel.N, np.uint8)
                design = solver.solve_beams(self._estimate_of(channel), states)
                true = deliver(channel, design, design.reflection, self._settings)
                scores.append((true.ssr, true.rates.sum()))
        ssr, rate = np.mean(scores or [(math.nan, math.nan)], axis=0).tolist()
        return ssr, rate


def _gets_its_rates(decision: Decision, true: Delivery) -> bool:
    """Return whether the true rates, and secrecy rates in a mode that is about them, reach the decision's."""
    if (true.rates + TOLERANCE < decision.rates).any():
        return False
    if decision.mode not in _SECRET_MODES or decision.secrecy_rates is None:
        return True
    return bool((true.secrecy_rates + TOLERANCE >= decision.secrecy_rates).all())
