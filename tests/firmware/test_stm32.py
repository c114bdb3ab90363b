"""The STM32F405 image, built with the cross compiler and run under QEMU."""

import itertools
import re
import shutil
import subprocess
from collections import Counter
from contextlib import closing, contextmanager
from types import SimpleNamespace

import pytest

from irsctl.boards.config import BoardConfig, open_board
from irsctl.boards.waiting import wait_for
from irsctl.emulator.daemon import RunningDaemon
from irsctl.measure.soak import SOLVER_FLAGS
from tests.boards.test_conformance import outcomes_at
from tests.emulator.driving import latch, random_pattern
from tests.firmware.chips import FOLDER, decide, make, require, shift_register_outputs

pytestmark = pytest.mark.system

ELEMENTS, BITS = 20, 2
DEFAULT_PINS = {"DATA": "A7", "CLOCK": "A5", "LATCH": "A4", "DISABLE": "A6", "TX": "B6", "RX": "B7"}
MODER, BSRR, AFRL, AFRH = 0x00, 0x18, 0x20, 0x24


def build(target, folder=FOLDER):
    require("gcc-arm-none-eabi qemu-system-arm", "make", "arm-none-eabi-gcc", "qemu-system-arm")
    make("stm32", f"BUILD={target}", f"ELEMENTS={ELEMENTS}", f"BITS={BITS}", folder=folder)
    return target / "stm32f405" / "irsp.elf"


def build_with_pins(target, usart, pins):
    folder = shutil.copytree(FOLDER, target / "source", ignore=shutil.ignore_patterns("build"))
    choices = [f"#define PIN_{job} P{pin[0]}({pin[1:]})\n" for job, pin in pins.items()]
    (folder / "ports/stm32f405/pins.h").write_text("".join([f"#define HOST_USART {usart}\n", *choices]))
    return build(target, folder)


@contextmanager
def running(image, log, usart=1, pins=DEFAULT_PINS):
    """QEMU has no model of the GPIO ports, but logs each write to them."""
    command = ["qemu-system-arm", "-M", "netduinoplus2", "-display", "none", "-monitor", "stdio"]
    command += ["-serial", "null"] * (usart - 1) + [
        "-serial",
        "pty",
        "-kernel",
        image,
        "-d",
        "unimp",
        "-D",
        log,
    ]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    with subprocess.Popen(command, text=True, bufsize=1, **pipes) as qemu:

        def said(pattern):
            return next(found[1] for line in qemu.stdout if (found := re.search(pattern, line)))

        def word_at(address):
            qemu.stdin.write(f"x /1wx {address:#x}\n")
            return int(said(rf"{address:x}: (0x\w+)"), 16)

        try:
            yield SimpleNamespace(
                port=said(r"(/dev/\S+)"),
                reset=lambda: qemu.stdin.write("system_reset\n"),
                word_at=word_at,
                outputs=lambda: shift_register_outputs(levels(log, pins), ELEMENTS, BITS),
            )
        finally:
            qemu.kill()


@pytest.fixture(scope="module")
def image(tmp_path_factory):
    return build(tmp_path_factory.mktemp("stm32"))


@pytest.fixture
def chip(image, tmp_path):
    with running(image, tmp_path / "log") as started:
        yield started


def gpio_writes(log):
    form = r"GPIO(\w): .* write \(size 4, offset (0x\w+), value (0x\w{8})\)"
    return [(port, int(at, 16), int(value, 16)) for port, at, value in re.findall(form, log.read_text())]


def levels(log, pins):
    ports = Counter({pins["DISABLE"][0]: 1 << int(pins["DISABLE"][1:])})  # it has a pull-up
    for port, offset, value in gpio_writes(log):
        if offset == BSRR:
            ports[port] = ports[port] & ~(value >> 16) | value & 0xFFFF
            jobs = (pins[job] for job in ("DATA", "CLOCK", "LATCH", "DISABLE"))
            yield tuple(ports[pin[0]] >> int(pin[1:]) & 1 for pin in jobs)


def pins_in_use(log):
    """Return what each pin was made. A register reads as 0 here, so each write shows one pin's field."""
    registers = Counter()
    for port, offset, value in gpio_writes(log):
        registers[port, offset] |= value
    uses = {}
    for port, number in itertools.product("ABCDE", range(16)):
        function = registers[port, AFRH if number > 7 else AFRL] >> 4 * (number % 8) & 15
        if mode := registers[port, MODER] >> 2 * number & 3:
            uses[f"{port}{number}"] = {1: "output", 2: f"AF{function}"}[mode]
    return uses


@pytest.mark.parametrize(
    ("usart", "function", "pins"),
    [
        (1, "AF7", DEFAULT_PINS),
        (3, "AF7", DEFAULT_PINS | {"TX": "B10", "RX": "B11"}),
        (6, "AF8", {"DATA": "B15", "CLOCK": "E0", "LATCH": "D9", "DISABLE": "C3", "TX": "C6", "RX": "C7"}),
    ],
)
def test_it_uses_the_chosen_pins_and_no_others(image, tmp_path, usart, function, pins):
    if pins is not DEFAULT_PINS:
        image = build_with_pins(tmp_path, usart, pins)
    pattern = random_pattern(1, ELEMENTS, BITS)
    with (
        running(image, tmp_path / "log", usart, pins) as chip,
        closing(open_board(BoardConfig(port=chip.port, timeout_ms=2000, watchdog_ms=0))) as board,
    ):
        assert any(latch(board, pattern) == pattern == chip.outputs() for _ in range(20))
    expected = {pin: function if job in ("TX", "RX") else "output" for job, pin in pins.items()}
    assert pins_in_use(tmp_path / "log") == expected


@pytest.mark.parametrize(("change", "message"), [({"TX": "B10"}, "cannot use"), ({"DATA": "B7"}, "two jobs")])
def test_pins_that_cannot_work_stop_the_build(tmp_path, change, message):
    with pytest.raises(AssertionError, match=message):
        build_with_pins(tmp_path, 1, DEFAULT_PINS | change)


def test_it_puts_its_own_vector_table_in_force(chip):
    with closing(open_board(BoardConfig(port=chip.port, timeout_ms=2000), passive=True)) as board:
        assert wait_for(board, lambda: board.confirmed, 60)
    assert chip.word_at(0xE000ED08) == 0x08000000  # VTOR, which a reset leaves at 0


def test_the_image_passes_the_conformance_check(chip):
    outcomes = outcomes_at(chip.port, seconds=20)
    assert [each for each in outcomes if not each.passed] == []
    assert len(outcomes) == 10


def test_the_daemon_drives_the_pins_through_a_reset_and_a_kill(chip):
    flags = {"port": chip.port, "timeout_ms": 1000, "watchdog_ms": 2000, "stale_ms": 120_000, **SOLVER_FLAGS}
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
