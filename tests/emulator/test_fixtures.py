import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from irsctl import RunError
from irsctl.measure.soak import SOLVER_FLAGS, unrelated_channels

pytestmark = pytest.mark.slow

EXAMPLE = Path(__file__).parents[2] / "examples" / "test_with_emulator.py"


def test_the_example_passes_as_a_users_own_test(tmp_path):
    shutil.copy(EXAMPLE, tmp_path)
    environment = os.environ | {"PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}  # other plugins take seconds to load
    done = subprocess.run(
        [sys.executable, "-m", "pytest", "-q"], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout
    assert "2 passed" in done.stdout


def test_a_daemon_that_refuses_to_start_gives_its_reason(make_board, make_daemon):
    with pytest.raises(RunError, match=r"status 2:\n.*--frequency-ghz"):
        make_daemon(make_board(board="opensourceris"))


def test_several_boards_are_tiles_of_one_surface(make_board, make_daemon):
    tiles = make_board(), make_board()
    flags = {"rotate": 180, "stale_ms": 600_000, "watchdog_ms": 0, **SOLVER_FLAGS}
    client = make_daemon(*tiles, **flags).client()
    decision = client.receive_decision(client.send_estimate(unrelated_channels(1, 32, 0)[0]))
    assert decision.pattern[::-1] == tiles[0].pattern + tiles[1].pattern
    assert any(decision.pattern)
