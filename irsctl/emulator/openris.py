"""The server of an OpenRIS surface, as strict as the real one: each receive must be one whole request."""

import re

import numpy as np

from irsctl.boards.openris.driver import MOST_TILES, SIDE
from irsctl.emulator.device import Action, Device, HangUp, Latched
from irsctl.emulator.options import EmulatorOptions

_DIGITS = 2 * SIDE * SIDE


class OpenRisDevice(Device):
    delimiter = b""
    commands = re.compile(rb".+", re.DOTALL)
    boot_ns = 20_000_000
    is_its_own_server = True
    read_bytes = 1025

    def __init__(self, options: EmulatorOptions) -> None:
        self._options = options
        self._digits = np.zeros((MOST_TILES, _DIGITS), bool)

    def boot(self, now_ns: int) -> list[Action]:
        self._digits[:] = False
        return []

    def receive(self, data: bytes, now_ns: int) -> list[Action]:
        if len(data) != self.read_bytes:
            return []
        try:
            tile, values = (
                int(data[:2]),
                [int(word) for word in data[2:].replace(b";", b" ").split(b" ") if word],
            )
        except ValueError:
            return [HangUp()]  # the real server dies of this, and of a tile that it lacks
        if len(values) < _DIGITS:
            return [b"b", HangUp()]
        if not 1 <= tile <= MOST_TILES:
            return [HangUp()]
        self._digits[tile - 1] = [value > 0 for value in values]
        return [Latched(self._states()), b"a"]

    def _states(self) -> bytes:
        """Return the fitted tiles as the radios see them, row by row from the top left."""
        options = self._options
        on_wire = self._digits[: options.tiles].reshape(-1, SIDE, SIDE, 2)
        cells = np.rot90(on_wire, axes=(1, 2))
        seen = {
            "both": cells[..., 0] & cells[..., 1],
            "first": cells[..., 0],
            "second": cells[..., 1],
            "separate": cells.reshape(-1, SIDE, 2 * SIDE),
        }[options.polarisation]
        return np.concatenate(list(seen), axis=int(options.tile_columns > 1)).astype(np.uint8).tobytes()
