# The daemon's use of the engine: settings fitted to the board, and a plan for each estimate.

cimport cython
from libc.stdint cimport int64_t
from libc.string cimport memcmp
from wire_api cimport irs_layout

from irsctl.model.errors import InputError


@cython.final
cdef class Planner:
    cdef readonly object asked  # the settings as the user gave them
    cdef readonly object settings  # with the board's states; None until a board fits
    cdef readonly object options, info
    cdef readonly str mismatch  # how the user's settings contradict the board
    cdef readonly int64_t below_min_gain, below_guard_cost
    cdef Guard guard
    cdef int64_t stale_ns  # this and the next two lines copy `options`
    cdef double min_gain
    cdef bint wait_for_board, sounds_by_itself
    cdef readonly object solving
    cdef readonly object learning  # None unless δ is learnt
    cdef Backlog backlog
    cdef Tracker tracker, sounded_tracker
    cdef object sounded  # the estimate that `sounded_tracker` is for
    cdef irs_layout fitting  # of the last estimate that fitted; its N is 0 for none

    def __init__(self, settings, options, solving):
        self.solving, self.backlog, self.guard = solving, Backlog(), Guard()
        self.configure(settings, options)

    cdef bint adopt(self, info) except -1:
        """Follow a board's handshake. Return whether it is another surface than before."""
        before, self.info = self.info, info
        if before is not None and self.solving.same_surface(before, info):
            return False
        try:
            self.configure(self.asked, self.options)
        except InputError as error:
            self.settings, self.mismatch = None, str(error)
        return True

    cdef configure(self, asked, options):
        """Take new settings and options, or raise InputError and keep the old."""
        learning = self.solving.learning_for(asked, options, self.learning)
        if self.info is not None:
            fitted = self.solving.fit(asked, self.info, options)
            if (
                fitted != self.settings
                or learning is not self.learning
                or options.sound_keep_delta != self.options.sound_keep_delta
            ):
                self.tracker = Tracker(fitted, fitted, self.solving, self.backlog, learning)
                self.settings, self.sounded = fitted, None
        self.asked, self.options, self.mismatch, self.fitting.N = asked, options, "", 0
        self.learning = learning
        self.stale_ns, self.min_gain = int(options.stale_ms * 1e6), options.min_gain
        self.wait_for_board, self.sounds_by_itself = options.wait_for_board, options.sound_every > 0
        self.guard.guard_ns = int(options.guard_us * 1000)

    cdef tuple mismatch_of(self, Arrival arrival):
        """Return the cause and the reason, if an estimator's channel cannot be solved here."""
        if not memcmp(&arrival.estimate.layout, &self.fitting, sizeof(irs_layout)):
            return None
        cdef int64_t N = arrival.estimate.layout.N
        if self.info is not None and self.info.elements != N:
            return "size", f"N is {N}, but the board has {self.info.elements} elements"
        try:
            self.asked.check_fits(arrival.channel)
        except InputError as error:
            return "settings", str(error)
        self.fitting = arrival.estimate.layout
        return None

    cdef bint covers(self, Arrival arrival, bytes pattern) except -1:
        """Tell whether the channel under `pattern` is known. A sounding in blocks covers only its own."""
        return arrival.sounding is None or arrival.sounding.blocks.reduce(pattern) is not None

    cdef Plan plan(self, Arrival arrival, bytes confirmed, int64_t now):
        """Solve for a pattern and its beams. The pattern is `confirmed` if no other gains enough."""
        cdef Tracker tracker = self.tracker_of(arrival)
        cdef Plan staying, moving = tracker.plan(arrival, None, confirmed)
        cdef bint silences = self.guard.guard_ns and not self.guard.held_ns
        if not (self.min_gain or silences) or confirmed is None or not self.covers(arrival, confirmed):
            return moving
        if moving.pattern == confirmed:
            self.guard.pays_at(confirmed, 0, 0, now)
            return moving
        cdef double moving_merit = tracker.merit_of(moving)
        staying = tracker.plan(arrival, confirmed, confirmed)
        moving.solve_ns = staying.solve_ns = moving.solve_ns + staying.solve_ns
        cdef double staying_merit = tracker.merit_of(staying)
        cdef int64_t pays_ns = self.guard.pays_at(moving.pattern, staying_merit, moving_merit, now)
        if self.min_gain and moving_merit <= staying_merit * (1 + self.min_gain):
            self.below_min_gain += 1
            return staying
        if silences and pays_ns > now:
            self.below_guard_cost += 1
            staying.better, staying.better_pays_ns = moving, pays_ns
            return staying
        return moving

    cdef Plan beams(self, Arrival arrival, bytes pattern):
        """Solve only the beams, for a pattern that `arrival` covers."""
        return self.tracker_of(arrival).plan(arrival, pattern, pattern)

    cdef learn(self):
        if self.learning is not None and self.tracker is not None:
            self.tracker.learn(self.stale_ns)

    cdef run_deferred_search(self):
        """Use idle time for the search that the next solve would begin with. It changes no design."""
        if self.tracker is not None and self.tracker.direct is not None:
            self.tracker.direct.run_deferred_search()

    cpdef prepare_for(self, sounding):
        """Make the tracker for a sounded channel, which has its own blocks and δ, or raise InputError."""
        if self.sounded is not sounding:
            settings = sounding.settings_for(self.settings, keep_delta=self.options.sound_keep_delta)
            self.sounded_tracker = Tracker(settings, self.settings, self.solving, self.backlog)
            self.sounded = sounding

    cdef Tracker tracker_of(self, Arrival arrival):
        if arrival.sounding is None:
            return self.tracker
        self.prepare_for(arrival.sounding)
        return self.sounded_tracker
