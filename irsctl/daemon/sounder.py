"""The controller's side of a sounding: when one starts, what it sends, and what is left when it ends."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from irsctl.boards.board import Board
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
            raise RunError(f"cannot sound without a board: {self._planner.misfit or board.problem}")
        assert settings.table is not None
        self._ended_ns = now
        # Ids follow the clock, so that a late answer to an earlier daemon is not taken for one to this.
        first_id = max(now // 1000, self._latest.next_id if self._latest else 0)
        self.session = self._latest = Session(
            options, settings.table, info.elements, info.columns, first_id, now
        )
        self.restore = self.restore or board.confirmed
        self.number, self._problem = self.number + 1, ""
        self._tally.counters["soundings"] += 1

    def measure(self, measurement: Measurement, now: int) -> None:
        try:
            if self.session is None:
                raise InputError("no sounding is running")
            if self._board.confirmed is None:
                raise InputError("the board's pattern is unknown")
            self.session.measure(measurement.id, measurement.rows(), measurement.K, now)
        except InputError as error:
            self._tally.reject("measurement", f"measurement {measurement.id}", error)

    def step(self, now: int) -> bytes | Probe | ChannelEstimate | None:
        """Return a pattern to send, a probe to publish or, at the end, the channel to solve."""
        board, session = self._board, self.session
        if session is not None:
            probe_id = session.step(board.confirmed, board.in_flight, now)
            if probe_id is not None:
                return Probe(VERSION, probe_id, session.index, session.count, session.pattern)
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
        self.restore = None

    def solved(self, number: int) -> None:
        """Note that the solver has taken the channel of sounding `number`."""

    def refused(self, number: int, reason: object) -> None:
        """Note that the solver cannot use the channel of sounding `number`, which can still be fetched."""
        if number == self.number and self.session is None and not self._problem:
            self._problem = f"the daemon cannot use this channel: {reason}"
            self._tally.counters["soundings_failed"] += 1

    def progress(self, with_channel: bool = False) -> Sounding:
        latest = self._latest
        if latest is None:
            return Sounding(VERSION, 0, "none", 0, 0, "", {})
        state = "probing" if self.session else "failed" if self._problem else "done"
        reply = Sounding(
            VERSION, self.number, state, latest.index, latest.count, self._problem, latest.report
        )
        if with_channel and latest.estimate is not None:
            reply.estimate = Estimate.of(latest.estimate.channel, self.number)
        return reply

    def _conclude(self, session: Session, now: int) -> ChannelEstimate | None:
        self.session, self._ended_ns, self._problem = None, now, session.problem
        tally, estimate, name = self._tally, session.estimate, f"sounding {self.number}"
        for event, count in session.counters.items():
            tally.counters[event] += count
        if estimate is None:
            tally.counters["soundings_failed"] += 1
            tally.notices.append(f"{name} failed: {session.problem}")
            return None
        if estimate.diagnosis:
            tally.notices.append(f"{name}: {estimate.diagnosis}")
        try:
            self._planner.prepare_for(estimate)
        except InputError as error:
            self.refused(self.number, error)
            tally.reject("settings", name, error)
            return None
        return estimate
