"""GNU Radio's ZMQ PUB Sink as a source of estimates: each complex64 vector is the arrays, end to end."""

import re
import struct
from collections.abc import Sequence
from math import prod

from irsctl.model.channel import ARRAY_NAMES, AXES, Channel, check_names, check_sizes
from irsctl.model.errors import InputError, printable, suggestion
from irsctl.wire.messages import MAX_MESSAGE_BYTES

EXAMPLE = "M=10,N=16,K=6,G,users,eve"

_VALUE_BYTES = 8
_TAG_MAGIC = b"\xf0\x5f\x01"
_TAG_HEADER = struct.Struct("<3sQQ")  # magic and version, stream offset, count of tags
_TAG_OFFSET_BYTES = 8

# A serialised PMT is a type byte and big-endian contents.
_SCALAR_BYTES = {0x00: 0, 0x01: 0, 0x03: 4, 0x04: 8, 0x05: 16, 0x06: 0, 0x0B: 8, 0x0D: 8}
_SYMBOL, _UNIFORM_VECTOR = 0x02, 0x0A
_PAIRS, _SEQUENCES = (0x07, 0x09), (0x08, 0x0C)
_UNIFORM_ITEM_BYTES = (1, 1, 2, 2, 4, 4, 8, 8, 4, 8, 8, 16)
_LAST_PMT_TYPE = 0x0D
# These bound the time that one message can take from the loop.
_MOST_TAGS = 4096
_MOST_PMT_ITEMS = 65_536


class GnuRadioStream:
    """Reads a sink's messages, given a layout such as "M=10,N=16,K=6,G,users,eve"."""

    def __init__(self, layout: str) -> None:
        try:
            sizes, names = _parse(layout)
        except InputError as error:
            raise InputError(
                f"gnuradio: {error}\nGive the shape and the arrays in order: {EXAMPLE}"
            ) from None
        self._sizes = sizes["M"], sizes["N"], sizes["K"]
        self.layout = ",".join([*(f"{axis}={sizes[axis]}" for axis in "MNK"), *names])
        self.vectors = 0  # how many the last good message held
        self._bytes = 0
        places = {}
        for name in names:
            start = self._bytes
            self._bytes += _VALUE_BYTES * prod(sizes[axis] for axis in AXES[name])
            places[name] = slice(start, self._bytes)
        self._places = [places.get(name) for name in ARRAY_NAMES]
        self.vector_length = self._bytes // _VALUE_BYTES
        if self._bytes > MAX_MESSAGE_BYTES:
            raise InputError(f"gnuradio: a vector of {self.layout} is past the 64 MiB limit for a message")

    def read(self, frames: Sequence[bytes | memoryview]) -> Channel:
        """Return the message's newest vector, without copying it. The solver checks the values."""
        if not 1 <= len(frames) <= 2:
            raise InputError(
                f"{len(frames)} frames in a message, but a PUB Sink sends at most a key and data"
            )
        data = memoryview(frames[-1])
        self.vectors = self._count_vectors(data)
        newest = data[-self._bytes :]
        return Channel._from_wire(*self._sizes, tuple([place and newest[place] for place in self._places]))

    def _count_vectors(self, data: memoryview) -> int:
        size = len(data)
        if data[:3] == _TAG_MAGIC:
            start = _end_of_tags(data)
            if start is not None:
                size -= start
            # One first sample in 2^24 begins like a header, but lacks the top zeros of a count of tags.
            elif size % self._bytes or not any(data[_TAG_HEADER.size - 4 : _TAG_HEADER.size]):
                raise InputError(f"the tag header is damaged, or has more than {_MOST_TAGS} tags")
        elif size and data[0] <= _LAST_PMT_TYPE and _end_of_pmts(data, 0, 1, _MOST_PMT_ITEMS) == size:
            raise InputError(
                "a PMT message, as from a ZMQ PUB Message Sink: use the stream block ZMQ PUB Sink"
            )
        if size == 0 or size % self._bytes:
            found = f"{size} bytes" if size % _VALUE_BYTES else f"{size // _VALUE_BYTES} complex64 values"
            raise InputError(
                f"wrong vector length: the message holds {found}, but {self.layout} needs whole vectors of "
                f"{self.vector_length}. Set the sink's type to complex and its vector length to that"
            )
        return size // self._bytes


def _parse(layout: str) -> tuple[dict[str, int], list[str]]:
    if not isinstance(layout, str):
        raise InputError("the layout must be text")
    spellings = {name.lower(): name for name in ARRAY_NAMES}
    sizes: dict[str, int] = {}
    names: list[str] = []
    for word in re.findall(r"[^\s,:;]+", re.sub(r" ?= ?", "=", layout)):
        size = re.fullmatch(r"([MNK])=([0-9]{1,9})", word.upper())
        name = size[1] if size else spellings.get(word.lower().replace("-", "_"))
        if name is None:
            raise InputError(
                f"{printable(word, 40)!r} is not a size or an array.{suggestion(word, ARRAY_NAMES)}"
            )
        if name in sizes or name in names:
            raise InputError(f"{name} is given twice")
        if size:
            sizes[name] = int(size[2])
        else:
            names.append(name)
    for axis in "MNK":
        if axis not in sizes:
            raise InputError(f"{axis} is missing")
    check_sizes(sizes)
    check_names(names)
    return sizes, names


def _end_of_tags(data: memoryview) -> int | None:
    """Return where the samples start. Each tag is an offset and three PMTs: key, value and source."""
    position = _TAG_HEADER.size
    if len(data) < position or (tags := _TAG_HEADER.unpack_from(data)[2]) > _MOST_TAGS:
        return None
    for _ in range(tags):
        end = _end_of_pmts(data, position + _TAG_OFFSET_BYTES, 3, _MOST_PMT_ITEMS // tags)
        if end is None:
            return None
        position = end
    return position


def _end_of_pmts(data: memoryview, position: int, pending: int, most_items: int) -> int | None:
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
                position += 6 + padding + count * _UNIFORM_ITEM_BYTES[item]
            else:
                position += _SCALAR_BYTES[kind]
    except (LookupError, struct.error):
        return None
    return position if pending == 0 and position <= len(data) else None
