"""Puts the native controller together with the Python parts that it calls on rare events."""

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
    solving: Solving | None = None,
) -> Controller:
    tally, planner = Tally(), Planner(settings, options or LoopOptions(), solving or Solving())
    return Controller(board, planner, Sounder(board, planner, sounding or SoundingOptions(), tally), tally)
