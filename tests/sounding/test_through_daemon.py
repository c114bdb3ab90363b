"""Soundings through the real daemon, with a radio that hears what the emulated board really latched."""

import subprocess
import sys
import threading
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np
import pytest

import irsctl
from irsctl.recording.format import Recording
from irsctl.recording.replay import Replay
from irsctl.simulation.delivery import deliver
from irsctl.simulation.radio import ProbeRadio
from irsctl.simulation.scenario import as_cascaded
from irsctl.wire.messages import Decision, Hold, Measurement, Probe
from tests.daemon.support import PATIENCE_S, command_json, daemon_in_thread, run_command, until
from tests.sounding.radio import TWO_BITS, UNEQUAL, heard, true_channel

EXAMPLE = Path(__file__).parents[2] / "examples" / "sounding_radio.py"
on_both_boards = pytest.mark.parametrize(
    ("kind", "table", "flags"),
    [
        ("irsp", TWO_BITS, {}),
        pytest.param(
            "opensourceris", UNEQUAL, {"board": "opensourceris", "frequency_ghz": 5.2}, marks=pytest.mark.slow
        ),
    ],
)


@pytest.fixture
def start(make_board):
    """Start daemons that stop before their boards, and give a client of each."""
    with ExitStack() as running:

        def started(board, /, **flags):
            daemon = running.enter_context(daemon_in_thread(board, **{"sound_timeout_ms": 10_000} | flags))
            until(lambda: daemon.status().board.states is not None)
            return daemon

        yield started


@contextmanager
def radio(daemon, listen):
    """Answer probes with what `listen(probe, client)` returns: rows, or the keywords of a measurement."""
    stop = threading.Event()
    with irsctl.Client(daemon.estimates, daemon.decisions, timeout=PATIENCE_S) as client:

        def measure(probe):
            seen = listen(probe, client)
            if isinstance(seen, dict):
                return client.send_measurement(probe.id, **seen)
            return None if seen is None else (seen[:-1], seen[-1])

        client.connect()
        thread = threading.Thread(target=client.answer_probes, args=(measure, stop))
        thread.start()
        try:
            yield
        finally:
            stop.set()
            thread.join()


def sound(daemon, **options):
    daemon.start_sounding(**options)
    until(lambda: daemon.sounding().state != "probing")
    return daemon.sounding(channel=True)


def in_force(daemon):
    return until(lambda: (decision := daemon.latest()) and not decision.switching and decision)


def assert_recovered(found, channel):
    truth = as_cascaded(channel).arrays()
    for name, array in found.arrays().items():
        # Measurements travel as complex64, and the direct paths are far stronger than one element's.
        assert np.linalg.norm(array - truth[name]) < 1e-5 * np.linalg.norm(truth[name]), name


@on_both_boards
def test_sound_recovers_the_channel_and_the_daemon_acts_on_it(
    make_board, start, tmp_path, monkeypatch, kind, table, flags
):
    monkeypatch.chdir(tmp_path)
    board = make_board(board=kind)
    daemon, channel = start(board, **flags), true_channel(len(board.pattern))
    with radio(daemon, lambda *_: heard(channel, table, board.pattern)):
        report = command_json("sound", "--control", daemon.control)
    assert (report["misfit"] < 1e-5, report["diagnosis"]) == (True, "")
    assert_recovered(irsctl.load_channel(tmp_path / report["file"]), channel)
    decision = in_force(daemon)
    assert (decision.sounded, decision.pattern) == (True, board.pattern)
    delivered = irsctl.evaluate(channel, W=decision.W, reflection=table[decision.states])
    assert delivered.ssr == pytest.approx(decision.ssr, rel=1e-3)
    assert decision.ssr > 1


def test_a_grouped_sounding_gives_a_true_decision_for_the_whole_surface(make_board, start):
    board, channel = make_board(elements=64), true_channel(64)
    daemon = start(board, mode="robust", delta=0, stuck="0=3,9=1")
    table = np.tile(TWO_BITS, (64, 1))
    table[0], table[9] = TWO_BITS[3], TWO_BITS[1]
    with radio(daemon, lambda *_: heard(channel, table, board.pattern)):
        sounding = sound(daemon, group="2x2")
    assert (sounding.count, sounding.estimate.N) == (28, 16)
    decision = in_force(daemon)
    grid = decision.states.reshape(4, 2, 4, 2)
    assert (grid == grid[:, :1, :, :1]).all()
    delivered = irsctl.evaluate(channel, W=decision.W, reflection=table[np.arange(64), decision.states])
    assert 1 < decision.ssr <= delivered.ssr < 1.01 * decision.ssr


@pytest.mark.slow
def test_lost_late_repeated_and_malformed_measurements_never_reach_the_estimate(emulated_board, start):
    daemon, channel = start(emulated_board, sound_retries=100), true_channel()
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


@on_both_boards
def test_a_reboot_during_a_sounding_does_not_spoil_it(make_board, start, kind, table, flags):
    board = make_board(board=kind)
    daemon, channel, rebooted = start(board, timeout_ms=500, **flags), true_channel(len(board.pattern)), []

    def listen(probe, _):
        if probe.index == 9 and not rebooted:
            rebooted.append(board.reboot())
            return heard(channel, table, bytes(channel.N))
        return heard(channel, table, board.pattern)

    with radio(daemon, listen):
        sounding = sound(daemon, group=channel.N // 16)
    assert sounding.report["misfit"] < 1e-5
    assert daemon.status().counters["probe_retries"] >= 1


def test_a_silent_radio_gets_the_previous_pattern_and_decision_back(emulated_board, start):
    daemon, channel = start(emulated_board), true_channel()
    before = daemon.receive_decision(daemon.send_estimate(channel))
    daemon.start_sounding(probe_timeout_ms=20, retries=2)
    told = []
    while not isinstance(after := daemon.receive(), Decision) or not told:
        told += [] if isinstance(after, Decision) else [after]
    assert isinstance(told[0], Hold)
    assert told[0].reason == "probing"
    assert sum(isinstance(message, Probe) for message in told) == 3
    assert (after.seq, after.W_bytes, after.pattern) == (before.seq, before.W_bytes, before.pattern)
    assert emulated_board.pattern == before.pattern
    assert daemon.status().counters["soundings_failed"] == 1
    with radio(daemon, lambda *_: heard(channel, TWO_BITS, emulated_board.pattern)):
        assert sound(daemon).state == "done"


@pytest.mark.slow
def test_sound_names_the_cause_of_a_useless_fit_and_saves_only_its_picture(emulated_board, start, tmp_path):
    daemon, channel = start(emulated_board), true_channel(K=1)
    files = "--out", tmp_path / "channel.npz", "--plot", tmp_path / "fit.svg"
    with radio(daemon, lambda probe, _: heard(channel, TWO_BITS, probe.pattern) * np.exp(2j * probe.index)):
        done = run_command("sound", "--control", daemon.control, *files, status=1)
    assert "not synchronised" in done.stderr
    assert [path.name for path in tmp_path.iterdir()] == ["fit.svg"]
    assert daemon.status().decision is None


def test_sound_says_why_the_radios_answers_were_refused(emulated_board, start, tmp_path):
    daemon = start(emulated_board)
    not_numbers = np.full((3, 4), np.nan, np.complex64).tobytes()
    flags = "--out", tmp_path / "channel.npz", "--timeout-ms", 50, "--retries", 0
    # The client's own methods would refuse to send this.
    with radio(daemon, lambda probe, client: client._send(Measurement(1, probe.id, 4, 3, not_numbers, None))):
        until(lambda: "NaN" in run_command("sound", "--control", daemon.control, *flags, status=1).stderr)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("reading", "M", "E", "F"),
    [("power", 1, 1, 1), ("free-phase", 3, 1, 1), ("power", 1, 2, 2), ("coherent", 3, 2, 3)],
)
def test_each_reading_gives_a_kept_promise_a_file_and_a_recording(make_board, tmp_path, reading, M, E, F):
    board, channel = make_board(), irsctl.Scenario(M, 16, 1, "rician", E=E, F=F).draw(1)
    simulated, out, asked = ProbeRadio(channel, reading), tmp_path / "channel.npz", set()

    def listen(probe, _):
        asked.add(probe.reading)
        return simulated.measure(channel, TWO_BITS[list(board.pattern)])

    flags = {"mode": "outage", "delta": 0, "record": str(tmp_path / "run"), "sound_timeout_ms": 10_000}
    with daemon_in_thread(board, **flags) as daemon, radio(daemon, listen):
        until(lambda: daemon.status().board.states is not None)
        report = command_json("sound", "--control", daemon.control, "--reading", reading, "--out", out)
        decision = in_force(daemon)
    assert (asked, report["reading"], report["state"]) == ({reading}, reading, "done")
    saved = irsctl.load_channel(out)
    assert (saved.M, saved.E, saved.F) == (M, E, F)
    delivered = deliver(channel, decision, TWO_BITS[decision.states], irsctl.Settings())
    assert delivered.goodput == pytest.approx(decision.ssr)
    assert decision.ssr > 0.7 * irsctl.solve(channel, bits=2).ssr > 0
    pairs = list(Replay(Recording(tmp_path / "run")))
    assert pairs
    assert all(pair.decision.sounded and pair.identical for pair in pairs)


@pytest.mark.slow
@pytest.mark.parametrize("reading", ["coherent", "power"])
def test_the_example_radio_serves_sound_and_solve_reads_the_file(emulated_board, start, tmp_path, reading):
    daemon, out = start(emulated_board, sound_reading=reading), tmp_path / "channel.mat"
    line = [sys.executable, EXAMPLE, "--estimates", daemon.estimates, "--decisions", daemon.decisions]
    with subprocess.Popen(line, stdout=subprocess.PIPE, text=True) as example:
        try:
            assert "Answering" in example.stdout.readline()
            done = run_command("sound", "--control", daemon.control, "--out", out)
        finally:
            example.terminate()
    assert "statistical" in done.stdout
    assert ("28/28" if reading == "coherent" else "140/140") in done.stderr
    assert command_json("solve", out, "--bits", 2)["ssr"] > 0
    saved = out.read_bytes()
    again = run_command("sound", "--control", daemon.control, "--out", out, status=2)
    assert ("--overwrite" in again.stderr, out.read_bytes()) == (True, saved)
