"""`--learn-delta`: hands the learner how each promise fared, and the engine what it has learnt."""

from typing import Any

from irsctl.daemon.tally import Tally
from irsctl.model.settings import Settings
from irsctl.solvers.learner import DeltaLearner
from irsctl.solvers.native import Engine

_BREAK_IN_STREAM = 4  # times the gap before


class Learning:
    def __init__(self, settings: Settings, tally: Tally) -> None:
        self._learner, self._tally = DeltaLearner(settings), tally
        self._start = settings.outage, settings.deltas
        self._received_ns = self._gap_ns = self._seq = self._seq_step = 0
        self._was_learning = True

    @property
    def deltas(self) -> tuple[float, float]:
        return self._learner.deltas

    def suits(self, settings: Settings) -> bool:
        """Whether what has been learnt carries over to `settings`."""
        return self._start == (settings.outage, settings.deltas)

    def watch(self, engine: Engine) -> None:
        engine.watch_promises()
        engine.set_deltas(*self.deltas)

    def follow(self, engine: Engine, seq: int, received_ns: int, stale_ns: int) -> None:
        """Learn from the estimate that `engine` has just solved, which came at `received_ns`."""
        outcome, gap_ns = engine.take_outcome(), received_ns - self._received_ns
        if gap_ns <= 0:
            return
        # No promise spans a hold. A stream that is always so sparse has nothing better to learn from.
        lapsed = gap_ns > max(stale_ns, _BREAK_IN_STREAM * self._gap_ns)
        seq_step = abs(seq - self._seq)
        lapsed |= seq_step > _BREAK_IN_STREAM * max(self._seq_step, 1)  # a burst of estimates was lost
        if self._received_ns:
            self._gap_ns, self._seq_step = gap_ns, seq_step
        self._received_ns, self._seq = received_ns, seq
        if outcome is None or lapsed:
            return
        if self._learner.update(outcome):
            engine.set_deltas(*self.deltas)
        if self._learner.learning != self._was_learning:
            self._was_learning = self._learner.learning
            state = "is being learnt again, from" if self._was_learning else "has settled at"
            self._tally.news.append(
                "δ {} {:.3g} for the users and {:.3g} for Eve".format(state, *self.deltas)
            )

    def report(self) -> dict[str, Any]:
        """Return how it stands. Any thread may call this."""
        learner = self._learner
        return {
            **dict(zip(("delta", "eve_delta"), learner.deltas, strict=True)),
            "broken_share": learner.broken_share,
            "settled": not learner.learning,
            "promises": learner.promises,
            "broken": learner.broken,
        }
