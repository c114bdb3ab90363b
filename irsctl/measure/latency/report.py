"""A run's figures, and what to do about the stage that dominates."""

from typing import Any

import numpy as np

from irsctl.measure.latency.run import Run
from irsctl.measure.latency.samples import Microseconds
from irsctl.measure.relay import BOARDS

PERCENTILES = {"p50": 50, "p90": 90, "p99": 99, "p99.9": 99.9, "max": 100}

_SLOW_REPLY_US = 5000.0
_REMEDIES = {
    "transport": "try --spin-us, or --busy-poll with --cpu, on an idle core; and ipc:// on one machine",
    "decode": "send the factored channel, which is smaller than the cascaded one",
    "wait": "estimates come faster than the solver or the board can take them: send fewer, or raise --baud",
    "solve": "set --deadline-us, keep --effort normal, or send estimates more often so that less changes",
    "encode_write": "the daemon loses its core as it writes: try --cpu on an idle core, and --priority",
    "publish": "the daemon loses its core as it publishes: try --cpu on an idle core, and --priority",
}
_GUARD_REMEDY = "each pattern waits here for the guard: lower --guard-us, if the transmitter allows it"


def summarise(durations: Microseconds, deadline_us: float | None = None) -> dict[str, Any]:
    """Return the count, the percentiles and how many were over the deadline. Each percentile is a sample."""
    values = [None] * len(PERCENTILES)
    if len(durations):
        values = np.percentile(durations, list(PERCENTILES.values()), method="inverted_cdf").tolist()
    missed = None if deadline_us is None else int((durations > deadline_us).sum())
    return {"count": len(durations), **dict(zip(PERCENTILES, values, strict=True)), "missed": missed}


def report(run: Run, budget_us: float | None = None) -> dict[str, Any]:
    samples, board, decision = run.samples, run.after.board, run.after.decision or run.before.decision
    counters = {name: count - run.before.counters.get(name, 0) for name, count in run.after.counters.items()}
    by_stage = samples.superseded_by_stage()
    estimates = counters.get("estimates", 0) if samples.all_sent is None else len(samples.all_sent)
    deadline_us = budget_us or 1e6 / (run.setup["rate"] or max(estimates, 1) / samples.seconds)
    stages: dict[str, dict[str, Any]] = {
        stage: summarise((ends - starts) / 1e3, deadline_us) | {"superseded": by_stage and by_stage[stage]}
        for stage, (starts, ends, _) in samples.intervals().items()
    }
    to_wire, relay = summarise(samples.to_wire_us(), deadline_us), summarise(run.relay_us, deadline_us)
    age = summarise(samples.age_us(), deadline_us)
    decisions = counters.get("decisions", 0) if samples.heard is None else len(samples.heard)
    dominant, guard_us = _greatest(stages, "p50"), run.after.settings.get("guard_us", 0.0)
    return {
        "setup": {
            **run.setup,
            "seconds": samples.seconds,
            "mode": run.after.settings["mode"],
            "method": run.after.settings["method"],
            "guard_us": guard_us,
            **{name: getattr(decision, name, None) for name in ("M", "N", "K")},
            "board": board.kind,
            "bits": board.bits,
            "baud": board.baud,
            "wire_stamp": "write" if samples.latches is None else "first byte",
            "realtime": run.after.realtime,
        },
        "to_wire_us": to_wire,
        "relay_us": relay,
        "to_wire_over_relay": _ratios(to_wire, relay),
        "page": _page(run),
        "stages_us": stages,
        "latch_to_decision_us": summarise(samples.window_us(), deadline_us),
        "age_us": age,
        "answer_us": summarise(samples.answer_us(), deadline_us),
        "own_work_us": summarise(samples.own_work_us()),
        "own_code_us": summarise(samples.own_code_us()),
        "write_call_us": summarise(samples.call_us("write_call")),
        "send_call_us": summarise(samples.call_us("send_call")),
        "relay_write_us": summarise(run.relay_write_us),
        "sender_lag_us": summarise(samples.lag_us),
        "estimates": estimates,
        "estimates_per_s": estimates / samples.seconds,
        "decisions": decisions,
        "decisions_per_s": decisions / samples.seconds,
        "patterns": int((samples.rows["written"] > 0).sum()),
        "superseded": int(samples.rows["superseded"].sum()) if by_stage is None else sum(by_stage.values()),
        "deadline_us": deadline_us,
        "missed_deadlines": to_wire["missed"],
        "solves_cut_short": counters.get("deadlines", 0),
        "rss_bytes": {"start": run.before.rss_bytes, "end": run.after.rss_bytes},
        "dominant_stage": dominant,
        "dominant_stage_p99": _greatest(stages, "p99"),
        "remedy": _GUARD_REMEDY
        if guard_us and dominant == "encode_write"
        else remedy(dominant, stages[dominant]["p50"], run.setup["exchange_us"], board.kind, run.has_adapter),
        "budget_us": budget_us,
        # With no sample there is no evidence, so a budget is not met.
        "within_budget": None if budget_us is None else to_wire["count"] > 0 and to_wire["p99"] <= budget_us,
    }


def _ratios(over: dict[str, Any], under: dict[str, Any]) -> dict[str, float | None]:
    return {
        name: over[name] / under[name] if over["count"] and under["count"] else None
        for name in ("p50", "p99")
    }


def _page(run: Run) -> dict[str, Any] | None:
    """Return estimate to wire in the turns with the page, and in those without."""
    if run.page_open is None:
        return None
    with_page, without = (summarise(run.samples.to_wire_us(rows)) for rows in (run.page_open, ~run.page_open))
    return {"open_us": with_page, "closed_us": without, "ratio": _ratios(with_page, without)}


def _greatest(stages: dict[str, dict[str, Any]], percentile: str) -> str:
    return max(stages, key=lambda stage: stages[stage][percentile] or 0)


def remedy(stage: str, median_us: float, exchange_us: float, board: str, has_adapter: bool = True) -> str:
    if stage != "wire_ack":
        return _REMEDIES[stage]
    if board not in BOARDS:
        return "this is the board's own time to latch and answer: send fewer patterns with --min-gain"
    needs = f"the bytes alone take {exchange_us:,.0f} µs"
    if median_us - exchange_us > _SLOW_REPLY_US:
        if not has_adapter:
            return f"{needs}, and the emulator has no USB adapter: lower --latch-us, or use an idle machine"
        return f"{needs}, so replies are held up: set the USB adapter's latency timer to 1 ms (FTDI's is 16)"
    if exchange_us < median_us / 4:
        return f"{needs}, so the rest is the board's latch, its adapter and waking up: try --busy-poll"
    if board == "opensourceris":
        return f"{needs} at this board's fixed baud rate: send fewer patterns with --min-gain"
    return f"{needs}: use a higher baud rate (--baud, and in the firmware)"


def title(setup: dict[str, Any]) -> str:
    """Return one line that says what was measured."""
    place = {"emulator": "emulated ", "port": "", "watched": "a running daemon's "}[setup["source"]]
    sizes = "".join(f"{name}={setup[name]}, " for name in ("M", "N", "K") if setup[name])
    method = "" if setup["method"] == "native" else f"{setup['method']}, "
    baud = f" at {setup['baud']:,} baud" if setup["baud"] else ""
    return (
        f"{setup['mode']}, {method}{sizes}{place}{setup['bits']}-bit {setup['board']} board{baud}, "
        f"{setup['seconds']:.3g} s"
    )
