# The control step. It has no I/O and no clock: its owner carries out what each `step` returns.

cimport cython
from libc.stdint cimport INT64_MAX, int64_t

from irsctl._native.board cimport Board

from irsctl.model.errors import InputError, RunError
from irsctl.wire.messages import VERSION, Hold, Probe

cdef enum:
    REPEAT_NS = 100 * MS

# The events of every cycle. Counting them in the tally's dictionary would allocate.
ctypedef struct cycle_counts:
    int64_t estimates, unchanged, patterns, decisions, switching, renewals


@cython.final
cdef class Controller:
    """Keeps the invariant: a decision's states are those last confirmed, and its beams were solved for them.

    It only reads `board`. Call `step` until it returns None, and `done` after each send or publication.
    A step returns bytes for a pattern to send, a message to publish, or a Plan when time has passed in the
    solver. Such a step does nothing else, so the next is judged by the time and the board after the solve.
    """

    cdef readonly Board board
    cdef readonly Arrivals arrivals
    cdef readonly TimingRing timings
    cdef readonly Planner planner
    cdef readonly Lease lease
    cdef readonly Airtime airtime
    cdef readonly object tally, sounder
    cdef readonly object in_force  # the last decision or hold published
    cdef cycle_counts counts
    cdef bint is_sounding  # whether the sounder has a session, or a pattern to restore
    cdef Arrival _planned  # the last estimate that had a full solve
    # A plan moves down this list.
    cdef Plan _wanted  # solved, and not yet sent
    cdef Plan _sent  # in flight
    cdef Plan _landed  # confirmed, and still without a decision
    cdef Plan _ready  # the newest beams for a confirmed pattern
    cdef Plan _decided  # behind the decision in force
    cdef Plan _going_out  # what `done` refers to
    cdef bint _outpaced, _was_outpaced  # whether an estimate came during this flight; the last
    cdef bint _hold_going_out
    cdef int64_t _repeat_ns, _superseded
    cdef int64_t _switch_ns  # when the guard ends or a switch starts to pay, if the last step waited for that

    def __init__(self, Board board not None, Planner planner not None, sounder, tally):
        self.board, self.planner, self.sounder, self.tally = board, planner, sounder, tally
        self.arrivals, self.timings = Arrivals(tally), TimingRing()
        self.lease, self.airtime = Lease(), Airtime()
        self.in_force = Hold(VERSION, "board-lost", board.problem)

    cpdef int64_t due_ns(self) except? -1:
        """Return when `step` must be called again, even if nothing arrives."""
        cdef Plan decided = self._decided
        if decided is not None:
            return min(
                self._switch_ns,
                self.lease.renew_ns,
                decided.arrival.fresh_until + 1 if decided.arrival.sounding is None else self._repeat_ns,
            )
        if self.is_sounding and self.sounder.session is not None and self._switch_ns == INT64_MAX:
            return min(self._repeat_ns, self.sounder.session.due_ns)
        return min(self._switch_ns, self._repeat_ns)

    def count_events(self):
        """Return every count, the tally's too. Any thread may call this."""
        apart = {
            "superseded": self.arrivals.superseded,
            "below_min_gain": self.planner.below_min_gain,
            "below_guard_cost": self.planner.below_guard_cost,
        }
        return dict(self.tally.counters) | <dict>self.counts | apart

    cpdef offer(self, Arrival arrival):
        """Take an estimate in place of any older one, or count why not."""
        if not admit(arrival, self.planner, self.tally):
            return
        if self._sent is not None or self._wanted is not None:
            self._outpaced = True
        self._add(arrival)

    def note_suspension(self, int64_t span_ns):
        """Age the estimates by a time in which the machine, and so the loop's clock, was suspended."""
        self._move_deadlines(-span_ns)

    def configure(self, changes):
        """Change settings and loop options, all or none."""
        planner = self.planner
        settings, options = planner.solving.changed(planner.asked, planner.options, changes)
        if self.sounder.session is not None and changes.keys() & {"bits", "surface", "stuck"}:
            raise RunError("the surface cannot change during a sounding: try again when it has ended")
        if self._decided is not None and self._decided.arrival.sounding is None:
            settings.check_fits(self._decided.arrival.channel)
        elif self._decided is not None:  # its N may count blocks
            settings.replace(surface=None).check_fits(self._decided.arrival.channel)
        before = planner.settings
        cdef int64_t stale_before_ns = planner.stale_ns
        planner.configure(settings, options)
        self._move_deadlines(planner.stale_ns - stale_before_ns)
        if planner.settings is not before:
            self._planned, self._wanted = None, None

    def start_sounding(self, options, now):
        self.sounder.start(options, now)
        self._follow_sounder()
        self._forget_flight()
        self._ready = self._decided  # for when the old pattern has to be restored
        self._outpaced = self._was_outpaced = False

    cpdef step(self, int64_t now):
        action = self._next_action(now)
        return self._renew_if_due(now) if action is None else action

    cdef _next_action(self, int64_t now):
        cdef Board board = self.board
        cdef Planner planner = self.planner
        self._switch_ns = INT64_MAX
        if board.info is not planner.info:
            self._adopt_board(now)
        if planner.settings is None:
            return self._hold(now, "board-lost", planner.mismatch or board.problem)
        if self._sent is not None and board.in_flight is None:
            self._land(self._sent, now)
        if planner.sounds_by_itself and self._wanted is None and self._landed is None:
            self._sound_if_due(now)
        if self.is_sounding:
            return self._sound(now)

        cdef bytes confirmed = board.confirmed
        cdef Arrival arrival = self.arrivals.newest
        cdef Plan wanted = self._wanted, shown = self._decided if self._landed is None else self._landed
        if shown is not None and shown.pattern != confirmed:
            self._forget_flight()
            self._planned = None
            return self._hold_for_board(now)
        if arrival is None or now > arrival.fresh_until:
            if self._landed is not None or wanted is not None:
                self._forget_flight()
            return self._hold_for_estimate(now, arrival)
        if wanted is None and shown is not None and shown.better is not None and shown.arrival is arrival:
            if now < shown.better_pays_ns:
                self._switch_ns = shown.better_pays_ns
            elif shown.settings is planner.settings:
                wanted = self._wanted = shown.better
                shown.better = None
        if wanted is not None and wanted.arrival is arrival:
            if wanted.pattern == confirmed:
                self.counts.unchanged += 1
                self._wanted = None
                if shown is None or shown.arrival is not arrival or shown.settings is not wanted.settings:
                    self._ready = wanted
            elif board.ready:
                if self._waits_for_guard(now):
                    return self._hold(now, "switching", "the pattern is about to change", quietly=True)
                self._sent = self._going_out = wanted
                self._wanted = None
                return wanted.pattern
        # A pattern that has just latched gets its beams before anything else is planned.
        if self._landed is None and board.in_flight is None and (board.ready or confirmed is not None):
            if self._planned is not arrival:
                return self._solve(arrival, None, now)
        if confirmed is None:
            if self._sent is None and self._wanted is None:
                self._planned = None
            return self._hold_for_board(now)
        return self._decide(arrival, confirmed, now)

    cpdef done(self, int64_t now, int64_t call_ns=0):
        """Note that the last pattern or message has just gone out, in a call that took `call_ns`."""
        cdef Plan plan = self._going_out
        self._going_out = None
        if self._hold_going_out:
            self._hold_going_out, self.planner.guard.held_ns = False, self.planner.guard.held_ns or now
        if plan is None:
            return
        if plan is self._sent:
            plan.written, plan.write_call = now, call_ns
            self.counts.patterns += 1
            self._was_outpaced, self._outpaced = self._outpaced, False
            return
        cdef Plan landed = self._landed
        self._landed = None
        cdef bint switching = self._sent is not None or self._wanted is not None
        self.counts.decisions += 1
        if switching:
            self.counts.switching += 1
        if landed is not None:
            self._add_row(landed, LATCHED, now, call_ns)
        if plan is not landed and not plan.arrival.answered:
            self._add_row(plan, SWITCHING if switching else UNCHANGED, now, call_ns)

    def hold_during_solve(self, int64_t now):
        """Return any hold or renewal that is due while a long solve keeps `step` from returning."""
        if self.board.confirmed is None:
            return self._hold_for_board(now)
        if not self._decision_stands(now):
            return self._hold(now, "stale", "the newest estimate is still being solved", quietly=True)
        return self._renew_if_due(now)

    cdef _add(self, Arrival arrival):
        cdef Arrival overtaken = self.arrivals.newest
        self.arrivals.add(arrival)
        if self.tally.input_problem:
            self.tally.input_problem = ""
        if overtaken is not None and overtaken.sounding is not None and not overtaken.solved:
            self.sounder.solved(overtaken.seq)

    cdef _move_deadlines(self, int64_t later_ns):
        cdef Arrival arrival, in_force = None if self._decided is None else self._decided.arrival
        for arrival in {self.arrivals.newest, self.arrivals.reserve, in_force}:
            if arrival is not None and arrival.sounding is None:
                arrival.fresh_until += later_ns
        if later_ns:
            self.lease.renew_ns = 0

    cdef bint _decision_stands(self, int64_t now) except -1:
        cdef Plan decided = self._decided
        if decided is None:
            return False
        return decided.pattern == self.board.confirmed and now <= decided.arrival.fresh_until

    cdef int64_t _trusted_until_ns(self, int64_t now) noexcept:
        """Return when beams must be off the air for the board's watchdog. Its fall-back is a latch too."""
        cdef int64_t left_ns = max(self.board.trusted_until_ns - now, 0)
        return now + left_ns - min(self.planner.guard.guard_ns, left_ns // 2)

    cdef _renew_if_due(self, int64_t now):
        if now < self.lease.renew_ns or not self._decision_stands(now):
            return None
        self.counts.renewals += 1
        return self.lease.renew(self._decided, now, self._trusted_until_ns(now))

    cdef _solve(self, Arrival arrival, bytes pattern, int64_t now):
        """Solve for a pattern and its beams, or only for the beams of `pattern`."""
        cdef Plan plan, flight
        try:
            if pattern is None:
                plan = self._wanted = self.planner.plan(arrival, self.board.confirmed, now)
                self._planned = arrival
            else:
                plan = self._ready = self.planner.beams(arrival, pattern)
        except (InputError, RunError) as error:
            if arrival.sounding is not None:
                self.sounder.refused(arrival.seq, str(error))
            self.arrivals.reject_newest("values", error)
            flight = self._sent or self._landed or self._wanted
            if flight is not None and flight.arrival is self.arrivals.newest:
                self._outpaced = False  # only bad estimates have come since
            return self.step(now)
        if arrival.sounding is not None:
            self.sounder.solved(arrival.seq)
        plan.started, arrival.solved = now, True
        if plan.better is not None:
            plan.better.started = now
        if plan.cut_short:
            self.tally.counters["deadlines"] += 1
        return plan

    cdef _decide(self, Arrival arrival, bytes confirmed, int64_t now):
        cdef Planner planner = self.planner
        cdef Plan decided = self._decided, plan = self._ready
        cdef bint wait, switching = self.board.in_flight is not None or self._wanted is not None
        if switching:
            # Unless estimates outpace the board, this one's own pattern lands before the next is here.
            wait = planner.wait_for_board or not (self._outpaced or self._was_outpaced)
            if wait or planner.guard.guard_ns or not planner.covers(arrival, confirmed):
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
            if decided is not None and arrival.estimate.layout.F and not decided.arrival.estimate.layout.F:
                # A reader of version 1 cannot read the next decision, and must not keep the last.
                return self._hold(now, "switching", "decisions now have subcarriers")
            self.lease.decisions += 1
            self.airtime.begin(None, plan.ssr, now)
            self._decided = self._going_out = plan
            planner.guard.held_ns = 0
            plan.decision.set_switching(switching)
            self.in_force = plan.decision
        elif arrival.sounding is None or now < self._repeat_ns:
            return None
        # A sounded decision is repeated, for late subscribers who do not read renewals.
        self._repeat_ns = now + REPEAT_NS
        self.lease.stamp(plan, now, self._trusted_until_ns(now))
        return self.in_force

    cdef bint _waits_for_guard(self, int64_t now) noexcept:
        cdef int64_t earliest = self.planner.guard.earliest_write_ns()
        if now < earliest:
            self._switch_ns = earliest
        return now < earliest

    cdef _sound_if_due(self, int64_t now):
        if self.sounder.is_due(now):
            try:
                self.start_sounding({}, now)
            except InputError as error:
                self.tally.counters["soundings_failed"] += 1
                self.tally.notices.append(f"cannot sound: {error}")

    cdef _follow_sounder(self):
        self.is_sounding = self.sounder.session is not None or self.sounder.restore is not None

    cdef _sound(self, int64_t now):
        sounder = self.sounder
        if sounder.session is not None or self.board.confirmed is not None:
            hold = self._hold(now, "probing", "the surface is playing probe patterns")
        else:
            hold = self._hold_for_board(now)
        if hold is not None or self._waits_for_guard(now):
            return hold
        outcome = sounder.step(now)
        self._follow_sounder()
        if not isinstance(outcome, (type(None), bytes, Probe)):
            self._add(Arrival(outcome.channel, sounder.number, now, now, sounding=outcome))
        elif outcome is not None or self.is_sounding:
            return outcome
        return self.step(now)

    cdef _hold(self, int64_t now, str reason, str detail, bint quietly=False):
        """Void a decision at once, and then repeat. A new reason is told at once too, unless `quietly`."""
        held = self.in_force
        if isinstance(held, Hold) and now < self._repeat_ns and (quietly or held.reason == reason):
            return None
        self._decided, self._hold_going_out = None, True
        self._repeat_ns = now + REPEAT_NS
        self.tally.counters["holds"] += 1
        self.airtime.begin(reason, 0, now)
        self.in_force = hold = Hold(VERSION, reason, detail)
        return hold

    cdef _hold_for_board(self, int64_t now):
        return self._hold(now, "board-lost", self.board.problem or "the board has lost its pattern")

    cdef _hold_for_estimate(self, int64_t now, Arrival arrival):
        if self.board.confirmed is None and not self.board.ready:
            return self._hold_for_board(now)
        limit = f"stale_ms ({self.planner.options.stale_ms:g})"
        if self.tally.input_problem:
            detail = f"the newest estimate was refused: {self.tally.input_problem}"
        elif arrival is None:
            detail = "no usable estimate has arrived"
        elif arrival.solved and not arrival.answered:
            detail = f"solving and switching took longer than {limit}"
        else:
            detail = f"the newest estimate is older than {limit}"
        return self._hold(now, "stale", detail)

    cdef _adopt_board(self, int64_t now):
        first = self.planner.info is None
        if self.board.info is None or not self.planner.adopt(self.board.info):
            return
        self._forget_flight()
        self._planned, self._ready = None, None
        self.sounder.abandon("another board was plugged in", now)
        self._follow_sounder()
        cdef Arrivals arrivals = self.arrivals
        if not first:
            arrivals.newest = None
            arrivals.drop_reserve()
        while arrivals.newest is not None and (mismatch := self.planner.mismatch_of(arrivals.newest)):
            arrivals.reject_newest(mismatch[0], mismatch[1])
        if arrivals.reserve is not None and self.planner.mismatch_of(arrivals.reserve):
            arrivals.drop_reserve()

    cdef _land(self, Plan sent, int64_t now):
        if self.board.confirmed == sent.pattern:
            sent.confirmed = self.board.acknowledged_ns or now
            self.planner.guard.note_latch(sent.written, now)
            self._landed = self._ready = sent
            self._sent = None
        else:
            self._forget_flight()

    cdef _forget_flight(self):
        for plan in (self._sent, self._landed):
            if plan is not None:
                self._add_row(plan, LOST, 0, 0)
        if self._sent or self._landed or self._wanted:
            self._planned = None
            self._wanted = self._sent = self._landed = None

    cdef _add_row(self, Plan plan, int outcome, int64_t published, int64_t send_call):
        cdef Arrival arrival = plan.arrival
        cdef Arrivals arrivals = self.arrivals
        if published:
            arrival.answered = True
        if arrival is arrivals.newest:
            arrivals.drop_reserve()
        self.timings.next_row()[0] = timing_row(
            seq=arrival.estimate.seq.bits & INT64_MAX,
            outcome=outcome,
            superseded=arrivals.superseded - self._superseded,
            transport=arrival.transport,
            received=arrival.received,
            decoded=arrival.decoded,
            started=plan.started,
            solved=plan.started + plan.solve_ns,
            written=plan.written,
            confirmed=plan.confirmed,
            published=published,
            write_call=plan.write_call,
            send_call=send_call,
        )
        self._superseded = arrivals.superseded
