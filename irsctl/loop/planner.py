"""The daemon's use of the solver: settings fitted to the board, and a plan for each estimate."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Protocol

import msgspec
import numpy as np

from irsctl.boards.board import BoardInfo
from irsctl.loop.arrivals import Arrival
from irsctl.loop.config import LoopOptions
from irsctl.loop.messages import VERSION, Decision
from irsctl.model.channel import Channel
from irsctl.model.design import Design, merit
from irsctl.model.errors import InputError
from irsctl.model.settings import Settings
from irsctl.model.surface import check_rows, ideal_states, with_stuck_elements
from irsctl.solvers.solver import Solver
from irsctl.sounding.estimator import ChannelEstimate


class Solving(Protocol):
    def solve(self, channel: Channel, /) -> Design: ...
    def solve_beams(self, channel: Channel, states: bytes | None, /) -> Design: ...
    def _ponder(self) -> None: ...


MakeSolver = Callable[[Settings], Solving]


def wire_solver(settings: Settings) -> Solver:
    """Return a solver whose beams are exact in complex64, so that its rates hold for what is published."""
    return Solver(settings, _single=True)


class Plan(msgspec.Struct, eq=False, gc=False):
    """A pattern with its beams for one estimate, and when it passed each stage."""

    arrival: Arrival
    design: Design
    pattern: bytes
    settings: Settings
    started: int
    solved: int = 0  # set by the controller's owner, which has the clock
    written: int = 0
    confirmed: int = 0
    prepared: Decision | None = None  # made while the pattern is on the wire, to go out the moment it lands

    def decision(self, switching: bool) -> Decision:
        arrival, design = self.arrival, self.design
        return Decision(
            VERSION,
            arrival.seq,
            design.status,
            arrival.channel.M,
            len(self.pattern),
            arrival.channel.K,
            design.W.astype("<c8").tobytes(),
            self.pattern,
            design.rates.tolist(),
            None if design.secrecy_rates is None else design.secrecy_rates.tolist(),
            design.ssr,
            design.solve_us,
            self.settings.mode,
            switching,
            None if design.Q is None else design.Q.astype("<c8").tobytes(),
            arrival.time_ns,
            arrival.sounding is not None,
        )


class Planner:
    def __init__(self, settings: Settings, options: LoopOptions, make_solver: MakeSolver) -> None:
        self.asked = settings  # as the user gave them
        self.options = options
        self.info: BoardInfo | None = None
        self.settings: Settings | None = None  # with the board's states; None until a board fits
        self.misfit = ""  # how the user's settings contradict the board
        self.below_min_gain = 0
        self._make_solver = make_solver
        self._solver: Solving | None = None
        self._sounded: tuple[ChannelEstimate, Solving] | None = None
        self._fitting: tuple[int, int, bool] | None = None

    def adopt(self, info: BoardInfo) -> bool:
        """Follow a board's handshake. Return whether it is another surface than before."""
        before, self.info = self.info, info
        if before is not None and _same_surface(before, info):
            return False
        try:
            self.configure(self.asked, self.options)
        except InputError as error:
            self.settings, self.misfit = None, str(error)
        return True

    def configure(self, asked: Settings, options: LoopOptions) -> None:
        """Take new settings and options, or raise InputError and keep the old."""
        if self.info is not None:
            fitted = settings_for_board(asked, self.info, options.stuck_states())
            if fitted != self.settings or options.sound_keep_delta != self.options.sound_keep_delta:
                self._solver = self._make_solver(fitted)
                self.settings, self._sounded = fitted, None
        self.asked, self.options, self.misfit, self._fitting = asked, options, "", None

    def misfit_of(self, channel: Channel) -> tuple[str, str] | None:
        """Return the cause and the reason, if an estimator's `channel` cannot be solved here."""
        layout = channel.N, channel.K, channel.has_eve
        if layout != self._fitting:
            if self.info is not None and self.info.elements != channel.N:
                return "size", f"N is {channel.N}, but the board has {self.info.elements} elements"
            try:
                self.asked.check_fits(channel)
            except InputError as error:
                return "settings", str(error)
            self._fitting = layout
        return None

    def covers(self, arrival: Arrival, pattern: bytes) -> bool:
        """Tell whether the channel under `pattern` is known. A sounding in blocks covers only its own."""
        return arrival.sounding is None or arrival.sounding.blocks.reduce(pattern) is not None

    def plan(self, arrival: Arrival, confirmed: bytes | None, now: int) -> Plan:
        """Solve for a pattern and its beams. The pattern is `confirmed` if no other gains enough."""
        solver = self._solver if arrival.sounding is None else self.solver_for(arrival.sounding)
        assert solver is not None
        assert self.settings is not None
        design = solver.solve(arrival.channel)
        states = design.states
        assert states is not None
        pattern = states.tobytes() if arrival.sounding is None else arrival.sounding.blocks.expand(states)
        min_gain = self.options.min_gain
        if min_gain and confirmed is not None and pattern != confirmed and self.covers(arrival, confirmed):
            staying = self.beams(arrival, confirmed, now)
            if merit(design, self.settings) <= merit(staying.design, self.settings) * (1 + min_gain):
                self.below_min_gain += 1
                return staying
        return Plan(arrival, design, pattern, self.settings, now)

    def beams(self, arrival: Arrival, pattern: bytes, now: int) -> Plan:
        """Solve only the beams, for a pattern that `arrival` covers."""
        assert self._solver is not None
        assert self.settings is not None
        if arrival.sounding is None:
            design = self._solver.solve_beams(arrival.channel, pattern)
        else:
            states = arrival.sounding.blocks.reduce(pattern)
            design = self.solver_for(arrival.sounding).solve_beams(arrival.channel, states)
        return Plan(arrival, design, pattern, self.settings, now)

    def ponder(self) -> None:
        """Use idle time for the search that the next solve would begin with."""
        if self._solver is not None:
            self._solver._ponder()

    def solver_for(self, sounding: ChannelEstimate) -> Solving:
        """Return the solver for a sounded channel, which has its own blocks and δ."""
        assert self.settings is not None
        if self._sounded is None or self._sounded[0] is not sounding:
            keep = self.options.sound_keep_delta
            fit = dataclasses.replace(sounding, delta=0.0, eve_delta=0.0) if keep else sounding
            self._sounded = sounding, self._make_solver(fit.settings_for(self.settings))
        return self._sounded[1]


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


def _same_surface(one: BoardInfo, other: BoardInfo) -> bool:
    sizes_agree = (one.elements, one.bits) == (other.elements, other.bits)
    return sizes_agree and np.array_equal(np.asarray(one.reflections), np.asarray(other.reflections))
