"""What an emulated board really latched, and when: a ring in a mapped file beside the port's link.

A TCP port has no link, so its file is in the folder for temporary files.
"""

import contextlib
import fcntl
import mmap
import os
import struct
import tempfile
from typing import NamedTuple, Self

from irsctl.boards.transports import tcp_address
from irsctl.model.errors import InputError, RunError

CAUSES = ("host", "boot", "watchdog")

_MAGIC = b"irsctl latch log"
_VERSION = 1
_HEADER = struct.Struct("=16sIIII")  # magic, version, elements, bits, slots; the count of latches follows
_FIRST_SLOT = _HEADER.size + 8
_STAMP = struct.Struct("=qqB")  # first byte, latch, cause; the states follow
_MOST_SLOTS = 2**18
_MOST_BYTES = 32 * 2**20


class Latch(NamedTuple):
    """One change of the surface. Times are `time.monotonic_ns()` values, which all processes share."""

    index: int  # type: ignore[assignment]
    states: bytes
    first_byte_ns: int  # when the command that caused it began to arrive
    latched_ns: int
    cause: str  # one of CAUSES


def log_path(port: str | os.PathLike[str]) -> str:
    if (address := tcp_address(port)) is None:
        return f"{os.fspath(port)}.latches"
    host, number = address
    host = "127.0.0.1" if host in ("localhost", "0.0.0.0") else host
    return os.path.join(tempfile.gettempdir(), f"irsctl-{os.getuid()}-{host}-{number}.latches")


class LatchLog:
    """Reads the latches of the emulator behind `port`, from any process. It outlives the emulator."""

    def __init__(self, port: str | os.PathLike[str]) -> None:
        path = log_path(port)
        try:
            with open(path, "rb") as file:
                header = file.read(_HEADER.size)
                if len(header) < _HEADER.size or not header.startswith(_MAGIC):
                    raise InputError(f"{path} is not an emulator's log of latches")
                self._map = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
        except FileNotFoundError:
            raise RunError(
                f"no emulator runs behind {os.fspath(port)}: start one with `irsctl emulate --port`"
            ) from None
        self.elements: int
        self.bits: int
        _, version, self.elements, self.bits, self._slots = _HEADER.unpack(header)
        if version != _VERSION:
            raise InputError(f"{path} has version {version}, but this irsctl reads version {_VERSION}")
        self._count = _count_view(self._map)

    @property
    def count(self) -> int:
        """How many latches there have been. The first, with index 0, is the board's start."""
        return self._count[0]

    def latest(self) -> Latch:
        return self._read(self.count - 1)

    def since(self, index: int) -> list[Latch]:
        """Return the latches from `index` on. A higher first index means that the ring has lost some."""
        count = self.count
        latches = [self._read(each) for each in range(max(index, self._oldest()), count)]
        oldest = self._oldest()  # the writer may have overtaken the copy
        return [latch for latch in latches if latch.index >= oldest]

    def at(self, time_ns: int) -> Latch | None:
        """Return the latch that was in force at `time_ns`, or None if the ring does not reach back to it."""
        latch = self.latest()
        if latch.latched_ns <= time_ns:
            return latch
        before, after = self._oldest() - 1, latch.index
        while after - before > 1:
            middle = (before + after) // 2
            if self._read(middle).latched_ns <= time_ns:
                before = middle
            else:
                after = middle
        latch = self._read(max(before, 0))
        return latch if before >= self._oldest() else None

    def close(self) -> None:
        self._count.release()
        self._map.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _oldest(self) -> int:
        return max(0, self.count - self._slots + 1)  # one slot is always the writer's

    def _read(self, index: int) -> Latch:
        start = _FIRST_SLOT + index % self._slots * (_STAMP.size + self.elements)
        first_byte_ns, latched_ns, cause = _STAMP.unpack_from(self._map, start)
        states = self._map[start + _STAMP.size : start + _STAMP.size + self.elements]
        return Latch(index, states, first_byte_ns, latched_ns, CAUSES[cause])


class LatchWriter:
    """The emulator's end. Its lock on the file keeps a second emulator off the same port."""

    def __init__(self, port: str, elements: int, bits: int) -> None:
        self._path = log_path(port)
        self._slot_bytes = _STAMP.size + elements
        self._slots = min(_MOST_SLOTS, _MOST_BYTES // self._slot_bytes)
        _remove_abandoned(self._path, port)
        self._descriptor = os.open(self._path, os.O_RDWR | os.O_CREAT | os.O_EXCL, 0o600)
        fcntl.flock(self._descriptor, fcntl.LOCK_EX)
        os.write(self._descriptor, _HEADER.pack(_MAGIC, _VERSION, elements, bits, self._slots))
        os.ftruncate(self._descriptor, _FIRST_SLOT + self._slots * self._slot_bytes)
        self._map = mmap.mmap(self._descriptor, 0)
        self._count = _count_view(self._map)

    def append(self, states: bytes, first_byte_ns: int, latched_ns: int, cause: str) -> None:
        count = self._count[0]
        start = _FIRST_SLOT + count % self._slots * self._slot_bytes
        stamp = _STAMP.pack(first_byte_ns, latched_ns, CAUSES.index(cause))
        self._map[start : start + self._slot_bytes] = stamp + states
        self._count[0] = count + 1

    def close(self) -> None:
        with contextlib.suppress(FileNotFoundError):
            os.unlink(self._path)
        self._count.release()
        self._map.close()
        os.close(self._descriptor)


def _count_view(mapped: mmap.mmap) -> memoryview:
    # One aligned word, so that a reader never sees half of an update, as it could with struct.
    return memoryview(mapped)[_HEADER.size : _FIRST_SLOT].cast("Q")


def _remove_abandoned(path: str, port: str) -> None:
    """Remove the log that a killed emulator left, and nothing else."""
    if not os.path.lexists(path):
        return
    if os.path.isfile(path) and not os.path.islink(path):
        with open(path, "rb") as file:
            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise RunError(f"another emulator runs behind {port}: stop it, or use another port") from None
            if file.read(len(_MAGIC)) == _MAGIC:
                os.unlink(path)
                return
    raise InputError(f"{path} exists, and the emulator needs that name for its log: use another port")
