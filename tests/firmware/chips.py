"""What the tests of each firmware port share."""

import os
import shutil
import subprocess
from pathlib import Path

import pytest

from irsctl.measure.soak import unrelated_channels

FOLDER = Path(__file__).parents[2] / "firmware_proto"


def require(packages, *tools):
    if missing := [tool for tool in tools if not (shutil.which(tool) or os.path.exists(tool))]:
        reason = f"needs {', '.join(missing)}: apt install make {packages}"
        (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


def make(*arguments, folder=FOLDER):
    done = subprocess.run(["make", "-s", "-C", folder, *arguments], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout + done.stderr


def shift_register_outputs(moments, elements, bits):
    """Return the states on a chain of 74HC595s, or None while its outputs are disabled.

    `moments` gives the levels of (data, clock, latch, disable) after each change.
    """
    shifted, latched, before = "", "", (0, 0, 0, 1)
    for now in moments:
        if now[1] > before[1]:
            shifted = (shifted + str(before[0]))[-elements * bits :]
        if now[2] > before[2]:
            latched = shifted
        assert now[3] or len(latched) == elements * bits, "the outputs were enabled before the first latch"
        before = now
    if before[3]:
        return None
    return bytes(int(latched[at : at + bits], 2) for at in range(0, len(latched), bits))


def decide(daemon, client, seed):
    """Return the states of a decision that took the pattern to the board."""
    daemon.wait_for(lambda status: status.board.states, timeout=120)
    [channel] = unrelated_channels(1, daemon.status().board.elements, seed)
    return client.receive_decision(client.send_estimate(channel)).pattern
