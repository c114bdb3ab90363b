"""Blocking use of a Board, for commands and tests that have nothing else to do meanwhile."""

import select
import time
from collections.abc import Callable

from irsctl.boards.board import Board


def wait_for(board: Board, condition: Callable[[], object], seconds: float) -> bool:
    """Service `board` until `condition()` holds. Return False if `seconds` pass first."""
    end_ns = time.monotonic_ns() + int(seconds * 1e9)
    while True:
        now_ns = time.monotonic_ns()
        board.service(now_ns)
        if condition():
            return True
        if now_ns >= end_ns:
            return False
        select.select(board.descriptors, (), (), max(0, min(board.due_ns, end_ns) - now_ns) / 1e9)
