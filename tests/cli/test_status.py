import json
import signal
import subprocess

import pytest

from irsctl.boards.patterns import draw_grid
from irsctl.simulation.scenario import Scenario
from tests.cli.operating import command_line
from tests.daemon.support import command_json, run_command

pytestmark = pytest.mark.slow


@pytest.fixture
def deciding(make_daemon, emulated_board):
    daemon = make_daemon(emulated_board, stale_ms=600_000)
    client = daemon.client()
    return daemon, client.receive_decision(client.send_estimate(Scenario().draw(0)))


def test_status_shows_the_decision_and_the_pattern_that_is_really_latched(deciding, emulated_board):
    daemon, decision = deciding
    report = command_json("status", "--control", daemon.control)
    assert report["board"]["states"] == report["decision"]["states"] == list(emulated_board.pattern)
    assert report["decision"]["secrecy_rates"] == decision.secrecy_rates
    assert (report["learning"], report["underserved"]) == (None, [])
    shown = run_command("status", "--control", daemon.control).stdout
    expected = [f"{rate:.3f}" for rate in (decision.ssr, *decision.secrecy_rates)]
    for text in (*expected, *draw_grid(emulated_board.pattern, 4, 2).splitlines(), "estimates=1", "solve"):
        assert text in shown


def test_a_hold_shows_its_cause_as_plain_text(make_daemon):
    daemon = make_daemon("/[red]\x1b[2Jnone")
    daemon.wait_for(lambda status: "does not exist" in status.hold.detail)
    shown = run_command("status", "--control", daemon.control).stdout
    assert "HOLD      board-lost: /[red]\\x1b[2Jnone does not exist" in shown
    assert "\x1b" not in shown


def test_watch_outlives_the_daemon_and_ends_on_ctrl_c(deciding):
    daemon, decision = deciding
    line = command_line("status", "--watch", "--json", "--timeout", 1, "--control", daemon.control)
    with subprocess.Popen(line, stdout=subprocess.PIPE) as watcher:
        try:
            reports = map(json.loads, watcher.stdout)
            assert (
                next(report for report in reports if "decision" in report)["decision"]["ssr"] == decision.ssr
            )
            daemon.stop()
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


def test_keys_from_the_command_open_a_daemon(make_daemon, emulated_board, tmp_path):
    run_command("keys", tmp_path / "daemon", tmp_path / "clients" / "me")
    assert "already exists" in run_command("keys", tmp_path / "daemon", status=2).stderr
    daemon = make_daemon(emulated_board, key=tmp_path / "daemon.key_secret", allow=tmp_path / "clients")
    keys = ("--key", tmp_path / "clients" / "me.key_secret", "--server-key", tmp_path / "daemon.key")
    assert command_json("status", "--control", daemon.control, "--timeout", 30, *keys)["curve"] is True
