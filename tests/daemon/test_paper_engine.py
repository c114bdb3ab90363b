"""The paper's method runs in a child process, so that nothing in it can keep the loop from the board."""

import os
import signal
from pathlib import Path

import pytest

from tests.daemon.support import PATIENCE_S, assert_true, draw, next_hold, until

pytestmark = [pytest.mark.slow, pytest.mark.skipif(not os.path.isdir("/proc/self"), reason="needs /proc")]


def processes():
    """Return the parent of each process that has not ended."""
    parents = {}
    for path in Path("/proc").glob("[0-9]*/stat"):
        try:
            state, parent = path.read_text().rpartition(")")[2].split()[:2]
        except (OSError, ValueError):
            continue
        if state != "Z":
            parents[int(path.parent.name)] = int(parent)
    return parents


def solver_of(daemon):
    def is_solver(pid):
        return b"paper_engine" in Path(f"/proc/{pid}/cmdline").read_bytes()

    return until(
        lambda: [
            pid for pid, parent in processes().items() if parent == daemon.process.pid and is_solver(pid)
        ]
    )[0]


def test_a_solve_that_outlasts_the_watchdog_does_not_trip_it(make_daemon, emulated_board):
    daemon = make_daemon(
        emulated_board, method="paper", stale_ms=120_000, timeout_ms=20_000, watchdog_ms=2000
    )
    client, channel = daemon.client(timeout=200), draw(0)
    seq = client.send_estimate(channel)
    solver = solver_of(daemon)
    os.kill(solver, signal.SIGSTOP)  # as a library that keeps its interpreter to itself would
    try:
        for _ in range(23):  # they come a tenth of a second apart, and the watchdog takes two seconds
            until(lambda: "still being solved" in next_hold(client, "stale").detail)
    finally:
        os.kill(solver, signal.SIGCONT)
    assert_true(channel, client.receive_decision(seq))
    assert "watchdog" not in [latch.cause for latch in emulated_board.latches.since(0)]

    os.kill(solver, signal.SIGKILL)
    client.send_estimate(channel)
    daemon.wait_for(lambda status: "has ended" in status.last_rejection)
    client.send_estimate(channel)
    solver = solver_of(daemon)
    daemon.process.kill()
    daemon.process.wait(PATIENCE_S)
    until(lambda: solver not in processes())
