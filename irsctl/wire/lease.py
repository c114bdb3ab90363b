"""The rule by which a transmitter trusts a decision. It has no I/O: its times are this machine's, in ns."""

from irsctl.wire.messages import LONGEST_LIFE_NS, RENEW_NS, Alive, Decision, Hold, Output, Probe

# A daemon of the first release states no lifetime, and speaks about every second.
UNSTATED_LIFE_NS = 1_500_000_000
_DRIFT = 1e-3  # the most by which two clocks' rates may differ
# Messages that stay late for so long, over new connections, mean that the daemon's clock has stood still.
LONGEST_LATENESS_NS = 30_000_000_000


class DaemonClock:
    """Puts one daemon's `sent_ns` on this machine's clock, so that an old message is known to be old."""

    def __init__(self, run: int, sent_ns: int, unseen_ns: int, read_ns: int) -> None:
        self.run = run
        self.late_ns = 0  # for how long messages have kept coming too late to use
        self._last_sent_ns, self._last_read_ns = sent_ns, read_ns
        self._least_lag_ns = read_ns - sent_ns
        self._offset_ns = unseen_ns - sent_ns

    def place(self, sent_ns: int, unseen_ns: int, read_ns: int) -> int:
        """Return when a message was sent that had not come by `unseen_ns`, and was read at `read_ns`."""
        drift_ns = int(_DRIFT * max(sent_ns - self._last_sent_ns, 0))
        self._least_lag_ns = min(self._least_lag_ns + drift_ns, read_ns - sent_ns)
        # The first bound is not fooled by a slow reader, nor the second by a stalled link.
        self._offset_ns = min(max(self._offset_ns, unseen_ns - sent_ns), self._least_lag_ns)
        is_late = read_ns - sent_ns - self._offset_ns > LONGEST_LIFE_NS
        self.late_ns = self.late_ns + min(read_ns - self._last_read_ns, LONGEST_LIFE_NS) if is_late else 0
        self._last_sent_ns, self._last_read_ns = sent_ns, read_ns
        return sent_ns + self._offset_ns


class Lease:
    """What a daemon's messages say is in force."""

    def __init__(self) -> None:
        self.run: int | None = None  # until a message has come on this connection
        self.expires_ns = 0
        self._clock: DaemonClock | None = None
        self._decision: Decision | None = None
        self._renewed_ns = self._doubted_before_ns = 0

    def note(self, message: Output, unseen_ns: int, read_ns: int) -> int:
        """Take the next message, and return when it was sent."""
        if not message.run:
            self._note_unstamped(message, unseen_ns)
            return read_ns
        if self._clock is None or message.run != self._clock.run:
            self._clock, self._decision = DaemonClock(message.run, message.sent_ns, unseen_ns, read_ns), None
        self.run = message.run
        sent_ns = self._clock.place(message.sent_ns, unseen_ns, read_ns)
        if isinstance(message, Decision):
            self._decision = message
        elif isinstance(message, Alive) and message.decision is not None:
            if self._decision is None or self._decision.id != message.id:
                self._decision = message.decision
        else:
            if isinstance(message, Hold | Probe):
                self._decision = None
            return sent_ns
        self._renewed_ns, self.expires_ns = sent_ns, sent_ns + message.valid_ns
        return sent_ns

    def void(self) -> None:
        self._decision = None

    def disconnect(self) -> None:
        """The daemon's clock is remembered, as a relay may give the next connection an old backlog."""
        self.run = self._decision = None
        if self._clock is not None and self._clock.late_ns > LONGEST_LATENESS_NS:
            self._clock = None

    def doubt(self, now_ns: int) -> None:
        """After a pause of this process, newer messages may still be on their way: trust only the newest."""
        self._doubted_before_ns = now_ns - 2 * RENEW_NS

    def in_force(self, now_ns: int) -> Decision | None:
        doubted = self.run and self._renewed_ns < self._doubted_before_ns
        return None if doubted or now_ns >= self.expires_ns else self._decision

    def _note_unstamped(self, message: Output, unseen_ns: int) -> None:
        if self.run != 0 or isinstance(message, Hold | Probe):
            self.run, self._clock, self._decision = 0, None, None
        if isinstance(message, Decision):
            self._decision = message
        self.expires_ns = unseen_ns + UNSTATED_LIFE_NS
