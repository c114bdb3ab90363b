"""What the planner needs from Python: settings fitted to the board, engines, long solves and learning."""

import time
from collections.abc import Callable, Mapping
from concurrent.futures import wait

import numpy as np

from irsctl.boards.board import BoardInfo
from irsctl.daemon import config
from irsctl.daemon.background import in_background
from irsctl.daemon.learning import Learning
from irsctl.daemon.paper_engine import PaperEngine
from irsctl.daemon.tally import Tally
from irsctl.model import cautions
from irsctl.model.channel import Channel
from irsctl.model.design import Design
from irsctl.model.errors import InputError
from irsctl.model.settings import Settings
from irsctl.model.surface import check_rows, ideal_states, with_stuck_elements
from irsctl.solvers.native import Engine, make_engine

_ATTEND_S = 0.01
# The size from which even a normal solve can take tens of milliseconds. Below it, a thread only adds delay.
_HEAVY = 50_000


class Solving:
    """A long solve runs in the background, and the loop's thread calls `attend` every few milliseconds."""

    LONGEST_DIRECT_S = 0.2  # well inside a decision's lifetime, and the board's usual watchdog

    def __init__(self, tally: Tally, attend: Callable[[], None]) -> None:
        self._tally, self._attend = tally, attend
        self.background_s = 0.0  # the CPU time of the last long solve

    changed = staticmethod(config.changed)

    @staticmethod
    def fit(settings: Settings, info: BoardInfo, options: config.LoopOptions) -> Settings:
        return settings_for_board(settings, info, options.stuck_states())

    @staticmethod
    def same_surface(one: BoardInfo, other: BoardInfo) -> bool:
        sizes_agree = (one.elements, one.bits) == (other.elements, other.bits)
        return sizes_agree and np.array_equal(np.asarray(one.reflections), np.asarray(other.reflections))

    @staticmethod
    def make_engine(settings: Settings, channel: Channel) -> Engine | PaperEngine:
        """Return an engine whose beams are exact in complex64, so that its rates hold for what is sent."""
        if settings.method == "paper":
            return PaperEngine(settings)
        return make_engine(settings, channel, round_to_complex64=True)

    def learning_for(
        self, settings: Settings, options: config.LoopOptions, before: Learning | None
    ) -> Learning | None:
        options.check_suit(settings)
        if not options.learn_delta:
            return None
        return before if before is not None and before.suits(settings) else Learning(settings, self._tally)

    def check_figures(self, settings: Settings, channel: Channel) -> None:
        """Warn of a channel that an engine has solved for the first time, if its units look wrong."""
        if (warning := cautions.absurd_snr(channel, settings)) is not None:
            self._tally.notices.append(warning)

    @staticmethod
    def maximises_ssr(settings: Settings) -> bool:
        is_plain_sum = settings.objective == "sum" and settings.weights is None and not settings.has_floors
        return is_plain_sum and settings.mode not in ("sum-rate", "unknown-eve")

    @staticmethod
    def is_long(settings: Settings, channel: Channel) -> bool:
        # With many antennas, the noise beams' worst case costs more than the elements do.
        size = channel.F * channel.M * max(channel.N * (channel.K + max(channel.E - 1, 0)), channel.M**2)
        return size >= _HEAVY or settings.method == "paper" or settings.effort == "thorough"

    def solve(
        self, engine: Engine | PaperEngine, channel: Channel, states: bytes | None, is_long: bool
    ) -> Design | None:
        """Return the design, or None if `engine` was made for another layout."""
        if not is_long:
            return engine.solve(channel, states)
        outcome = in_background(self._timed, engine, channel, states)
        while not wait([outcome], _ATTEND_S).done:
            self._attend()
        return outcome.result()

    def _timed(self, engine: Engine | PaperEngine, channel: Channel, states: bytes | None) -> Design | None:
        started_s = time.thread_time()
        design = engine.solve(channel, states)
        self.background_s = time.thread_time() - started_s
        return design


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
