import threading

import pytest

from irsctl import InputError, Settings
from irsctl.daemon.background import MindedSolver
from tests.daemon.support import PATIENCE_S, draw


class SlowSolver:
    """Ends a solve only once it has been minded."""

    def __init__(self):
        self.minded = threading.Event()

    def solve(self, channel):
        assert self.minded.wait(PATIENCE_S)
        return channel

    def solve_beams(self, channel, states):
        raise InputError(threading.current_thread().name)


@pytest.mark.parametrize(
    ("settings", "elements"), [({"effort": "thorough"}, 4), ({"method": "paper"}, 4), ({}, 16_384)]
)
def test_a_long_solve_is_minded_and_its_outcome_comes_back(settings, elements):
    slow, channel = SlowSolver(), draw(0, N=elements)
    solver = MindedSolver(lambda _: slow, Settings(**settings), slow.minded.set)
    assert solver.solve(channel) is channel
    with pytest.raises(InputError, match="irsctl-solve"):
        solver.solve_beams(channel, b"")


def test_an_ordinary_solve_stays_on_the_loops_thread():
    solver = MindedSolver(lambda _: SlowSolver(), Settings(), pytest.fail)
    with pytest.raises(InputError, match="MainThread"):
        solver.solve_beams(draw(0), b"")
