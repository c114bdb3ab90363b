"""No speed is asserted here: only what must hold on a machine under any load."""

import json
import os
import threading
import time

import pytest
from PIL import Image

from irsctl.simulation.scenario import Scenario
from tests.simulation.commands import ThreadedDaemon, irsctl, report_of, use_threads

FAST_DRIFT = ("--correlation", 0.5, "--antennas", 4, "--users", 2)


def assert_ordered(figures):
    assert figures["count"] > 0
    assert 0 <= figures["p50"] <= figures["p90"] <= figures["p99"] <= figures["p99.9"] <= figures["max"]


@pytest.mark.slow
def test_a_slow_link_is_found_and_blamed(tmp_path):
    plot, trace = tmp_path / "plot.png", tmp_path / "trace.json"
    report = report_of(
        *("profile", "--seconds", 1, "--baud", 4800, "--rate", 50, *FAST_DRIFT),
        *("--plot", plot, "--trace", trace, "--budget-us", 1e8, "--cpu", 60_000, "--web-address", 0),
    )
    stages = report["stages_us"]
    for figures in (
        *stages.values(),
        report["to_wire_us"],
        report["relay_us"],
        report["latch_to_decision_us"],
    ):
        assert_ordered(figures)
    assert stages["wire_ack"]["p50"] > report["setup"]["exchange_us"] * 0.9 > 40_000
    assert report["dominant_stage"] == "wire_ack"
    assert 0 < report["write_call_us"]["count"] <= report["patterns"]  # some wait behind a keep-alive
    assert report["write_call_us"]["max"] < stages["encode_write"]["max"]
    assert 0 < report["send_call_us"]["max"] < stages["publish"]["max"]
    assert report["to_wire_us"]["count"] == report["patterns"] < report["estimates"] <= 52
    assert report["estimates"] == report["superseded"] + stages["transport"]["count"]
    assert report["estimates"] == report["answer_us"]["count"]
    assert report["within_budget"] is True
    counts = [report["page"][turns]["count"] for turns in ("open_us", "closed_us")]
    assert sum(counts) == report["patterns"] > max(counts)
    assert report["setup"]["wire_stamp"] == "first byte"
    assert report["setup"]["realtime"]["cpu"].startswith("refused")
    assert min(report["rss_bytes"].values()) > 10e6
    assert len(Image.open(plot).getcolors(2**24)) > 10
    events = json.loads(trace.read_text())["traceEvents"]
    assert sum(event["name"] == "solve" for event in events) == stages["solve"]["count"]


@pytest.mark.slow
def test_a_missed_budget_exits_with_1_after_the_report_on_a_port(make_board, monkeypatch):
    use_threads(monkeypatch)
    board = make_board(board="opensourceris")
    done = irsctl(
        *("profile", "--seconds", 0.5, "--port", os.path.realpath(board.port), "--board", "opensourceris"),
        *("--frequency-ghz", 5.5, "--budget-us", 1, *FAST_DRIFT),
        status=1,
    )
    assert "to_wire's p99 is" in done.stderr
    for text in ("N=256", "bare relay to wire", "times the floor", "as the write returns", "Dominant stage"):
        assert text in done.stdout


@pytest.mark.slow
def test_a_still_channel_gives_no_samples_and_so_meets_no_budget(monkeypatch):
    use_threads(monkeypatch)
    still = ("--correlation", 1, "--min-gain", 1, "--method", "closed-form")
    done = irsctl("profile", "--seconds", 0.2, "--budget-us", 1e8, *still, status=1)
    assert "no sample" in done.stderr
    assert "Too few patterns" in done.stdout
    assert "closed-form" in done.stdout


@pytest.fixture
def openris_daemon(make_board):
    """A daemon on a board that the relay cannot speak to."""
    with ThreadedDaemon(make_board("tcp://127.0.0.1:0", board="openris").port, board="openris") as daemon:
        yield daemon


@pytest.mark.slow
def test_watching_a_daemon_sends_it_nothing(openris_daemon, monkeypatch):
    use_threads(monkeypatch)
    client, stop, sent = openris_daemon.client(), threading.Event(), []
    assert (
        "made no decision"
        in irsctl("profile", "--control", client.control, "--seconds", 0.1, status=1).stderr
    )

    def estimate():
        for channel in Scenario(4, 256, 2, "rician").drift(0, 0.5):
            sent.append(client.send_estimate(channel, time_ns=time.time_ns()))
            if stop.wait(0.02):
                return

    thread = threading.Thread(target=estimate)
    thread.start()
    try:
        report = report_of("profile", "--watch", "--control", client.control, "--seconds", 1)
    finally:
        stop.set()
        thread.join()
    assert_ordered(report["to_wire_us"])
    assert_ordered(report["relay_us"])
    assert (report["setup"]["source"], report["setup"]["M"]) == ("watched", 4)
    openris_daemon.wait_for(lambda status: status.counters["estimates"] == len(sent))


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (("--seconds", "nan"), "seconds is nan"),
        (("--rate", 0), "rate is 0"),
        (("--mode", "robustt"), "Did you mean 'robust'"),
        (("--elements", 0), "elements is 0"),
        (("--correlation", 2), "correlation is 2"),
        (("--trace", "/no/such/folder/trace.json"), "does not exist"),
        (("--board", "openris"), "use --watch"),
        (("--watch", "--rate", 10), "--rate cannot apply"),
        (("--port", "/no/such/port", "--elements", 4), "a port is given"),
    ],
)
def test_bad_input_is_named(flags, cause):
    assert cause in irsctl("profile", *flags, status=2).stderr
