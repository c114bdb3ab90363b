"""What `irsctl board check` can test of any board, through its driver. It changes the pattern."""

import time
from collections.abc import Iterator
from dataclasses import dataclass

from irsctl.boards.board import Board
from irsctl.boards.patterns import parse_pattern
from irsctl.boards.waiting import wait_for


@dataclass(frozen=True)
class Outcome:
    check: str
    passed: bool
    detail: str = ""  # what the board did wrong


def check_patterns(board: Board, seconds: float) -> Iterator[Outcome]:
    """Latch patterns one by one. The driver should be set to read each back, if it can."""
    connected = wait_for(board, lambda: board.ready, seconds)
    yield Outcome("handshake", connected, "" if connected else board.problem)
    if not connected or board.info is None:
        return
    action = "set and read back" if board.info.can_read_back else "set"
    for name in ("ones", "checkerboard", "left-half", "element:0", "random:1", "zeros"):
        problem = _fault_in_latching(board, parse_pattern(name, board.info), seconds)
        yield Outcome(f"{action} {name}", not problem, problem)


def _fault_in_latching(board: Board, states: bytes, seconds: float) -> str:
    problems: list[str] = []

    def settled() -> bool:
        if board.in_flight is None:
            problems.append(board.problem)
        return board.ready

    if not wait_for(board, lambda: board.ready, seconds):
        return board.problem
    board.send(states, time.monotonic_ns())
    if wait_for(board, settled, seconds) and board.confirmed == states and not any(problems):
        return ""
    return next(filter(None, problems), board.problem or "it was not confirmed")
