"""Writes a recording without ever stalling the loop."""

import contextlib
import os
import stat
import threading
import time
from collections import deque
from itertools import count
from pathlib import Path
from typing import Any, Protocol
from weakref import WeakKeyDictionary, WeakSet

from irsctl.model.atomic import FilePath
from irsctl.model.channel import Channel
from irsctl.model.errors import InputError
from irsctl.model.settings import Settings
from irsctl.recording.format import (
    GENERAL_VERSION,
    SOLVER_REVISION,
    VERSION,
    Call,
    Estimate,
    Gap,
    NewSolver,
    Published,
    Record,
    Start,
    checksums,
    file_start,
    framed,
)
from irsctl.solvers.solver import vector_path

_BUFFER_BYTES = 64 << 20
_BATCH_RECORDS = 1024  # the most that one writev takes
_WRITE_PERIOD_S = 0.05
_CLOSE_TIMEOUT_S = 5.0


class Solver(Protocol):
    """Whatever keeps a warm start from one call to the next."""

    @property
    def settings(self) -> Settings: ...


class Recorder:
    """Writes a recording from a thread of its own. After construction, nothing here blocks or raises.

    Records are encoded by the one thread that gives them, so the writer seldom needs the interpreter.
    """

    def __init__(self, path: FilePath, overwrite: bool = False, *, buffer_bytes: int = _BUFFER_BYTES) -> None:
        self.path = Path(path)
        self.problem = ""  # why recording has stopped
        self._descriptor = _create(self.path, overwrite)
        self._buffer_bytes = buffer_bytes
        self._queue: deque[bytes] = deque()
        self._queued_bytes = self._dropped = self._unmarked = 0
        self._written_bytes = self._written_records = 0
        self._channel: Channel | None = None
        self._solver_numbers = count()
        self._solvers: WeakKeyDictionary[Solver, NewSolver] = WeakKeyDictionary()
        self._announced: WeakSet[Solver] = WeakSet()
        self._closing = threading.Event()
        self._version = self._stated_version = VERSION
        self._enqueue(file_start(VERSION) + framed(Start(time.time_ns(), vector_path(), SOLVER_REVISION)))
        self._thread = threading.Thread(target=self._write_until_closed, name="irsctl-recorder", daemon=True)
        self._thread.start()

    def solved(
        self,
        solver: Solver,
        channel: Channel,
        states: bytes | None,
        result: tuple[bytes, bytes] | None,
        deltas: tuple[float, float] | None = None,
    ) -> None:
        """Record a call for a pattern, or for the beams of `states`.

        `result` is its complex64 beams and its states, or None if the channel was refused. `deltas` are
        learnt ones, which took the place of the settings'.
        """
        if (announcement := self._solvers.get(solver)) is None:
            announcement = NewSolver(next(self._solver_numbers), solver.settings.to_stored())
            self._solvers[solver] = announcement
        if solver not in self._announced:
            if not self._put(announcement):
                announcement.late = True
                return
            self._announced.add(solver)
        if self._put_channel(channel):
            self._put(
                Call(announcement.solver, states, None if result is None else checksums(*result), deltas)
            )

    def published(self, message: bytes) -> None:
        self._put(Published(message))

    def status(self) -> dict[str, Any]:
        return {
            "path": str(self.path),
            "records": self._written_records,
            "dropped": self._dropped,
            "bytes": self._written_bytes,
            "problem": self.problem,
        }

    def close(self) -> None:
        """Write what is left, waiting a few seconds at most."""
        self._mark_gap()
        self._closing.set()
        self._thread.join(_CLOSE_TIMEOUT_S)
        if self._thread.is_alive():
            self.problem = f"{self.path} is incomplete: the disk did not take the last records in time"

    def _put(self, record: Record) -> bool:
        if self.problem:
            return False
        # After a drop, wait for half the buffer, so that a slow disk leaves a few gaps, not thousands.
        room = self._buffer_bytes // 2 if self._unmarked else self._buffer_bytes
        if self._queued_bytes - self._written_bytes > room:
            self._dropped += 1
            self._unmarked += 1
            self._channel = None
            return False
        self._mark_gap()
        self._enqueue(framed(record))
        return True

    def _put_channel(self, channel: Channel) -> bool:
        if channel is self._channel:
            return True
        if channel.is_general:
            self._version = GENERAL_VERSION
        if self._put(Estimate.of(channel, time.time_ns())):
            self._channel = channel
        return self._channel is channel

    def _mark_gap(self) -> None:
        if self._unmarked:
            self._enqueue(framed(Gap(self._unmarked)))
            self._unmarked = 0

    def _enqueue(self, data: bytes) -> None:
        self._queued_bytes += len(data)
        self._queue.append(data)

    def _write_until_closed(self) -> None:
        try:
            try:
                self._write_queue()
                while not self._closing.wait(_WRITE_PERIOD_S):
                    self._write_queue()
                self._write_queue()
            finally:
                os.close(self._descriptor)
        except OSError as error:
            self.problem = f"recording to {self.path} has stopped: {error.strerror}"
            self._queue.clear()

    def _write_queue(self) -> None:
        while self._queue:
            most = _BATCH_RECORDS if self._written_bytes else 1  # the start alone, as it may be restated
            batch = [self._queue.popleft() for _ in range(min(len(self._queue), most))]
            size = sum(map(len, batch))
            self._state_version()
            done = os.writev(self._descriptor, batch)
            rest = memoryview(b"".join(batch) if done < size else b"")[done:]
            while rest:
                rest = rest[os.write(self._descriptor, rest) :]
            self._written_bytes += size
            self._written_records += len(batch)

    def _state_version(self) -> None:
        """Raise the version at the start of the file, before the first record that needs it is written."""
        if self._written_bytes and self._stated_version != self._version:
            self._stated_version = self._version
            # A pipe cannot go back. A reader of version 1 then stops at that record's sizes.
            if stat.S_ISREG(os.fstat(self._descriptor).st_mode):
                os.pwrite(self._descriptor, file_start(self._version), 0)


def _create(path: Path, overwrite: bool) -> int:
    # A recording holds the channel, so it is private. O_NONBLOCK refuses a pipe that nobody reads.
    flags = os.O_WRONLY | os.O_CREAT | os.O_NONBLOCK | (os.O_TRUNC if overwrite else os.O_EXCL)
    try:
        descriptor = os.open(path, flags, 0o600)
    except FileExistsError:
        raise InputError(f"{path} already exists: record to another file, or pass --overwrite") from None
    except OSError as error:
        raise InputError(f"cannot record to {path}: {error.strerror}") from None
    os.set_blocking(descriptor, True)
    if stat.S_ISREG(os.fstat(descriptor).st_mode):
        with contextlib.suppress(OSError):  # a file that is replaced may be another user's
            os.fchmod(descriptor, 0o600)
    return descriptor
