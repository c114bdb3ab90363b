"""GNU Radio's ZMQ PUB Sink as a source of estimates: each complex64 vector is the arrays, end to end."""

import re
from collections.abc import Sequence
from math import prod

import numpy as np

from irsctl.model.channel import Channel
from irsctl.model.errors import InputError, printable, suggestion
from irsctl.model.layout import ARRAY_NAMES, AXES, FREQUENCIES, PLURALS, axes_of, check_names, check_sizes
from irsctl.wire.messages import MAX_MESSAGE_BYTES
from irsctl.wire.pmt import split_samples

EXAMPLE = "M=10,N=16,K=6,G,users,eve"

_VALUE_BYTES = 8


class GnuRadioStream:
    """Reads a sink's messages, given a layout such as "M=10,N=16,K=6,G,users,eve"."""

    def __init__(self, layout: str) -> None:
        try:
            sizes, names = _parse(layout)
        except InputError as error:
            raise InputError(
                f"gnuradio: {error}\nGive the shape and the arrays in order: {EXAMPLE}"
            ) from None
        self._sizes = sizes
        self.layout = ",".join([*(f"{axis}={sizes[axis]}" for axis in "MNKEF" if axis in sizes), *names])
        self.vectors = 0  # how many the last good message held
        self.dropped = 0  # how many the sink left out before it, which only a tag header shows
        self._next_offset: int | None = None
        self._bytes = 0
        places = {}
        for name in names:
            start = self._bytes
            self._bytes += _VALUE_BYTES * prod(sizes[axis] for axis in axes_of(name, "F" in sizes))
            places[name] = slice(start, self._bytes)
        self._places = [places.get(name) or places.get(PLURALS.get(name, "")) for name in ARRAY_NAMES]
        self._frequencies_place = places.get(FREQUENCIES)
        self.vector_length = self._bytes // _VALUE_BYTES
        if self._bytes > MAX_MESSAGE_BYTES:
            raise InputError(f"gnuradio: a vector of {self.layout} is past the 64 MiB limit for a message")

    def read(self, frames: Sequence[bytes | memoryview]) -> Channel:
        """Return the message's newest vector, without copying it. The solver checks the values."""
        expected, self._next_offset = self._next_offset, None
        offset, data = split_samples(frames, self._bytes)
        if not data or len(data) % self._bytes:
            size = len(data)
            found = f"{size} bytes" if size % _VALUE_BYTES else f"{size // _VALUE_BYTES} complex64 values"
            raise InputError(
                f"wrong vector length: the message holds {found}, but {self.layout} needs whole vectors of "
                f"{self.vector_length}. Set the sink's type to complex and its vector length to that"
            )
        self.vectors = len(data) // self._bytes
        # An offset that goes back is a flowgraph that has started again.
        self.dropped = 0 if offset is None or expected is None else max(offset - expected, 0)
        self._next_offset = None if offset is None else offset + self.vectors
        return self._channel(data[-self._bytes :])

    def _channel(self, vector: memoryview) -> Channel:
        sizes, frequencies = self._sizes, None
        if self._frequencies_place is not None:
            frequencies = np.frombuffer(vector[self._frequencies_place], "<f4")[::2]
        elif "F" in sizes:  # no rate depends on them, so the subcarriers' numbers will do
            frequencies = np.arange(sizes["F"], dtype=np.float32)
        buffers = tuple([place and vector[place] for place in self._places])
        return Channel._from_wire(
            sizes["M"], sizes["N"], sizes["K"], buffers, sizes.get("F", 1), sizes.get("E", 1), frequencies
        )


def _parse(layout: str) -> tuple[dict[str, int], list[str]]:
    if not isinstance(layout, str):
        raise InputError("the layout must be text")
    spellings = {name.lower(): name for name in (*AXES, FREQUENCIES)}
    sizes: dict[str, int] = {}
    names: list[str] = []
    for word in re.findall(r"[^\s,:;]+", re.sub(r" ?= ?", "=", layout)):
        size = re.fullmatch(r"([MNKEF])=([0-9]{1,9})", word.upper())
        name = size[1] if size else spellings.get(word.lower().replace("-", "_"))
        if name is None:
            raise InputError(f"{printable(word, 40)!r} is not a size or an array.{suggestion(word, AXES)}")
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
    several = [name for name in names if name in PLURALS.values()]
    if several and "E" not in sizes:
        raise InputError(f"E is missing, but {several[0]} needs it")
    if "E" in sizes and not several:
        raise InputError("E is given without eves or cascaded_eves")
    if FREQUENCIES in names and "F" not in sizes:
        raise InputError("F is missing, but frequencies needs it")
    return sizes, names
