"""`method="paper"`: runs the mode's algorithm, rounds its phases, and keeps the best valid design.

`robust` runs Algorithm 1, and then Algorithm 3 from its result. `unknown-eve` runs Algorithm 4. Both step the
phases by Algorithm 2, and take a step only if the exact worst case improves. Where the paper is silent:

- A warm start keeps the last phases, and the last beams stand unless they are beaten.
- Each phase is rounded to the state that reaches furthest in its direction.
- Algorithm 2 makes at most two steps in an iteration, at the paper's first and greatest penalties, 10 and 30.
- Algorithm 4's phase step widens the users' margins, each by its share of the power.
- Artificial noise is spread evenly over the served users' null space. After each step, power control sets
  every user's exact worst case to `qos`. If that is out of reach, the costliest user is dropped.
- A pass of Algorithm 1 has at most 500 iterations, and Algorithms 3 and 4 have 100.
- Past a deadline, a rounded pattern gets zero-forcing beams.

It is not slowed: cvxpy compiles Algorithm 1's beam step once for a solve, and the LMIs are reduced from the
size of the surface to that of the antenna array.
"""

import math
import time
from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import ArrayLike

from irsctl.model.arrays import ComplexArray, StateArray
from irsctl.model.channel import Channel
from irsctl.model.design import Design
from irsctl.model.errors import RunError
from irsctl.model.settings import Settings
from irsctl.model.surface import reflection_of
from irsctl.reference import surrogate
from irsctl.reference.alternation import algorithm_1
from irsctl.reference.convex import Convex, within_budget
from irsctl.reference.least_power import algorithm_4
from irsctl.reference.links import Links, Point, nearest_states, random_reflections
from irsctl.reference.robust import algorithm_3
from irsctl.solvers.certificate import evaluate


def solve_paper(
    channel: Channel,
    settings: Settings,
    *,
    start: Design | None = None,
    states: ArrayLike | None = None,
    theta: ArrayLike | None = None,
    progress: Callable[[int, float], None] | None = None,
    closed_form: bool = False,
) -> tuple[Design, list[float]]:
    """Return the design, and the objective after each iteration (bit/s/Hz, or watts for `unknown-eve`).

    `start` is a warm start. `states` or `theta`, which the caller has checked, fix the pattern.
    `closed_form` takes Algorithm 1's beam step in NumPy instead of on cvxpy.
    """
    settings.check_fits(channel)
    run = _Run(channel, settings, progress, closed_form)
    table = settings.table
    pattern = None if states is None else np.array(states, dtype=np.uint8)
    if theta is not None:
        point = run.best_from(np.exp(1j * np.asarray(theta, dtype=float)), move_phases=False)
    elif pattern is None:
        if start is not None and start.W.shape == (channel.M, channel.K) and len(start.theta) == channel.N:
            x = np.exp(1j * start.theta)
            point = run.best_from(x, move_phases=True, earlier=start.W / math.sqrt(settings.power_w))
        else:
            point = run.best_from(random_reflections(channel.N, settings.seed), move_phases=True)
        pattern = None if table is None else nearest_states(table, point.x)
    if pattern is not None:
        # Rounding destroys the nulls, so the beams are solved afresh for the pattern that the board gets.
        assert table is not None
        point = run.best_from(reflection_of(table, pattern), move_phases=False)
    return run.design(point, pattern), run.history


class _Run:
    """One solve's clock, history and solver."""

    def __init__(
        self,
        channel: Channel,
        settings: Settings,
        progress: Callable[[int, float], None] | None,
        closed_form: bool,
    ) -> None:
        self.started = time.perf_counter()
        self.settings, self.progress = settings, progress
        self.links, self.convex = Links(channel, settings), Convex()
        self.beam_step = surrogate.beam_step if closed_form else self.convex.beam_step
        self.history: list[float] = []
        self.cut_short = False

    def elapsed_us(self) -> float:
        return (time.perf_counter() - self.started) * 1e6

    def best_from(self, x: ComplexArray, move_phases: bool, earlier: ComplexArray | None = None) -> Point:
        """Run the mode's algorithm from x until it settles or time is up. `earlier` beams compete too."""
        least_power = self.settings.mode == "unknown-eve"
        best, best_score = Point(np.zeros(0, dtype=np.complex128), x), -math.inf
        if earlier is not None and not least_power:
            best, best_score = self.links.silenced(Point(within_budget(earlier), x))
        for count, point in enumerate(self._iterates(x, move_phases)):
            if least_power:
                power = float(point.powers.sum())
                score = np.count_nonzero(point.powers) - power / 2 if power <= 1 else -math.inf
            else:
                point, score = self.links.silenced(point)
            if score > best_score:
                best, best_score = point, score
            if count:  # the first point is the start
                self.history.append(power * self.settings.power_w if least_power else best_score)
                if self.progress is not None:
                    self.progress(len(self.history), self.history[-1])
            if self.settings.deadline_us is not None and self.elapsed_us() >= self.settings.deadline_us:
                self.cut_short = True
                break
        return best

    def _iterates(self, x: ComplexArray, move_phases: bool) -> Iterator[Point]:
        if self.settings.mode == "unknown-eve":
            yield from algorithm_4(self.links, x, self.convex, move_phases)
            return
        for point in algorithm_1(self.links, x, self.beam_step, move_phases):
            yield point
        if self.links.radii.any():
            yield from algorithm_3(self.links, point, self.convex, move_phases)

    def design(self, point: Point, states: StateArray | None) -> Design:
        settings, failures, notes = self.settings, self.convex.failures, []
        if failures and not self.convex.answered:
            raise RunError(
                f"method 'paper' got no answer from Clarabel, which failed on {failures[0]}. "
                "Check that the channel's gains suit the noise, or use method 'native'"
            )
        if failures:
            notes.append(
                f"Clarabel failed on {len(failures)} of {len(failures) + self.convex.answered} steps, "
                f"first on {failures[0]}: this is the best design of the others"
            )
        root = math.sqrt(settings.power_w)
        W = np.ascontiguousarray(root * point.W)
        Q = None if point.Q is None else np.ascontiguousarray(root * point.Q)
        scored = evaluate(self.links.channel, None, self.links.settings, W=W, reflection=point.x, Q=Q)
        served = np.count_nonzero(point.powers)
        status = "deadline" if self.cut_short else "ok"
        if settings.mode == "unknown-eve":
            status = status if served == self.links.K else "infeasible"
            if served and Q is None:
                notes.append("no null space is left for artificial noise")
        elif not served and not self.cut_short:
            status = "no-secrecy" if self.links.with_eve else "infeasible"
        return Design(
            W=W,
            Q=Q,
            theta=np.angle(point.x) % (2 * np.pi),
            reflection=point.x,
            states=states,
            rates=scored.rates,
            secrecy_rates=scored.secrecy_rates,
            ssr=scored.ssr,
            power_w=scored.power_w,
            status=status,
            iterations=len(self.history),
            solve_us=self.elapsed_us(),
            note="; ".join(notes),
        )
