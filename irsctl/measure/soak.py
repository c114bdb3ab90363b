"""The soak: the real daemon under faults, with every latch, decision and transmitter checked."""

import itertools
import os
import tempfile
import time
from collections import Counter, deque
from collections.abc import Callable, Sequence

import msgspec
import numpy as np

from irsctl.daemon.config import LoopOptions
from irsctl.emulator.emulator import Emulator
from irsctl.emulator.faults import Faults
from irsctl.measure.audit import ConfirmedPatterns, SentPatterns, beam_fits
from irsctl.measure.held import GuardedLatches, HeldPatterns, Shown
from irsctl.measure.upsets import UPSETS, Rig
from irsctl.model.channel import Channel
from irsctl.model.errors import InputError, RunError, printable, suggestion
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
_GUARDS_PER_ESTIMATE = 3  # a pattern must last for some, or the daemon finds it not worth the silence
_STUCK_S = 30.0
_LONGEST_FOLDER = 70  # in bytes, which leaves room in an ipc:// address
_UPSET_S = 0.5  # twice the watchdog, and so twice any lifetime
_MOST_PATTERNS_BETWEEN_UPSETS = 2000


class SoakReport(msgspec.Struct):
    patterns: int = 0  # sent by the host
    latches: int = 0
    decisions: int = 0
    switching: int = 0
    holds: int = 0
    unsent_latches: int = 0  # these five are the violations
    unconfirmed_decisions: int = 0
    wrong_beams: int = 0
    overdue_beams: int = 0
    unguarded_latches: int | None = None  # None without a guard
    wrong_pattern_share: float = 0.0  # of the time, at the transmitter that hears the daemon directly
    longest_wrong_ms: float = 0.0  # at either transmitter
    lifetime_ms: float = 0.0  # the longest that a decision stated
    guard_us: float = 0.0
    passed: bool = False
    seconds: float = 0.0
    injected: dict[str, int] = {}  # by the emulator, and the upsets
    noticed: dict[str, int] = {}  # by the daemon


def unrelated_channels(count: int, elements: int, seed: int) -> list[Channel]:
    """Return one-user channels that have nothing in common, so that each calls for a new pattern."""
    rng = np.random.default_rng(abs(seed))
    return [Channel(cascaded_users=complex_normal(rng, (1, elements, _ANTENNAS))) for _ in range(count)]


class _Auditor:
    def __init__(
        self, emulator: Emulator, rig: Rig, client: Client, sent: SentPatterns, seed: int, guard_us: float
    ) -> None:
        self.report = SoakReport(guard_us=guard_us)
        self._log, self._rig, self._client, self._sent = emulator.latches, rig, client, sent
        self._confirmed = ConfirmedPatterns(self._log, _UNAWARE_NS)
        self._shown = Shown()
        self._held = HeldPatterns(self._shown), HeldPatterns(self._shown)
        self._guarded = GuardedLatches(self._shown, round(guard_us * 1e3))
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
        time.sleep(_GUARDS_PER_ESTIMATE * self.report.guard_us / 1e6)
        self.check(_REPLY_WAIT_S)

    def exchange_until(self, condition: Callable[[], bool], goal: str) -> None:
        end_s = time.monotonic() + _STUCK_S + 10 * self.report.guard_us / 1e6
        while not condition():
            if time.monotonic() > end_s:
                raise RunError(
                    f"no {goal} for {_STUCK_S:g} s, after {self.report.patterns} patterns. "
                    f"The daemon's log:\n{self._rig.daemon.log()}"
                )
            self.exchange()

    def await_pattern(self) -> None:
        done = self.report.patterns
        self.exchange_until(lambda: self.report.patterns > done, "pattern")

    def await_transmitters(self) -> None:
        now_ns = time.monotonic_ns()
        self.exchange_until(
            lambda: all(held.served_ns > now_ns for held in self._held), "beams at a transmitter"
        )

    def upset(self, kind: str) -> None:
        """Cause it, and wait until both transmitters have beams again."""

        def meanwhile() -> None:
            end_s = time.monotonic() + _UPSET_S
            self.exchange_until(lambda: time.monotonic() > end_s, "end of an upset")

        if kind == "pause":
            for held in self._held:
                held.excuse(now_ns := time.monotonic_ns(), now_ns + round(_UPSET_S * 1e9))
        self._rig.upset(kind, meanwhile)
        self.await_transmitters()

    def check(self, wait_s: float) -> None:
        report, messages = self.report, []
        while (message := self._client.receive(wait_s)) is not None:
            if isinstance(message, Decision):
                self._check_decision(message)
                wait_s = wait_s if message.switching else 0
            if isinstance(message, Decision | Hold):
                messages.append(message)
            report.holds += isinstance(message, Hold)
        answers = self._rig.transmitters.answers()  # before the log, which then has all that preceded them
        for latch in self._log.since(self._next_latch):
            self._next_latch = latch.index + 1
            report.latches += latch.cause == "host"
            report.unsent_latches += not self._sent.explains(latch)
            self._shown.add(latch)
        for answer in answers:
            self._held[answer.transmitter].add(answer)
        for each in messages:
            self._guarded.add(each)
        report.patterns = self._sent.count

    def finish(self) -> None:
        self.check(0)
        report, direct = self.report, self._held[0]
        report.overdue_beams = sum(held.overdue for held in self._held)
        report.unguarded_latches = self._guarded.unguarded if report.guard_us else None
        report.wrong_pattern_share = direct.wrong_ns / max(direct.audited_ns, 1)
        report.longest_wrong_ms = max(held.longest_wrong_ns for held in self._held) / 1e6
        report.lifetime_ms = max(held.lifetime_ns for held in self._held) / 1e6
        violations = report.unsent_latches + report.unconfirmed_decisions + report.wrong_beams
        violations += report.overdue_beams + (report.unguarded_latches or 0)
        report.passed = not violations and report.latches > 0 and report.decisions > 0

    def _check_decision(self, decision: Decision) -> None:
        while len(self._asked) > 1 and self._asked[0][0] < decision.seq:
            self._asked.popleft()
        report = self.report
        report.decisions += 1
        report.switching += decision.switching
        report.unconfirmed_decisions += not self._confirmed.explains(decision, self._asked[0][1])
        report.wrong_beams += not beam_fits(decision, self._channels[decision.seq % _CHANNELS], self._table)


def soak(
    patterns: int,
    faults: Faults = SOAK_FAULTS,
    progress: Callable[[int], None] = lambda done: None,
    upsets: Sequence[str] = (),
    guard_us: float = 0.0,
) -> SoakReport:
    """Run until the daemon has sent `patterns`, and each of `upsets` has come in its turn at least once.

    Raise RunError if the daemon stops sending patterns, or a transmitter does not recover from an upset.
    """
    if patterns < 1:
        raise InputError(f"patterns is {patterns}, but must be at least 1")
    for kind in upsets:
        if kind not in UPSETS:
            raise InputError(
                f"upsets has {printable(repr(kind), 80)}, but must list some of {', '.join(UPSETS)}."
                + suggestion(kind, UPSETS)
            )
    LoopOptions(guard_us=guard_us)
    between = min(_MOST_PATTERNS_BETWEEN_UPSETS, patterns // (2 * len(upsets) + 1))
    short_folder = "/tmp" if len(os.fsencode(tempfile.gettempdir())) > _LONGEST_FOLDER else None
    sent, turns, caused = SentPatterns(_ELEMENTS, _BITS), itertools.cycle(upsets), Counter[str]()
    with Emulator(elements=_ELEMENTS, bits=_BITS) as emulator:
        emulator.tap(sent.feed)
        flags = {"port": emulator.port, "guard_us": guard_us, **SOLVER_FLAGS, **_QUICK_FLAGS}
        with (
            tempfile.TemporaryDirectory(prefix="irsctl-", dir=short_folder) as folder,
            Rig(folder, flags) as rig,
            Client(**rig.addresses, timeout=_STUCK_S) as client,
        ):
            auditor = _Auditor(emulator, rig, client, sent, faults.seed, guard_us)
            report = auditor.report
            emulator.inject(**msgspec.structs.asdict(faults))
            began, calm_until = time.monotonic(), between
            auditor.await_transmitters()
            while report.patterns < patterns or caused.total() < len(upsets):
                if upsets and report.patterns >= calm_until:
                    auditor.upset(kind := next(turns))
                    caused[kind] += 1
                    calm_until = report.patterns + between
                auditor.await_pattern()
                progress(min(report.patterns, patterns))
            report.noticed = dict(rig.noticed())
            auditor.finish()
            report.seconds = time.monotonic() - began
    report.injected = dict(emulator.counters) | caused
    return report
