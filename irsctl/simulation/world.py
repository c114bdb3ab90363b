"""The radio world around a running daemon and its emulated board, in real time."""

import select
import threading
import time
from collections.abc import Callable, Mapping
from dataclasses import asdict
from functools import cache, partial
from typing import Any

import numpy as np

from irsctl.boards.opensourceris.states import opensourceris_states
from irsctl.boards.registry import BUILT_IN
from irsctl.daemon.config import LoopOptions
from irsctl.emulator.latches import LatchLog
from irsctl.model.arrays import ComplexArray
from irsctl.model.errors import InputError, RunError, printable
from irsctl.model.settings import SETTING_NAMES, Settings
from irsctl.model.surface import ideal_states, reflection_of, with_stuck_elements
from irsctl.simulation.options import WorldOptions
from irsctl.simulation.pace import Pace
from irsctl.simulation.radio import ProbeRadio
from irsctl.simulation.score import same_promise
from irsctl.simulation.timeline import Timeline
from irsctl.wire.client import Client
from irsctl.wire.messages import VERSION, Decision, Hold, Probe, Status

_BACKLOG = 50_000  # events that may wait to be scored
_TICK_S = 0.1
_LEARNING_POLL_S = 0.4
_PATIENCE_S = 10.0  # beyond the daemon's stale_ms
_SILENT, _PROBING = Hold(VERSION, "silent"), Hold(VERSION, "probing")

Observer = Callable[[Mapping[str, float]], None]


def true_settings(status: Status, surface: ComplexArray | None, frequency_ghz: float | None) -> Settings:
    """Return a daemon's settings, with what its surface really reflects in place of what it assumes."""
    board, own = status.board, status.settings
    if board.elements is None or board.bits is None:
        raise RunError(f"the daemon has no board: {printable(board.problem)}")
    kind = BUILT_IN.get(board.kind)
    if surface is None and kind is not None and kind.states is not None:
        surface = kind.states(frequency_ghz)
    elif surface is None and frequency_ghz is not None:
        surface = opensourceris_states(frequency_ghz)
    if surface is None:
        # Stuck elements give the daemon a table even on an ideal surface.
        if own["surface"] is not None and not own["stuck"]:
            raise InputError(
                "the daemon's surface is not ideal: say what it really reflects, "
                "with --surface or --frequency-ghz"
            )
        surface = ideal_states(board.bits)
    if surface.shape[-1] != 2**board.bits:
        raise InputError(f"surface lists {surface.shape[-1]} states, but the board has {2**board.bits}")
    if stuck := LoopOptions(stuck=own["stuck"]).stuck_states():
        surface = with_stuck_elements(surface, board.elements, stuck)
    shared = {name: own[name] for name in SETTING_NAMES if name in own and name not in ("bits", "surface")}
    return Settings.from_plain(shared).replace(surface=surface)


class World:
    """Sends estimates or answers probes, and scores what its transmitter holds.

    `settings` are the daemon's, with the surface's true reflections. The true channel steps `rate` times a
    second, and each step's estimate leaves at once. The transmitter asks the client what is in force whenever
    it is woken, and holds the answer until it asks again. So its own delay counts, as a radio's does.
    """

    def __init__(self, client: Client, latches: LatchLog, settings: Settings, options: WorldOptions) -> None:
        assert settings.table is not None
        options = options.for_mode(settings.mode)
        self._client, self._latches, self._options, self._table = client, latches, options, settings.table
        self._mode = settings.mode
        self._channels = options.channels(latches.elements)
        self._channel = next(self._channels)
        settings.check_fits(self._channel)
        self._radio_for = cache(
            partial(ProbeRadio, self._channel, snr_db=options.pilot_snr_db, seed=options.seed)
        )
        self._radio_for(options.sound_reading)  # refuses a reading that cannot serve these antennas
        self._rng = np.random.default_rng([options.seed, 1])
        self._timeline, self._pace = Timeline(latches, settings, options), Pace()
        self._begun_unix_ns = time.time_ns()
        self._started_ns = 0  # when the transmitter got its first decision
        self._heard_ns = time.monotonic_ns()  # of a decision or a sounding before that, and of anything after
        self._held: Decision | Hold = _SILENT
        self._hold = ""  # the last one's cause
        self._probing = self._has_sounded = False
        self._sounding_warning = ""
        self._learning: dict[str, Any] | None = None  # from the daemon's status

    def run(
        self,
        seconds: float,
        stop: threading.Event,
        progress: Callable[[float], None] = lambda _: None,
        observer: Observer | None = None,
    ) -> dict[str, Any] | None:
        """Run for `seconds` from the first decision, or until `stop`. Return the report, if there was one.

        An `observer` is told the scorer's totals as they grow.
        """
        own = self._client.status().settings
        patience_s, learns = _PATIENCE_S + own["stale_ms"] / 1e3, own.get("learn_delta", False)
        self._client.connect()
        if self._options.sounding:
            self._ask_for_sounding()
        period_ns = round(1e9 / self._options.rate)
        step_ns = tick_ns = ask_ns = self._heard_ns = time.monotonic_ns()
        while not stop.is_set():
            self._listen()
            now_ns = time.monotonic_ns()
            elapsed_s = (now_ns - self._started_ns) / 1e9 if self._started_ns else 0.0
            if elapsed_s >= seconds:
                break
            if now_ns >= tick_ns:
                tick_ns = now_ns + round(_TICK_S * 1e9)
                progress(elapsed_s)
                self._check_daemon((now_ns - self._heard_ns) / 1e9, patience_s)
                if learns and now_ns >= ask_ns:
                    ask_ns = now_ns + round(_LEARNING_POLL_S * 1e9)
                    self._check_learning()
                if observer is not None:
                    self._timeline.score_until(now_ns)
                    observer(self._timeline.scorer.totals)
            elif now_ns >= step_ns:
                # The last estimate has had its answer by now, so scoring delays no message.
                if observer is not None or len(self._timeline) > _BACKLOG:
                    self._timeline.score(0 if observer else _BACKLOG - 10)
                self._step()
                step_ns = max(step_ns + period_ns, now_ns)  # a stall is not made up for with a burst
            else:
                wait_s = min((min(step_ns, tick_ns) - now_ns) / 1e9, seconds - elapsed_s)
                select.select([self._client], [], [], wait_s)
        return self._finish(time.monotonic_ns(), own) if self._started_ns else None

    def _ask_for_sounding(self) -> None:
        """Start one, unless one is under way. Its probes may have gone out unheard, but it tries again."""
        end_ns = time.monotonic_ns() + _PATIENCE_S * 1e9
        while self._client.sounding().state != "probing":
            try:
                self._client.start_sounding(reading=self._options.sound_reading)
                return
            except RunError:  # the board may have said what it is, and not yet be ready
                if time.monotonic_ns() > end_ns:
                    raise
                time.sleep(_TICK_S)

    def _step(self) -> None:
        options = self._options
        if options.sounding and options.step_correlation == 1:
            return
        self._channel = next(self._channels)
        estimate = None if options.sounding else options.estimate(self._channel, self._rng)
        self._timeline.add_step(time.monotonic_ns())
        if estimate is not None:
            self._client.send_estimate(estimate, time_ns=time.time_ns())
            self._pace.counts["estimates"] += bool(self._started_ns)

    def _listen(self) -> None:
        """Take the messages that have come, and then ask what may be transmitted."""
        while (message := self._client.receive(0)) is not None:
            self._take(message)
        held = self._client.in_force() or (_PROBING if self._probing else _SILENT)
        now_ns = time.monotonic_ns()
        if isinstance(held, Decision):
            if same_promise(held, self._held) or not self._is_for_this_world(held):
                return
            self._started_ns = self._started_ns or now_ns
        if held is not self._held:
            self._held = held
            self._timeline.add_held(now_ns, held)

    def _take(self, message: Decision | Hold | Probe) -> None:
        self._probing = isinstance(message, Probe) or (
            isinstance(message, Hold) and message.reason == "probing"
        )
        if self._started_ns or self._probing:
            self._heard_ns = time.monotonic_ns()
        if isinstance(message, Probe):
            # The radio hears the surface as it is, and not as the probe says that it is.
            latched = np.frombuffer(self._latches.latest().states, np.uint8)
            answer = self._radio_for(message.reading).measure(
                self._channel, reflection_of(self._table, latched)
            )
            self._client.send_measurement(message.id, **answer)
            self._pace.counts["probes"] += 1
            self._has_sounded = True
        elif isinstance(message, Hold):
            self._hold = message.detail or message.reason
        elif self._is_for_this_world(message):
            self._take_decision(message)
        elif self._pace.counts["decisions"]:
            raise RunError("the daemon is deciding on another estimator's channel: stop that one first")

    def _take_decision(self, decision: Decision) -> None:
        self._heard_ns = time.monotonic_ns()
        self._pace.add(decision, time.time_ns())
        if self._has_sounded:
            # Otherwise only the daemon's log has the complaint of a sounding that has just ended.
            self._has_sounded, sounding = False, self._client.sounding()
            warning = sounding.problem or sounding.report.get("diagnosis")
            self._sounding_warning = warning or self._sounding_warning

    def _is_for_this_world(self, decision: Decision) -> bool:
        if (decision.M, decision.K) != (self._channel.M, self._channel.K):
            return False
        if decision.sounded:
            return self._pace.counts["probes"] > 0
        return decision.time_ns is not None and decision.time_ns >= self._begun_unix_ns

    def _check_daemon(self, silence_s: float, patience_s: float) -> None:
        if silence_s > patience_s:
            if self._started_ns:
                raise RunError(f"the daemon has been silent for {silence_s:.0f} s")
            cause = self._client.status().last_rejection or self._hold
            raise RunError(f"no decision came in {silence_s:.0f} s: {printable(cause)}")
        if self._options.sounding and not self._started_ns and (problem := self._client.sounding().problem):
            raise RunError(f"the sounding failed: {printable(problem)}")

    def _check_learning(self) -> None:
        self._learning = self._client.status().learning
        if self._started_ns and self._learning is not None and self._learning["settled"]:
            self._timeline.mark_ns = self._timeline.mark_ns or time.monotonic_ns()

    def _finish(self, end_ns: int, own: Mapping[str, Any]) -> dict[str, Any]:
        self._timeline.score_until(end_ns)
        scorer, options = self._timeline.scorer, self._options
        setup = {
            "mode": self._mode,
            "M": self._channel.M,
            "N": self._channel.N,
            "K": self._channel.K,
            "bits": self._latches.bits,
            **{name: value for name, value in asdict(options).items() if name not in ("antennas", "users")},
            "correlation": options.step_correlation,
            "eve_error": options.errors[1],
            **{name: own.get(name) for name in ("outage", "guard_us", "learn_delta")},
        }
        marked = self._timeline.totals_at_mark
        return (
            scorer.report()
            | self._pace.report((end_ns - self._started_ns) / 1e9)
            | {
                "learning": self._learning,
                "once_learnt": None if marked is None else scorer.goodput_since(marked),
                "sounding_warning": self._sounding_warning or None,
                "setup": setup,
            }
        )
