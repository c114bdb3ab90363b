"""Soundings through the real daemon, with a radio that hears what the emulated board really latched."""

import subprocess
import sys
import threading
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest

import irsctl
from irsctl.simulation.scenario import as_cascaded
from irsctl.wire.messages import Decision, Hold, Measurement, Probe
from tests.simulation import commands
from tests.sounding.radio import TWO_BITS, UNEQUAL, heard, true_channel

EXAMPLE = Path(__file__).parents[2] / "examples" / "sounding_radio.py"
PATIENT = {"sound_timeout_ms": 2000, "stale_ms": 600_000}


def started(make_daemon, board, **flags):
    daemon = make_daemon(board, **PATIENT | flags)
    daemon.wait_for(lambda status: status.board.states is not None)
    return daemon


@contextmanager
def radio(daemon, listen):
    """Answer probes with the rows that `listen(probe, client)` returns."""
    client, stop = daemon.client(), threading.Event()
    client.connect()

    def measure(probe):
        rows = listen(probe, client)
        return None if rows is None else (rows[:-1], rows[-1])

    thread = threading.Thread(target=client.answer_probes, args=(measure, stop))
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()


def sound(daemon, **options):
    client = daemon.client()
    client.start_sounding(**options)
    while (sounding := client.sounding(channel=True)).state == "probing":
        time.sleep(0.02)
    return sounding


def assert_recovered(found, channel):
    truth = as_cascaded(channel).arrays()
    for name, array in found.arrays().items():
        # Measurements travel as complex64, and the direct paths are far stronger than one element's.
        assert np.linalg.norm(array - truth[name]) < 1e-5 * np.linalg.norm(truth[name]), name


@pytest.mark.parametrize(
    ("kind", "table", "flags"), [("irsp", TWO_BITS, {}), ("opensourceris", UNEQUAL, {"frequency_ghz": 5.2})]
)
def test_sound_recovers_the_channel_and_the_daemon_acts_on_it(
    make_board, make_daemon, tmp_path, kind, table, flags
):
    board = make_board(board=kind)
    daemon, channel = started(make_daemon, board, **flags), true_channel(len(board.pattern))
    with radio(daemon, lambda *_: heard(channel, table, board.pattern)):
        report = commands.report_of("sound", "--control", daemon.control, cwd=tmp_path)
    assert (report["misfit"] < 1e-5, report["diagnosis"]) == (True, "")
    assert_recovered(irsctl.load_channel(tmp_path / report["file"]), channel)
    decision = daemon.client().receive_decision()
    assert (decision.sounded, decision.pattern) == (True, board.pattern)
    delivered = irsctl.evaluate(channel, W=decision.W, reflection=table[decision.states])
    assert delivered.ssr == pytest.approx(decision.ssr, rel=1e-3)
    assert decision.ssr > 1


def test_a_grouped_sounding_gives_a_true_decision_for_the_whole_surface(make_board, make_daemon):
    board, channel = make_board(elements=64), true_channel(64)
    daemon = started(make_daemon, board, mode="robust", delta=0, stuck="0=3,9=1")
    table = np.tile(TWO_BITS, (64, 1))
    table[0], table[9] = TWO_BITS[3], TWO_BITS[1]
    with radio(daemon, lambda *_: heard(channel, table, board.pattern)):
        sounding = sound(daemon, group="2x2")
    assert (sounding.count, sounding.estimate.N) == (28, 16)
    decision = daemon.client().receive_decision()
    grid = decision.states.reshape(4, 2, 4, 2)
    assert (grid == grid[:, :1, :, :1]).all()
    delivered = irsctl.evaluate(channel, W=decision.W, reflection=table[np.arange(64), decision.states])
    assert 1 < decision.ssr <= delivered.ssr < 1.01 * decision.ssr


def test_lost_late_repeated_and_malformed_measurements_never_reach_the_estimate(emulated_board, make_daemon):
    daemon, channel = started(make_daemon, emulated_board, sound_retries=100), true_channel()
    wrong, first_ids = np.ones((4, 4)), {}

    def listen(probe, client):
        rows, first = heard(channel, TWO_BITS, emulated_board.pattern), probe.index not in first_ids
        first_ids.setdefault(probe.index, probe.id)
        if probe.index == 3 and first:
            return None
        if probe.index == 3:
            client.send_measurement(first_ids[3], wrong[:3], wrong[3])
        if probe.index == 5:
            client.send_measurement(probe.id, rows[:3], rows[3])
            return wrong
        if probe.index == 7 and first:
            return wrong[:, :2]
        return rows

    with radio(daemon, listen):
        sounding = sound(daemon, probe_timeout_ms=300)
    assert_recovered(sounding.estimate.channel(), channel)
    counters = daemon.status().counters
    assert counters["probe_retries"] >= 2
    assert counters["measurements_late"] >= 1
    assert counters["rejected_measurement"] >= 3


@pytest.mark.parametrize(
    ("kind", "table", "flags"), [("irsp", TWO_BITS, {}), ("opensourceris", UNEQUAL, {"frequency_ghz": 5.2})]
)
def test_a_reboot_during_a_sounding_does_not_spoil_it(make_board, make_daemon, kind, table, flags):
    board = make_board(board=kind)
    daemon, channel, rebooted = started(make_daemon, board, **flags), true_channel(len(board.pattern)), []

    def listen(probe, _):
        if probe.index == 9 and not rebooted:
            rebooted.append(board.reboot())
            return heard(channel, table, bytes(channel.N))
        return heard(channel, table, board.pattern)

    with radio(daemon, listen):
        sounding = sound(daemon, group=channel.N // 16)
    assert sounding.report["misfit"] < 1e-5
    assert daemon.status().counters["probe_retries"] >= 1


def test_a_silent_radio_gets_the_previous_pattern_and_decision_back(emulated_board, make_daemon):
    daemon, channel = started(make_daemon, emulated_board), true_channel()
    client = daemon.client()
    before = client.receive_decision(client.send_estimate(channel))
    client.start_sounding(probe_timeout_ms=20, retries=2)
    told = []
    while not isinstance(after := client.receive(), Decision):
        told.append(after)
    assert isinstance(told[0], Hold)
    assert told[0].reason == "probing"
    assert sum(isinstance(message, Probe) for message in told) == 3
    assert (after.seq, after.W_bytes, after.pattern) == (before.seq, before.W_bytes, before.pattern)
    assert emulated_board.pattern == before.pattern
    assert daemon.status().counters["soundings_failed"] == 1
    with radio(daemon, lambda *_: heard(channel, TWO_BITS, emulated_board.pattern)):
        assert sound(daemon).state == "done"


def test_sound_names_the_cause_of_a_useless_fit_and_saves_nothing(emulated_board, make_daemon, tmp_path):
    daemon, channel = started(make_daemon, emulated_board), true_channel()
    with radio(daemon, lambda probe, _: heard(channel, TWO_BITS, probe.pattern) * np.exp(2j * probe.index)):
        done = commands.irsctl("sound", "--control", daemon.control, cwd=tmp_path)
    assert done.returncode == 1
    assert "not synchronised" in done.stderr
    assert not list(tmp_path.iterdir())
    assert daemon.status().decision is None


def test_sound_says_why_the_radios_answers_were_refused(emulated_board, make_daemon, tmp_path):
    daemon = started(make_daemon, emulated_board)
    not_numbers = np.full((3, 4), np.nan, np.complex64).tobytes()
    # The client's own methods would refuse to send this.
    with radio(daemon, lambda probe, client: client._send(Measurement(1, probe.id, 4, 3, not_numbers, None))):
        done = commands.irsctl("sound", "--control", daemon.control, "--retries", 0, cwd=tmp_path)
    assert (done.returncode, "NaN" in done.stderr) == (1, True), done.stderr


def test_the_example_radio_serves_sound_and_solve_reads_the_file(emulated_board, make_daemon, tmp_path):
    daemon, out = started(make_daemon, emulated_board), tmp_path / "channel.mat"
    line = [sys.executable, EXAMPLE, "--estimates", daemon.estimates, "--decisions", daemon.decisions]
    with subprocess.Popen(line, stdout=subprocess.PIPE, text=True) as example:
        try:
            assert "Answering" in example.stdout.readline()
            done = commands.irsctl("sound", "--control", daemon.control, "--out", out)
        finally:
            example.terminate()
    assert done.returncode == 0, done.stderr
    assert "statistical" in done.stdout
    assert "28/28" in done.stderr
    assert commands.report_of("solve", out, "--bits", 2)["ssr"] > 0
    saved = out.read_bytes()
    again = commands.irsctl("sound", "--control", daemon.control, "--out", out)
    assert (again.returncode, "--overwrite" in again.stderr, out.read_bytes()) == (2, True, saved)
