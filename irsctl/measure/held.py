"""The audit at the transmitter: what it holds, against what an emulated board shows.

A process that runs late holds old beams for a moment, as a slow radio would, and that shows in the share of
time. The violations are defined so that no lateness can cause one.
"""

from bisect import bisect_right
from collections.abc import Iterator

from irsctl.emulator.latches import Latch
from irsctl.measure.transmitter import Answer
from irsctl.wire.messages import Decision, Hold

# A client cannot see its link's least delay, so it may count a lifetime from that much too late.
LINK_DELAY_NS = 20_000_000
_LONGEST_GAP_NS = 1_000_000_000  # after more, a client may have connected afresh and missed a hold
_REMEMBERED = 20_000  # latches


class Shown:
    """What the board has shown lately."""

    def __init__(self) -> None:
        self._latches: list[Latch] = []
        self._times_ns: list[int] = []

    def add(self, latch: Latch) -> None:
        self._latches.append(latch)
        self._times_ns.append(latch.latched_ns)
        if len(self._latches) > 2 * _REMEMBERED:
            del self._latches[:_REMEMBERED], self._times_ns[:_REMEMBERED]

    def spans(self, start_ns: int, end_ns: int) -> Iterator[tuple[Latch, int]]:
        """Yield each latch that was in force in that time, and for how much of it."""
        first, last = (max(bisect_right(self._times_ns, time) - 1, 0) for time in (start_ns, end_ns))
        for index in range(first, last + 1):
            until_ns = self._times_ns[index + 1] if index < last else end_ns
            yield self._latches[index], until_ns - max(self._times_ns[index], start_ns)

    def last_seen_ns(self, pattern: bytes, now_ns: int) -> int:
        """Return the last time up to `now_ns` at which `pattern` was on the surface, or 0."""
        for index in reversed(range(bisect_right(self._times_ns, now_ns))):
            if self._latches[index].states == pattern:
                return now_ns
            now_ns = self._times_ns[index]
        return 0


class HeldPatterns:
    """Follows one transmitter, which holds each answer until the next."""

    def __init__(self, shown: Shown) -> None:
        self.audited_ns = self.wrong_ns = 0
        self.longest_wrong_ns = 0  # from a pattern's leaving to a call that still gave its beams
        self.lifetime_ns = 0  # the longest that a decision has stated
        self.overdue = 0  # answers that were wrong for longer than that
        self.served_ns = 0  # when it last got beams
        self._shown = shown
        self._last: Answer | None = None
        self._pauses: list[tuple[int, int]] = []

    def excuse(self, start_ns: int, end_ns: int) -> None:
        """Leave out a time in which the transmitter is stopped, and so sends nothing."""
        self._pauses.append((start_ns, end_ns))

    def add(self, answer: Answer) -> None:
        if self._last is not None:
            self._hold(self._last, answer.answered_ns)
        if self._last is not None or answer.pattern is not None:
            self._last = answer
        if answer.pattern is None:
            return
        self.served_ns = answer.asked_ns
        self.lifetime_ns = max(self.lifetime_ns, answer.lifetime_ns)
        wrong_ns = answer.asked_ns - self._shown.last_seen_ns(answer.pattern, answer.answered_ns)
        self.longest_wrong_ns = max(self.longest_wrong_ns, wrong_ns)
        self.overdue += wrong_ns > self.lifetime_ns + LINK_DELAY_NS

    def _hold(self, held: Answer, until_ns: int) -> None:
        self._pauses = [pause for pause in self._pauses if pause[1] > held.asked_ns]
        until_ns = min([until_ns, *(start_ns for start_ns, _ in self._pauses)])
        if until_ns > held.answered_ns:
            self.audited_ns += until_ns - held.answered_ns
            if held.pattern is not None:
                spans = self._shown.spans(held.answered_ns, until_ns)
                self.wrong_ns += sum(span_ns for latch, span_ns in spans if latch.states != held.pattern)


class GuardedLatches:
    """Follows every message of a daemon. A hold must void each decision a guard before its pattern leaves."""

    def __init__(self, shown: Shown, guard_ns: int) -> None:
        self.checked = self.unguarded = 0
        self._shown, self._guard_ns = shown, guard_ns
        self._decision: Decision | None = None
        self._voided_ns: int | None = None

    def add(self, message: Decision | Hold) -> None:
        """Take the next message. The latches up to its time must have been shown."""
        if isinstance(message, Hold):
            self._voided_ns = self._voided_ns or message.sent_ns
            return
        last, voided_ns = self._decision, self._voided_ns
        self._decision, self._voided_ns = message, None
        if (
            last is None
            or last.run != message.run
            or not 0 < message.sent_ns - last.sent_ns < _LONGEST_GAP_NS
        ):
            return
        latches = (latch for latch, _ in self._shown.spans(last.sent_ns, message.sent_ns))
        change = next((latch for latch in latches if latch.states != last.pattern), None)
        if change is not None and change.cause == "host":  # nobody can give notice of a reboot
            self.checked += 1
            self.unguarded += voided_ns is None or voided_ns + self._guard_ns > change.latched_ns
