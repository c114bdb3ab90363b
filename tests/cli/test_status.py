import json
import signal
import subprocess
from contextlib import ExitStack
from types import SimpleNamespace

import pytest

from irsctl.boards.patterns import draw_grid
from irsctl.emulator.process import command_line
from irsctl.simulation.scenario import Scenario
from tests.daemon.support import command_json, daemon_in_thread, decide, run_command, until


@pytest.fixture
def running():
    with ExitStack() as started:
        yield started


@pytest.fixture
def deciding(emulated_board, running):
    client = running.enter_context(daemon_in_thread(emulated_board))
    yield client, decide(client, Scenario().draw(0))
    running.close()


def test_status_shows_the_decision_and_the_pattern_that_is_really_latched(deciding, emulated_board):
    client, decision = deciding
    report = command_json("status", "--control", client.control)
    assert report["board"]["states"] == report["decision"]["states"] == list(emulated_board.pattern)
    assert report["decision"]["secrecy_rates"] == decision.secrecy_rates
    assert (report["learning"], report["underserved"]) == (None, [])
    shown = run_command("status", "--control", client.control).stdout
    expected = [f"{rate:.3f}" for rate in (decision.ssr, *decision.secrecy_rates)]
    for text in (*expected, *draw_grid(emulated_board.pattern, 4, 2).splitlines(), "estimates=1", "solve"):
        assert text in shown


def test_a_hold_shows_its_cause_as_plain_text(running):
    client = running.enter_context(daemon_in_thread(SimpleNamespace(port="/[red]\x1b[2Jnone")))
    until(lambda: "does not exist" in client.status().hold.detail)
    shown = run_command("status", "--control", client.control).stdout
    assert "HOLD      board-lost: /[red]\\x1b[2Jnone does not exist" in shown
    assert "\x1b" not in shown


@pytest.mark.slow
def test_watch_outlives_the_daemon_and_ends_on_ctrl_c(deciding, running):
    client, decision = deciding
    line = command_line("status", {"watch": True, "json": True, "timeout": 1, "control": client.control})
    with subprocess.Popen(line, stdout=subprocess.PIPE) as watcher:
        try:
            reports = map(json.loads, watcher.stdout)
            assert (
                next(report for report in reports if "decision" in report)["decision"]["ssr"] == decision.ssr
            )
            running.close()
            assert "no daemon answered" in next(report for report in reports if "error" in report)["error"]
        finally:
            watcher.send_signal(signal.SIGINT)
        assert watcher.wait(30) == 0


def test_no_daemon_is_a_failure_and_a_bad_flag_is_bad_input(tmp_path):
    assert (
        "no daemon"
        in run_command("status", "--control", f"ipc://{tmp_path}/x", "--timeout", 0.1, status=1).stderr
    )
    assert "interval is 0" in run_command("status", "--watch", "--interval", 0, status=2).stderr


def test_the_page_and_json_exclude_each_other():
    assert "give one of them" in run_command("status", "--web", "--json", status=2).stderr


def test_keys_from_the_command_open_a_daemon(running, tmp_path):
    run_command("keys", tmp_path / "daemon", tmp_path / "clients" / "me")
    assert "already exists" in run_command("keys", tmp_path / "daemon", status=2).stderr
    flags = {"key": str(tmp_path / "daemon.key_secret"), "allow": str(tmp_path / "clients")}
    client = running.enter_context(daemon_in_thread(SimpleNamespace(port=tmp_path / "board"), **flags))
    keys = ("--key", tmp_path / "clients" / "me.key_secret", "--server-key", tmp_path / "daemon.key")
    assert command_json("status", "--control", client.control, "--timeout", 30, *keys)["curve"] is True
