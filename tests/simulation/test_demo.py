"""irsctl demo, as a user runs it."""

import os
import signal
import subprocess
import time

import pytest

from irsctl.cli.demo import _experiment
from irsctl.emulator import LatchLog
from irsctl.emulator.process import command_line
from tests.simulation.commands import irsctl, report_of, settled, use_threads


@pytest.mark.slow
def test_demo_reports_and_leaves_nothing_behind(tmp_path, monkeypatch):
    use_threads(monkeypatch)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    # With a steady pattern, some promise is sure to be judged.
    done = irsctl("demo", "--seconds", 0.2, "--wait-for-board", "--min-gain", 0.5)
    for words in (
        "Mode outage",
        "gaussian error 0.1",
        "Secure goodput",
        "promises broke",
        "Delivered",
        "Random phases",
        "updates a second",
        "p99",
    ):
        assert words in done.stdout
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_the_lab_is_shown_beside_the_default_settings_in_the_same_world(monkeypatch):
    use_threads(monkeypatch)
    report = report_of("demo", "--lab", "--seconds", 0.2, "--subcarriers", 2)
    remedies = {"mode": "outage", "learn_delta": True, "guard_us": 2000}
    assert report["setup"] == report["default_settings"]["setup"] | remedies
    assert [report["default_settings"]["setup"][name] for name in remedies] == ["perfect", False, 0]
    assert [report["setup"][name] for name in ("subcarriers", "eves", "bits", "error")] == [2, 3, 1, 0.1]


@pytest.mark.slow
def test_demo_sounds_with_power_alone(monkeypatch):
    use_threads(monkeypatch)
    report = report_of("demo", "--seconds", 0.2, "--sound-reading", "power", "--sound-every", 0)
    assert [report["setup"][name] for name in ("M", "sound_reading", "mode")] == [1, "power", "outage"]
    assert report["estimates_per_s"] == 0
    assert settled(report) > max(report["promised_ssr"], 1.2 * report["random_ssr"])
    assert report["promised_ssr"] > 0


@pytest.mark.slow
def test_demo_runs_on_opensourceris_with_its_measured_states(monkeypatch):
    use_threads(monkeypatch)
    flags = ["--board", "opensourceris", "--frequency-ghz", 5.2, "--model", "paper", "--correlation", 1]
    report = report_of("demo", "--seconds", 0.2, "--rate", 20, "--wait-for-board", "--min-gain", 0.1, *flags)
    assert (report["setup"]["N"], report["broken_promises"]) == (256, 0)
    assert settled(report) > report["random_ssr"] > 0
    assert report["latency_us"]["p99"] >= report["latency_us"]["p50"] > 0


@pytest.mark.slow
def test_demo_runs_on_a_board_that_cannot_be_read_back(monkeypatch):
    use_threads(monkeypatch)
    report = report_of("demo", "--board", "openris", "--seconds", 0.1, "--antennas", 2, "--users", 1)
    assert (report["setup"]["N"], report["setup"]["bits"]) == (256, 1)
    assert report["promised_ssr"] > 0


@pytest.mark.parametrize("whole_group", [True, False], ids=["ctrl-c", "sigterm"])
@pytest.mark.slow
def test_an_interrupted_demo_stops_its_children(tmp_path, whole_group):
    with subprocess.Popen(
        command_line("demo", {"seconds": 200}),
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
        (["--board", "opensourceris", "--bits", "2"], "board has 1"),
        (["--frequency-ghz", "5.5"], "has none for this board"),
        (["--sound-group", "2y2"], "group is"),
        (["--sound-reading", "power", "--antennas", "2"], "antenna"),
        (["--web-address", "here:there"], "must look like"),
    ],
)
def test_demo_refuses_bad_input_before_it_starts_anything(flags, message, monkeypatch):
    monkeypatch.setattr(
        "irsctl.cli.closed_loop.stop_on_signals", lambda: pytest.fail("it was about to start")
    )
    assert message in irsctl("demo", *flags, status=2).stderr


@pytest.mark.parametrize(
    ("typed", "implied"),
    [
        ({"elements": 64, "error_model": "bounded"}, {"mode": "outage", "error": 0.1, "delta": 0.12}),
        ({"error": 0.02}, {}),  # as in the first release
        ({"correlation": 1}, {}),
        ({"error": 0.1, "outage": 0.05}, {"mode": "outage"}),
        ({"error": 0.1, "learn_delta": True}, {"mode": "outage"}),
    ],
)
def test_the_noisy_world_gives_way_to_an_experiment_of_ones_own(typed, implied):
    assert _experiment(typed, lab=False) == implied
