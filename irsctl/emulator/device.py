"""The interface between an emulated board's firmware and the emulator that gives it time and wires."""

import math
import re
from abc import ABC, abstractmethod
from typing import NamedTuple


class Latched(NamedTuple):
    states: bytes
    cause: str = "host"


class Reset:
    """The firmware restarts itself."""


class HangUp:
    """The board closes the host's connection."""


# What firmware does, in the order in which it does it. `bytes` are a reply.
Action = Latched | Reset | HangUp | bytes


class Device(ABC):
    """Firmware with no clock or I/O of its own."""

    delimiter: bytes  # the byte that ends a command, if there is one
    commands: re.Pattern[bytes]  # cuts a stream into commands, of which the last may be unfinished
    boot_ns: int  # from a reset to its first words
    deaf_while_busy = False  # whether bytes are lost until the last reply has been sent
    is_its_own_server = False  # or else a serial bridge is, whose connection outlives a reboot
    read_bytes = 4096  # the most that it takes at once
    due_ns: float = math.inf  # call `tick` by this time

    @abstractmethod
    def boot(self, now_ns: int) -> list[Action]:
        """Forget everything, and start."""

    @abstractmethod
    def receive(self, data: bytes, now_ns: int) -> list[Action]:
        """Take bytes, of which the last arrived at `now_ns`."""

    def tick(self, now_ns: int) -> list[Action]:
        return []
