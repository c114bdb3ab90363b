"""The emulated OpenSourceRIS, through nothing but pyserial."""

import time

import pytest
import serial

from tests.emulator.driving import PATIENCE_S, eventually

LEFT = b"FF00" * 16
DARK = b"#0X" + b"0" * 64 + b"\n"


@pytest.fixture
def emulator(make_board):
    return make_board(board="opensourceris")


@pytest.fixture
def line(emulator):
    with serial.Serial(emulator.port, 115200, timeout=PATIENCE_S) as opened:
        yield opened


def ask(line, command):
    line.write(command)
    return line.readline()


def test_it_answers_in_either_letter_case(emulator, line):
    assert ask(line, b"!0X" + LEFT.lower() + b"\n") == b"#OK\n"
    assert emulator.pattern == bytes([1] * 8 + [0] * 8) * 16
    assert ask(line, b"?pattern\n") == b"#0X" + LEFT + b"\n"
    assert ask(line, b"?Vext\n") == b"#09.14 V\n"
    assert ask(line, b"?SerialNo\n") == b"#SerNo:  12\n"


@pytest.mark.parametrize(
    "malformed",
    [
        b"!0x" + LEFT + b"\r\n",
        b"!0x" + LEFT[:-1] + b"\n",
        b"!0x" + LEFT + b"0\n",
        b"!0x" + LEFT[:-1] + b"G\n",
        b"!" + LEFT + b"\n",
        b"!0x " + LEFT + b"\n",
        b"!0xFF" + b"!0x" + LEFT + b"\n",  # a half-sent line spoils the next
        b"!0x" + LEFT * 3 + b"\n",
        b"?Vext1\n",
        b"!0xFF\r",
    ],
)
def test_an_error_is_met_with_silence(emulator, line, malformed):
    assert ask(line, malformed + b"?Pattern\n") == DARK
    assert emulator.latches.count == 1


def test_a_pipelined_command_is_lost(emulator, line):
    assert ask(line, b"!0x" + LEFT + b"\n!0x" + b"1" * 64 + b"\n") == b"#OK\n"
    assert ask(line, b"?Pattern\n") == b"#0X" + LEFT + b"\n"
    assert emulator.latches.count == 2


@pytest.mark.slow
def test_it_is_deaf_until_the_banner_ends(emulator, line):
    assert ask(line, b"!0x" + LEFT + b"\n") == b"#OK\n"
    began = time.monotonic()
    line.write(b"!Reset\n!0x" + LEFT + b"\n")
    assert line.read_until(b"#READY!\n") == (
        b"\nOpen Source RIS\nFirmware version: 1.1\n"
        b"Serial no.:  12\nRow count: 16\nColumn count: 16\n\n#READY!\n"
    )
    assert time.monotonic() - began >= 0.53
    assert ask(line, b"?Pattern\n") == DARK
    assert emulator.latches.latest()[1::3] == (bytes(256), "boot")


def test_a_wrong_baud_rate_garbles_commands(emulator, line):
    line.baudrate = 9600
    line.write(b"!0x" + LEFT + b"\n")
    eventually(lambda: emulator.counters["wrong_baud"] == 68)
    line.baudrate = 115200
    assert ask(line, b"\r?Pattern\n") == DARK
