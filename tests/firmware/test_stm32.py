"""The STM32F405 image, built with the cross compiler and run under QEMU."""

import os
import re
import shutil
import subprocess
from contextlib import closing
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from irsctl import Channel
from irsctl.boards.config import BoardConfig, open_board
from irsctl.boards.waiting import wait_for
from irsctl.emulator.daemon import RunningDaemon
from tests.boards.test_conformance import outcomes_at

FOLDER = Path(__file__).parents[2] / "firmware_proto"
ELEMENTS, BITS = 20, 2
DISABLE, LATCH, CLOCK, DATA = (1 << pin for pin in (3, 4, 5, 7))


@pytest.fixture(scope="module")
def image(tmp_path_factory):
    missing = [tool for tool in ("make", "arm-none-eabi-gcc", "qemu-system-arm") if not shutil.which(tool)]
    if missing:
        reason = f"needs {', '.join(missing)}: apt install make gcc-arm-none-eabi qemu-system-arm"
        (pytest.fail if os.environ.get("CI", "").lower() in ("true", "1") else pytest.skip)(reason)
    build = tmp_path_factory.mktemp("stm32")
    make = ["make", "-s", "-C", FOLDER, "stm32", f"BUILD={build}", f"ELEMENTS={ELEMENTS}", f"BITS={BITS}"]
    subprocess.run(make, check=True)
    return build / "stm32f405" / "irsp.elf"


@pytest.fixture
def chip(image, tmp_path):
    """QEMU has no model of the GPIO ports, but logs each write to them."""
    command = ["qemu-system-arm", "-M", "netduinoplus2", "-display", "none", "-monitor", "stdio"]
    command += ["-serial", "pty", "-kernel", image, "-d", "unimp", "-D", tmp_path / "log"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    with subprocess.Popen(command, text=True, bufsize=1, **pipes) as qemu:
        try:
            port = next(found[0] for line in qemu.stdout if (found := re.search(r"/dev/\S+", line)))
            yield SimpleNamespace(
                port=port,
                reset=lambda: qemu.stdin.write("system_reset\n"),
                outputs=lambda: shift_register_outputs((tmp_path / "log").read_text()),
            )
        finally:
            qemu.kill()


def shift_register_outputs(log):
    """Return the states on the outputs of a chain of 74HC595s, or None while they are disabled."""
    pins, shifted, latched = 0, "", ""
    for value in re.findall(r"GPIOA: .* write \(size 4, offset 0x0*18, value (0x\w{8})\)", log):
        before, pins = pins, pins & ~(int(value, 16) >> 16) | int(value, 16) & 0xFFFF
        if pins & ~before & CLOCK:
            shifted = (shifted + ("1" if before & DATA else "0"))[-ELEMENTS * BITS :]
        if pins & ~before & LATCH:
            latched = shifted
    if pins & DISABLE or not latched:
        return None
    return bytes(int(latched[at : at + BITS], 2) for at in range(0, len(latched), BITS))


def test_the_image_passes_the_conformance_check(chip):
    outcomes = outcomes_at(chip.port, seconds=20)
    assert [each for each in outcomes if not each.passed] == []
    assert len(outcomes) == 10


def random_channel(seed):
    rng = np.random.default_rng(seed)

    def gains(*shape):
        return 1e-3 * (rng.normal(size=shape) + 1j * rng.normal(size=shape))

    return Channel(G=gains(ELEMENTS, 4), users=gains(2, ELEMENTS), eve=gains(ELEMENTS))


def decide(daemon, client, seed):
    """Return the states of a decision that took the pattern to the board."""
    daemon.wait_for(lambda status: status.board.states)
    return bytes(client.receive_decision(client.send_estimate(random_channel(seed))).states)


def test_the_daemon_drives_the_pins_through_a_reset_and_a_kill(chip):
    flags = {"port": chip.port, "timeout_ms": 1000, "watchdog_ms": 2000, "stale_ms": 120_000}
    with RunningDaemon(**flags) as daemon:
        client = daemon.client()
        patterns = set()
        for seed in range(5):
            patterns.add(states := decide(daemon, client, seed))
            assert chip.outputs() == states
        assert len(patterns) > 1

        chip.reset()
        # An estimate sent while the lost pattern is on its way back would get beams for that one first.
        daemon.wait_for(
            lambda status: (
                status.board.counters.get("reboots") and status.decision and not status.decision.switching
            )
        )
        assert daemon.status().decision.pattern == chip.outputs() != bytes(ELEMENTS)
        assert decide(daemon, client, 5) == chip.outputs() != bytes(ELEMENTS)
        daemon.process.kill()

    with closing(open_board(BoardConfig(port=chip.port, timeout_ms=1000), passive=True)) as watcher:
        assert wait_for(watcher, lambda: watcher.confirmed == bytes(ELEMENTS), 60)
        assert chip.outputs() == bytes(ELEMENTS)

    with RunningDaemon(**flags) as daemon:
        assert decide(daemon, daemon.client(), 6) == chip.outputs() != bytes(ELEMENTS)
