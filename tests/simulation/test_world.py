"""The closed loop, on real sockets and a real pty."""

import itertools
import math
import threading
import time
from types import SimpleNamespace

import pytest

from irsctl import RunError
from irsctl.emulator import LatchLog
from irsctl.simulation.options import WorldOptions
from irsctl.simulation.world import World, true_settings
from tests.simulation.commands import irsctl, report_of, settled, sockets_of

pytestmark = pytest.mark.slow


def run_world(daemon, board, enough, **options):
    """Run until `enough` decisions have been scored under their own pattern, however slow the machine is."""
    client, stop = daemon.client(), threading.Event()

    def check(totals):
        if totals["checked_decisions"] >= enough:
            stop.set()

    with LatchLog(board.port) as latches:
        world = World(client, latches, true_settings(client.status(), None, None), WorldOptions(**options))
        return world.run(200, stop, observer=check)


def test_on_a_still_channel_only_the_robust_modes_always_deliver_their_promise(
    running_daemon, emulated_board
):
    for cascaded in (False, True):
        reports, options = {}, {"correlation": 1, "error": 0.02, "cascaded": cascaded, "rate": 300}
        for mode in ("robust", "unknown-eve", "perfect"):
            running_daemon.client().configure(mode=mode)
            reports[mode] = run_world(running_daemon, emulated_board, 30, **options)
            assert reports[mode]["checked_decisions"] >= 30
            assert reports[mode]["delivered_rate"] > 0
        robust, perfect = reports["robust"], reports["perfect"]
        assert robust["broken_promises"] == reports["unknown-eve"]["broken_promises"] == 0
        assert robust["secure_goodput"] > robust["broken_share"] == 0
        assert perfect["broken_promises"] > 0.9 * perfect["checked_decisions"]
        assert perfect["broken_share"] > 0


def test_the_audit_sees_beams_for_a_pattern_that_the_board_does_not_show(make_daemon, emulated_board):
    daemon = make_daemon(emulated_board, rotate=180, wait_for_board=True)
    daemon.wait_for(lambda status: status.board.states is not None)
    with LatchLog(emulated_board.port) as latches:
        client = daemon.client()
        world = World(client, latches, true_settings(client.status(), None, None), WorldOptions())
        report = world.run(0.2, threading.Event())
    assert report["time_shares"]["wrong_pattern"] + report["time_shares"]["hold"] == pytest.approx(1)
    assert report["promised_ssr"] > report["secure_goodput"] == 0


def test_exact_estimates_of_a_still_channel_deliver_what_is_promised(make_board, make_daemon):
    board = make_board()
    daemon = make_daemon(board, stuck="0=1,5=2", power_dbm=25, min_gain=0.05)
    daemon.wait_for(lambda status: status.board.states is not None)
    report = run_world(daemon, board, 30, correlation=1, rate=200)
    assert report["broken_promises"] == 0
    unsettled = report["time_shares"]["wrong_pattern"] / (1 - report["time_shares"]["hold"])
    assert report["delivered_ssr"] == pytest.approx(report["promised_ssr"], rel=1e-3 + unsettled)
    assert settled(report) > 1.2 * report["random_ssr"]


def test_a_long_run_scores_each_decision_on_the_channel_it_met(running_daemon, emulated_board, monkeypatch):
    monkeypatch.setattr("irsctl.simulation.world._BACKLOG", 12)
    client, options = running_daemon.client(), WorldOptions(correlation=0, rate=20)
    with LatchLog(emulated_board.port) as latches:
        world = World(client, latches, true_settings(client.status(), None, None), options)
        stop = threading.Event()
        report = world.run(
            200, stop, lambda _: running_daemon.status().counters["decisions"] > 15 and stop.set()
        )
    # The channels are independent, so a promise holds only until the next step, and on no other channel.
    assert 0.1 < report["time_shares"]["promise_kept"] < 1
    assert report["delivered_ssr"] < report["promised_ssr"]


def test_soundings_deliver_most_of_what_exact_estimates_do_and_a_poor_one_is_reported(
    make_daemon, emulated_board
):
    daemon = make_daemon(emulated_board, sound_timeout_ms=5000)
    daemon.wait_for(lambda status: status.board.states is not None)
    exact = run_world(daemon, emulated_board, 1, correlation=1)
    for reading in ("coherent", "free-phase"):
        report = run_world(daemon, emulated_board, 1, sounding=True, sound_reading=reading)
        assert (report["estimates_per_s"], report["soundings"], report["sounding_warning"]) == (0, 1, None)
        assert daemon.status().sounding.report["reading"] == reading
        assert settled(report) > max(0.8 * settled(exact), 1.1 * report["random_ssr"])
    assert (
        "too weak" in run_world(daemon, emulated_board, 1, sounding=True, pilot_snr_db=10)["sounding_warning"]
    )


def test_a_daemon_that_falls_silent_is_an_error_and_not_a_score(running_daemon, emulated_board, monkeypatch):
    def kill(elapsed_s):
        if elapsed_s:
            running_daemon.process.kill()
            clock.monotonic_ns = lambda: time.monotonic_ns() + next(leaps_ns)

    # Once the daemon is dead, each look at the clock finds it another second on.
    leaps_ns = itertools.count(0, 10**9)
    clock = SimpleNamespace(monotonic_ns=time.monotonic_ns, time_ns=time.time_ns)
    monkeypatch.setattr("irsctl.simulation.world.time", clock)
    client = running_daemon.client()
    with LatchLog(emulated_board.port) as latches:
        world = World(client, latches, true_settings(client.status(), None, None), WorldOptions(rate=20))
        with pytest.raises(RunError, match="has been silent"):
            world.run(math.inf, threading.Event(), kill)


def test_simulate_scores_a_wrong_table_as_it_really_is(running_daemon):
    common = ["simulate", *sockets_of(running_daemon), "--seconds", 0.5, "--correlation", 1, "--rate", 50]
    right = report_of(*common, "--mode", "sum-rate")
    wrong = report_of(*common, "--surface", "varactor:2")
    assert wrong["setup"]["mode"] == running_daemon.status().settings["mode"] == "sum-rate"
    assert right["broken_promises"] == 0 < wrong["broken_promises"]
    assert settled(wrong, "delivered_rate") < 0.8 * settled(right, "delivered_rate")


def test_simulate_refuses_before_it_changes_the_daemon(running_daemon):
    done = irsctl("simulate", *sockets_of(running_daemon), "--weights", "1,2")
    assert (done.returncode, done.stderr) == (2, "irsctl: weights has 2 values, but K is 6\n")
    assert running_daemon.status().settings["weights"] is None


def test_the_help_of_simulate_names_only_its_own_flags():
    assert "--bits" not in irsctl("simulate", "--help").stdout
