"""One sounding as a state machine, with no I/O and no clock of its own."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import asdict, dataclass
from functools import partial
from typing import Any

import numpy as np

from irsctl.model.arrays import ComplexArray, RealArray
from irsctl.model.errors import InputError, printable, suggestion
from irsctl.model.settings import Settings
from irsctl.sounding.blocks import Blocks, parse_group
from irsctl.sounding.estimator import ChannelEstimate, one_thread
from irsctl.sounding.method import Method
from irsctl.sounding.methods import method_for
from irsctl.sounding.probes import REPEATS
from irsctl.sounding.readings import Layout, Readings

BOARD_PATIENCE_NS = 5_000_000_000  # for one probe to latch: long enough for a board to reboot
_TOGGLE_PATIENCE_NS = 2_000_000_000  # for a radio to watch its readings settle
_FIT_POLL_NS = 2_000_000
# The channel must fit in one 64 MiB message, at 8 bytes a value.
_MOST_VALUES = 8_000_000

Runner = Callable[[Callable[[], ChannelEstimate]], Future[ChannelEstimate]]


@dataclass(frozen=True)
class SoundingOptions:
    """How to sound. docs/sounding.md explains each field."""

    group: int | str = "1"
    spare: int = 8
    probe_timeout_ms: float = 200.0
    retries: int = 4
    reading: str = "coherent"
    toggle: int = 0

    def __post_init__(self) -> None:
        parse_group(self.group)
        object.__setattr__(self, "reading", method_for(self.reading).reading)
        for name, whole, low, high in (
            ("spare", True, REPEATS, 256),
            ("probe_timeout_ms", False, 1, 600_000),
            ("retries", True, 0, 1000),
            ("toggle", True, 0, 64),
        ):
            value = getattr(self, name)
            if whole and type(value) is float and value.is_integer():  # as MATLAB's encoder sends it
                object.__setattr__(self, name, value := int(value))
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

    def method(self, settings: Settings, elements: int, columns: int) -> Method:
        """Return the method for one sounding of a surface, whose table is in `settings`."""
        assert settings.table is not None
        blocks = Blocks(settings.table, elements, self.group, columns)
        return method_for(self.reading)(blocks, self.spare, settings)


def run_at_once(job: Callable[[], ChannelEstimate]) -> Future[ChannelEstimate]:
    outcome: Future[ChannelEstimate] = Future()
    try:
        outcome.set_result(job())
    except Exception as error:
        outcome.set_exception(error)
    return outcome


class Session:
    """Plays each of a method's probes in turn, takes one measurement of each, and has the method fit them.

    The owner keeps `pattern` on its way to the board, calls `step` after every event and by `due_ns`, and
    hands measurements to `measure`. Once `finished`, there is either an `estimate` or a `problem`.
    Each attempt at a probe has a new id, and an id is good only while its pattern stays confirmed.
    A fit that is not quick is given to `run`.
    """

    pattern: bytes  # what the board should show now
    due_ns: int
    _awaited: int | None  # the id of the probe that is out

    def __init__(
        self, options: SoundingOptions, method: Method, first_id: int, now_ns: int, run: Runner = run_at_once
    ) -> None:
        self._options, self._method, self._run = options, method, run
        self.reading = method.reading
        self.next_id = first_id
        self.counters: Counter[str] = Counter()
        self.problem = ""
        self.estimate: ChannelEstimate | None = None
        self.last_fit: ChannelEstimate | None = None  # even if it was too poor to use
        self._first_id = first_id
        self._answered: set[int] = set()
        self._toggled = 0
        self._measured: list[ComplexArray] = []
        self._layout: Layout | None = None  # as the first measurement had it
        self._redone = -1  # the last probe that was measured again after a fault of the board
        self._fitting: Future[ChannelEstimate] | None = None
        self._begin_probe(now_ns)

    @property
    def count(self) -> int:
        """The probes to play. It grows if a fit wants more."""
        return self._options.toggle + self._method.count

    @property
    def index(self) -> int:
        """The probe in hand, which is also the count of those that are done."""
        return self._toggled + len(self._measured)

    @property
    def is_toggling(self) -> bool:
        """Whether the probe in hand is only for the radio to time itself by."""
        return self._toggled < self._options.toggle

    @property
    def finished(self) -> bool:
        return self.estimate is not None or bool(self.problem)

    @property
    def report(self) -> dict[str, Any]:
        return {} if self.last_fit is None or not self.finished else self.last_fit.report()

    def step(self, confirmed: bytes | None, in_flight: bytes | None, now_ns: int) -> int | None:
        """Follow the board, the fit and the time. Return the id of a probe to publish now, if any."""
        if self._fitting is not None:
            self._follow_fit(self._fitting, now_ns)
        if self.finished or self._fitting is not None:
            return None
        if confirmed is None and self._redone < len(self._measured) - 1:
            # A reboot shows only afterwards, so the last measurement may be of the wrong pattern.
            self._measured.pop()
            self._redone = len(self._measured)
            self.counters["probe_retries"] += 1
            self._begin_probe(now_ns)
        latched = confirmed == self.pattern and in_flight in (None, self.pattern)
        if self._awaited is not None and not latched:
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
        patience_ns = round(self._options.probe_timeout_ms * 1e6)
        self.due_ns = now_ns + patience_ns + self.is_toggling * _TOGGLE_PATIENCE_NS
        return self._awaited

    def measure(
        self,
        probe_id: int,
        rows: ComplexArray | RealArray,
        users: int,
        now_ns: int,
        frequencies: RealArray | None = None,
    ) -> None:
        """Take finite rows, or refuse them with an InputError.

        They are receivers × antennas, `users` first, after an axis for any `frequencies`. Powers are real.
        """
        if probe_id in self._answered:
            raise self._refusal("repeated", f"probe {probe_id} was already measured")
        if not self._first_id <= probe_id < self.next_id:
            raise self._refusal("unknown", f"id {probe_id} is not a probe of this sounding")
        if probe_id != self._awaited:
            raise self._refusal("late", f"the measurement of probe {probe_id} came after it was given up")
        if self.is_toggling:
            self._toggled += 1
        else:
            self._measured.append(self._checked(rows, users, frequencies))
        self._answered.add(probe_id)
        self.counters["measurements"] += 1
        if len(self._measured) < self._method.planned:
            self._begin_probe(now_ns)
        else:
            self._begin_fit(now_ns)

    def note_refusal(self, reason: str) -> None:
        """Keep why an answer was refused, to name it if the probe is given up."""
        self._last_refusal = reason

    def _checked(
        self, rows: ComplexArray | RealArray, users: int, frequencies: RealArray | None
    ) -> ComplexArray:
        """Return the amplitudes as links × antennas."""
        band = None if frequencies is None else tuple(frequencies.tolist())
        layout = Layout(users, rows.shape[-2] - users, rows.shape[-1], band)
        if self._measured and layout != self._layout:
            raise self._refusal(
                "misshapen", f"a measurement has {layout}, but this sounding began with {self._layout}"
            )
        try:
            if rows.size * (self._method.blocks.count + 1) > _MOST_VALUES:
                raise InputError(f"a channel with {layout} is too large at this group: use larger groups")
            amplitudes = self._method.amplitudes(rows)
        except InputError as error:  # the next answer would be no better
            self.problem = str(error)
            raise self._refusal("misshapen", self.problem) from None
        self._layout = layout
        return amplitudes.reshape(-1, layout.antennas)

    def _begin_probe(self, now_ns: int) -> None:
        blocks = self._method.blocks
        if self.is_toggling:
            self.pattern = blocks.expand(blocks.contrasting_patterns()[self._toggled % 2])
        else:
            self.pattern = blocks.expand(self._method.states(len(self._measured)))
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
        self.note_refusal(reason)
        return InputError(reason)

    def _begin_fit(self, now_ns: int) -> None:
        assert self._layout is not None
        self._awaited = None
        run = run_at_once if self._method.is_quick(self.count * self._measured[0].size) else self._run
        self._fitting = run(partial(_fit, self._method, self._measured, self._layout))
        self._follow_fit(self._fitting, now_ns)

    def _follow_fit(self, fitting: Future[ChannelEstimate], now_ns: int) -> None:
        if not fitting.done():
            self.due_ns = now_ns + _FIT_POLL_NS
            return
        self._fitting = None
        try:
            self.last_fit = fitting.result()
        except (ValueError, MemoryError) as error:  # NumPy's LinAlgError is a ValueError
            self.problem = f"the readings could not be fitted: {str(error) or type(error).__name__}"
            return
        announced = self.count
        if self._method.extend():
            self.counters["sounding_extensions"] += self.count > announced
            self._begin_probe(now_ns)
        elif self.last_fit.usable:
            self.estimate = self.last_fit
        else:
            self.problem = self.last_fit.diagnosis


def _fit(method: Method, measured: list[ComplexArray], layout: Layout) -> ChannelEstimate:
    states = np.array([method.states(index) for index in range(method.planned)])
    readings = Readings(states, np.array(measured), layout)
    with one_thread():
        fit = method.fit(readings)
    return ChannelEstimate.of(fit, method.reading, method.blocks, readings)
