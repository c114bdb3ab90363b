"""The Board interface. A driver never blocks: its owner polls `descriptors` and calls `service`."""

from dataclasses import dataclass

import numpy as np

from irsctl._native.board import FOREVER_NS, Board, Driver, PortError, Transport
from irsctl.model.arrays import ComplexArray

__all__ = ["COUNTER_NAMES", "FOREVER_NS", "Board", "BoardInfo", "Driver", "PortError", "Transport"]

# Every key that `Board.counters` can get. docs/boards.md explains them.
COUNTER_NAMES = (
    "opens",
    "latches",
    "read_backs",
    "port_missing",
    "port_busy",
    "port_forbidden",
    "port_unusable",
    "port_changed",
    "disconnects",
    "timeouts",
    "damaged_replies",
    "damaged_requests",
    "stray_replies",
    "reboots",
    "watchdog_trips",
    "keep_alives_missed",
    "sessions_lost",
    "refusals",
    "malformed_replies",
    "read_back_mismatches",
    "slow_replies",
    "tiles_out_of_step",
    "driver_errors",
)


@dataclass(frozen=True, eq=False)
class BoardInfo:
    """What a board says of itself, or what is known of its kind."""

    kind: str
    firmware: str
    elements: int
    bits: int
    columns: int  # of the grid seen from the front
    can_stage: bool = False
    reflections: ComplexArray | None = None  # measured states; None means the ideal table for `bits`
    can_read_back: bool = True  # if not, the pattern is unknown until one has been sent

    def is_like(self, other: "BoardInfo") -> bool:
        """Tell whether `other` says the same. A driver keeps its `info` object for as long as that is so."""
        return all(np.array_equal(value, vars(other)[name]) for name, value in vars(self).items())
