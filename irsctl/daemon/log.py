"""A log that can neither stall the loop nor be flooded."""

import contextlib
import logging
import os
import queue
import threading

from irsctl._native.loop import Controller
from irsctl.daemon.status import underserved
from irsctl.model.errors import printable
from irsctl.wire.messages import Hold

logger = logging.getLogger("irsctl.daemon")

_WINDOW_NS = 5_000_000_000
_LINES_A_WINDOW = 30
_QUEUED_LINES = 500
_DIGITS = str.maketrans("", "", "0123456789")


class _StderrHandler(logging.Handler):
    """Holds no lock while it writes, so that an unread pipe cannot keep the process from exiting."""

    def handle(self, record: logging.LogRecord) -> bool:
        with contextlib.suppress(OSError):
            os.write(2, f"{self.format(record)}\n".encode(errors="backslashreplace"))
        return True


def log_to_stderr() -> None:
    handler = _StderrHandler()
    handler.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(message)s"))
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)


class Journal:
    """Says what has changed since the last report. The loop only ever leaves notes for it."""

    def __init__(self) -> None:
        self._writer = _Writer()
        # Apart, so that a flood of bad input cannot crowd out news of the board.
        self._inputs, self._events = _Limiter(self._writer), _Limiter(self._writer)
        self._holds: dict[str, str] = {}  # each reason's last detail, since the last report
        self._state = self._recording_problem = ""
        self._info: object = None
        self._underserved: list[int] = []

    def say(self, level: int, line: str) -> None:
        self._writer.put(level, line)

    def event(self, line: str) -> None:
        """Log something that a peer can repeat at will."""
        self._events.put(logging.INFO, line)

    def held(self, hold: Hold) -> None:
        if hold.reason not in ("switching", "stopped"):
            self._holds[hold.reason] = hold.detail

    def recording(self, problem: str) -> None:
        if problem != self._recording_problem:
            self._recording_problem = problem
            self.say(logging.ERROR, problem)

    def report(self, controller: Controller, now_ns: int) -> None:
        board = controller.board
        self._inputs.tick(now_ns)
        self._events.tick(now_ns)
        for limiter, notices in ((self._events, board.notices), (self._inputs, controller.tally.notices)):
            for notice in notices:
                limiter.put(logging.WARNING, notice)
        for line in controller.tally.news:
            self._inputs.put(logging.INFO, line)
        if (info := board.info) is not self._info and info is not None:
            self._info = info
            line = (
                f"{info.kind} board: {info.elements} elements of {info.bits} bits, firmware {info.firmware}"
            )
            self.event(line)
        for reason, detail in self._holds.items():
            if detail != self._state:
                self._state = detail
                self.event(f"hold ({reason}): {detail}")
        if self._state and not isinstance(controller.in_force, Hold):
            self._state = ""
            self.event("publishing decisions")
        self._report_underserved(controller)
        for notes in (board.notices, controller.tally.notices, controller.tally.news, self._holds):
            notes.clear()

    def _report_underserved(self, controller: Controller) -> None:
        frame = controller.in_force
        if isinstance(frame, Hold):
            return
        users = underserved(frame.read(), controller.planner.settings) if frame.infeasible else []
        if users and users != self._underserved:
            line = f"infeasible: the rate asked for is out of reach for user {', '.join(map(str, users))}"
            self._events.put(logging.WARNING, line)
        self._underserved = users

    def close(self) -> None:
        self._inputs.flush()
        self._events.flush()
        self._writer.close()


class _Writer:
    """Hands lines to a thread, which may block on a full pipe for as long as it likes."""

    def __init__(self) -> None:
        self._lines: queue.Queue[tuple[int, str] | None] = queue.Queue(_QUEUED_LINES)
        self._thread = threading.Thread(target=self._write, name="irsctl-log", daemon=True)
        self._thread.start()

    def put(self, level: int, line: str) -> None:
        with contextlib.suppress(queue.Full):
            self._lines.put_nowait((level, line))

    def close(self) -> None:
        with contextlib.suppress(queue.Full):
            self._lines.put(None, timeout=0.5)
            self._thread.join(1)

    def _write(self) -> None:
        while (entry := self._lines.get()) is not None:
            logger.log(entry[0], "%s", printable(entry[1]))


class _Limiter:
    """In each window, logs the first line of each kind and then how many more there were.

    Lines that differ only in their numbers are of one kind.
    """

    def __init__(self, log: _Writer) -> None:
        self._log = log
        self._repeats: dict[str, tuple[int, int, str]] = {}  # the count, level and last line of each kind
        self._others = 0
        self._window_end_ns = 0

    def put(self, level: int, line: str) -> None:
        kind = line.translate(_DIGITS)
        if kind in self._repeats:
            self._repeats[kind] = self._repeats[kind][0] + 1, level, line
        elif len(self._repeats) < _LINES_A_WINDOW:
            self._repeats[kind] = 0, level, line
            self._log.put(level, line)
        else:
            self._others += 1

    def tick(self, now_ns: int) -> None:
        if now_ns >= self._window_end_ns:
            self._window_end_ns = now_ns + _WINDOW_NS
            self.flush()

    def flush(self) -> None:
        for count, level, line in self._repeats.values():
            if count:
                self._log.put(level, f"{count} more like this: {line}")
        if self._others:
            self._log.put(logging.WARNING, f"{self._others} more lines were left out")
        self._repeats, self._others = {}, 0
