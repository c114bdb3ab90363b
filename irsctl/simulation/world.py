"""The radio world around a running daemon and its emulated board, in real time."""

import select
import threading
import time
from array import array
from collections import Counter, deque
from collections.abc import Callable
from dataclasses import asdict
from typing import Any

import numpy as np

from irsctl.boards.reflections import opensourceris_states
from irsctl.daemon.config import LoopOptions
from irsctl.emulator.latches import LatchLog
from irsctl.model.arrays import ComplexArray
from irsctl.model.errors import InputError, RunError, printable
from irsctl.model.settings import SETTING_NAMES, Settings
from irsctl.model.surface import ideal_states, reflection_of, with_stuck_elements
from irsctl.simulation.radio import Radio, WorldOptions
from irsctl.simulation.score import Scorer
from irsctl.wire.client import Client
from irsctl.wire.messages import Decision, Hold, Probe, Status

# Scoring would delay the messages that are being timed, so it waits for the end, or for this many events.
_BACKLOG = 50_000
_TICK_S = 0.1
_PATIENCE_S = 10.0  # beyond the daemon's stale_ms


def true_settings(status: Status, surface: ComplexArray | None, frequency_ghz: float | None) -> Settings:
    """Return a daemon's settings, with what its surface really reflects in place of what it assumes."""
    board, own = status.board, status.settings
    if board.elements is None or board.bits is None:
        raise RunError(f"the daemon has no board: {printable(board.problem)}")
    if surface is None and frequency_ghz is not None:
        surface = opensourceris_states(frequency_ghz)
    if surface is None:
        # Stuck elements give the daemon a table even on an ideal surface.
        if board.kind == "opensourceris" or (own["surface"] is not None and not own["stuck"]):
            raise InputError(
                "the daemon's surface is not ideal: say what it really reflects, "
                "with --surface or --frequency-ghz"
            )
        surface = ideal_states(board.bits)
    if surface.shape[-1] != 2**board.bits:
        raise InputError(f"surface lists {surface.shape[-1]} states, but the board has {2**board.bits}")
    if stuck := LoopOptions(stuck=own["stuck"]).stuck_states():
        surface = with_stuck_elements(surface, board.elements, stuck)
    shared = {name: own[name] for name in SETTING_NAMES if name not in ("bits", "surface")}
    return Settings.from_plain(shared).replace(surface=surface)


class World:
    """Sends estimates or answers probes, and scores what comes back.

    `settings` are the daemon's, with the surface's true reflections. The true channel steps `rate` times a
    second, and each step's estimate leaves at once. A message takes effect when it is received here.
    """

    def __init__(self, client: Client, latches: LatchLog, settings: Settings, options: WorldOptions) -> None:
        assert settings.table is not None
        self._client, self._latches, self._options, self._table = client, latches, options, settings.table
        self._mode = settings.mode
        self._radio = Radio(options, latches.elements)
        self._channel = next(self._radio.channels)
        settings.check_fits(self._channel)
        # Channels are large, so the backlog only marks each step, and a second radio draws them again.
        self._replay = Radio(options, latches.elements)
        self._scorer = Scorer(settings, self._replay.estimate)
        self._scorer.add(0, next(self._replay.channels))
        self._events: deque[tuple[int, Decision | Hold | None]] = deque()
        self._patterns: deque[tuple[int, bytes]] = deque()
        self._next_latch = latches.count - 1
        self._counts: Counter[str] = Counter()
        self._samples = {name: array("f") for name in ("beams", "pattern", "solve")}
        self._begun_unix_ns = time.time_ns()
        self._started_ns = 0  # when the first decision came
        self._heard_ns = time.monotonic_ns()  # of a decision or a probe before that, and of anything after
        self._last: Decision | None = None
        self._hold = ""
        self._probing = False
        self._sounding_warning = ""

    def run(
        self, seconds: float, stop: threading.Event, progress: Callable[[float], None] = lambda _: None
    ) -> dict[str, Any] | None:
        """Run for `seconds` from the first decision, or until `stop`. Return the report, if there was one."""
        patience_s = _PATIENCE_S + self._client.status().settings["stale_ms"] / 1e3
        self._client.connect()
        if self._options.sounding:
            self._ask_for_sounding()
        period_ns = round(1e9 / self._options.rate)
        step_ns = tick_ns = self._heard_ns = time.monotonic_ns()
        while not stop.is_set():
            if (message := self._client.receive(0)) is not None:
                self._take(message)
            now_ns = time.monotonic_ns()
            elapsed_s = (now_ns - self._started_ns) / 1e9 if self._started_ns else 0.0
            if elapsed_s >= seconds:
                break
            if now_ns >= step_ns:
                self._step()
                step_ns = max(step_ns + period_ns, now_ns)  # a stall is not made up for with a burst
            elif now_ns >= tick_ns:
                tick_ns = now_ns + round(_TICK_S * 1e9)
                progress(elapsed_s)
                self._check_daemon((now_ns - self._heard_ns) / 1e9, patience_s)
            elif message is None:
                wait_s = min((min(step_ns, tick_ns) - now_ns) / 1e9, seconds - elapsed_s)
                select.select([self._client], [], [], wait_s)
            if len(self._events) > _BACKLOG:
                self._score_down_to(_BACKLOG - 10)
        return self._finish(time.monotonic_ns()) if self._started_ns else None

    def _ask_for_sounding(self) -> None:
        """Start one, unless one is under way. Its probes may have gone out unheard, but it tries again."""
        try:
            self._client.start_sounding()
        except RunError:
            if self._client.sounding().state != "probing":
                raise

    def _step(self) -> None:
        options = self._options
        if options.sounding and options.step_correlation == 1:
            return
        self._channel = next(self._radio.channels)
        estimate = None if options.sounding else self._radio.estimate(self._channel)
        self._events.append((time.monotonic_ns(), None))
        if estimate is not None:
            self._client.send_estimate(estimate, time_ns=time.time_ns())
            self._counts["estimates"] += bool(self._started_ns)

    def _take(self, message: Decision | Hold | Probe) -> None:
        now_ns, unix_ns = time.monotonic_ns(), time.time_ns()
        if self._started_ns or isinstance(message, Probe):
            self._heard_ns = now_ns
        if isinstance(message, Probe):
            # The radio hears the surface as it is, and not as the probe says that it is.
            latched = np.frombuffer(self._latches.latest().states, np.uint8)
            seen = self._radio.measure(self._channel, reflection_of(self._table, latched))
            self._client.send_measurement(message.id, *seen)
            self._counts["probes"] += 1
            self._probing = True
        elif isinstance(message, Hold):
            self._hold = message.detail or message.reason
            self._events.append((now_ns, message))
        elif self._is_for_this_world(message):
            self._started_ns = self._started_ns or now_ns
            self._heard_ns = now_ns
            self._events.append((now_ns, message))
            self._count(message, unix_ns)
            if self._probing:
                self._note_sounding()
        elif self._started_ns:
            raise RunError("the daemon is deciding on another estimator's channel: stop that one first")

    def _note_sounding(self) -> None:
        """Keep the complaint of a sounding that has just ended. Otherwise only the daemon's log has it."""
        self._probing, sounding = False, self._client.sounding()
        warning = sounding.problem or sounding.report.get("diagnosis")
        self._sounding_warning = warning or self._sounding_warning

    def _is_for_this_world(self, decision: Decision) -> bool:
        if (decision.M, decision.K) != (self._channel.M, self._channel.K):
            return False
        if decision.sounded:
            return self._counts["probes"] > 0
        return decision.time_ns is not None and decision.time_ns >= self._begun_unix_ns

    def _count(self, decision: Decision, unix_ns: int) -> None:
        last, self._last = self._last, decision
        if decision == last:
            return
        self._counts["decisions"] += 1
        self._counts["switching"] += decision.switching
        self._counts["soundings"] += decision.sounded and (last is None or last.seq != decision.seq)
        self._samples["solve"].append(decision.solve_us)
        if decision.time_ns is not None and not decision.sounded:
            latency_us = (unix_ns - decision.time_ns) / 1e3
            if last is None or last.seq != decision.seq:
                self._samples["beams"].append(latency_us)
            if last is not None and last.pattern != decision.pattern:
                self._counts["patterns"] += 1
            if not decision.switching:
                self._samples["pattern"].append(latency_us)

    def _check_daemon(self, silence_s: float, patience_s: float) -> None:
        if silence_s > patience_s:
            if self._started_ns:
                raise RunError(f"the daemon has been silent for {silence_s:.0f} s")
            cause = self._client.status().last_rejection or self._hold
            raise RunError(f"no decision came in {silence_s:.0f} s: {printable(cause)}")
        if self._options.sounding and not self._started_ns and (problem := self._client.sounding().problem):
            raise RunError(f"the sounding failed: {printable(problem)}")

    def _score_down_to(self, backlog: int) -> None:
        latches = self._latches.since(self._next_latch)
        if latches and latches[0].index > self._next_latch:
            raise RunError("the emulator's log dropped latches before they were scored: lower the rate")
        self._next_latch += len(latches)
        self._patterns.extend((latch.latched_ns, latch.states) for latch in latches)
        while len(self._events) > backlog:
            time_ns, message = self._events.popleft()
            self._score_patterns(time_ns)
            self._scorer.add(time_ns, next(self._replay.channels) if message is None else message)

    def _score_patterns(self, until_ns: int) -> None:
        while self._patterns and self._patterns[0][0] <= until_ns:
            self._scorer.add(*self._patterns.popleft())

    def _finish(self, end_ns: int) -> dict[str, Any]:
        self._score_down_to(0)
        self._score_patterns(end_ns)
        self._scorer.add(end_ns, None)
        seconds = (end_ns - self._started_ns) / 1e9
        counts, options = self._counts, self._options
        setup = {
            "mode": self._mode,
            "M": self._channel.M,
            "N": self._channel.N,
            "K": self._channel.K,
            "bits": self._latches.bits,
            **{name: value for name, value in asdict(options).items() if name not in ("antennas", "users")},
            "correlation": options.step_correlation,
            "eve_error": options.errors[1],
        }
        return self._scorer.report() | {
            "estimates_per_s": counts["estimates"] / seconds,
            "updates_per_s": counts["decisions"] / seconds,
            "patterns_per_s": counts["patterns"] / seconds,
            "decisions": counts["decisions"],
            "switching_decisions": counts["switching"],
            "soundings": counts["soundings"],
            "sounding_warning": self._sounding_warning or None,
            "latency_us": _percentiles(self._samples["beams"]),
            "settled_latency_us": _percentiles(self._samples["pattern"]),
            "solve_us": _percentiles(self._samples["solve"]),
            "setup": setup,
        }


def _percentiles(samples: "array[float]") -> dict[str, float] | None:
    if not samples:
        return None
    p50, p90, p99, most = np.percentile(samples, [50, 90, 99, 100]).tolist()
    return {"count": len(samples), "p50": p50, "p90": p90, "p99": p99, "max": most}
