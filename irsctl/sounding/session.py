"""One sounding as a state machine, with no I/O and no clock of its own."""

from __future__ import annotations

from collections import Counter
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from irsctl.model.arrays import ComplexArray
from irsctl.model.errors import InputError, printable, suggestion
from irsctl.sounding.blocks import Blocks, parse_group
from irsctl.sounding.estimator import ChannelEstimate, assess
from irsctl.sounding.fit import unmoved
from irsctl.sounding.probes import REPEATS, Probes

BOARD_PATIENCE_NS = 5_000_000_000  # for one probe to latch: long enough for a board to reboot
USELESS_MISFIT = 0.5
# The channel must fit in one 64 MiB message, at 8 bytes a value.
_MOST_VALUES = 8_000_000


@dataclass(frozen=True)
class SoundingOptions:
    """How to sound. docs/sounding.md explains each field."""

    group: int | str = "1"
    spare: int = 8
    probe_timeout_ms: float = 200.0
    retries: int = 4

    def __post_init__(self) -> None:
        parse_group(self.group)
        for name, whole, low, high in (
            ("spare", True, REPEATS, 256),
            ("probe_timeout_ms", False, 1, 600_000),
            ("retries", True, 0, 1000),
        ):
            value = getattr(self, name)
            if type(value) not in ((int,) if whole else (int, float)) or not low <= value <= high:
                raise InputError(
                    f"{name} is {printable(repr(value), 80)}, "
                    f"but must be a {'whole ' * whole}number from {low} to {high}"
                )

    def replace(self, /, **changes: Any) -> SoundingOptions:
        """Return these options with `changes`, or refuse them whole."""
        own = asdict(self)
        for name in changes:
            if name not in own:
                raise InputError(f"{printable(name, 80)!r} is not a sounding option.{suggestion(name, own)}")
        return SoundingOptions(**own | changes)


class Session:
    """Plays each probe in turn, and takes one measurement of each.

    The owner keeps `pattern` on its way to the board, calls `step` after every event and by `due_ns`, and
    hands measurements to `measure`. Once `finished`, there is either an `estimate` or a `problem`.
    Each attempt at a probe has a new id, and an id is good only while its pattern stays confirmed.
    """

    pattern: bytes  # what the board should show now
    due_ns: int
    _awaited: int | None  # the id of the probe that is out

    def __init__(
        self,
        options: SoundingOptions,
        table: ComplexArray,
        elements: int,
        columns: int,
        first_id: int,
        now_ns: int,
    ) -> None:
        self._options = options
        self._probes = Probes(Blocks(table, elements, options.group, columns), options.spare)
        self.count = self._probes.count
        self.next_id = first_id
        self.counters: Counter[str] = Counter()
        self.problem = ""
        self.estimate: ChannelEstimate | None = None
        self.report: dict[str, Any] = {}
        self._first_id = first_id
        self._answered: set[int] = set()
        self._measured: list[ComplexArray] = []
        self._layout = (0, 0, False)  # K, M and whether Eve is measured, as the first measurement had them
        self._redone = -1  # the last probe that was measured again after a fault of the board
        self._begin_probe(now_ns)

    @property
    def index(self) -> int:
        """The probe in hand, which is also the count of those that are done."""
        return len(self._measured)

    @property
    def finished(self) -> bool:
        return self.estimate is not None or bool(self.problem)

    def step(self, confirmed: bytes | None, in_flight: bytes | None, now_ns: int) -> int | None:
        """Follow the board and the time. Return the id of a probe to publish now, if there is one."""
        if self.finished:
            return None
        latched = confirmed == self.pattern and in_flight in (None, self.pattern)
        if confirmed is None and self._redone < self.index - 1:
            # A reboot shows only afterwards, so the last measurement may be of the wrong pattern.
            self._measured.pop()
            self._redone = self.index
            self.counters["probe_retries"] += 1
            self._begin_probe(now_ns)
        elif self._awaited is not None and not latched:
            self._retry("the board keeps losing the pattern", now_ns)
        elif self._awaited is not None and now_ns >= self.due_ns:
            self._retry("no usable measurement came in time: is the radio answering probes?", now_ns)
        if self.finished or self._awaited is not None:
            return None
        if not latched:
            if now_ns >= self.due_ns:
                self.problem = f"the board did not confirm probe {self.index + 1} of {self.count}"
            return None
        self._awaited = self.next_id
        self.next_id += 1
        self.counters["probes"] += 1
        self.due_ns = now_ns + round(self._options.probe_timeout_ms * 1e6)
        return self._awaited

    def measure(self, probe_id: int, rows: ComplexArray, users: int, now_ns: int) -> None:
        """Take the finite rows of `users` users and perhaps Eve, or refuse them with an InputError."""
        if probe_id in self._answered:
            raise self._refusal("repeated", f"probe {probe_id} was already measured")
        if not self._first_id <= probe_id < self.next_id:
            raise self._refusal("unknown", f"id {probe_id} is not a probe of this sounding")
        if probe_id != self._awaited:
            raise self._refusal("late", f"the measurement of probe {probe_id} came after it was given up")
        layout = (users, rows.shape[1], len(rows) > users)
        if self._measured and layout != self._layout:
            raise self._refusal(
                "misshapen",
                f"a measurement has {_describe(*layout)}, but this sounding began with "
                + _describe(*self._layout),
            )
        if rows.size * (self._probes.blocks.count + 1) > _MOST_VALUES:
            self.problem = (
                f"a channel with {_describe(*layout)} is too large at this group: use larger groups"
            )
            raise self._refusal("misshapen", self.problem)
        self._layout = layout
        self._answered.add(probe_id)
        self._measured.append(rows)
        self.counters["measurements"] += 1
        if self.index < self.count:
            self._begin_probe(now_ns)
        else:
            self._conclude()

    def _begin_probe(self, now_ns: int) -> None:
        self.pattern = self._probes.blocks.expand(self._probes.states(self.index))
        self._awaited = None
        self._failures = 0
        self._last_refusal = ""
        self.due_ns = now_ns + BOARD_PATIENCE_NS

    def _retry(self, reason: str, now_ns: int) -> None:
        self._awaited = None
        self._failures += 1
        self.due_ns = now_ns + BOARD_PATIENCE_NS
        if self._failures <= self._options.retries:
            self.counters["probe_retries"] += 1
            return
        self.problem = f"gave up on probe {self.index + 1} of {self.count} at try {self._failures}: {reason}"
        if self._last_refusal:
            self.problem += f" (last refusal: {self._last_refusal})"

    def _refusal(self, kind: str, reason: str) -> InputError:
        self.counters[f"measurements_{kind}"] += 1
        self._last_refusal = reason
        return InputError(reason)

    def _conclude(self) -> None:
        self._awaited = None
        measured = np.array(self._measured)
        states = np.array([self._probes.states(index) for index in range(self.count)])
        users = self._layout[0]
        estimate = assess(self._probes.solve(measured), self._probes.blocks, states, measured, users)
        self.report = estimate.report()
        assert estimate.misfits is not None
        useless = estimate.misfits > USELESS_MISFIT
        # A receiver lost in noise is only weak, and δ says so. Any other cause makes the figures wrong.
        if (useless | unmoved(measured))[:users].all() or (useless.any() and estimate.cause != "noise"):
            self.problem = estimate.diagnosis
        else:
            self.estimate = estimate


def _describe(users: int, antennas: int, has_eve: bool) -> str:
    return f"K={users}, M={antennas} and {'' if has_eve else 'no '}eve"
