"""Checks of a daemon from outside, against what an emulated board really latched."""

from collections import deque

import numpy as np

from irsctl._native import irsp_codec
from irsctl.emulator.latches import Latch, LatchLog
from irsctl.model.arrays import ComplexArray
from irsctl.model.channel import Channel
from irsctl.wire.messages import Decision

_LEAST_ALIGNMENT = 0.98  # of the best beam's power. A beam for another pattern gets about 1/M.
_REMEMBERED_PATTERNS = 4096
_LOOK_BACK = 256  # reboots in a row


class SentPatterns:
    """The patterns in an irsp host's own bytes. What the board latches must be among them, and in order."""

    def __init__(self, elements: int, bits: int) -> None:
        self.count = 0
        self._shape = elements, bits
        self._parser = irsp_codec.Parser()
        self._unlatched: deque[bytes | None] = deque(maxlen=_REMEMBERED_PATTERNS)

    def feed(self, data: bytes) -> None:
        for frame in self._parser.feed(data):
            if frame is not None and frame[0] == irsp_codec.SET:
                self._unlatched.append(irsp_codec.unpack(frame[2], *self._shape))
                self.count += 1

    def explains(self, latch: Latch) -> bool:
        """Say whether the next latch was asked for, or is the safe pattern of a boot or the watchdog."""
        if latch.cause != "host":
            return not any(latch.states)
        sent = list(self._unlatched)  # a copy, as another thread feeds it
        if latch.states not in sent:
            return False
        for _ in range(sent.index(latch.states) + 1):
            self._unlatched.popleft()
        return True


class ConfirmedPatterns:
    """Follows decisions through the log of latches. They may never lead the board, go back, or lag unduly.

    A host can be unaware of two things, for at most `unaware_ns`: that the board has lost its pattern, and,
    in a decision marked `switching`, that the one pattern in flight has latched.
    """

    def __init__(self, log: LatchLog, unaware_ns: int) -> None:
        self._log = log
        self._unaware_ns = unaware_ns
        self._reached = 0  # the latch of the last decision

    def explains(self, decision: Decision, asked_ns: int) -> bool:
        """Say whether a decision's states are right. Its estimate was sent at `asked_ns` or later."""
        in_force = self._log.at(asked_ns)
        oldest = 0 if in_force is None else in_force.index
        look_back = 1 if in_force is not None and in_force.cause == "host" else _LOOK_BACK
        latches = {latch.index: latch for latch in self._log.since(oldest - look_back)}
        while oldest - 1 in latches and asked_ns - latches[oldest].latched_ns <= self._unaware_ns:
            from_host = latches[oldest].cause == "host"
            if decision.switching or not from_host:
                oldest -= 1
            if from_host:
                break
        for index, latch in latches.items():
            if index >= max(oldest, self._reached) and latch.states == decision.pattern:
                self._reached = index
                return True
        return False


def beam_fits(decision: Decision, channel: Channel, table: ComplexArray) -> bool:
    """Say whether the beam was solved for the decision's states, for one user in the mode `sum-rate`.

    That beam is known in closed form: the conjugate of the effective channel.
    """
    effective, beam = channel.effective(table[decision.states])[0], decision.W[:, 0]
    best = np.vdot(effective, effective).real * np.vdot(beam, beam).real
    return bool(abs(effective @ beam) ** 2 > _LEAST_ALIGNMENT * best)
