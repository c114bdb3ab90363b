"""Boards behind a pty or a TCP port, with faults on demand. docs/emulator.md lists the public names."""

from irsctl.emulator.emulator import Emulator
from irsctl.emulator.faults import Faults
from irsctl.emulator.latches import Latch, LatchLog
from irsctl.emulator.process import emulator_process

__all__ = ["Emulator", "Faults", "Latch", "LatchLog", "emulator_process"]
