"""The irsp firmware core, the same C that runs on a microcontroller, as an emulated device."""

import math
import re

from irsctl._native import irsp_codec
from irsctl.emulator.device import Action, Device, Latched
from irsctl.emulator.options import EmulatorOptions


class IrspDevice(Device):
    delimiter = b"\0"
    commands = re.compile(rb"\0?[^\0]+\0?|\0")
    boot_ns = 20_000_000

    def __init__(self, options: EmulatorOptions) -> None:
        self._firmware = irsp_codec.Firmware(
            options.elements, options.bits, columns=options.columns, latch_us=math.ceil(options.latch_us)
        )
        self._firmware.take_output()

    def boot(self, now_ns: int) -> list[Action]:
        self._firmware.reboot()
        self._firmware.take_latches()  # the emulator logged the safe pattern when the power went
        return self._actions("boot")

    def receive(self, data: bytes, now_ns: int) -> list[Action]:
        tripped = self.tick(now_ns) if self.due_ns <= now_ns else []
        self._firmware.feed(data, now_ns)
        return tripped + self._actions("host")

    def tick(self, now_ns: int) -> list[Action]:
        self._firmware.tick(now_ns)
        return self._actions("watchdog")

    def _actions(self, cause: str) -> list[Action]:
        self.due_ns = self._firmware.due_ns or math.inf
        actions: list[Action] = [Latched(states, cause) for states in self._firmware.take_latches()]
        if output := self._firmware.take_output():
            actions.append(output)
        return actions
