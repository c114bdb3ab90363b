"""Writes a recording without ever stalling the loop."""

import os
import threading
import time
from collections import deque
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np

from irsctl.daemon.solving import wire_solver
from irsctl.files.atomic import FilePath
from irsctl.model.channel import Channel
from irsctl.model.design import Design
from irsctl.model.errors import InputError
from irsctl.model.settings import Settings
from irsctl.recording.format import (
    FILE_START,
    Call,
    Estimate,
    Gap,
    NewSolver,
    Published,
    Record,
    Start,
    fingerprint,
    framed,
)
from irsctl.solvers.native import Engine
from irsctl.solvers.solver import vector_path
from irsctl.wire.messages import Decision

_BUFFER_BYTES = 64 << 20
_BATCH_RECORDS = 1024  # the most that one writev takes
_WRITE_PERIOD_S = 0.05
_CLOSE_TIMEOUT_S = 5.0


class Recorder:
    """Writes a recording from a thread of its own. After construction, nothing here blocks or raises.

    Records are encoded by the caller, so the thread needs the interpreter only a few times a second.
    """

    def __init__(self, path: FilePath, overwrite: bool = False, *, buffer_bytes: int = _BUFFER_BYTES) -> None:
        self.path = Path(path)
        self.problem = ""  # why recording has stopped
        self._descriptor = _create(self.path, overwrite)
        self._buffer_bytes = buffer_bytes
        self._queue: deque[bytes] = deque()
        self._putting = threading.Lock()  # a long solve has a thread of its own. The writer never takes it
        self._queued_bytes = self._dropped = self._unmarked = 0
        self._written_bytes = self._written_records = 0
        self._channel: Channel | None = None
        self._solver_numbers = count()
        self._closing = threading.Event()
        self._enqueue(FILE_START + framed(Start(time.time_ns(), vector_path())))
        self._thread = threading.Thread(target=self._write_until_closed, name="irsctl-recorder", daemon=True)
        self._thread.start()

    def solver(self, settings: Settings) -> "RecordingSolver":
        """Return the daemon's kind of solver, whose settings and calls go into the recording."""
        return RecordingSolver(settings, self, next(self._solver_numbers))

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
        with self._putting:
            self._mark_gap()
        self._closing.set()
        self._thread.join(_CLOSE_TIMEOUT_S)
        if self._thread.is_alive():
            self.problem = f"{self.path} is incomplete: the disk did not take the last records in time"

    def _put(self, record: Record) -> bool:
        if self.problem:
            return False
        with self._putting:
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
        double = any(isinstance(buffer, np.ndarray) and buffer.itemsize == 16 for buffer in channel.buffers)
        arrays: list[Any] = [each.data if isinstance(each, np.ndarray) else each for each in channel.buffers]
        if self._put(Estimate(time.time_ns(), channel.M, channel.N, channel.K, arrays, double)):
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
            batch = [self._queue.popleft() for _ in range(min(len(self._queue), _BATCH_RECORDS))]
            size = sum(map(len, batch))
            done = os.writev(self._descriptor, batch)
            rest = memoryview(b"".join(batch) if done < size else b"")[done:]
            while rest:
                rest = rest[os.write(self._descriptor, rest) :]
            self._written_bytes += size
            self._written_records += len(batch)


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
    return descriptor


class RecordingSolver:
    def __init__(self, settings: Settings, recorder: Recorder, number: int) -> None:
        self._solver, self._recorder, self._number = wire_solver(settings), recorder, number
        announcement = NewSolver(number, settings.to_plain())
        self._unannounced = None if recorder._put(announcement) else announcement
        announcement.late = True

    def solve(self, channel: Channel) -> Design:
        design = None
        try:
            design = self._solver.solve(channel)
            return design
        finally:
            self._record(channel, Call(self._number), design)

    def solve_beams(self, channel: Channel, states: bytes | None, /) -> Design:
        design = None
        try:
            design = self._solver.solve_beams(channel, states)
            return design
        finally:
            self._record(channel, Call(self._number, states), design)

    def _bare_engine(self) -> Engine | None:
        return self._solver._bare_engine()

    def _note_direct(self, channel: Channel, states: bytes | None, result: Decision) -> None:
        self._record(channel, Call(self._number, states), result)

    def _announce(self) -> bool:
        if self._unannounced is not None and self._recorder._put(self._unannounced):
            self._unannounced = None
        return self._unannounced is None

    def _record(self, channel: Channel, call: Call, design: Design | Decision | None) -> None:
        if self._announce() and self._recorder._put_channel(channel):
            if design is not None:
                call.result = fingerprint(design)
            self._recorder._put(call)
