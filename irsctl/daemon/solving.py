"""The daemon's kind of solver, and its settings fitted to the board."""

from collections.abc import Callable, Mapping
from typing import Protocol

import numpy as np

from irsctl.boards.board import BoardInfo
from irsctl.model.channel import Channel
from irsctl.model.design import Design
from irsctl.model.errors import InputError
from irsctl.model.settings import Settings
from irsctl.model.surface import check_rows, ideal_states, with_stuck_elements
from irsctl.solvers.native import Engine
from irsctl.solvers.solver import Solver


class Solving(Protocol):
    def solve(self, channel: Channel, /) -> Design: ...
    def solve_beams(self, channel: Channel, states: bytes | None, /) -> Design: ...
    def _bare_engine(self) -> Engine | None: ...


MakeSolver = Callable[[Settings], Solving]


def wire_solver(settings: Settings) -> Solver:
    """Return a solver whose beams are exact in complex64, so that its rates hold for what is published."""
    return Solver(settings, _single=True)


def settings_for_board(settings: Settings, info: BoardInfo, stuck: Mapping[int, int]) -> Settings:
    """Return `settings` with the states that this board really has."""
    if settings.bits not in (None, info.bits):
        raise InputError(
            f"bits is {settings.bits}, but the board has {info.bits}: leave bits out, as the board gives it"
        )
    table = info.reflections if settings.surface is None else settings.surface
    if table is not None:
        if table.shape[-1] != 2**info.bits:
            raise InputError(f"surface lists {table.shape[-1]} states, but the board has {2**info.bits}")
        check_rows(table, info.elements)
    elif info.kind == "opensourceris":
        raise InputError("surface is needed: the daemon has no frequency_ghz to pick this board's states by")
    if stuck:
        table = with_stuck_elements(ideal_states(info.bits) if table is None else table, info.elements, stuck)
    return settings.replace(bits=info.bits if table is None else None, surface=table)


def same_surface(one: BoardInfo, other: BoardInfo) -> bool:
    sizes_agree = (one.elements, one.bits) == (other.elements, other.bits)
    return sizes_agree and np.array_equal(np.asarray(one.reflections), np.asarray(other.reflections))
