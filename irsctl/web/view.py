"""What the page shows, made from a daemon's status replies. It has no I/O and no clock."""

from collections import deque
from typing import Any

import msgspec

from irsctl.model.settings import ERROR_MODES
from irsctl.wire.messages import Decision, Status

WINDOW_S = 60.0


class Truth(msgspec.Struct):
    """A simulated world's running totals: each is a figure's integral over time."""

    seconds: float = 0.0
    promised: float = 0.0
    goodput: float = 0.0
    promises: float = 0.0
    broken: float = 0.0
    wrong_pattern: float = 0.0

    def since(self, earlier: "Truth") -> "Truth":
        now, before = msgspec.structs.astuple(self), msgspec.structs.astuple(earlier)
        return Truth(*(a - b for a, b in zip(now, before, strict=True)))


class Span(msgspec.Struct):
    """The time between two looks at the daemon. Rates are means over it, in which a hold counts as 0."""

    start_s: float
    end_s: float
    holds: dict[str, float]  # each reason's share of the span
    promised: float | None = None
    truth: Truth | None = None
    deltas: tuple[float, float] | None = None  # as learnt


class View:
    def __init__(self) -> None:
        self._spans: deque[Span] = deque()
        self._status: Status | None = None
        self._decision: Decision | None = None  # the last, which outlasts a hold
        self._fit: dict[str, Any] = {}  # the last sounding's report, which outlasts the next one's probes
        self._truth = Truth()
        self._problem = ""
        self._looked_s: float | None = None

    def add(self, now_s: float, status: Status, truth: Truth | None = None) -> None:
        before, self._status, self._problem = self._status, status, ""
        if before is None or before.pid != status.pid or before.uptime_s > status.uptime_s:
            self._decision = None
            self._close_span(now_s, {"gone": 1.0})
        else:
            self._add_span(now_s, before, status, None if truth is None else truth.since(self._truth))
        self._decision = status.decision or self._decision
        self._fit = status.sounding.report or self._fit
        self._truth = truth or self._truth

    def lose(self, now_s: float, problem: str) -> None:
        """Note that the daemon did not answer."""
        self._status, self._problem = None, problem
        self._close_span(now_s, {"gone": 1.0})

    def state(self, now_s: float, patience_s: float) -> dict[str, Any]:
        """Return the page's data. A status older than `patience_s` would mislead, and is withheld."""
        status, problem = self._status, self._problem
        if status is not None and now_s - (self._looked_s or 0.0) > patience_s:
            status, problem = None, "it has stopped answering"
        spans = [
            msgspec.structs.replace(span, start_s=span.start_s - now_s, end_s=span.end_s - now_s)
            for span in list(self._spans)
        ]
        daemon = None if status is None else _describe(status, self._decision, self._fit)
        return {"daemon": daemon, "problem": problem, "window_s": WINDOW_S, "spans": spans}

    def _add_span(self, now_s: float, before: Status, status: Status, truth: Truth | None) -> None:
        spent = {name: total - before.seconds_in.get(name, 0.0) for name, total in status.seconds_in.items()}
        promised: float | None
        if (seconds := sum(spent.values())) > 0:
            holds = {name: part / seconds for name, part in spent.items() if name != "decision" and part > 0}
            promised = (status.promised_bits_per_hz - before.promised_bits_per_hz) / seconds
        else:  # the first release keeps no totals, so this moment stands for the span
            holds = {} if status.hold is None else {status.hold.reason: 1.0}
            promised = 0.0 if status.decision is None else status.decision.ssr
        if truth is not None and truth.seconds > 0:
            promised = truth.promised / truth.seconds  # over the very same time as the goodput
        else:
            truth = None
        learning = status.learning
        deltas = None if learning is None else (learning["delta"], learning["eve_delta"])
        self._close_span(now_s, holds, promised, truth, deltas)

    def _close_span(self, now_s: float, *figures: Any) -> None:
        if self._looked_s is not None:
            self._spans.append(Span(self._looked_s, now_s, *figures))
        self._looked_s = now_s
        while self._spans and self._spans[0].end_s < now_s - WINDOW_S:
            self._spans.popleft()


def _describe(status: Status, decision: Decision | None, fit: dict[str, Any]) -> dict[str, Any]:
    board, sounding = status.board, status.sounding
    plain = ("seq", "status", "M", "K", "F", "rates", "secrecy_rates", "ssr")
    return {
        "uptime_s": status.uptime_s,
        "settings": status.settings,
        "hold": status.hold,
        "decision": None if decision is None else {name: getattr(decision, name) for name in plain},
        "decisions_per_s": status.decisions_per_s,
        "last_rejection": status.last_rejection,
        "latency_us": status.latency_us,
        "learning": status.learning,
        "sounded_deltas": _sounded_deltas(status.settings, fit) if decision and decision.sounded else None,
        "board": msgspec.structs.asdict(board) | {"states": board.states and list(board.states)},
        "sounding": msgspec.structs.replace(sounding, estimate=None),
    }


def _sounded_deltas(settings: dict[str, Any], fit: dict[str, Any]) -> dict[str, float] | None:
    """Return the settings' δ as a sounding has raised them, or None if it has no say."""
    names = ("outage_delta", "eve_outage_delta") if settings["mode"] == "outage" else ("delta", "eve_delta")
    if settings["mode"] not in ERROR_MODES or settings.get("sound_keep_delta") or fit.get(names[0]) is None:
        return None
    delta, eve_delta = settings["delta"], settings["eve_delta"]
    return {
        "delta": max(fit[names[0]], delta),
        "eve_delta": max(fit.get(names[1]) or 0.0, delta if eve_delta is None else eve_delta),
    }
