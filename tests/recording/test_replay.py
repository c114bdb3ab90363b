import csv
import threading
from contextlib import ExitStack
from dataclasses import replace
from itertools import islice, pairwise
from pathlib import Path

import msgspec
import numpy as np
import pytest
import zmq

from irsctl import Client, Solver
from irsctl.emulator import Emulator
from irsctl.model.surface import ideal_states
from irsctl.recording import format as recording
from irsctl.recording.format import Estimate, Gap, Published, Recording
from irsctl.recording.replay import Replay
from irsctl.simulation.scenario import Scenario, as_cascaded, with_noise
from irsctl.wire import messages
from tests.daemon.support import PATIENCE_S, command_json, daemon_in_thread, decide, run_command, until

SAMPLES = Path(__file__).parents[1] / "data/recordings"
SCENARIO = Scenario(4, 16, 2, "rician")


@pytest.fixture(scope="module")
def recorded(tmp_path_factory):
    """A real daemon's recording of a slow board, bad estimates and new modes, and what a client heard."""
    path, heard = tmp_path_factory.mktemp("replay") / "run.irsrec", []
    channels = SCENARIO.drift(1, 0.9)
    with Emulator(baud=19_200) as board, ExitStack() as running, ExitStack() as listening:
        client = running.enter_context(daemon_in_thread(board, baud=19_200, record=str(path), min_gain=0.01))
        listener = listening.enter_context(Client(decisions=client.decisions, timeout=PATIENCE_S))
        assert listener.receive()

        def listen_until(condition):
            while True:
                message = listener.receive()
                assert message is not None
                if isinstance(message, messages.Decision):
                    heard.append(message)
                if condition(message):
                    return

        def hear(channel):
            # A change of mode answers the last estimate again, so the next decision may not be this one's.
            seq = client.send_estimate(channel)
            listen_until(lambda message: getattr(message, "seq", None) == seq)

        for changes in ({}, {"mode": "robust"}, {"mode": "unknown-eve"}):
            client.configure(**changes)
            for channel in islice(channels, 4):
                hear(channel)
            spoilt = messages.Estimate.of(channel, 99)
            spoilt.eve = messages.to_wire("eve", np.zeros(16)).tobytes()[:-4] + np.float32("nan").tobytes()
            client._send(spoilt)
            hear(as_cascaded(next(channels)))
        running.close()  # a pattern may still be in flight, with a decision to come
        listen_until(lambda message: getattr(message, "reason", None) == "stopped")
    return path, heard


def rewrite(source, target, change):
    records = (new for record in Recording(source) for new in change(record))
    target.write_bytes(source.read_bytes()[:20] + b"".join(map(recording.framed, records)))
    return target


def overstating(key, by=0.01):
    def change(record):
        if isinstance(record, Published) and key in (fields := msgspec.msgpack.decode(record.message)):
            record.message = msgspec.msgpack.encode(fields | {key: np.add(fields[key], by).tolist()})
        return [record]

    return change


def test_every_decision_that_a_client_heard_is_reproduced(recorded):
    path, heard = recorded
    pairs = list(Replay(Recording(path)))
    assert [pair.decision for pair in pairs] == heard
    assert {decision.mode for decision in heard} == {"perfect", "robust", "unknown-eve"}
    for pair in pairs:
        assert (pair.identical, pair.excuse) == (True, "")
        assert np.array_equal(pair.design.W.astype(np.complex64), pair.decision.W)
        assert np.array_equal(pair.design.states, pair.decision.states)


def test_other_settings_give_what_a_solver_with_them_gives(recorded):
    path, _ = recorded
    first = next(record for record in Recording(path) if isinstance(record, Estimate)).channel()
    pairs = list(Replay(Recording(path), {"power_dbm": 10, "bits": 1}))
    assert pairs[0].design.ssr == pytest.approx(Solver(power_dbm=10, bits=1).solve(first).ssr, rel=1e-3)
    assert all(pair.design.power_w <= 0.01001 and pair.design.states.max() <= 1 for pair in pairs)


def test_the_command_reports_and_writes_a_row_for_each_decision(recorded, tmp_path):
    path, heard = recorded
    report = command_json("replay", path, "--out", tmp_path / "rows.csv")
    assert report["reproduced"] == report["decisions"] == len(heard)
    assert report["estimates"] == sum(isinstance(record, Estimate) for record in Recording(path))
    assert report["replayed"]["ssr"] == pytest.approx(np.mean([decision.ssr for decision in heard]))
    changes = sum(one.pattern != other.pattern for one, other in pairwise(heard))
    assert report["recorded"]["pattern_changes"] == report["replayed"]["pattern_changes"] == changes
    rows = list(csv.DictReader((tmp_path / "rows.csv").read_text().splitlines()))
    assert [float(row["replayed_ssr"]) for row in rows] == [decision.ssr for decision in heard]
    assert "the given power_dbm" in run_command("replay", path, "--power-dbm", 10).stdout
    assert "ignore" in run_command("replay", path, "--mode", "perfect", "--delta", 0.1).stderr
    assert "weights has 3 values" in run_command("replay", path, "--weights", "1,2,3", status=2).stderr
    assert "the recording itself" in run_command("replay", path, "--out", path, status=2).stderr


def test_a_decision_that_its_estimate_does_not_explain_fails_the_replay(recorded, tmp_path):
    def halve_gains(record):
        if isinstance(record, Estimate) and record.arrays[0]:
            record.arrays[0] = (np.frombuffer(record.arrays[0], "<c8") / 2).tobytes()
        return [record]

    report = command_json("replay", rewrite(recorded[0], tmp_path / "changed", halve_gains), status=1)
    factored = [decision.seq for decision in recorded[1] if decision.seq % 5 != 4]
    assert len(set(factored)) == 12
    assert report["different"] >= len(factored)
    assert report["first_different_seq"] == 0


def test_equal_rates_from_other_beams_are_not_the_same_decision(recorded):
    for pair in Replay(Recording(recorded[0])):
        assert not replace(pair, design=msgspec.structs.replace(pair.design, W=-pair.design.W)).identical


def test_dropped_records_and_a_cut_are_told_and_are_no_failure(recorded, tmp_path):
    calls = iter(range(10**6))
    path = rewrite(
        recorded[0],
        tmp_path / "gap",
        lambda record: [Gap(1)] if isinstance(record, recording.Call) and next(calls) < 3 else [record],
    )
    path.write_bytes(path.read_bytes()[:-3])
    shown = run_command("replay", path).stdout
    assert "3 records were dropped" in shown
    assert "differ because records were dropped" in shown
    assert "cut off" in shown


@pytest.mark.parametrize("group", ["1", "2"])
def test_a_sounding_is_reproduced(emulated_board, tmp_path, group):
    stop, channel = threading.Event(), SCENARIO.draw(0)

    def measure(probe):
        rows = channel.effective(ideal_states(2)[probe.states])
        return rows[:-1], rows[-1]

    flags = {"record": str(tmp_path / "run"), "sound_group": group, "sound_timeout_ms": 10_000}
    with (
        daemon_in_thread(emulated_board, **flags) as client,
        Client(client.estimates, client.decisions, timeout=PATIENCE_S) as radio,
    ):
        radio.connect()
        until(lambda: client.status().board.states is not None)
        thread = threading.Thread(target=radio.answer_probes, args=(measure, stop))
        thread.start()
        try:
            client.start_sounding()
            until(lambda: client.status().decision)
        finally:
            stop.set()
            thread.join()
    pairs = list(Replay(Recording(tmp_path / "run")))
    assert pairs
    assert all(pair.decision.sounded and pair.identical for pair in pairs)


def test_gnu_radio_input_is_reproduced(emulated_board, tmp_path):
    flags = {"record": str(tmp_path / "run"), "gnuradio": "M=4,N=16,K=2,G,users,eve"}
    vectors = [
        np.concatenate([array.ravel() for array in channel.arrays().values()]).astype("<c8")
        for channel in islice(SCENARIO.drift(0, 0.9), 2)
    ]
    with (
        daemon_in_thread(emulated_board, **flags) as client,
        zmq.Context() as context,
        context.socket(zmq.XPUB) as sink,
    ):
        sink.connect(client.estimates)
        assert sink.poll(30_000)
        sink.send(np.concatenate(vectors).tobytes())
        until(lambda: client.status().decision)
    assert [pair.identical for pair in Replay(Recording(tmp_path / "run"))] == [True]


@pytest.mark.parametrize("cause", ["deadline_us", "vector path"])
def test_a_difference_with_a_known_cause_is_named(recorded, tmp_path, cause):
    def change(record):
        if isinstance(record, recording.NewSolver):
            record.settings |= {"power_dbm": 19, "deadline_us": 50 if cause == "deadline_us" else None}
        elif isinstance(record, recording.Start) and cause == "vector path":
            record.vector_path = "another"
        return [record]

    pairs = list(Replay(Recording(rewrite(recorded[0], tmp_path / "changed", change))))
    assert not pairs[0].identical
    assert all(cause in pair.excuse for pair in pairs)


@pytest.mark.parametrize(("version", "decisions"), [(1, 7), (2, 4)])
def test_each_stored_sample_replays(version, decisions, monkeypatch):
    monkeypatch.setattr("irsctl.recording.replay.SOLVER_REVISION", 0)  # another compiler rounds otherwise
    report = command_json("replay", SAMPLES / f"version-{version}.irsrec")
    assert (report["decisions"], report["different"], report["unread_bytes"]) == (decisions, 0, 0)
    assert report["replayed"]["ssr"] > 0.9 * report["recorded"]["ssr"]


@pytest.mark.parametrize("key", ["ssr", "rates", "secrecy_rates"])
def test_another_release_is_excused_its_designs_but_not_an_overstated_rate(tmp_path, key):
    changed = rewrite(SAMPLES / "version-1.irsrec", tmp_path / "changed", overstating(key))
    assert command_json("replay", changed, status=1)["different"] == 7


@pytest.mark.parametrize("excuse", [None, Gap(1), recording.Start(0, "another", recording.SOLVER_REVISION)])
@pytest.mark.parametrize("key", ["ssr", "rates", "secrecy_rates"])
def test_nothing_excuses_an_overstated_rate(recorded, tmp_path, key, excuse):
    def change(record):
        return overstating(key)(record) + [excuse] * bool(excuse and isinstance(record, recording.NewSolver))

    report = command_json("replay", rewrite(recorded[0], tmp_path / "changed", change), status=1)
    assert report["different"] == len(recorded[1])


@pytest.mark.parametrize("errors", [(0.2, 0.02), (0.02, 0.2)])
def test_a_later_release_is_held_to_the_deltas_that_it_learnt(emulated_board, tmp_path, monkeypatch, errors):
    rng, path = np.random.default_rng(0), tmp_path / "run"
    with daemon_in_thread(emulated_board, record=str(path), mode="outage", learn_delta=True) as client:
        for _ in range(6):
            decide(client, with_noise(SCENARIO.draw(0), *errors, rng))
    monkeypatch.setattr("irsctl.recording.replay.SOLVER_REVISION", recording.SOLVER_REVISION - 1)
    for by, excused in ((-1e-6, True), (0.01, False)):
        changed = rewrite(path, tmp_path / "changed", overstating("ssr", by))
        assert [bool(pair.excuse) for pair in Replay(Recording(changed))] == [excused] * 6
