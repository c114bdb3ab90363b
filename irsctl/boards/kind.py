"""What the rest of irsctl must know of a kind of board."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

from irsctl.boards.board import Board, Transport
from irsctl.model.arrays import ComplexArray

if TYPE_CHECKING:
    from irsctl.boards.config import BoardConfig


@dataclass(frozen=True)
class Kind:
    # Given a transport, the config, the states' reflections if they are known, and whether only to look.
    make_driver: Callable[[Transport, BoardConfig, ComplexArray | None, bool], Board]
    baud: int | None  # the default, or None where there is no serial line
    # Its measured states at a carrier in GHz, or an InputError that asks for one that it knows.
    states: Callable[[float | None], ComplexArray] | None = None
    tcp_number: int | None = None  # set for a kind that is only ever behind TCP
    uses_transport: bool = True  # if not, its driver reaches the board by itself
