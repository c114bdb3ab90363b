"""A timeline whose every figure can be worked out on paper. Times are in µs here."""

import itertools
import json

import numpy as np
import pytest

from irsctl.daemon import timing
from irsctl.measure.latency.floor import newest_only
from irsctl.measure.latency.report import remedy, summarise
from irsctl.measure.latency.samples import HEARD_TYPE, LATCH_TYPE, Samples, latches_between
from irsctl.measure.latency.trace import write_trace

STAMPS = ("received", "decoded", "started", "solved", "written", "confirmed", "published")
# Estimate 10 latches. 11 is unchanged. 12 meets a stall in the solver, which supersedes 13 and 14.
# 15 comes while 12 is on the wire: it gets beams for the old pattern, and then a pattern of its own.
SENT = [1000, 2000, 3000, 4000, 5000, 6000]
ROWS = [
    (10, timing.LATCHED, 1100, 1102, 1103, 1150, 1160, 1500, 1508),
    (11, timing.UNCHANGED, 2100, 2102, 2103, 2150, 0, 0, 2156),
    (15, timing.SWITCHING, 6100, 6102, 6103, 6120, 0, 0, 6125),
    (12, timing.LATCHED, 3100, 3102, 3103, 5900, 5910, 6300, 6330),
    (15, timing.LATCHED, 6100, 6102, 6340, 6400, 6410, 6800, 6808),
]
LATCHES = [(0, 0, 0), (1200, 1400, 1), (5950, 6200, 2), (6450, 6700, 3)]
HEARD = [(1600, 10, 1), (2250, 11, 1), (6220, 15, 1), (6430, 15, 2), (6900, 15, 3)]


def table(rows, dtype, times):
    array = np.array(rows, dtype)
    for name in times:
        array[name] *= 1000
    return array


@pytest.fixture
def samples():
    rows = [
        (seq, outcome, 0, 0, *stamps, 7 * (outcome == timing.LATCHED), 4) for seq, outcome, *stamps in ROWS
    ]
    rows = table(rows, timing.ROW_TYPE, (*STAMPS, "write_call", "send_call"))
    sent = np.array(SENT) * 1000
    latches = table(LATCHES, LATCH_TYPE, ("first_byte", "latched"))
    matched = latches_between(latches, rows["solved"], rows["confirmed"])
    heard = table(HEARD, HEARD_TYPE, ("time",))
    return Samples(1.0, rows, sent[rows["seq"] - 10], matched, sent, 10, heard=heard)


def test_each_pattern_is_timed_from_its_own_estimate(samples):
    assert samples.to_wire_us().tolist() == [200, 2950, 450]
    samples.latches = None
    assert samples.to_wire_us().tolist() == [160, 2910, 410]


def test_a_write_that_never_latched_takes_no_other_latch():
    latches = np.array(LATCHES, LATCH_TYPE)
    assert latches_between(latches, np.array([2000, 5900]), np.array([3000, 6300]))["pattern"].tolist() == [
        0,
        2,
    ]


def test_the_window_ends_with_beams_for_the_new_pattern_and_not_the_old(samples):
    assert samples.window_us().tolist() == [200, 230, 200]


def test_a_stall_shows_in_the_wait_of_superseded_estimates(samples):
    assert samples.answer_us().tolist() == [600, 250, 3220, 2220, 1220, 220]
    assert samples.age_us().tolist() == [600, 250, 220, 430, 900]
    assert {stage: count for stage, count in samples.superseded_by_stage().items() if count} == {"solve": 2}


def test_own_work_leaves_out_the_solve_the_wire_and_overlapped_estimates(samples):
    assert samples.own_work_us().tolist() == [2 + 1 + 10 + 8, 2 + 1 + 6]


def test_own_code_leaves_out_the_write_and_the_send_too(samples):
    assert samples.own_code_us().tolist() == [2 + 1 + (10 - 7) + (8 - 4), 2 + 1 + (6 - 4)]
    assert (samples.call_us("write_call").tolist(), samples.call_us("send_call").tolist()) == (
        [7] * 3,
        [4] * 5,
    )


def test_an_estimate_that_is_solved_twice_arrives_once(samples):
    spans = {
        stage: ((ends - starts) // 1000).tolist() for stage, (starts, ends, _) in samples.intervals().items()
    }
    assert spans["transport"] == [100] * 4
    assert spans["wait"] == [1] * 4
    assert spans["solve"] == [47, 47, 17, 2797, 60]
    assert spans["wire_ack"] == [340, 390, 390]
    assert spans["publish"] == [8, 6, 5, 30, 8]


def test_the_floor_drops_what_the_daemon_would_have_skipped():
    rows = np.array([(0, 15), (1, 35), (2, 36)], [("seq", np.int64), ("received", np.int64)])
    assert newest_only(rows, np.array([10, 20, 30]))["seq"].tolist() == [0, 2]


def test_percentiles_are_samples_and_no_sample_gives_none():
    figures = summarise(np.random.default_rng(0).permutation(np.arange(1.0, 1002)), 900)
    assert figures == {
        "count": 1001,
        "p50": 501,
        "p90": 901,
        "p99": 991,
        "p99.9": 1000,
        "max": 1001,
        "missed": 101,
    }
    assert summarise(np.zeros(0))["p99"] is None


def test_the_remedy_for_the_wire_fits_its_cause():
    assert "higher baud rate" in remedy("wire_ack", 2700, 2500, "irsp")
    assert "latency timer" in remedy("wire_ack", 16_000, 6250, "opensourceris")
    assert "idle machine" in remedy("wire_ack", 16_000, 6250, "irsp", has_adapter=False)
    assert "--min-gain" in remedy("wire_ack", 6500, 6250, "opensourceris")
    assert "baud" not in remedy("wire_ack", 200, 10, "irsp")


def test_slices_on_one_track_of_the_trace_never_overlap(samples, tmp_path):
    samples.sent[:] = 1000
    write_trace(tmp_path / "trace.json", samples)
    events = json.loads((tmp_path / "trace.json").read_text())["traceEvents"]
    names = {event["tid"]: event["args"]["name"] for event in events if event["name"] == "thread_name"}
    slices = sorted((it["tid"], it["ts"], it["dur"], it["name"]) for it in events if it["ph"] == "X")
    assert list(names.values()).count("transport") == 4
    assert all(names[thread] == name for thread, _, _, name in slices)
    assert all(a[0] != b[0] or a[1] + a[2] <= b[1] for a, b in itertools.pairwise(slices))
