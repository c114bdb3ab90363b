"""Puts the native controller together with the Python parts that it calls on rare events."""

from irsctl._native.loop import Controller
from irsctl.boards.board import Board
from irsctl.daemon.config import LoopOptions
from irsctl.model.settings import Settings
from irsctl.sounding.session import SoundingOptions


def make_controller(
    board: Board,
    settings: Settings,
    options: LoopOptions | None = None,
    sounding: SoundingOptions | None = None,
) -> Controller:
    return Controller(board, settings, options, sounding)
