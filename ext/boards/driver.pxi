# What every driver shares: opening its transport, reading it, and winning a silent board back.

cdef int64_t _RETRY_NS = 100 * MS  # between attempts to open the transport
cdef int64_t _SOON_NS = 1 * MS  # for work that no descriptor announces: a backlog, or a connection under way
cdef int64_t _PATIENCE_NS = 1000 * MS  # of unanswered requests, before the first pause
# Opening a port resets an Arduino, and a bootloader that has heard a byte stays until the line has been
# silent for seconds. So each pause follows a reopening, and they grow. A board that has never answered is
# the likeliest to be in its bootloader, and gets the longest pause sooner.
_PAUSES_MS = (250, 500, 1000, 2000, 4000, 8000)
_FIRST_CONTACT_PAUSES_MS = (2000, 8000)


cdef class Driver(Board):
    def __init__(self, Transport transport not None):
        super().__init__()
        self.transport, self._announced = transport, ""
        self.problem = f"not connected to {transport.name} yet"
        self.longest_pause_ns = FOREVER_NS

    cpdef service(self, int64_t now_ns):
        try:
            if self.transport.fd >= 0:
                self._exchange(now_ns)
            elif now_ns >= self.timer_ns:
                self._connect(now_ns)
        except Exception as error:
            self.fail(error, now_ns)
        self.schedule(now_ns)

    cpdef send(self, bytes states, int64_t now_ns):
        self.check_sendable(states)
        self.in_flight, self.ready = states, False
        try:
            self.start_latch(states, now_ns)
        except Exception as error:
            self.fail(error, now_ns)
        self.schedule(now_ns)

    def close(self):
        self._give_up_surely("the port is closed")
        self._hang_up()
        self.due_ns = self.timer_ns = FOREVER_NS

    cpdef greet(self, int64_t now_ns):
        raise NotImplementedError

    def start_latch(self, states, now_ns):
        raise NotImplementedError

    def on_bytes(self, data, now_ns):
        raise NotImplementedError

    cpdef on_timer(self, int64_t now_ns):
        raise NotImplementedError

    cpdef give_up(self, str problem):
        self.confirmed = self.in_flight = None
        self.ready, self.problem = False, problem
        self.trusted_until_ns = FOREVER_NS
        self.acknowledged_ns = 0  # a read-back may yet confirm the pattern

    cpdef confirm(self, bytes states):
        self.confirmed, self.in_flight = states, None
        self.problem = self._announced = ""
        self.note_answer()

    cpdef note_answer(self):
        self.failures = self._pauses = 0
        self._has_answered, self.heard = True, False

    cpdef announce(self, str notice):
        if notice != self._announced:
            self._announced = notice
            self.notices.append(notice)

    cpdef bint time_out(self, int64_t now_ns) except -1:
        self.counters["timeouts"] += 1
        self._count_failure(now_ns)
        self.transport.check_settings()
        self.give_up(self._diagnosis())
        if now_ns - self._failing_since_ns >= _PATIENCE_NS:
            self.reopen(now_ns)
            return False
        self.transport.discard_output()
        return True

    cpdef reopen(self, int64_t now_ns):
        self.announce(self.problem)
        self._hang_up()
        self.timer_ns = now_ns + _SOON_NS
        if not self.failures or now_ns - self._failing_since_ns < _PATIENCE_NS:
            self._pause_ns = _RETRY_NS
            return
        pauses_ms = _PAUSES_MS if self._has_answered else _FIRST_CONTACT_PAUSES_MS
        self._pause_ns = min(pauses_ms[min(self._pauses, len(pauses_ms) - 1)] * MS, self.longest_pause_ns)
        self._pauses += 1

    cpdef start_over(self, str counter, str problem, int64_t now_ns):
        self.counters[counter] += 1
        self._count_failure(now_ns)
        self._give_up_surely(problem)
        self.reopen(now_ns)

    cdef fail(self, error, int64_t now_ns):
        if not isinstance(error, PortError):
            problem = f"the driver {type(self).__name__} raised {printable(repr(error), 300)}"
            self.start_over("driver_errors", problem, now_ns)
            return
        if str(error) != self.problem:
            self.counters["disconnects" if error.cause == "lost" else f"port_{error.cause}"] += 1
        self._give_up_surely(str(error))
        self.announce(self.problem)
        self._hang_up()
        self.timer_ns = now_ns + _RETRY_NS
        # Whatever is opened next may be another board.
        self.failures = self._pauses = self._pause_ns = 0
        self._has_answered = False

    cdef take(self, const uint8_t *data, Py_ssize_t size, int64_t now_ns):
        self.on_bytes(data[:size], now_ns)

    cdef schedule(self, int64_t now_ns):
        cdef int64_t due_ns = min(self.timer_ns, self.trusted_until_ns)
        self.due_ns = min(due_ns, now_ns + _SOON_NS) if self.transport.backlog else due_ns

    cdef _connect(self, int64_t now_ns):
        self.transport.open()
        if self.transport.fd < 0:
            self.timer_ns = now_ns + _SOON_NS
            return
        self.descriptors = (self.transport.fd,)
        self.counters["opens"] += 1
        self.heard, self._pausing = False, self._pause_ns > 0
        self.timer_ns = now_ns + self._pause_ns
        if not self._pausing:
            self.problem = f"waiting for the board on {self.transport.name} to answer"
            self.greet(now_ns)

    cdef _exchange(self, int64_t now_ns):
        # Replies come before time-outs: if this process was held up, the board is not to blame.
        cdef uint8_t[READ_SIZE] data
        cdef Py_ssize_t size = self.transport.read_into(data, READ_SIZE)
        cdef bint was_pausing = self._pausing
        if was_pausing:
            if not size and now_ns < self.timer_ns:
                return
            self._pausing, self.timer_ns = False, now_ns
            if size:  # something is running, so the next pause need be no longer
                self._pauses = max(self._pauses - 1, 0)
                self._failing_since_ns = now_ns
        if size:
            self.heard = True
            self.take(data, size, now_ns)
        if self.transport.backlog:
            self.transport.pump()
        if now_ns >= min(self.timer_ns, self.trusted_until_ns):
            if was_pausing:
                self.greet(now_ns)
            else:
                self.on_timer(now_ns)

    cdef _give_up_surely(self, str problem):
        try:
            self.give_up(problem)
        except Exception as error:  # in a subclass, and there is no one left to catch it
            Driver.give_up(self, f"{problem}, and its give_up raised {printable(repr(error), 300)}")

    cdef _hang_up(self):
        self.transport.close()
        self.descriptors = ()

    cdef _count_failure(self, int64_t now_ns):
        if not self.failures:
            self._failing_since_ns = now_ns
        self.failures += 1

    cdef str _diagnosis(self):
        heard, self.heard = self.heard, False
        if interference := self.transport.interference():
            self.announce(interference)
            return interference
        symptom = f"{'only garbled bytes' if heard else 'no answer'} came from {self.transport.name}"
        return symptom if self.failures < 2 else f"{symptom}. {self.transport.advice()}"
