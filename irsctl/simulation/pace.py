"""How many decisions reached the world, and how soon."""

from array import array
from collections import Counter
from typing import Any

import numpy as np

from irsctl.simulation.score import same_promise
from irsctl.wire.messages import Decision


class Pace:
    def __init__(self) -> None:
        self.counts: Counter[str] = Counter()
        self._samples = {name: array("f") for name in ("latency_us", "settled_latency_us", "solve_us")}
        self._last: Decision | None = None

    def add(self, decision: Decision, unix_ns: int) -> None:
        """Count a decision that was received at `unix_ns`, unless it repeats the last."""
        last, self._last = self._last, decision
        if same_promise(decision, last):
            return
        is_first = last is None or last.seq != decision.seq
        self.counts["decisions"] += 1
        self.counts["switching"] += decision.switching
        self.counts["soundings"] += decision.sounded and is_first
        self._samples["solve_us"].append(decision.solve_us)
        if decision.time_ns is not None and not decision.sounded:
            latency_us = (unix_ns - decision.time_ns) / 1e3
            self.counts["patterns"] += last is not None and last.pattern != decision.pattern
            if is_first:
                self._samples["latency_us"].append(latency_us)
            if not decision.switching:
                self._samples["settled_latency_us"].append(latency_us)

    def report(self, seconds: float) -> dict[str, Any]:
        counts = self.counts
        return {
            "estimates_per_s": counts["estimates"] / seconds,
            "updates_per_s": counts["decisions"] / seconds,
            "patterns_per_s": counts["patterns"] / seconds,
            "decisions": counts["decisions"],
            "switching_decisions": counts["switching"],
            "soundings": counts["soundings"],
        } | {name: _percentiles(samples) for name, samples in self._samples.items()}


def _percentiles(samples: "array[float]") -> dict[str, float] | None:
    if not samples:
        return None
    p50, p90, p99, most = np.percentile(samples, [50, 90, 99, 100]).tolist()
    return {"count": len(samples), "p50": p50, "p90": p90, "p99": p99, "max": most}
