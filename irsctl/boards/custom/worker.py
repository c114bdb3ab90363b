"""One instance of a user's blocking class, and the thread that makes every call to it."""

import contextlib
import ctypes
import inspect
import math
import operator
import traceback
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from queue import SimpleQueue
from typing import Any

import numpy as np

from irsctl.boards.board import BoardInfo
from irsctl.boards.custom.link import LinkEnd
from irsctl.boards.threads import start_thread
from irsctl.model.channel import LIMITS
from irsctl.model.errors import InputError, printable
from irsctl.model.surface import MAX_BITS, state_table

OPEN, LATCH, READ_BACK = "__init__", "latch", "read_back"


@dataclass(frozen=True)
class Failure:
    description: str


class Worker:
    """Its methods return at once. Each result, or Failure, then arrives in `results` with a `wake`."""

    def __init__(
        self, driver: type, kind: str, arguments: dict[str, Any], link: LinkEnd, wake: Callable[[], None]
    ) -> None:
        self._link = link
        self.results: deque[BoardInfo | bytes | Failure] = deque()
        self.latch_ns = 0  # how long the class says that a latch may take
        self.has_ended = False
        self._driver, self._kind, self._arguments, self._wake = driver, kind, arguments, wake
        self._instance: Any = None
        self._info: BoardInfo  # once it is open
        self._calls: SimpleQueue[tuple[str, Callable[[], BoardInfo | bytes]] | None] = SimpleQueue()
        self._thread = start_thread("driver", self._run)

    def open(self, abandoned: "Worker | None") -> None:
        """Make the instance, after closing that of an `abandoned` worker, which may still hold the device."""
        self._calls.put((OPEN, lambda: self._open(abandoned)))

    def latch(self, states: bytes) -> None:
        self._calls.put((LATCH, lambda: self._latch(states)))

    def read_back(self) -> None:
        self._calls.put((READ_BACK, self._read_back))

    def retire(self) -> None:
        """Have it close the instance and end, once any call has returned."""
        self._link.shut()
        self._calls.put(None)

    def join(self, seconds: float) -> None:
        self._thread.join(seconds)

    def interrupt(self) -> None:
        """Raise SystemExit in a call that hangs, when it next runs Python, so that it latches no more."""
        if not self.has_ended and self._thread.ident is not None:
            ctypes.pythonapi.PyThreadState_SetAsyncExc(
                ctypes.c_ulong(self._thread.ident), ctypes.py_object(SystemExit)
            )

    def _run(self) -> None:
        try:
            while (call := self._calls.get()) is not None:
                name, work = call
                try:
                    self.results.append(work())
                except BaseException as error:  # a script may well call sys.exit
                    self.results.append(Failure(describe_error(error, self._driver, name)))
                self._wake()
            self._close()
        finally:
            self.has_ended = True
            self._wake()

    def _open(self, abandoned: "Worker | None") -> BoardInfo:
        if abandoned is not None:
            abandoned._close()
        self._instance = self._driver(**self._arguments)
        self._info = _describe(self._instance, self._kind)
        self.latch_ns = int(_setting(self._instance, "latch_ms", 0, 0, 60_000, float) * 1e6)
        return self._info

    def _latch(self, states: bytes) -> bytes:
        self._link.drop_unread()
        if (outcome := self._instance.latch(states)) is False or outcome is np.False_:
            raise InputError("it returned False")
        self._link.wait_until_sent()
        return states

    def _read_back(self) -> bytes:
        self._link.drop_unread()
        reading = self._instance.read_back()
        elements, count = self._info.elements, 2**self._info.bits
        with contextlib.suppress(TypeError, ValueError):
            states = np.array(list(reading), float).ravel()
            if len(states) == elements and np.isin(states, range(count)).all():
                return states.astype(np.uint8).tobytes()
        raise InputError(
            f"it returned {printable(reading, 60)}, but must return {elements} states from 0 to {count - 1}"
        )

    def _close(self) -> None:
        instance, self._instance = self._instance, None
        with contextlib.suppress(Exception):  # there may be no such method, and the device may have gone
            instance.close()


def describe_error(error: BaseException, driver: type, call: str) -> str:
    """Return one line that says what went wrong in the user's code, and where."""
    name = f"{driver.__name__}.{call}"
    if type(error) is InputError:
        return f"{name} failed: {printable(error, 300)}"
    source = getattr(inspect.getmodule(driver), "__file__", None)
    return f"{name} raised {locate_error(error, source)}"


def locate_error(error: BaseException, source: str | None) -> str:
    """Return the error's type and text, and the last line of the file `source` that it passed through."""
    lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == source]
    text = "".join(traceback.format_exception_only(error)[-1:]).strip()
    if isinstance(error, SyntaxError) and error.filename == source:
        lines.append(error.lineno)
    return printable(text, 300) + (f" ({printable(source)}, line {lines[-1]})" if lines else "")


def _describe(instance: Any, kind: str) -> BoardInfo:
    elements = _setting(instance, "elements", None, 1, LIMITS["N"])
    bits = _setting(instance, "bits", 1, 1, MAX_BITS)
    columns = _setting(instance, "columns", math.isqrt(elements - 1) + 1, 1, elements)
    table = getattr(instance, "reflections", None)
    if table is not None:
        table = state_table(table)
        if table.ndim > 1:  # tiles and wiring would put its rows on the wrong elements
            raise InputError("reflections must be one list: give a table for each element with --surface")
        if len(table) != 2**bits:
            raise InputError(f"reflections lists {len(table)} states, but bits is {bits}")
    can_read_back = callable(getattr(instance, READ_BACK, None))
    return BoardInfo(kind, type(instance).__name__, elements, bits, columns, False, table, can_read_back)


def _setting(
    instance: Any, name: str, default: int | None, low: int, high: int, convert: Any = operator.index
) -> Any:
    value = getattr(instance, name, default)
    with contextlib.suppress(TypeError, ValueError):
        if low <= (number := convert(value)) <= high:
            return number
    found = "missing" if value is None else printable(repr(value), 40)
    raise InputError(f"its attribute `{name}` is {found}, but must be a number from {low} to {high}")
