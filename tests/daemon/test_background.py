import threading

import pytest

from irsctl import InputError, Settings
from irsctl.daemon.solving import Solving
from irsctl.daemon.tally import Tally
from tests.daemon.support import PATIENCE_S, draw


class SlowEngine:
    """Ends a solve only once the loop has been attended to, and refuses a pattern by naming its thread."""

    def __init__(self):
        self.attended = threading.Event()

    def solve(self, channel, states):
        if states is not None:
            raise InputError(threading.current_thread().name)
        assert self.attended.wait(PATIENCE_S)
        return channel


@pytest.mark.parametrize(
    ("settings", "elements"), [({"effort": "thorough"}, 4), ({"method": "paper"}, 4), ({}, 16_384)]
)
def test_the_loop_is_attended_to_during_a_long_solve_and_its_outcome_comes_back(settings, elements):
    engine, channel = SlowEngine(), draw(0, N=elements)
    solving = Solving(Tally(), engine.attended.set)
    assert solving.is_long(Settings(**settings), channel)
    assert solving.solve(engine, channel, None, True) is channel
    with pytest.raises(InputError, match="irsctl-background"):
        solving.solve(engine, channel, b"", True)


def test_an_ordinary_solve_stays_on_the_loops_thread():
    solving = Solving(Tally(), pytest.fail)
    assert not solving.is_long(Settings(), draw(0))
    with pytest.raises(InputError, match=threading.current_thread().name):
        solving.solve(SlowEngine(), draw(0), b"", False)
