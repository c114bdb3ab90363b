"""Puts the native controller together with the Python parts that it calls on rare events."""

from collections.abc import Callable

from irsctl._native.loop import Controller, Planner
from irsctl.boards.board import Board
from irsctl.daemon.config import LoopOptions
from irsctl.daemon.solving import Solving
from irsctl.daemon.sounder import Sounder
from irsctl.daemon.tally import Tally
from irsctl.model.settings import Settings
from irsctl.sounding.session import SoundingOptions


def make_controller(
    board: Board,
    settings: Settings,
    options: LoopOptions | None = None,
    sounding: SoundingOptions | None = None,
    attend: Callable[[], None] = lambda: None,
) -> Controller:
    """`attend` is called every few milliseconds while a long solve keeps a step from returning."""
    tally = Tally()
    planner = Planner(settings, options or LoopOptions(), Solving(tally, attend))
    return Controller(board, planner, Sounder(board, planner, sounding or SoundingOptions(), tally), tally)
