"""Each fault, on both kinds of board, through one real daemon that is never restarted."""

import itertools
from collections import Counter

import pytest

from irsctl.boards.opensourceris.states import opensourceris_states
from irsctl.emulator import Emulator, Faults
from irsctl.emulator.daemon import RunningDaemon
from irsctl.measure.audit import beam_fits
from irsctl.measure.soak import SOLVER_FLAGS, unrelated_channels
from irsctl.model.surface import ideal_states
from irsctl.wire.messages import Hold
from tests.emulator.driving import PATIENCE_S, connected, eventually, latch, random_pattern

pytestmark = pytest.mark.slow

# What the daemon must count, on irsp and on OpenSourceRIS, while a fault blocks the link.
BLOCKING = {
    "bit_flip": ({"bit_flip": 1}, "timeouts", "timeouts"),
    "drop": ({"drop": 1}, "timeouts", "timeouts"),
    "repeat": ({"repeat": 1}, "damaged_replies", "timeouts"),
    "noise": ({"noise": True}, "damaged_replies", "damaged_replies"),
    "late_ack": ({"late_ack": 1, "late_ms": 600_000}, "timeouts", "timeouts"),
    "lost_ack": ({"lost_ack": 1}, "timeouts", "timeouts"),
    "stall": ({"stall": True}, "timeouts", "timeouts"),
}


class Lab:
    """An estimator and a transmitter, for a daemon on an emulated board."""

    def __init__(self, emulator, daemon):
        self.emulator, self.daemon, self.client = emulator, daemon, daemon.client()
        self.is_irsp = emulator.options.board == "irsp"
        self._channels = unrelated_channels(7, emulator.options.elements, 0)
        self._table = ideal_states(emulator.options.bits) if self.is_irsp else opensourceris_states(5.5)
        self._seqs = itertools.count()

    def estimate(self):
        seq = next(self._seqs)
        return self.client.send_estimate(self._channels[seq % 7], seq)

    def counters(self):
        return Counter(self.daemon.status().board.counters)

    def latched_since(self, index):
        return [latched.states for latched in self.emulator.latches.since(index)]

    def assert_works(self):
        """New estimates get a new pattern, really latched, with beams for it."""
        self.daemon.wait_for(lambda status: status.board.states is not None)
        latches = self.emulator.latches.count
        for _ in self._channels:
            in_force = self.emulator.latches.latest().index
            decision = self.client.receive_decision(self.estimate())
            assert decision.pattern in self.latched_since(in_force)
            assert beam_fits(decision, self._channels[decision.seq % 7], self._table)
            if self.emulator.latches.count > latches:
                return
        pytest.fail("no estimate changed the pattern")

    def assert_holds(self):
        """Estimates keep coming, and are answered by nothing but repeated holds."""
        self.daemon.wait_for(lambda status: status.board.states is None)
        transmitter = self.daemon.client()
        for _ in range(3):
            self.estimate()
            message = transmitter.receive()
            assert isinstance(message, Hold)
            assert message.reason == "board-lost"


@pytest.fixture(scope="module", params=["irsp", "opensourceris"])
def shared_lab(request):
    link = {"watchdog_ms": 60_000} if request.param == "irsp" else {"frequency_ghz": 5.5}
    flags = {"board": request.param, "stale_ms": 600_000, "deadline_us": 2000, **link, **SOLVER_FLAGS}
    with Emulator(board=request.param) as emulator, RunningDaemon(port=emulator.port, **flags) as daemon:
        yield Lab(emulator, daemon)


@pytest.fixture
def lab(shared_lab):
    shared_lab.emulator.heal()
    shared_lab.assert_works()
    return shared_lab


@pytest.mark.parametrize("fault", BLOCKING)
def test_a_blocked_link_is_counted_held_and_recovered_from(lab, fault):
    faults, irsp_counter, opensourceris_counter = BLOCKING[fault]
    counter = irsp_counter if lab.is_irsp else opensourceris_counter
    before = lab.counters()
    lab.emulator.inject(**faults)
    lab.estimate()
    eventually(lambda: lab.counters()[counter] > before[counter])
    lab.assert_holds()
    assert lab.emulator.counters[fault] > 0
    lab.emulator.heal()
    lab.assert_works()
    if fault == "late_ack":
        assert lab.counters()["stray_replies"] > before["stray_replies"]


def test_a_reboot_voids_the_decision_until_the_pattern_is_back(lab):
    before = lab.counters()
    lab.client.latest()
    boot = lab.emulator.latches.count
    lab.emulator.reboot()
    eventually(lambda: isinstance(lab.client.receive(0), Hold))
    assert lab.client.receive_decision().pattern in lab.latched_since(boot)
    assert lab.counters()["reboots"] == before["reboots"] + 1
    lab.assert_works()


def test_an_unplugged_board_is_found_again_under_its_new_device(lab):
    before = lab.counters()
    lab.emulator.unplug()
    eventually(lambda: lab.counters()["port_missing"] > before["port_missing"])
    assert lab.counters()["disconnects"] == before["disconnects"] + 1
    lab.assert_holds()
    lab.emulator.replug()
    lab.assert_works()


@pytest.mark.parametrize(("kind", "chance"), [("irsp", 0.01), ("opensourceris", 0.003)])
@pytest.mark.parametrize("fault", ["bit_flip", "drop", "repeat"])
def test_scattered_damage_never_leaves_a_wrong_pattern_confirmed(make_board, kind, chance, fault):
    emulator = make_board(board=kind, baud=921600, faults=Faults(**{fault: chance}, seed=1))
    shape = emulator.options.elements, emulator.options.bits
    with connected(emulator, timeout_ms=20, read_back_every=1) as board:
        patterns = [random_pattern(seed, *shape) for seed in range(60)]
        arrived = 0
        for pattern in patterns:
            assert latch(board, pattern) == emulator.pattern
            arrived += board.confirmed == pattern
        noticed = ("timeouts", "damaged_replies", "damaged_requests", "read_back_mismatches")
        assert sum(board.counters[name] for name in noticed) > 0
        assert 20 < arrived < 60


def test_after_kill_9_the_watchdog_makes_the_board_safe_and_a_new_daemon_takes_over(
    emulated_board, make_daemon
):
    flags = {"stale_ms": 600_000, **SOLVER_FLAGS}
    first = Lab(emulated_board, make_daemon(emulated_board, **flags))
    first.assert_works()
    assert any(emulated_board.pattern)
    first.daemon.process.kill()
    first.daemon.process.wait(PATIENCE_S)
    eventually(lambda: emulated_board.latches.latest().cause == "watchdog")
    assert emulated_board.pattern == bytes(16)
    Lab(emulated_board, make_daemon(emulated_board, **flags)).assert_works()
