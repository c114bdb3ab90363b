"""The Board interface. A driver never blocks: its owner polls `descriptors` and calls `service`."""

from dataclasses import dataclass

from irsctl._native.board import Board
from irsctl.model.arrays import ComplexArray

__all__ = ["Board", "BoardInfo"]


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
