"""The OpenSourceRIS board's firmware 1.1, as strict as the real one: it answers an error with silence."""

import re
import string

import numpy as np

from irsctl.emulator.device import Action, Device, Latched, Reset
from irsctl.emulator.options import EmulatorOptions

ELEMENTS = 256

_BANNER = (
    b"\nOpen Source RIS\nFirmware version: 1.1\nSerial no.:  12\nRow count: 16\nColumn count: 16\n\n#READY!\n"
)
_LETTERS = string.ascii_uppercase.encode()
_LEGAL_AFTER = {ord("!"): _LETTERS + b"0123456789-=", ord("?"): _LETTERS}
_LONGEST_LINE = 128
_SET = re.compile(rb"!0X([0-9A-F]{64})")
_FIXED_REPLIES = {b"?VEXT": b"#09.14 V\n", b"?SERIALNO": b"#SerNo:  12\n"}


class OpenSourceRisDevice(Device):
    delimiter = b"\n"
    commands = re.compile(rb"[^\n]*\n|[^\n]+")
    boot_ns = 530_000_000
    deaf_while_busy = True

    def __init__(self, options: EmulatorOptions) -> None:
        self._line = bytearray()
        self._digits = b""

    def boot(self, now_ns: int) -> list[Action]:
        self._line.clear()
        self._digits = b"0" * (ELEMENTS // 4)
        return [_BANNER]

    def receive(self, data: bytes, now_ns: int) -> list[Action]:
        actions: list[Action] = []
        line = self._line
        for byte in data.upper():
            if not line:
                if byte in _LEGAL_AFTER:
                    line.append(byte)
            elif byte in _LEGAL_AFTER[line[0]] and len(line) <= _LONGEST_LINE:
                line.append(byte)
            else:  # any other byte empties the parser, even one that could have begun a command
                if byte == self.delimiter[0]:
                    actions += self._execute(bytes(line))
                line.clear()
        return actions

    def _execute(self, line: bytes) -> list[Action]:
        if match := _SET.fullmatch(line):
            self._digits = match[1]
            packed = np.frombuffer(bytes.fromhex(self._digits.decode()), np.uint8)
            return [Latched(np.unpackbits(packed).tobytes()), b"#OK\n"]
        if line == b"?PATTERN":
            return [b"#0X" + self._digits + b"\n"]
        if line == b"!RESET":
            return [Reset()]
        return [_FIXED_REPLIES[line]] if line in _FIXED_REPLIES else []
