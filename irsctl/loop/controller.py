"""The control step. It has no I/O and no clock: its owner carries out what each `step` returns."""

from collections.abc import Mapping
from typing import Any

from irsctl.boards.board import Board
from irsctl.loop import timing
from irsctl.loop.arrivals import Arrival, Arrivals, Tally
from irsctl.loop.config import LoopOptions, changed
from irsctl.loop.messages import VERSION, Decision, Hold, Probe
from irsctl.loop.planner import MakeSolver, Plan, Planner, wire_solver
from irsctl.loop.sounder import Sounder
from irsctl.model.errors import InputError, RunError
from irsctl.model.settings import Settings
from irsctl.sounding.session import SoundingOptions

REPEAT_NS = 100_000_000
_SEQ_MASK = 2**63 - 1

# A Plan says that time has passed in the solver. Bytes are a pattern to send. Messages are to be published.
Action = Plan | bytes | Decision | Hold | Probe | None


class Controller:
    """Keeps the invariant: a decision's states are those last confirmed, and its beams were solved for them.

    It only reads `board`. Call `step` until it returns None, and `done` after each send or publication.
    A step that solves does nothing else, so what follows is judged by the time and the board after the solve.
    """

    def __init__(
        self,
        board: Board,
        settings: Settings,
        options: LoopOptions | None = None,
        sounding: SoundingOptions | None = None,
        make_solver: MakeSolver = wire_solver,
    ) -> None:
        self.board = board
        self.tally = Tally()
        self.arrivals = Arrivals(self.tally)
        self.timings = timing.TimingRing()
        self.planner = Planner(settings, options or LoopOptions(), make_solver)
        self.sounder = Sounder(board, self.planner, sounding or SoundingOptions(), self.tally)
        self.in_force: Decision | Hold = Hold(VERSION, "board-lost", board.problem)  # the last one published
        self._counters = self.tally.counters
        self._planned: Arrival | None = None  # the last estimate that had a full solve
        # A plan moves down this list.
        self._wanted: Plan | None = None  # solved, and not yet sent
        self._sent: Plan | None = None  # in flight
        self._landed: Plan | None = None  # confirmed, and still without a decision
        self._ready: Plan | None = None  # the newest beams for a confirmed pattern
        self._decided: Plan | None = None  # behind the decision in force
        self._going_out: Plan | None = None  # what `done` refers to
        self._outpaced = self._was_outpaced = False  # whether an estimate came during this flight; the last
        self._repeat_ns = self._superseded = 0

    @property
    def due_ns(self) -> int:
        """When `step` must be called again, even if nothing arrives."""
        decided, session = self._decided, self.sounder.session
        if decided is not None and decided.arrival.sounding is None:
            return decided.arrival.fresh_until + 1
        return self._repeat_ns if session is None else min(self._repeat_ns, session.due_ns)

    def offer(self, arrival: Arrival) -> None:
        """Take an estimate in place of any older one, or count why not."""
        if misfit := self.planner.misfit_of(arrival.channel):
            self.tally.reject(misfit[0], f"estimate {arrival.seq}", misfit[1])
            return
        stale_ms = self.planner.options.stale_ms
        life_ns = int(stale_ms * 1e6) - max(arrival.transport, 0)
        if life_ns < 0:
            self._counters["stale"] += 1
            self.tally.notices.append(
                f"skipped estimate {arrival.seq}: it is stale, as it is {arrival.transport // 10**6} ms "
                f"old and stale_ms is {stale_ms:g}. Is its time_ns Unix time, and do the clocks agree?"
            )
            return
        arrival.fresh_until = arrival.received + life_ns
        if self._sent is not None or self._wanted is not None:
            self._outpaced = True
        self.arrivals.add(arrival)

    def configure(self, changes: Mapping[str, Any]) -> None:
        """Change settings and loop options, all or none."""
        planner = self.planner
        settings, options = changed(planner.asked, planner.options, changes)
        if self.sounder.session is not None and changes.keys() & {"bits", "surface", "stuck"}:
            raise RunError("the surface cannot change during a sounding: try again when it has ended")
        if self._decided is not None and self._decided.arrival.sounding is None:
            settings.check_fits(self._decided.arrival.channel)
        elif self._decided is not None:  # its N may count blocks
            settings.replace(surface=None).check_fits(self._decided.arrival.channel)
        before = planner.settings
        longer_ns = int(options.stale_ms * 1e6) - int(planner.options.stale_ms * 1e6)
        planner.configure(settings, options)
        in_force = None if self._decided is None else self._decided.arrival
        for arrival in {self.arrivals.newest, self.arrivals.reserve, in_force}:
            if arrival is not None and arrival.sounding is None:
                arrival.fresh_until += longer_ns
        if planner.settings is not before:
            self._planned = self._wanted = None

    def start_sounding(self, options: Mapping[str, Any], now: int) -> None:
        self.sounder.start(options, now)
        self._forget_flight()
        self._ready = self._decided  # for when the old pattern has to be restored
        self._outpaced = self._was_outpaced = False

    def step(self, now: int) -> Action:
        board, planner, sounder = self.board, self.planner, self.sounder
        if board.info is not planner.info:
            self._adopt_board(now)
        if planner.settings is None:
            return self._hold(now, "board-lost", planner.misfit or board.problem)
        if self._sent is not None and board.in_flight is None:
            self._land(self._sent, now)
        if planner.options.sound_every and sounder.is_due(now) and not (self._wanted or self._landed):
            try:
                self.start_sounding({}, now)
            except InputError as error:
                self._counters["soundings_failed"] += 1
                self.tally.notices.append(f"cannot sound: {error}")
        if sounder.session is not None or sounder.restore is not None:
            return self._sound(now)

        confirmed, arrival, wanted = board.confirmed, self.arrivals.newest, self._wanted
        shown = self._landed or self._decided
        if shown is not None and shown.pattern != confirmed:
            self._forget_flight()
            self._planned = None
            return self._hold_for_board(now)
        if arrival is None or now > arrival.fresh_until:
            if self._landed is not None or wanted is not None:
                self._forget_flight()
            return self._hold_for_estimate(now, arrival)
        if wanted is not None and wanted.arrival is arrival:
            if wanted.pattern == confirmed:
                self._counters["unchanged"] += 1
                self._wanted = None
                if shown is None or shown.arrival is not arrival or shown.settings is not wanted.settings:
                    self._ready = wanted
            elif board.ready:
                self._sent = self._going_out = wanted
                self._wanted = None
                return wanted.pattern
        # A pattern that has just latched gets its beams before anything else is planned.
        free = self._landed is None and board.in_flight is None and (board.ready or confirmed is not None)
        if free and self._planned is not arrival:
            return self._solve(arrival, None, now)
        if confirmed is None:
            if self._sent is None and self._wanted is None:
                self._planned = None
            return self._hold_for_board(now)
        return self._decide(arrival, confirmed, now)

    def done(self, now: int) -> None:
        """Note that the last pattern or message has just gone out."""
        plan, self._going_out = self._going_out, None
        if plan is None:
            return
        if plan is self._sent:
            plan.written = now
            self._counters["patterns"] += 1
            self._was_outpaced, self._outpaced = self._outpaced, False
            plan.prepared = plan.decision(switching=False)
            return
        landed, self._landed = self._landed, None
        switching = self._sent is not None or self._wanted is not None
        self._counters["decisions"] += 1
        if switching:
            self._counters["switching"] += 1
        if landed is not None:
            self._add_row(landed, timing.LATCHED, now)
        if plan is not landed and not plan.arrival.answered:
            self._add_row(plan, timing.SWITCHING if switching else timing.UNCHANGED, now)

    def mind(self, now: int) -> Hold | None:
        """Return the hold, if any, that is due while a long solve keeps `step` from returning."""
        decided, confirmed = self._decided, self.board.confirmed
        if confirmed is None:
            return self._hold_for_board(now)
        if decided is None or confirmed != decided.pattern or now > decided.arrival.fresh_until:
            return self._hold(now, "stale", "the newest estimate is still being solved", quietly=True)
        return None

    def _solve(self, arrival: Arrival, pattern: bytes | None, now: int) -> Action:
        """Solve for a pattern and its beams, or only for the beams of `pattern`."""
        try:
            if pattern is None:
                plan = self._wanted = self.planner.plan(arrival, self.board.confirmed, now)
                self._planned = arrival
            else:
                plan = self._ready = self.planner.beams(arrival, pattern, now)
        except (InputError, RunError) as error:
            self.arrivals.reject_newest("values", error)
            flight = self._sent or self._landed or self._wanted
            if flight is not None and flight.arrival is self.arrivals.newest:
                self._outpaced = False  # only bad estimates have come since
            return self.step(now)
        arrival.solved = True
        if plan.design.status == "deadline":
            self._counters["deadlines"] += 1
        return plan

    def _decide(self, arrival: Arrival, confirmed: bytes, now: int) -> Action:
        planner, decided, plan = self.planner, self._decided, self._ready
        switching = self.board.in_flight is not None or self._wanted is not None
        if switching:
            # Unless estimates outpace the board, this one's own pattern lands before the next is here.
            wait = planner.options.wait_for_board or not (self._outpaced or self._was_outpaced)
            if wait or not planner.covers(arrival, confirmed):
                if decided is not None and now <= decided.arrival.fresh_until:
                    return None
                return self._hold(
                    now, "switching", "waiting for the board to confirm a pattern", quietly=True
                )
        if (
            plan is None
            or plan.arrival is not arrival
            or plan.pattern != confirmed
            or plan.settings is not planner.settings
        ):
            return self._solve(arrival, confirmed, now)
        if plan is not decided:
            self._decided = self._going_out = plan
            self.in_force = plan.decision(switching) if switching or not plan.prepared else plan.prepared
        elif arrival.sounding is None or now < self._repeat_ns:
            return None
        # A sounded decision is repeated, as no new estimate will come to tell a late subscriber.
        self._repeat_ns = now + REPEAT_NS
        return self.in_force

    def _sound(self, now: int) -> Action:
        sounder = self.sounder
        if sounder.session is not None or self.board.confirmed is not None:
            hold = self._hold(now, "probing", "the surface is playing probe patterns")
        else:
            hold = self._hold_for_board(now)
        if hold is not None:
            return hold
        outcome = sounder.step(now)
        if isinstance(outcome, Arrival):
            self.arrivals.add(outcome)
        elif outcome is not None or sounder.session is not None or sounder.restore is not None:
            return outcome
        return self.step(now)

    def _hold(self, now: int, reason: str, detail: str, quietly: bool = False) -> Hold | None:
        """Void a decision at once, and then repeat. A new reason is told at once too, unless `quietly`."""
        held = self.in_force
        if isinstance(held, Hold) and now < self._repeat_ns and (quietly or held.reason == reason):
            return None
        self._decided = None
        self._repeat_ns = now + REPEAT_NS
        self._counters["holds"] += 1
        self.in_force = hold = Hold(VERSION, reason, detail)
        return hold

    def _hold_for_board(self, now: int) -> Hold | None:
        return self._hold(now, "board-lost", self.board.problem or "the board has lost its pattern")

    def _hold_for_estimate(self, now: int, arrival: Arrival | None) -> Hold | None:
        if self.board.confirmed is None and not self.board.ready:
            return self._hold_for_board(now)
        if arrival is None:
            return self._hold(now, "stale", "no usable estimate has arrived")
        limit = f"stale_ms ({self.planner.options.stale_ms:g})"
        if arrival.solved and not arrival.answered:
            return self._hold(now, "stale", f"solving and switching took longer than {limit}")
        return self._hold(now, "stale", f"the newest estimate is older than {limit}")

    def _adopt_board(self, now: int) -> None:
        first = self.planner.info is None
        if self.board.info is None or not self.planner.adopt(self.board.info):
            return
        self._forget_flight()
        self._planned = self._ready = None
        self.sounder.abandon("another board was plugged in", now)
        if not first:
            self.arrivals.newest = None
            self.arrivals.drop_reserve()
        while (arrival := self.arrivals.newest) and (misfit := self.planner.misfit_of(arrival.channel)):
            self.arrivals.reject_newest(*misfit)
        if self.arrivals.reserve and self.planner.misfit_of(self.arrivals.reserve.channel):
            self.arrivals.drop_reserve()

    def _land(self, sent: Plan, now: int) -> None:
        if self.board.confirmed == sent.pattern:
            sent.confirmed = now
            self._landed = self._ready = sent
            self._sent = None
        else:
            self._forget_flight()

    def _forget_flight(self) -> None:
        for plan in (self._sent, self._landed):
            if plan is not None:
                self._add_row(plan, timing.LOST, 0)
        if self._sent or self._landed or self._wanted:
            self._planned = self._wanted = self._sent = self._landed = None

    def _add_row(self, plan: Plan, outcome: int, published: int) -> None:
        arrival, arrivals = plan.arrival, self.arrivals
        if published:
            arrival.answered = True
        if arrival is arrivals.newest:
            arrivals.drop_reserve()
        self.timings.add(
            arrival.seq & _SEQ_MASK,
            outcome,
            arrivals.superseded - self._superseded,
            arrival.transport,
            arrival.received,
            arrival.decoded,
            plan.started,
            plan.solved,
            plan.written,
            plan.confirmed,
            published,
        )
        self._superseded = arrivals.superseded
