"""Repeats a recording's solver calls, or solves its estimates again under other settings."""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from irsctl.model import cautions
from irsctl.model.arrays import StateArray
from irsctl.model.channel import Channel
from irsctl.model.design import Design
from irsctl.model.errors import InputError, RunError
from irsctl.model.settings import Settings
from irsctl.model.surface import reflection_of
from irsctl.recording.format import (
    SOLVER_REVISION,
    Call,
    Estimate,
    Gap,
    NewSolver,
    Published,
    Recording,
    Start,
    fingerprint,
)
from irsctl.solvers.certificate import Evaluation, evaluate
from irsctl.solvers.solver import Solver, vector_path
from irsctl.wire import messages
from irsctl.wire.messages import Decision

# A decision comes from one of the last few calls, and the daemon uses one solver at a time.
_DESIGNS_KEPT = 256
_SOLVERS_KEPT = 4
_DROPPED = "records were dropped before them"
_OTHER_RELEASE = "it was recorded by another release, though its rates hold for its beams"
_ROUNDING = 1e-4  # in bit/s/Hz

_Key = TypeVar("_Key")
_Value = TypeVar("_Value")


@dataclass(frozen=True)
class Pair:
    """A recorded decision, and the design that the replay has for the same estimate."""

    decision: Decision
    design: Design | None  # None if the call behind the decision is not in the recording
    recorded: tuple[int, int]  # the fingerprint of that call's result
    excuse: str  # why the two need not be equal, if there is a reason

    @property
    def identical(self) -> bool:
        decision, design = self.decision, self.design
        return (
            design is not None
            and _figures(design) == _figures(decision)
            and fingerprint(design) == self.recorded
            and (b"" if design.Q is None else design.Q.astype("<c8").tobytes()) == (decision.Q_bytes or b"")
        )


@dataclass(frozen=True)
class _Repeated:
    design: Design | None
    excuse: str
    channel: Channel
    settings: Settings

    def bears_out(self, decision: Decision, states_checksum: int) -> bool:
        """Whether the beams give what they promised, which holds whatever else a replay cannot repeat."""
        states: StateArray | None = decision.states
        if decision.N != self.channel.N:  # sounded in blocks, whose states only an equal design can tell
            if self.design is None or fingerprint(self.design)[1] != states_checksum:
                return True
            states = self.design.states
        if states is None or self.settings.table is None:  # no daemon solves for continuous phases
            return False
        reflection = reflection_of(self.settings.table, states)
        with cautions.silenced():
            scored = evaluate(self.channel, decision, self.settings, reflection=reflection)
        promised, given = _figures(decision), _figures(scored)
        return len(promised) == len(given) and bool(np.less_equal(promised, np.add(given, _ROUNDING)).all())


def _figures(result: Decision | Design | Evaluation) -> list[float]:
    secrecy_rates = () if result.secrecy_rates is None else result.secrecy_rates
    return [result.ssr or 0.0, *result.rates, *secrecy_rates]


class Replay:
    """Iterates over a Pair for each recorded decision, counting the other records in `counts`.

    With `changes`, each estimate gets one full solve under the recorded settings so changed.
    """

    def __init__(self, recording: Recording, changes: Mapping[str, Any] | None = None) -> None:
        self.recording = recording
        self.counts: Counter[str] = Counter()
        self._changes = dict(changes or {})
        Settings().replace(**self._changes)
        if self._changes.keys() & {"bits", "surface"}:  # each takes the place of the other
            self._changes = {"bits": None, "surface": None} | self._changes
        self._settings: dict[int, Settings] = {}
        self._solvers: dict[int, Solver] = {}
        self._excuses: dict[int, str] = {}
        self._machine_excuse = ""
        self._channel: Channel | None = None
        self._solved: tuple[int, Design] | None = None  # the present channel's, under `changes`
        self._calls: dict[tuple[int, int], _Repeated] = {}

    def __iter__(self) -> Iterator[Pair]:
        for record in self.recording:
            match record:
                case Start() if record.revision != SOLVER_REVISION:
                    self._machine_excuse = _OTHER_RELEASE
                case Start() if record.vector_path != vector_path():
                    self._machine_excuse = "it was recorded on another vector path"
                case NewSolver():
                    self._add_solver(record)
                case Estimate():
                    self.counts["estimates"] += 1
                    self._channel, self._solved = record.channel(), None
                case Call():
                    with cautions.silenced():  # the daemon gave any warning at the time
                        self._repeat(record)
                case Gap():
                    self.counts["dropped"] += record.dropped
                    self._excuses = dict.fromkeys(self._settings, _DROPPED)
                case Published():
                    message = messages.OUTPUTS.read(record.message)
                    if isinstance(message, Decision):
                        yield self._pair(message)
                    elif isinstance(message, messages.Hold):
                        self.counts["holds"] += 1

    def _add_solver(self, record: NewSolver) -> None:
        self.counts["settings"] += 1
        settings = Settings.from_plain(record.settings)
        if self._changes:
            settings = settings.replace(**self._changes)
            if self._changes.keys() & {"delta", "eve_delta", "surface"}:
                cautions.warn_of_settings(settings, self._changes)
        elif settings.deadline_us is not None:
            # Without it, the calls that the deadline did not cut are repeated whatever this machine's load.
            settings = settings.replace(deadline_us=None)
            self._excuses[record.solver] = "deadline_us was set, and no replay can repeat its cuts"
        if record.late:
            self._excuses[record.solver] = _DROPPED
        self._settings[record.solver] = settings

    def _repeat(self, call: Call) -> None:
        if self._channel is None or call.solver not in self._settings:
            raise InputError(f"{self.recording.path} has a solve before its estimate or its settings")
        solver = self._solvers.get(call.solver) or Solver(
            self._settings[call.solver], _round_to_complex64=True
        )
        _remember(self._solvers, call.solver, solver, _SOLVERS_KEPT)
        if call.deltas is not None and not self._changes.keys() & {"mode", "delta", "eve_delta"}:
            solver._set_deltas(*call.deltas)
        design = None
        if not self._changes:
            design = _call_again(solver, self._channel, call)
        elif call.result is not None:
            if self._solved is None or self._solved[0] != call.solver:
                self._solved = call.solver, solver.solve(self._channel)
            design = self._solved[1]
        if call.result is not None:
            settings = solver.settings
            if call.deltas is not None and not self._changes:
                settings = settings.replace(delta=call.deltas[0], eve_delta=call.deltas[1])
            excuse = self._excuses.get(call.solver, self._machine_excuse)
            repeated = _Repeated(design, excuse, self._channel, settings)
            _remember(self._calls, call.result, repeated, _DESIGNS_KEPT)

    def _pair(self, decision: Decision) -> Pair:
        key = fingerprint(decision)
        if decision.sounded and key not in self._calls:
            in_blocks = (each for each, call in reversed(self._calls.items()) if call.channel.N < decision.N)
            key = next((each for each in in_blocks if each[0] == key[0]), key)
        if (call := self._calls.get(key)) is None:
            return Pair(decision, None, key, _DROPPED if self.counts["dropped"] else "")
        pair = Pair(decision, call.design, key, call.excuse)
        if pair.excuse and not (self._changes or pair.identical or call.bears_out(decision, key[1])):
            return replace(pair, excuse="")
        return pair


def _call_again(solver: Solver, channel: Channel, call: Call) -> Design | None:
    # A call that was refused is repeated too, in case it left a mark on the warm start.
    try:
        if call.states is None:
            return solver.solve(channel)
        return solver.solve_beams(channel, call.states)
    except (InputError, RunError):
        return None


def _remember(recent: dict[_Key, _Value], key: _Key, value: _Value, most: int) -> None:
    recent.pop(key, None)
    recent[key] = value
    if len(recent) > most:
        del recent[next(iter(recent))]


class Means:
    """Running means of the decisions or designs of one side."""

    def __init__(self) -> None:
        self._count = self._secret_count = self._changes = 0
        self._rate = self._ssr = self._power_w = self._solve_us = 0.0
        self._pattern: bytes | None = None

    def add(self, result: Decision | Design) -> None:
        self._count += 1
        self._rate += float(sum(result.rates))
        self._power_w += float(np.vdot(result.W, result.W).real)
        self._solve_us += result.solve_us
        if result.ssr is not None:
            self._secret_count += 1
            self._ssr += result.ssr
        pattern = None if result.states is None else result.states.tobytes()
        self._changes += self._count > 1 and pattern != self._pattern
        self._pattern = pattern

    def report(self) -> dict[str, float | None]:
        sums = {"sum_rate": self._rate, "power_w": self._power_w, "solve_us": self._solve_us}
        return {
            "ssr": self._ssr / self._secret_count if self._secret_count else None,
            **{name: total / self._count if self._count else None for name, total in sums.items()},
            "pattern_changes": self._changes,
        }
