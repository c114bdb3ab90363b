"""A recording's format and its reader: every call of the solver, and every message published, in order."""

from __future__ import annotations

import stat
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from irsctl.model.atomic import FilePath
from irsctl.model.channel import ARRAY_NAMES, AXES, Channel
from irsctl.model.design import Design
from irsctl.model.errors import InputError
from irsctl.wire.messages import Decision

MAGIC = b"irsctl recording"
VERSION = 1

_FILE_HEAD = struct.Struct(f"<{len(MAGIC)}sI")
_RECORD_HEAD = struct.Struct("<II")  # the body's length and its CRC-32
FILE_START = _FILE_HEAD.pack(MAGIC, VERSION)


class _Record(msgspec.Struct, tag_field="kind", omit_defaults=True, gc=False):
    pass


class Start(_Record, tag="start"):
    time_ns: int
    vector_path: str  # results are reproducible on one vector path


class NewSolver(_Record, tag="settings"):
    solver: int
    settings: dict[str, Any]
    late: bool = False  # its first calls may have been dropped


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
    """`solve`, or `solve_beams` if it has states."""

    solver: int
    states: bytes | None = None
    result: tuple[int, int] | None = None  # the design's fingerprint; None if the solver refused the channel


class Published(_Record, tag="published"):
    message: bytes


class Gap(_Record, tag="gap"):
    dropped: int


Record = Start | NewSolver | Estimate | Call | Published | Gap
_encode = msgspec.msgpack.Encoder().encode


def checksums(beams: bytes, states: bytes) -> tuple[int, int]:
    """Return the CRC-32 of the complex64 beams and that of the states, which tie a decision to its call."""
    return zlib.crc32(beams), zlib.crc32(states)


def fingerprint(result: Design | Decision) -> tuple[int, int]:
    states = b"" if result.states is None else result.states.tobytes()
    return checksums(result.W.astype("<c8").tobytes(), states)


def framed(record: Record) -> bytes:
    body = _encode(record)
    return _RECORD_HEAD.pack(len(body), zlib.crc32(body)) + body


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
