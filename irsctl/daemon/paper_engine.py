"""`method="paper"` in the daemon."""

from irsctl.model.channel import Channel
from irsctl.model.design import Design
from irsctl.model.settings import Settings
from irsctl.solvers.solver import Solver


class PaperEngine:
    def __init__(self, settings: Settings) -> None:
        self._solver = Solver(settings, _single=True)

    def solve(self, channel: Channel, states: bytes | None) -> Design:
        return self._solver.solve(channel) if states is None else self._solver.solve_beams(channel, states)
