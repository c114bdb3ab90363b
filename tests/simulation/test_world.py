"""The closed loop, on real sockets and a real pty."""

import os
import signal
import subprocess
import threading
import time

import pytest

from irsctl import RunError
from irsctl.emulator import LatchLog
from irsctl.simulation.radio import WorldOptions
from irsctl.simulation.world import World, true_settings
from tests.simulation.commands import IRSCTL, irsctl, report_of, sockets_of


def run_world(daemon, board, enough, **options):
    """Run until the daemon has made `enough` more decisions, however slow the machine is."""
    client, stop = daemon.client(), threading.Event()
    goal = daemon.status().counters.get("decisions", 0) + enough

    def check(_):
        if daemon.status().counters.get("decisions", 0) >= goal:
            stop.set()

    with LatchLog(board.port) as latches:
        world = World(client, latches, true_settings(client.status(), None, None), WorldOptions(**options))
        return world.run(200, stop, check)


def settled(report, rate="delivered_ssr"):
    """The rate delivered outside holds and changes of pattern, whose length depends on the machine's load."""
    shares = report["time_shares"]
    return report[rate] / (1 - shares["hold"] - shares["wrong_pattern"])


@pytest.mark.parametrize("cascaded", [False, True], ids=["factored", "cascaded"])
def test_on_a_still_channel_only_the_robust_modes_always_deliver_their_promise(
    running_daemon, emulated_board, cascaded
):
    reports = {}
    for mode in ("robust", "unknown-eve", "perfect"):
        running_daemon.client().configure(mode=mode, delta=0.02)
        options = {"correlation": 1, "error": 0.02, "cascaded": cascaded, "rate": 200}
        reports[mode] = run_world(running_daemon, emulated_board, 60, **options)
        assert reports[mode]["checked_decisions"] >= 20
        assert reports[mode]["delivered_rate"] > 1
    assert reports["robust"]["promised_ssr"] > 1
    assert reports["robust"]["broken_promises"] == reports["unknown-eve"]["broken_promises"] == 0
    assert reports["perfect"]["broken_promises"] > 0.9 * reports["perfect"]["checked_decisions"]


def test_exact_estimates_of_a_still_channel_deliver_what_is_promised(make_board, make_daemon):
    board = make_board()
    daemon = make_daemon(board, stuck="0=1,5=2", power_dbm=25, min_gain=0.05)
    daemon.wait_for(lambda status: status.board.states is not None)
    report = run_world(daemon, board, 60, correlation=1, rate=100)
    assert report["broken_promises"] == 0
    unsettled = report["time_shares"]["wrong_pattern"] / (1 - report["time_shares"]["hold"])
    assert report["delivered_ssr"] == pytest.approx(report["promised_ssr"], rel=1e-3 + unsettled)
    assert settled(report) > 1.2 * report["random_ssr"]


def test_a_long_run_scores_each_decision_on_the_channel_it_met(running_daemon, emulated_board, monkeypatch):
    monkeypatch.setattr("irsctl.simulation.world._BACKLOG", 15)
    report = run_world(running_daemon, emulated_board, 30, correlation=0, rate=20)
    # The channels are independent, so a promise holds only until the next step, and on no other channel.
    assert 0.1 < report["time_shares"]["promise_kept"] < 1
    assert report["delivered_ssr"] < report["promised_ssr"]


def test_a_poor_sounding_is_reported(make_daemon, emulated_board):
    daemon = make_daemon(emulated_board, sound_timeout_ms=5000)
    daemon.wait_for(lambda status: status.board.states is not None)
    client = daemon.client()
    with LatchLog(emulated_board.port) as latches:
        options = WorldOptions(sounding=True, pilot_snr_db=10)
        world = World(client, latches, true_settings(client.status(), None, None), options)
        assert "too weak" in world.run(0.01, threading.Event())["sounding_warning"]


def test_a_daemon_that_falls_silent_is_an_error_and_not_a_score(running_daemon, emulated_board, monkeypatch):
    monkeypatch.setattr("irsctl.simulation.world._PATIENCE_S", 3)
    client = running_daemon.client()
    with LatchLog(emulated_board.port) as latches:
        world = World(client, latches, true_settings(client.status(), None, None), WorldOptions(rate=20))
        with pytest.raises(RunError, match="has been silent"):
            world.run(200, threading.Event(), lambda elapsed: elapsed and running_daemon.process.kill())


def test_simulate_scores_a_wrong_table_as_it_really_is(running_daemon):
    common = ["simulate", *sockets_of(running_daemon), "--seconds", 1, "--correlation", 1, "--rate", 50]
    right = report_of(*common, "--mode", "sum-rate")
    wrong = report_of(*common, "--surface", "varactor:2")
    assert wrong["setup"]["mode"] == running_daemon.status().settings["mode"] == "sum-rate"
    assert right["broken_promises"] == 0 < wrong["broken_promises"]
    assert settled(wrong, "delivered_rate") < 0.8 * settled(right, "delivered_rate")


def test_simulate_refuses_before_it_changes_the_daemon(running_daemon):
    done = irsctl("simulate", *sockets_of(running_daemon), "--weights", "1,2")
    assert (done.returncode, done.stderr) == (2, "irsctl: weights has 2 values, but K is 6\n")
    assert running_daemon.status().settings["weights"] is None


def test_demo_reports_and_leaves_nothing_behind(tmp_path):
    done = irsctl("demo", "--seconds", 0.5, env=os.environ | {"TMPDIR": str(tmp_path)})
    assert done.returncode == 0, done.stderr
    for words in ("Delivered", "Random phases", "updates a second", "p99"):
        assert words in done.stdout
    assert not list(tmp_path.iterdir())


def test_demo_with_sounding_delivers_most_of_the_plain_demo():
    plain = report_of("demo", "--seconds", 2)
    sounded = report_of("demo", "--seconds", 2, "--sounding")
    assert (sounded["estimates_per_s"], sounded["setup"]["pilot_snr_db"]) == (0, 30)
    assert sounded["delivered_ssr"] >= 0.8 * plain["delivered_ssr"] > 0
    assert settled(sounded) > 1.2 * sounded["random_ssr"]
    assert plain["latency_us"]["p99"] >= plain["latency_us"]["p50"] > 0


def test_demo_runs_on_opensourceris_with_its_measured_states():
    flags = ["--board", "opensourceris", "--frequency-ghz", 5.2, "--model", "paper", "--correlation", 1]
    report = report_of("demo", "--seconds", 1, "--rate", 20, *flags)
    assert (report["setup"]["N"], report["broken_promises"]) == (256, 0)
    assert report["promised_ssr"] > report["random_ssr"] > 0


@pytest.mark.parametrize("whole_group", [True, False], ids=["ctrl-c", "sigterm"])
def test_an_interrupted_demo_stops_its_children(tmp_path, whole_group):
    with subprocess.Popen(
        [*IRSCTL, "demo", "--seconds", "200"],
        env=os.environ | {"TMPDIR": str(tmp_path)},
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        start_new_session=True,
    ) as demo:
        try:
            while not (ports := list(tmp_path.glob("*/board"))):
                assert demo.poll() is None
                time.sleep(0.02)
            with LatchLog(ports[0]) as latches:
                while latches.count < 4 and demo.poll() is None:
                    time.sleep(0.02)
            os.killpg(demo.pid, signal.SIGINT) if whole_group else demo.terminate()
            errors = demo.communicate(timeout=100)[1]
        finally:
            demo.terminate()
    assert demo.returncode in (0, 130)
    assert b"Traceback" not in errors
    assert not list(tmp_path.iterdir())
    with pytest.raises(ProcessLookupError):
        os.killpg(demo.pid, 0)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--seconds", "0"], "seconds is 0"),
        (["--board", "opensourceris", "--bits", "2"], "an OpenSourceRIS board has 1"),
        (["--frequency-ghz", "5.5"], "--board opensourceris"),
        (["--sound-group", "2y2"], "group is"),
    ],
)
def test_demo_refuses_bad_input_before_it_starts_anything(flags, message):
    done = irsctl("demo", *flags)
    assert done.returncode == 2
    assert message in done.stderr
    assert "Starting" not in done.stderr
