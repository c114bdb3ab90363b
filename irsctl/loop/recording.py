"""Recordings: every call of the solver, and every message published, in order. docs/lab.md has the format."""

from __future__ import annotations

import os
import stat
import struct
import threading
import time
import zlib
from collections import deque
from collections.abc import Iterator
from itertools import count
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
from numpy.typing import ArrayLike

from irsctl.files.atomic import FilePath
from irsctl.loop.messages import Decision
from irsctl.model.channel import ARRAY_NAMES, AXES, Channel
from irsctl.model.design import Design
from irsctl.model.errors import InputError
from irsctl.model.settings import Settings
from irsctl.solvers.solver import Solver, vector_path

MAGIC = b"irsctl recording"
VERSION = 1

_FILE_HEAD = struct.Struct(f"<{len(MAGIC)}sI")
_RECORD_HEAD = struct.Struct("<II")  # the body's length and its CRC-32
_BUFFER_BYTES = 64 << 20
_BATCH_RECORDS = 1024  # the most that one writev takes
_WRITE_PERIOD_S = 0.05
_CLOSE_TIMEOUT_S = 5.0


class _Record(msgspec.Struct, tag_field="kind", omit_defaults=True, gc=False):
    pass


class Start(_Record, tag="start"):
    time_ns: int
    vector_path: str  # results are reproducible on one vector path


class NewSolver(_Record, tag="settings"):
    solver: int
    settings: dict[str, Any]
    late: bool = False  # its first calls may have been dropped


class Reset(_Record, tag="reset"):
    solver: int


class Estimate(_Record, tag="estimate"):
    """The channel of the calls that follow."""

    time_ns: int
    M: int
    N: int
    K: int
    arrays: list[bytes | None]  # in the order of ARRAY_NAMES
    double: bool = False  # complex128, as a sounding gives, instead of the wire's complex64

    def channel(self) -> Channel:
        if not self.double:
            return Channel._from_wire(self.M, self.N, self.K, tuple(self.arrays))
        arrays = {
            name: np.frombuffer(data, "<c16").reshape([getattr(self, axis) for axis in AXES[name]])
            for name, data in zip(ARRAY_NAMES, self.arrays, strict=True)
            if data is not None
        }
        return Channel(**arrays)


class Call(_Record, tag="solve"):
    """`solve`, or `solve_beams` if it has states or theta."""

    solver: int
    states: bytes | None = None
    theta: list[float] | None = None
    result: tuple[int, int] | None = None  # the design's fingerprint; None if the solver refused the channel


class Published(_Record, tag="published"):
    message: bytes


class Gap(_Record, tag="gap"):
    dropped: int


Record = Start | NewSolver | Reset | Estimate | Call | Published | Gap
_encode = msgspec.msgpack.Encoder().encode


def fingerprint(result: Design | Decision) -> tuple[int, int]:
    """Return the CRC-32 of the complex64 beams and that of the states, which tie a decision to its call."""
    beams: Any = result.W.astype("<c8", order="C")
    return zlib.crc32(beams), 0 if result.states is None else zlib.crc32(result.states.tobytes())


def _framed(record: Record) -> bytes:
    body = _encode(record)
    return _RECORD_HEAD.pack(len(body), zlib.crc32(body)) + body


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
        self._enqueue(_FILE_HEAD.pack(MAGIC, VERSION) + _framed(Start(time.time_ns(), vector_path())))
        self._thread = threading.Thread(target=self._write_until_closed, name="irsctl-recorder", daemon=True)
        self._thread.start()

    def solver(self, settings: Settings) -> Solver:
        """Return the daemon's kind of Solver, whose settings and calls go into the recording."""
        return _RecordingSolver(settings, self, next(self._solver_numbers))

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
            self._enqueue(_framed(record))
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
            self._enqueue(_framed(Gap(self._unmarked)))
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


class _RecordingSolver(Solver):
    def __init__(self, settings: Settings, recorder: Recorder, number: int) -> None:
        super().__init__(settings, _single=True)
        self._recorder, self._number = recorder, number
        announcement = NewSolver(number, settings.to_plain())
        self._unannounced = None if recorder._put(announcement) else announcement
        announcement.late = True

    def reset(self) -> None:
        super().reset()
        if self._unannounced is None:
            self._recorder._put(Reset(self._number))

    def solve(self, channel: Channel) -> Design:
        design = None
        try:
            design = super().solve(channel)
            return design
        finally:
            self._record(channel, Call(self._number), design)

    def solve_beams(
        self, channel: Channel, states: ArrayLike | bytes | None = None, *, theta: ArrayLike | None = None
    ) -> Design:
        call = Call(self._number)
        if states is not None:
            call.states = states if isinstance(states, bytes) else np.asarray(states, np.uint8).tobytes()
        if theta is not None:
            call.theta = np.asarray(theta, float).tolist()
        design = None
        try:
            design = super().solve_beams(channel, states, theta=theta)
            return design
        finally:
            self._record(channel, call, design)

    def _announce(self) -> bool:
        if self._unannounced is not None and self._recorder._put(self._unannounced):
            self._unannounced = None
        return self._unannounced is None

    def _record(self, channel: Channel, call: Call, design: Design | None) -> None:
        if self._announce() and self._recorder._put_channel(channel):
            if design is not None:
                call.result = fingerprint(design)
            self._recorder._put(call)


class Recording:
    """Iterates over a file's records, up to the last whole one. `unread_bytes` then says what was left."""

    def __init__(self, path: FilePath) -> None:
        self.path = Path(path)
        try:
            facts = self.path.stat()
            if not stat.S_ISREG(facts.st_mode):
                raise InputError(f"{path} is not a file")
            with self.path.open("rb") as file:
                head = file.read(_FILE_HEAD.size)
        except OSError as error:
            raise InputError(f"cannot read {path}: {error.strerror}") from None
        if len(head) < _FILE_HEAD.size or not head.startswith(MAGIC):
            raise InputError(f"{path} is not a recording: `irsctl daemon --record FILE` makes one")
        version = _FILE_HEAD.unpack(head)[1]
        if version != VERSION:
            raise InputError(f"{path} has version {version}, but this irsctl reads recordings of {VERSION}")
        self.size = facts.st_size
        self.unread_bytes = self.size - _FILE_HEAD.size

    def __iter__(self) -> Iterator[Record]:
        decoder = msgspec.msgpack.Decoder(Record)
        self.unread_bytes = self.size - _FILE_HEAD.size
        with self.path.open("rb") as file:
            file.seek(_FILE_HEAD.size)
            while len(head := file.read(_RECORD_HEAD.size)) == _RECORD_HEAD.size:
                length, checksum = _RECORD_HEAD.unpack(head)
                # A power cut can leave zeros, whose CRC is right for a length of zero.
                if not 0 < length <= self.unread_bytes - _RECORD_HEAD.size:
                    return
                body = file.read(length)
                if zlib.crc32(body) != checksum:
                    return
                try:
                    record: Record = decoder.decode(body)
                except (ValueError, RecursionError, msgspec.DecodeError) as error:
                    raise InputError(f"{self.path} has a record that cannot be read: {error}") from None
                self.unread_bytes -= _RECORD_HEAD.size + length
                yield record
