import sys
from contextlib import closing
from types import SimpleNamespace

import numpy as np
import pytest

from irsctl import InputError
from irsctl._native import irsp_codec
from irsctl.emulator import Latch, LatchLog
from irsctl.emulator.faults import OUTAGES, Faults
from irsctl.emulator.latches import LatchWriter
from irsctl.measure import soak as soak_module
from irsctl.measure import transmitter, upsets
from irsctl.measure.audit import ConfirmedPatterns, SentPatterns, beam_fits
from irsctl.measure.soak import soak, unrelated_channels
from irsctl.model.surface import ideal_states
from tests.simulation.commands import ThreadedDaemon, report_of, use_threads

A, B, C, SAFE = b"\1\1", b"\2\2", b"\3\3", b"\0\0"


WITHOUT_EXPIRY = """
import sys
from irsctl.measure.transmitter import main
from irsctl.wire.lease import Lease

Lease.in_force = lambda lease, now_ns: lease._decision
main(sys.argv[1:])
"""


@pytest.mark.slow
def test_a_short_soak_with_every_fault_and_a_guard_passes(monkeypatch):
    monkeypatch.setattr(soak_module, "_UPSET_S", 0.3)  # still beyond any lifetime
    report = report_of("soak", "--patterns", 100, "--guard-us", 2000)
    assert report["passed"]
    assert report["patterns"] >= 100
    assert report["patterns"] >= report["latches"] > 20  # a busy machine makes the host send again
    assert report["decisions"] > 30
    assert set(upsets.UPSETS) <= report["injected"].keys()
    assert (report["overdue_beams"], report["unguarded_latches"]) == (0, 0)
    assert 0 < report["lifetime_ms"] <= 250  # the watchdog


@pytest.mark.slow
def test_damaged_bytes_and_outages_break_nothing():
    outages = {f"{outage}_every_s": 0.25 for outage in OUTAGES}
    damage = dict.fromkeys(("bit_flip", "drop", "repeat"), 1e-3) | {"lost_ack": 0.01, "late_ack": 0.01}
    report = soak(500, Faults(outage_ms=20, late_ms=50, **outages, **damage))
    assert report.passed, report
    assert {*OUTAGES, *damage} <= report.injected.keys()
    assert {"damaged_replies", "damaged_requests", "timeouts"} <= report.noticed.keys()
    assert report.holds > 0


@pytest.mark.slow
def test_it_fails_a_daemon_whose_patterns_are_not_the_boards(monkeypatch):
    use_threads(monkeypatch)
    monkeypatch.setitem(soak_module.SOLVER_FLAGS, "rotate", 180)
    report = soak(20)
    assert not report.passed
    assert report.unconfirmed_decisions > 0


@pytest.mark.slow
def test_it_fails_a_client_whose_decisions_never_expire(monkeypatch):
    use_threads(monkeypatch)
    monkeypatch.setattr(transmitter, "COMMAND", [sys.executable, "-c", WITHOUT_EXPIRY])
    # A try can miss, if the last message before the loss happens to be a hold.
    reports = (soak(20, Faults(), upsets=["lose"]) for _ in range(10))
    report = next(report for report in reports if not report.passed)
    assert report.overdue_beams > 0
    assert report.longest_wrong_ms > report.lifetime_ms


@pytest.mark.slow
def test_it_fails_a_daemon_that_keeps_no_guard(monkeypatch):
    monkeypatch.setattr(upsets, "RunningDaemon", lambda **flags: ThreadedDaemon(**flags | {"guard_us": 0}))
    report = soak(30, Faults(), guard_us=2000)
    assert not report.passed
    assert report.unguarded_latches > 0
    assert report.wrong_pattern_share > 0


def test_an_unknown_upset_is_refused():
    with pytest.raises(InputError, match="Did you mean 'freeze'"):
        soak(1, upsets=["frieze"])


def test_a_latch_must_have_been_sent_once_and_in_order():
    sent = SentPatterns(2, 2)
    for seq, states in enumerate((A, B, C)):
        sent.feed(irsp_codec.encode(irsp_codec.SET, seq, irsp_codec.pack(states, 2)))
    latches = [
        (SAFE, "host"),
        (B, "host"),
        (B, "host"),
        (A, "host"),
        (SAFE, "boot"),
        (A, "boot"),
        (C, "host"),
    ]
    verdicts = [sent.explains(Latch(0, states, 0, 0, cause)) for states, cause in latches]
    assert verdicts == [False, True, False, False, True, False, True]


# A latches at 100, B at 200 and C at 300. The board reboots at 400. A host may be unaware for 50.
@pytest.mark.parametrize(
    ("decisions", "verdict"),
    [
        ([(B, False, 210)], True),
        ([(C, False, 210)], True),  # it latched while the estimate was being solved
        ([(A, True, 210)], True),
        ([(A, False, 210)], False),
        ([(A, True, 260)], False),
        ([(A, True, 310)], False),
        ([(C, False, 410)], True),
        ([(C, False, 460)], False),
        ([(b"\1\2", False, 210)], False),
        ([(B, False, 210), (A, True, 220)], False),
    ],
)
def test_a_decision_must_follow_the_board(tmp_path, decisions, verdict):
    port = str(tmp_path / "board")
    with closing(LatchWriter(port, 2, 2)) as writer, LatchLog(port) as log:
        for index, states in enumerate((SAFE, A, B, C, SAFE)):
            writer.append(states, 0, 100 * index, "boot" if states == SAFE else "host")
        confirmed = ConfirmedPatterns(log, 50)
        verdicts = [
            confirmed.explains(SimpleNamespace(pattern=states, switching=switching), asked_ns)
            for states, switching, asked_ns in decisions
        ]
    assert verdicts[-1] is verdict


def test_a_beam_must_be_for_its_own_pattern():
    (channel,), table = unrelated_channels(1, 32, 0), ideal_states(2)
    mine, other = np.random.default_rng(0).integers(4, size=(2, 32))
    beam = (table[mine] @ channel.cascaded_users[0]).conj()[:, None]
    assert beam_fits(SimpleNamespace(states=mine, W=beam), channel, table)
    assert not beam_fits(SimpleNamespace(states=other, W=beam), channel, table)
    assert not beam_fits(SimpleNamespace(states=mine, W=0 * beam), channel, table)
