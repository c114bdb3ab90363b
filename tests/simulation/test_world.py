"""The closed loop, on real sockets and a real pty."""

import itertools
import math
import threading
import time
from types import SimpleNamespace

import pytest

from irsctl import Client, RunError
from irsctl.cli.demo import LAB_REMEDIES, LAB_WORLD
from irsctl.simulation.options import WorldOptions
from irsctl.simulation.score import Scorer
from irsctl.simulation.world import World, true_settings
from tests.daemon.support import daemon_in_thread
from tests.simulation.commands import ThreadedDaemon, irsctl, report_of, settled, sockets_of

pytestmark = pytest.mark.slow


@pytest.fixture
def client(emulated_board):
    """A client of a daemon in this process, which has its board."""
    with daemon_in_thread(emulated_board, sound_timeout_ms=60_000) as client:
        yield await_board(client)


def await_board(client):
    while client.status().board.states is None:
        client.receive(0.01)
    return client


def run_world(client, board, enough, **options):
    """Run until `enough` decisions have been scored under their own pattern, however slow the machine is."""
    stop = threading.Event()

    def check(totals):
        if totals["checked_decisions"] >= enough:
            stop.set()

    return world_of(client, board, **options).run(200, stop, observer=check)


def world_of(client, board, **options):
    return World(client, board.latches, true_settings(client.status(), None, None), WorldOptions(**options))


@pytest.mark.parametrize("cascaded", [False, True], ids=["factored", "cascaded"])
def test_on_a_still_channel_only_the_robust_modes_always_deliver_their_promise(
    client, emulated_board, cascaded
):
    reports, options = {}, {"correlation": 1, "error": 0.02, "cascaded": cascaded, "rate": 300}
    for mode in ("robust", "unknown-eve", "perfect"):
        client.configure(mode=mode)
        reports[mode] = run_world(client, emulated_board, 30, **options)
        assert reports[mode]["checked_decisions"] >= 30
        assert reports[mode]["delivered_rate"] > 0
    robust, perfect = reports["robust"], reports["perfect"]
    assert robust["broken_promises"] == reports["unknown-eve"]["broken_promises"] == 0
    assert robust["secure_goodput"] > robust["broken_share"] == 0
    assert perfect["broken_promises"] > 0.5 * perfect["checked_decisions"]
    assert perfect["broken_share"] > 0


def test_the_audit_sees_beams_for_a_pattern_that_the_board_does_not_show(emulated_board):
    with daemon_in_thread(emulated_board, rotate=180, wait_for_board=True) as client:
        report = world_of(await_board(client), emulated_board).run(0.1, threading.Event())
    assert report["time_shares"]["wrong_pattern"] + report["time_shares"]["hold"] == pytest.approx(1)
    assert report["promised_ssr"] > report["secure_goodput"] == 0


def test_exact_estimates_of_a_still_channel_deliver_what_is_promised(client, emulated_board):
    client.configure(stuck="0=1,5=2", power_dbm=25, min_gain=0.05)
    report = run_world(client, emulated_board, 30, correlation=1, rate=200)
    assert report["broken_promises"] == report["broken_share"] == 0
    unsettled = report["time_shares"]["wrong_pattern"] / (1 - report["time_shares"]["hold"])
    for figure in ("delivered_ssr", "secure_goodput"):
        assert report[figure] == pytest.approx(report["promised_ssr"], rel=1e-3 + 1.1 * unsettled)
    assert settled(report) > 1.2 * report["random_ssr"]


def test_a_long_run_scores_each_decision_on_the_channel_it_met(client, emulated_board, monkeypatch):
    monkeypatch.setattr("irsctl.simulation.world._BACKLOG", 12)
    world, stop = world_of(client, emulated_board, correlation=0, rate=20), threading.Event()
    report = world.run(200, stop, lambda _: client.status().counters["decisions"] > 15 and stop.set())
    # The channels are independent, so a promise holds only until the next step, and on no other channel.
    assert 0 < report["time_shares"]["promise_kept"] < 1
    assert report["broken_promises"] > 0


def test_soundings_deliver_most_of_what_exact_estimates_do(client, emulated_board):
    exact = run_world(client, emulated_board, 1, correlation=1)
    for reading in ("coherent", "free-phase"):
        report = run_world(client, emulated_board, 1, sounding=True, sound_reading=reading)
        assert (report["estimates_per_s"], report["soundings"], report["sounding_warning"]) == (0, 1, None)
        assert client.sounding().report["reading"] == reading
        assert settled(report) > max(0.8 * settled(exact), 1.1 * report["random_ssr"])


def test_a_poor_sounding_is_reported(client, emulated_board):
    report = run_world(client, emulated_board, 1, sounding=True, pilot_snr_db=10)
    assert "too weak" in report["sounding_warning"]


def test_the_whole_lab_at_once_keeps_its_promises_where_the_defaults_deliver_nothing(make_board, monkeypatch):
    # A stall of the test's machine counts as one step, or a single broken promise could fill a second.
    score = Scorer._score
    monkeypatch.setattr(Scorer, "_score", lambda self, span_s: score(self, min(span_s, 1 / 200)))
    monkeypatch.setattr("irsctl.simulation.world._LEARNING_POLL_S", 0)
    # It drifts slowly, so that a stall is not an error that δ has never seen.
    options = LAB_WORLD | {"correlation": 0.9999, "subcarriers": 4, "rate": 200}
    board = make_board(elements=options.pop("elements"), bits=options.pop("bits"))
    stop, learnt = threading.Event(), []

    def check(totals):
        if learnt or client.status().learning["settled"]:
            learnt.append((totals["promises"], totals["checked_decisions"]))
            if totals["promises"] > learnt[0][0] + 2 and totals["checked_decisions"] > learnt[0][1] + 150:
                stop.set()

    with daemon_in_thread(board, **LAB_REMEDIES) as client:
        report = world_of(await_board(client), board, **options).run(250, stop, observer=check)
        client.configure(mode="perfect", learn_delta=False, guard_us=0)
        defaults = run_world(client, board, 30, **options)
    assert (report["setup"]["eves"], report["setup"]["bits"], report["setup"]["guard_us"]) == (3, 1, 2000)
    assert report["learning"]["delta"] > 0.09
    assert report["broken_share"] > report["once_learnt"]["broken_share"] <= 0.01
    assert defaults["broken_share"] > 0.8
    assert report["once_learnt"]["secure_goodput"] > max(1, 3 * defaults["secure_goodput"])


def test_a_daemon_that_falls_silent_is_an_error_and_not_a_score(emulated_board, monkeypatch):
    def kill(elapsed_s):
        if elapsed_s:
            daemon.stop()
            clock.monotonic_ns = lambda: time.monotonic_ns() + next(leaps_ns)

    # Once the daemon is dead, each look at the clock finds it another second on.
    leaps_ns = itertools.count(0, 10**9)
    clock = SimpleNamespace(monotonic_ns=time.monotonic_ns, time_ns=time.time_ns)
    monkeypatch.setattr("irsctl.simulation.world.time", clock)
    with (
        ThreadedDaemon(emulated_board.port) as daemon,
        Client(daemon.estimates, daemon.decisions, daemon.control, timeout=60) as client,
        pytest.raises(RunError, match="has been silent"),
    ):
        world_of(await_board(client), emulated_board, rate=20).run(math.inf, threading.Event(), kill)


def test_simulate_scores_a_wrong_table_as_it_really_is(client):
    client.configure(wait_for_board=True, min_gain=0.2)  # one pattern, whenever the short runs end
    common = ["simulate", *sockets_of(client), "--seconds", 0.2, "--correlation", 1, "--rate", 50]
    right = report_of(*common, "--mode", "sum-rate")
    wrong = report_of(*common, "--surface", "varactor:2")
    assert wrong["setup"]["mode"] == client.status().settings["mode"] == "sum-rate"
    assert right["broken_promises"] == 0 < wrong["broken_promises"]
    assert settled(wrong, "delivered_rate") < 0.8 * settled(right, "delivered_rate")


def test_simulate_refuses_before_it_changes_the_daemon(client):
    done = irsctl("simulate", *sockets_of(client), "--weights", "1,2", status=2)
    assert done.stderr == "irsctl: weights has 2 values, but K is 6\n"
    assert client.status().settings["weights"] is None


def test_the_help_of_simulate_names_only_its_own_flags():
    assert "--bits" not in irsctl("simulate", "--help").stdout
