"""GNU Radio's framing on ZeroMQ: the tag header before a sink's samples, and serialised PMT values."""

import struct
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from irsctl.model.errors import InputError

_TAG_MAGIC = b"\xf0\x5f\x01"
_TAG_HEADER = struct.Struct("<3sQQ")  # magic and version, stream offset, count of tags
_TAG_OFFSET_BYTES = 8

# A serialised PMT is a type byte and big-endian contents.
_SCALAR_BYTES = {0x00: 0, 0x01: 0, 0x03: 4, 0x04: 8, 0x05: 16, 0x06: 0, 0x0B: 8, 0x0D: 8}
_SYMBOL, _VECTOR, _UNIFORM_VECTOR, _COMPLEX64_ITEMS = 0x02, 0x08, 0x0A, 0x0A
_PAIRS, _SEQUENCES = (0x07, 0x09), (_VECTOR, 0x0C)
_LAST_PMT_TYPE = 0x0D
# The size of each type of item in a uniform vector. GNU Radio 3.7 and 3.8 write f32 and c32 as doubles.
_ITEM_BYTES_BY_RELEASE = (1, 1, 2, 2, 4, 4, 8, 8, 4, 8, 8, 16), (1, 1, 2, 2, 4, 4, 8, 8, 8, 8, 16, 16)
# These bound the time that one message can take from the loop.
_MOST_TAGS = 4096
_MOST_PMT_ITEMS = 65_536


def matrix_message(matrix: ArrayLike) -> bytes:
    """Return the PMT that the `set_A` port of Multiply by Matrix takes: a vector of complex64 rows."""
    rows = np.asarray(matrix, ">c8")
    row_head = struct.pack(">BBIBB", _UNIFORM_VECTOR, _COMPLEX64_ITEMS, rows.shape[1], 1, 0)
    return struct.pack(">BI", _VECTOR, len(rows)) + b"".join(row_head + row.tobytes() for row in rows)


def split_samples(frames: Sequence[bytes | memoryview], vector_bytes: int) -> tuple[int | None, memoryview]:
    """Return the stream offset of a PUB Sink's message, if it passes tags, and its samples."""
    if not 1 <= len(frames) <= 2:
        raise InputError(f"{len(frames)} frames in a message, but a PUB Sink sends at most a key and data")
    data = memoryview(frames[-1])
    size = len(data)
    if data[:3] == _TAG_MAGIC:
        start = _start_of_samples(data, vector_bytes)
        if start is not None:
            return _TAG_HEADER.unpack_from(data)[1], data[start:]
        # One first sample in 2^24 begins like a header, but lacks the top zeros of a count of tags.
        if size % vector_bytes or not any(data[_TAG_HEADER.size - 4 : _TAG_HEADER.size]):
            raise InputError(f"the tag header is damaged, or has more than {_MOST_TAGS} tags")
    elif size and data[0] <= _LAST_PMT_TYPE:
        ends = (_end_of_pmts(data, 0, 1, _MOST_PMT_ITEMS, sizes) for sizes in _ITEM_BYTES_BY_RELEASE)
        if size in ends:
            raise InputError(
                "a PMT message, as from a ZMQ PUB Message Sink: use the stream block ZMQ PUB Sink"
            )
    return None, data


def _start_of_samples(data: memoryview, vector_bytes: int) -> int | None:
    """Nothing names the release that wrote the tags, so prefer the one that leaves whole vectors."""
    fallback = None
    for item_bytes in _ITEM_BYTES_BY_RELEASE:
        start = _end_of_tags(data, item_bytes)
        if start is not None and (len(data) - start) % vector_bytes == 0:
            return start
        fallback = fallback or start
    return fallback


def _end_of_tags(data: memoryview, item_bytes: Sequence[int]) -> int | None:
    """Each tag is an offset and three PMTs: key, value and source."""
    position = _TAG_HEADER.size
    if len(data) < position or (tags := _TAG_HEADER.unpack_from(data)[2]) > _MOST_TAGS:
        return None
    for _ in range(tags):
        end = _end_of_pmts(data, position + _TAG_OFFSET_BYTES, 3, _MOST_PMT_ITEMS // tags, item_bytes)
        if end is None:
            return None
        position = end
    return position


def _end_of_pmts(
    data: memoryview, position: int, pending: int, most_items: int, item_bytes: Sequence[int]
) -> int | None:
    """Return the end of `pending` serialised PMTs, or None if that is not what starts at `position`."""
    try:
        while 0 < pending <= most_items:
            kind = data[position]
            position, pending, most_items = position + 1, pending - 1, most_items - 1
            if kind in _PAIRS:
                pending += 2
            elif kind in _SEQUENCES:
                pending += struct.unpack_from(">I", data, position)[0]
                position += 4
            elif kind == _SYMBOL:
                position += 2 + struct.unpack_from(">H", data, position)[0]
            elif kind == _UNIFORM_VECTOR:
                item, count, padding = struct.unpack_from(">BIB", data, position)
                position += 6 + padding + count * item_bytes[item]
            else:
                position += _SCALAR_BYTES[kind]
    except (LookupError, struct.error):
        return None
    return position if pending == 0 and position <= len(data) else None
