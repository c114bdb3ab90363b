"""The controller's side of a sounding: when one starts, what it sends, and what is left when it ends."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import msgspec

from irsctl.boards.board import Board
from irsctl.daemon.background import in_background
from irsctl.daemon.tally import Tally
from irsctl.model.errors import InputError, RunError
from irsctl.sounding.estimator import ChannelEstimate
from irsctl.sounding.session import Session, SoundingOptions
from irsctl.wire.messages import VERSION, Estimate, Measurement, Probe, Sounding

if TYPE_CHECKING:
    from irsctl._native.loop import Planner


class Sounder:
    def __init__(self, board: Board, planner: Planner, options: SoundingOptions, tally: Tally) -> None:
        self.session: Session | None = None  # while it is probing
        self.restore: bytes | None = None  # the pattern from before, until it is back or no longer wanted
        self._board, self._planner, self._options, self._tally = board, planner, options, tally
        self._latest: Session | None = None
        self.number = 0  # of the latest
        self._problem = ""
        self._estimate: Estimate | None = None  # the latest's channel, as any estimator would send it
        self._awaits_solver = False
        self._ended_ns: int | None = None

    def is_due(self, now: int) -> bool:
        if self.session is not None or self.restore is not None or not self._board.ready:
            return False
        return self._ended_ns is None or now >= self._ended_ns + self._planner.options.sound_every * 1e9

    def start(self, changes: Mapping[str, Any], now: int) -> None:
        board, info, settings = self._board, self._planner.info, self._planner.settings
        options = self._options.replace(**changes)
        if self.session is not None:
            raise RunError("a sounding is already running")
        if info is None or settings is None or (board.confirmed is None and not board.ready):
            raise RunError(f"cannot sound without a board: {self._planner.mismatch or board.problem}")
        self._ended_ns = now
        # Ids follow the clock, so that a late answer to an earlier daemon is not taken for one to this.
        first_id = max(now // 1000, self._latest.next_id if self._latest else 0)
        method = options.method(settings, info.elements, info.columns)
        self.session = self._latest = Session(options, method, first_id, now, in_background)
        self.restore = self.restore or board.confirmed
        self.number, self._problem, self._estimate = self.number + 1, "", None
        self._tally.counters["soundings"] += 1

    def measure(self, measurement: Measurement, now: int) -> None:
        try:
            if self.session is None:
                raise InputError("no sounding is running")
            if self._board.confirmed is None:
                raise InputError("the board's pattern is unknown")
            rows = measurement.rows()[..., None] if measurement.is_power else measurement.rows()
            self.session.measure(measurement.id, rows, measurement.K, now, measurement.frequencies)
        except InputError as error:
            if self.session is not None:
                self.session.note_refusal(str(error))
            self._tally.reject("measurement", f"measurement {measurement.id}", error)

    def step(self, now: int) -> bytes | Probe | ChannelEstimate | None:
        """Return a pattern to send, a probe to publish or, at the end, the channel to solve."""
        board, session = self._board, self.session
        if session is not None:
            probe_id = session.step(board.confirmed, board.in_flight, now)
            if probe_id is not None:
                place = session.index, session.count
                return Probe(VERSION, probe_id, *place, session.pattern, session.reading, session.is_toggling)
            if not session.finished:
                return session.pattern if board.ready and board.confirmed != session.pattern else None
            if (estimate := self._conclude(session, now)) is not None:
                self.restore = None
                return estimate
        if board.in_flight is None and board.confirmed == self.restore:
            self.restore = None
        return self.restore if board.ready else None

    def abandon(self, problem: str, now: int) -> None:
        if self.session is not None:
            self.session.problem = problem
            self._conclude(self.session, now)
        elif self._awaits_solver:
            self.refused(self.number, problem)
        self.restore = None

    def solved(self, number: int) -> None:
        """Note that the channel of sounding `number` was solved, or that a newer estimate took its place."""
        if number == self.number:
            self._awaits_solver = False

    def refused(self, number: int, reason: object) -> None:
        """Note that the solver cannot use the channel of sounding `number`, which can still be fetched."""
        if number == self.number and self.session is None and not self._problem:
            self._problem, self._awaits_solver = f"the daemon cannot use this channel: {reason}", False
            self._tally.counters["soundings_failed"] += 1

    def progress(self, with_channel: bool = False) -> Sounding:
        latest = self._latest
        if latest is None:
            return Sounding(VERSION, 0, "none", 0, 0, "", {})
        # Without a board nothing is solved, and a caller should not wait for that.
        has_board = self._board.ready or self._board.confirmed is not None
        busy = self.session is not None or (self._awaits_solver and has_board)
        state = "probing" if busy else "failed" if self._problem else "done"
        reply = Sounding(
            VERSION, self.number, state, latest.index, latest.count, self._problem, latest.report
        )
        if with_channel and not busy:
            reply.estimate = self._estimate
            if latest.last_fit is not None:
                reply.report["comparison"] = msgspec.structs.asdict(latest.last_fit.comparison)
        return reply

    def _conclude(self, session: Session, now: int) -> ChannelEstimate | None:
        self.session, self._ended_ns, self._problem, self._awaits_solver = None, now, session.problem, False
        tally, sounded, name = self._tally, session.estimate, f"sounding {self.number}"
        for event, count in session.counters.items():
            tally.counters[event] += count
        if sounded is None:
            tally.counters["soundings_failed"] += 1
            tally.notices.append(f"{name} failed: {session.problem}")
            return None
        if sounded.diagnosis:
            tally.notices.append(f"{name}: {sounded.diagnosis}")
        try:
            self._estimate = Estimate.of(sounded.channel, self.number)
            sounded = replace(sounded, channel=self._estimate.channel())
            self._planner.prepare_for(sounded)
        except (InputError, RunError) as error:
            self.refused(self.number, error)
            tally.reject("settings", name, error)
            return None
        self._awaits_solver = True
        return sounded
