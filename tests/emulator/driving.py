"""Helpers for tests that drive an emulated board."""

import contextlib
import random
import time

from irsctl.boards.config import BoardConfig, open_board
from irsctl.boards.waiting import wait_for

PATIENCE_S = 30


@contextlib.contextmanager
def connected(*emulators, **config):
    """Yield the driver for these emulators, ready. By default no load on the machine can time it out."""
    options = emulators[0].options
    given = {"board": options.board, "baud": options.baud, "timeout_ms": 10_000, "watchdog_ms": 0}
    given |= {"tiles": options.tiles, "polarisation": options.polarisation, **config}
    with contextlib.closing(open_board(BoardConfig(port=tuple(e.port for e in emulators), **given))) as board:
        settle(board)
        yield board


def settle(board):
    assert wait_for(board, lambda: board.ready, PATIENCE_S), board.problem


def latch(board, states):
    """Send `states`, and return what the board confirms once it is ready again."""
    settle(board)
    board.send(bytes(states), time.monotonic_ns())
    settle(board)
    return board.confirmed


def random_pattern(seed, elements=16, bits=2):
    return bytes(random.Random(seed).choices(range(2**bits), k=elements))


def eventually(condition, seconds=PATIENCE_S):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "the condition never held"
        time.sleep(0.002)
