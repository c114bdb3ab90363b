"""The soak: the real daemon on a faulty irsp link, with every latch and decision checked."""

import time
from collections import deque
from collections.abc import Callable

import msgspec
import numpy as np

from irsctl.emulator.daemon import RunningDaemon
from irsctl.emulator.emulator import Emulator
from irsctl.emulator.faults import Faults
from irsctl.measure.audit import ConfirmedPatterns, SentPatterns, beam_fits
from irsctl.model.channel import Channel
from irsctl.model.errors import InputError, RunError
from irsctl.model.surface import ideal_states
from irsctl.simulation.scenario import complex_normal
from irsctl.wire.client import Client
from irsctl.wire.messages import Decision, Estimate, Hold

# About one exchange in thirty goes wrong, and a stall outlasts the watchdog.
SOAK_FAULTS = Faults(
    bit_flip=3e-4,
    drop=2e-4,
    repeat=2e-4,
    lost_ack=2e-3,
    late_ack=1e-3,
    late_ms=50,
    noise_every_s=5,
    stall_every_s=5,
    reboot_every_s=5,
    unplug_every_s=5,
    outage_ms=300,
)
# With unit gains, these settings give one user a beam that `beam_fits` can check.
SOLVER_FLAGS = {"mode": "sum-rate", "blocklength": "inf", "noise_dbm": 30}

_ELEMENTS, _BITS, _ANTENNAS = 32, 2, 8
_CHANNELS = 251
_QUICK_FLAGS = {"timeout_ms": 30, "watchdog_ms": 250, "deadline_us": 200}
_UNAWARE_NS = 1_000_000_000
_REPLY_WAIT_S = 0.001  # so that some estimates overtake a pattern, and some wait for it
_STUCK_S = 30.0


class SoakReport(msgspec.Struct):
    patterns: int = 0  # sent by the host
    latches: int = 0
    decisions: int = 0
    switching: int = 0
    holds: int = 0
    unsent_latches: int = 0  # these three are the violations
    unconfirmed_decisions: int = 0
    wrong_beams: int = 0
    passed: bool = False
    seconds: float = 0.0
    injected: dict[str, int] = {}  # by the emulator
    noticed: dict[str, int] = {}  # by the daemon


def unrelated_channels(count: int, elements: int, seed: int) -> list[Channel]:
    """Return one-user channels that have nothing in common, so that each calls for a new pattern."""
    rng = np.random.default_rng(abs(seed))
    return [Channel(cascaded_users=complex_normal(rng, (1, elements, _ANTENNAS))) for _ in range(count)]


class _Auditor:
    def __init__(self, emulator: Emulator, client: Client, sent: SentPatterns, seed: int) -> None:
        self.report = SoakReport()
        self._log, self._client, self._sent = emulator.latches, client, sent
        self._confirmed = ConfirmedPatterns(self._log, _UNAWARE_NS)
        # In wire form, so that sending one again costs no conversion.
        self._channels = [
            Estimate.of(each, 0).channel() for each in unrelated_channels(_CHANNELS, _ELEMENTS, seed)
        ]
        self._table = ideal_states(_BITS)
        self._asked: deque[tuple[int, int]] = deque()  # the seq and time of estimates that may get a decision
        self._seq = self._next_latch = 0

    def exchange(self) -> None:
        """Send an estimate, and check whatever has happened since the last."""
        self._asked.append((self._seq, time.monotonic_ns()))
        self._client.send_estimate(self._channels[self._seq % _CHANNELS], self._seq)
        self._seq += 1
        self.check(_REPLY_WAIT_S)

    def check(self, wait_s: float) -> None:
        report = self.report
        while (message := self._client.receive(wait_s)) is not None:
            if isinstance(message, Decision):
                self._check_decision(message)
                wait_s = wait_s if message.switching else 0
            report.holds += isinstance(message, Hold)
        for latch in self._log.since(self._next_latch):
            self._next_latch = latch.index + 1
            report.latches += latch.cause == "host"
            report.unsent_latches += not self._sent.explains(latch)
        report.patterns = self._sent.count

    def _check_decision(self, decision: Decision) -> None:
        while len(self._asked) > 1 and self._asked[0][0] < decision.seq:
            self._asked.popleft()
        report = self.report
        report.decisions += 1
        report.switching += decision.switching
        report.unconfirmed_decisions += not self._confirmed.explains(decision, self._asked[0][1])
        report.wrong_beams += not beam_fits(decision, self._channels[decision.seq % _CHANNELS], self._table)


def soak(
    patterns: int, faults: Faults = SOAK_FAULTS, progress: Callable[[int], None] = lambda done: None
) -> SoakReport:
    """Run until the daemon has sent `patterns`. Raise RunError if it stops sending them."""
    if patterns < 1:
        raise InputError(f"patterns is {patterns}, but must be at least 1")
    sent = SentPatterns(_ELEMENTS, _BITS)
    with Emulator(elements=_ELEMENTS, bits=_BITS) as emulator:
        emulator.tap(sent.feed)
        with RunningDaemon(port=emulator.port, **SOLVER_FLAGS, **_QUICK_FLAGS) as daemon:
            auditor = _Auditor(emulator, daemon.client(), sent, faults.seed)
            report = auditor.report
            emulator.inject(**msgspec.structs.asdict(faults))
            began = moved = time.monotonic()
            while (done := report.patterns) < patterns:
                auditor.exchange()
                if report.patterns > done:
                    moved = time.monotonic()
                    progress(min(report.patterns, patterns))
                elif time.monotonic() - moved > _STUCK_S:
                    raise RunError(
                        f"no pattern for {_STUCK_S:g} s, after {done}. The daemon's log:\n{daemon.log()}"
                    )
            report.noticed = daemon.status().board.counters
            auditor.check(0)
            report.seconds = time.monotonic() - began
    report.injected = dict(emulator.counters)
    violations = report.unsent_latches + report.unconfirmed_decisions + report.wrong_beams
    report.passed = not violations and report.latches > 0 and report.decisions > 0
    return report
