"""The Board interface. A driver never blocks: its owner polls `descriptors` and calls `service`."""

from dataclasses import dataclass

from irsctl._native.board import Board
from irsctl.model.arrays import ComplexArray

__all__ = ["COUNTER_NAMES", "Board", "BoardInfo"]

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
