"""A solve that may outlast the board's watchdog runs in a thread, while the loop minds the board."""

import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import Any, TypeVar

from irsctl.daemon.realtime import drop_priority
from irsctl.daemon.solving import MakeSolver
from irsctl.model.channel import Channel
from irsctl.model.design import Design
from irsctl.model.settings import Settings
from irsctl.recording.recorder import RecordingSolver
from irsctl.solvers.native import Engine
from irsctl.wire.messages import Decision

_Result = TypeVar("_Result")
_MIND_S = 0.01
# M·N·K from which even a normal solve can take tens of milliseconds. Below it, a thread would only add delay.
_HEAVY = 50_000


def in_background(job: Callable[..., _Result], *arguments: Any) -> Future[_Result]:
    """Start `job` on a thread of its own."""
    outcome: Future[_Result] = Future()

    def work() -> None:
        drop_priority()  # or, pinned to the loop's CPU, it would keep the loop from running
        try:
            outcome.set_result(job(*arguments))
        except BaseException as error:
            outcome.set_exception(error)

    # Not an executor's thread: the process must be able to stop without waiting for the job.
    threading.Thread(target=work, name="irsctl-solve", daemon=True).start()
    return outcome


class MindedSolver:
    """Stands for the solver that `make` gives, and calls `mind` every few milliseconds of a long solve."""

    def __init__(self, make: MakeSolver, settings: Settings, mind: Callable[[], None]) -> None:
        self._mind = mind
        # The paper's method imports cvxpy, which takes a second by itself.
        self._solver = self._in_thread(make, settings) if settings.method == "paper" else make(settings)
        self._heavy = 0 if settings.method == "paper" or settings.effort == "thorough" else _HEAVY
        self._light = False  # whether the last solve ran in the loop's own thread

    def solve(self, channel: Channel) -> Design:
        if self._is_light(channel):
            return self._solver.solve(channel)
        return self._in_thread(self._solver.solve, channel)

    def solve_beams(self, channel: Channel, states: bytes | None, /) -> Design:
        if self._is_light(channel):
            return self._solver.solve_beams(channel, states)
        return self._in_thread(self._solver.solve_beams, channel, states)

    def _bare_engine(self) -> Engine | None:
        return self._solver._bare_engine() if self._light else None

    def _note_direct(self, channel: Channel, states: bytes | None, result: Decision) -> None:
        """Pass on a solve of the bare engine. The loop calls this only while it records."""
        assert isinstance(self._solver, RecordingSolver)
        self._solver._note_direct(channel, states, result)

    def _is_light(self, channel: Channel) -> bool:
        # With many antennas, the noise beams' worst case costs more than the elements do.
        self._light = self._heavy > channel.M * max(channel.N * channel.K, channel.M**2)
        return self._light

    def _in_thread(self, job: Callable[..., _Result], *arguments: Any) -> _Result:
        outcome = in_background(job, *arguments)
        while not wait([outcome], _MIND_S).done:
            self._mind()
        return outcome.result()
