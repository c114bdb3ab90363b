"""MATLAB v5 to v7 files, after MathWorks' "MAT-File Format".

scipy.io.loadmat is not used: it cannot give the shape of a struct's field without inflating the whole
struct into memory, and it trusts the sizes that a file claims.
"""

import struct
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from math import prod
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from irsctl.files.stored import MOST_VARIABLES, NUMBERS, TEXT, Stored, file_size
from irsctl.model.atomic import FilePath
from irsctl.model.errors import InputError

_HEADER_BYTES = 128
_BLOCK = 2**18
_MOST_NAME_BYTES = 2**20
_MOST_DEPTH = 16
_MATRIX, _COMPRESSED, _UTF16 = 14, 15, 17
_DTYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_STRUCT, _CHAR, _OPAQUE = 2, 4, 17
_NUMERIC_CLASSES = range(6, 16)
_OTHER_CLASSES = {1: "a cell array", _STRUCT: "a struct array", _CHAR: TEXT, 5: "a sparse matrix"}
_COMPLEX_FLAG, _LOGICAL_FLAG = 0x800, 0x200


class _Stream:
    """One top-level variable's bytes, inflated only as far as they are read."""

    def __init__(self, file: BinaryIO, order: str, start: int, end: int, compressed: bool) -> None:
        self.order = order
        self.position = 0
        self._file, self._next, self._end = file, start, end
        self._inflater = zlib.decompressobj() if compressed else None

    def _from_file(self, count: int) -> bytes:
        self._file.seek(self._next)
        data = self._file.read(max(0, min(count, self._end - self._next)))
        if not data:
            raise EOFError("a variable ends early")
        self._next += len(data)
        return data

    def _some(self, count: int) -> bytes:
        if self._inflater is None:
            return self._from_file(count)
        if self._inflater.eof:
            raise EOFError("a variable ends early")
        return self._inflater.decompress(self._inflater.unconsumed_tail or self._from_file(2**14), count)

    def read(self, count: int) -> bytearray:
        data = bytearray()
        while len(data) < count:
            data += self._some(min(count - len(data), _BLOCK))
        self.position += count
        return data

    def skip_to(self, position: int) -> None:
        if position < self.position:
            raise ValueError("a field is longer than its tag says")
        if self._inflater is None:
            self._next += position - self.position
            self.position = position
        while self.position < position:
            self.position += len(self._some(min(position - self.position, _BLOCK)))

    def verify(self) -> None:
        """Inflate to the end, where zlib compares its checksum."""
        while self._inflater and not self._inflater.eof:
            self._some(_BLOCK)

    def tag(self) -> tuple[int, int]:
        kind, size = struct.unpack(f"{self.order}II", self.read(8))
        return kind, size

    def element(self, most: int) -> tuple[int, bytearray]:
        """Return the next element's type and data. Up to four bytes of data can sit in the tag itself."""
        self.skip_to(self.position + -self.position % 8)
        head = self.read(8)
        kind, size = struct.unpack(f"{self.order}II", head)
        if kind >> 16:
            return kind & 0xFFFF, head[4 : 4 + (kind >> 16)]
        if size > most:
            raise ValueError(f"an element claims {size:,} bytes, where at most {most:,} fit")
        return kind, self.read(size)

    def numbers(self, most: int) -> NDArray[Any]:
        kind, data = self.element(8 * most)
        if kind not in _DTYPES:
            raise ValueError(f"numbers have the unknown type {kind}")
        return np.frombuffer(data, self.order + _DTYPES[kind])


def list_arrays(path: FilePath, file: BinaryIO) -> list[Stored]:
    order = "<" if file.read(_HEADER_BYTES).endswith(b"IM") else ">"
    arrays: list[Stored] = []
    start, length = _HEADER_BYTES, file_size(file)
    while start < length:
        kind, size = _Stream(file, order, start, length, compressed=False).tag()
        end = start + 8 + size
        if end > length:
            raise EOFError(f"it has {length:,} bytes, but a variable runs to byte {end:,}")
        compressed = kind == _COMPRESSED
        reopen = partial(_Stream, file, order, start + 8 if compressed else start, end, compressed)
        stream = reopen()
        if stream.tag()[0] != _MATRIX:
            raise ValueError(f"there is no variable at byte {start:,}")
        for array in _walk(path, stream, reopen, None, 0):
            arrays.append(array)
            if len(arrays) > MOST_VARIABLES:
                raise InputError(f"{path} has more than {MOST_VARIABLES:,} variables")
        start = end
    # The nameless variable holds the innards of objects.
    return [array for array in arrays if array.name]


def _walk(
    path: FilePath, stream: _Stream, reopen: Callable[[], _Stream], name: str | None, depth: int
) -> Iterator[Stored]:
    """Yield the matrix that starts here, or its fields if it is a struct."""
    flags, _ = map(int, stream.numbers(2))
    matlab_class = flags & 0xFF
    shape = () if matlab_class == _OPAQUE else tuple(map(int, stream.numbers(32)))
    if min(shape, default=0) < 0:
        raise ValueError("a variable has a negative size")
    own_name = stream.element(_MOST_NAME_BYTES)[1].decode(errors="replace")
    name = own_name if name is None else name
    if matlab_class == _STRUCT and prod(shape) == 1 and depth < _MOST_DEPTH:
        yield from _fields(path, stream, reopen, name, depth)
        return
    if matlab_class in _NUMERIC_CLASSES:
        kind = "logical" if flags & _LOGICAL_FLAG else NUMBERS
    else:
        kind = _OTHER_CLASSES.get(matlab_class, "an object")
    yield Stored(path, name, shape, kind, partial(_load, reopen, stream.position, shape, flags))


def _fields(
    path: FilePath, stream: _Stream, reopen: Callable[[], _Stream], name: str, depth: int
) -> Iterator[Stored]:
    (width,) = map(int, stream.numbers(1))
    names = stream.element(_MOST_NAME_BYTES)[1]
    end = stream.position
    for offset in range(0, len(names), max(width, 1)):
        field = names[offset : offset + width].partition(b"\0")[0][:255].decode(errors="replace")
        stream.skip_to(end + -end % 8)
        kind, size = stream.tag()
        if kind != _MATRIX:
            raise ValueError(f"the field {field} is not a matrix")
        end = stream.position + size
        if size:
            yield from _walk(path, stream, reopen, f"{name}.{field}", depth + 1)


def _load(reopen: Callable[[], _Stream], position: int, shape: tuple[int, ...], flags: int) -> NDArray[Any]:
    stream = reopen()
    stream.skip_to(position)
    count = prod(shape)
    if flags & 0xFF == _CHAR:
        kind, data = stream.element(4 * count)
        wide = "utf-16-le" if stream.order == "<" else "utf-16-be"
        text = data.decode(wide if kind == _UTF16 or _DTYPES.get(kind) == "u2" else "utf-8")
        rows = shape[0] if count else 0
        return np.array([text[row::rows] for row in range(rows)])
    # MATLAB stores each part in the smallest type that holds it.
    values = stream.numbers(count).reshape(shape, order="F")
    if flags & _COMPLEX_FLAG:
        values = values.astype(np.complex128)
        values.imag = stream.numbers(count).reshape(shape, order="F")
    stream.verify()
    return values
