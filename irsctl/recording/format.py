"""A recording's format and its reader: every call of the solver, and every message published, in order.

Each record is a MessagePack map. Its `kind` is the tag of a class below, and its other keys are that class's
fields, less those at their defaults.
"""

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
from irsctl.model.channel import Channel
from irsctl.model.design import Design
from irsctl.model.errors import InputError
from irsctl.model.layout import axes_of, slot_names
from irsctl.wire.messages import Decision

MAGIC = b"irsctl recording"
VERSION = 1
GENERAL_VERSION = 2  # from its first channel with subcarriers or several Eves, which version 1 cannot hold
SOLVER_REVISION = 2  # raise it with any release whose solver may give other designs

_FILE_HEAD = struct.Struct(f"<{len(MAGIC)}sI")
_RECORD_HEAD = struct.Struct("<II")  # the body's length and its CRC-32


class _Record(msgspec.Struct, tag_field="kind", omit_defaults=True, gc=False):
    pass


class Start(_Record, tag="start"):
    time_ns: int
    vector_path: str  # results are reproducible on one vector path, and by one revision of the solver
    revision: int = 1


class NewSolver(_Record, tag="settings"):
    solver: int  # the number by which calls name it
    settings: dict[str, Any]
    late: bool = False  # its first calls may have been dropped


class Estimate(_Record, tag="estimate"):
    """The channel of the calls that follow."""

    time_ns: int
    M: int
    N: int
    K: int
    arrays: list[bytes | None]  # G, users, eve, cascaded_users, cascaded_eve, direct_users, direct_eve
    double: bool = False  # complex128 instead of the wire's complex64
    E: int = 1  # the rows in Eve's arrays
    frequencies: bytes | None = None  # float64; every array then has a first axis for them

    @staticmethod
    def of(channel: Channel, time_ns: int) -> Estimate:
        double = any(isinstance(buffer, np.ndarray) and buffer.itemsize == 16 for buffer in channel.buffers)
        arrays: list[Any] = [each.data if isinstance(each, np.ndarray) else each for each in channel.buffers]
        band = None if channel.frequencies is None else channel.frequencies.astype("<f8").tobytes()
        return Estimate(time_ns, channel.M, channel.N, channel.K, arrays, double, max(channel.E, 1), band)

    def channel(self) -> Channel:
        band = None if self.frequencies is None else np.frombuffer(self.frequencies, "<f8")
        F = 1 if band is None else len(band)
        if not self.double:
            return Channel._from_wire(self.M, self.N, self.K, tuple(self.arrays), F, self.E, band)
        sizes = {"M": self.M, "N": self.N, "K": self.K, "E": self.E, "F": F}
        arrays = {
            name: np.frombuffer(data, "<c16").reshape(
                [sizes[axis] for axis in axes_of(name, band is not None)]
            )
            for name, data in zip(slot_names(self.E), self.arrays, strict=True)
            if data is not None
        }
        return Channel(**arrays, frequencies=band)


class Call(_Record, tag="solve"):
    """`solve`, or `solve_beams` if it has states."""

    solver: int
    states: bytes | None = None
    result: tuple[int, int] | None = None  # the design's fingerprint; None if the solver refused the channel
    deltas: tuple[float, float] | None = None  # the users' and Eve's, if they were learnt


class Published(_Record, tag="published"):
    message: bytes  # the frame as it was sent. Renewals and refusals are left out


class Gap(_Record, tag="gap"):
    dropped: int  # how many records are missing here


Record = Start | NewSolver | Estimate | Call | Published | Gap
_encode = msgspec.msgpack.Encoder().encode


def checksums(beams: bytes, states: bytes) -> tuple[int, int]:
    """Return the CRC-32 of the complex64 beams and that of the states, which tie a decision to its call."""
    return zlib.crc32(beams), zlib.crc32(states)


def fingerprint(result: Design | Decision) -> tuple[int, int]:
    states = b"" if result.states is None else result.states.tobytes()
    return checksums(result.W.astype("<c8").tobytes(), states)


def file_start(version: int) -> bytes:
    return _FILE_HEAD.pack(MAGIC, version)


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
        if version not in (VERSION, GENERAL_VERSION):
            raise InputError(
                f"{path} has version {version}, but this irsctl reads recordings up to {GENERAL_VERSION}"
            )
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
