"""The sketches, built as the Arduino IDE builds them, and run on simavr behind Arduino's own bootloaders."""

import json
import re
import subprocess
from contextlib import closing, contextmanager
from pathlib import Path
from types import SimpleNamespace

import pytest

from irsctl.boards.config import BoardConfig, open_board
from irsctl.boards.waiting import wait_for
from irsctl.emulator.daemon import RunningDaemon
from irsctl.emulator.process import command_line
from irsctl.measure.soak import SOLVER_FLAGS
from tests.emulator.driving import eventually, latch, random_pattern
from tests.firmware.chips import decide, make, require, shift_register_outputs

pytestmark = pytest.mark.system

BOOTLOADERS = Path("/usr/share/arduino/hardware/arduino/avr/bootloaders")
BOARDS = {
    # With the older bootloader for that chip, as Debian's build of Optiboot overruns the flash.
    "uno": ("arduino:avr:uno", "atmega328p", "atmega/ATmegaBOOT_168_atmega328.hex"),
    "mega": ("arduino:avr:mega:cpu=atmega2560", "atmega2560", "stk500v2/stk500boot_v2_mega2560.hex"),
}
UNO_PINS = [("D", bit) for bit in range(8)] + [(port, bit) for port in "BC" for bit in range(6)]


@contextmanager
def running(folder, sketch, board):
    packages = "arduino-builder arduino-core-avr gcc-avr avr-libc libsimavr-dev"
    require(packages, "make", "arduino-builder", "avr-gcc", BOOTLOADERS, "/usr/include/simavr")
    fqbn, chip, bootloader = BOARDS[board]
    bench, log = folder / "arduino_on_pty", folder / "pins"
    said = make("arduino", bench, f"BUILD={folder}", f"SKETCH={sketch}", f"FQBN={fqbn}")
    assert not re.search(r"(Irsp|\.ino).*warning", said)
    command = [bench, chip, folder / "arduino" / f"{sketch}.hex", BOOTLOADERS / bootloader]
    with log.open("w") as output, subprocess.Popen(command, stdout=output) as simulator:
        try:
            eventually(lambda: "reset" in log.read_text())
            yield SimpleNamespace(port=re.search(r"port (\S+)", log.read_text())[1], log=log)
        finally:
            simulator.kill()


def levels(log, pins, undriven):
    """Yield the levels of an Uno's `pins` after each change since the last reset."""
    ports = dict.fromkeys("BCD", (0, 0))
    for port, high, driven in re.findall(r"(\w) (..) (..)\n", log.read_text().rpartition("reset\n")[2]):
        ports[port] = int(high, 16), int(driven, 16)
        yield tuple(
            ports[port][0] >> bit & 1 if ports[port][1] >> bit & 1 else rest
            for (port, bit), rest in zip((UNO_PINS[pin] for pin in pins), undriven, strict=True)
        )


def behind_shift_registers(log):
    return shift_register_outputs(levels(log, (2, 3, 4, 5), (0, 0, 0, 1)), 256, 1)


def on_direct_pins(log):
    return bytes(list(levels(log, (*range(2, 13), *range(14, 19)), [9] * 16))[-1])


@pytest.mark.parametrize(
    ("sketch", "outputs"), [("ShiftRegisters", behind_shift_registers), ("DirectPins", on_direct_pins)]
)
def test_a_sketch_passes_the_check_and_the_daemon_drives_its_pins(tmp_path, sketch, outputs):
    with running(tmp_path, sketch, "uno") as uno:
        flags = {"port": uno.port, "baud": 115_200}
        line = command_line("board", flags | {"wait": 60, "json": True})
        line.insert(line.index("board") + 1, "check")
        report = json.loads(subprocess.run(line, stdout=subprocess.PIPE).stdout)
        assert [each for each in report["checks"] if not each["passed"]] == []
        assert len(report["checks"]) == 10

        flags |= {"timeout_ms": 2000, "watchdog_ms": 3000, "stale_ms": 120_000, **SOLVER_FLAGS}
        with RunningDaemon(**flags) as daemon:
            client, patterns = daemon.client(), set()
            for seed in range(4):
                patterns.add(states := decide(daemon, client, seed))
                assert outputs(uno.log) == states
            assert len(patterns) > 1
            assert any(states)
            daemon.process.kill()
        # The pins reach the log with the watchdog's notice.
        eventually(lambda: outputs(uno.log) == bytes(len(states)), seconds=120)
        assert uno.log.read_text().count("reset") == 2  # at power-up, and at the first opening only


def test_the_host_outwaits_the_bootloader_of_a_mega(tmp_path):
    with (
        running(tmp_path, "DirectPins", "mega") as mega,
        closing(open_board(BoardConfig(port=mega.port, baud=115_200, watchdog_ms=0))) as board,
    ):
        assert wait_for(board, lambda: board.ready, 200), board.problem
        assert any(latch(board, random_pattern(1, 16, 1)) == random_pattern(1, 16, 1) for _ in range(20))
