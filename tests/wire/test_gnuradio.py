"""The messages in tests/data/gnuradio were captured from real flowgraphs."""

import json
import struct
from pathlib import Path

import numpy as np
import pytest

from irsctl import InputError
from irsctl.wire.gnuradio import GnuRadioStream

DATA = Path(__file__).parents[1] / "data" / "gnuradio"
LAYOUT = "M=2,N=4,K=2,G,users,eve"
VECTORS = ((np.arange(60) + 1) * (1 - 2j) / 1024).reshape(3, 20)


def captured(name):
    return [bytes.fromhex(frame) for frame in json.loads((DATA / f"{name}.json").read_text())]


@pytest.mark.parametrize(
    ("name", "vectors"), [("one", 1), ("three", 3), ("key", 3), ("no-tags", 3), ("key-and-tags", 3)]
)
def test_the_newest_vector_wins(name, vectors):
    stream = GnuRadioStream(LAYOUT)
    channel, newest = stream.read(captured(name)), VECTORS[vectors - 1]
    assert stream.vectors == vectors
    np.testing.assert_array_equal(channel.G, newest[:8].reshape(4, 2))
    np.testing.assert_array_equal(channel.users, newest[8:16].reshape(2, 4))
    np.testing.assert_array_equal(channel.eve, newest[16:])


def test_the_order_of_the_arrays_is_the_users():
    channel = GnuRadioStream("k=2 n=4 m=2: Direct-Users, cascaded_users").read(captured("one"))
    np.testing.assert_array_equal(channel.direct_users, VECTORS[0, :4].reshape(2, 2))
    np.testing.assert_array_equal(channel.cascaded_users, VECTORS[0, 4:].reshape(2, 4, 2))


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("wrong-length", "vector length.* 19 complex64 values.* 20"),
        ("wrong-length-with-tags", "vector length.* 19 complex64 values.* 20"),
        ("pmt-vector", "PMT message"),
        ("pmt-pdu", "PMT message"),
        ("pmt-of-a-fitting-size", "PMT message"),
    ],
)
def test_the_wrong_sink_is_named(name, message):
    with pytest.raises(InputError, match=message):
        GnuRadioStream(LAYOUT).read(captured(name))


def test_samples_that_begin_like_a_header_or_a_pmt_are_samples():
    (data,) = captured("one")
    for start in (b"\xf0\x5f\x01", *(bytes([kind]) for kind in range(14))):
        channel = GnuRadioStream(LAYOUT).read([start + data[len(start) :]])
        np.testing.assert_array_equal(channel.eve, VECTORS[0, 16:])


def test_cut_messages_are_refused():
    key, data = captured("key-and-tags")
    stream = GnuRadioStream(LAYOUT)
    for length in range(len(data)):
        if (len(data) - length) not in (160, 320):  # those cuts leave whole vectors
            with pytest.raises(InputError, match=r"vector length|tag header"):
                stream.read([key, data[:length]])
    with pytest.raises(InputError, match="3 frames"):
        stream.read([key, key, data])


@pytest.mark.parametrize(
    ("layout", "message"),
    [
        ("M=2,N=4,G,users", "K is missing"),
        ("M=2,N=4,K=2,G", "users is missing"),
        ("M=2,N=4,K=2,G,user", "Did you mean 'users'"),
        ("M=2,N=4,K=2,G,users,G", "G is given twice"),
        ("M=2,N=0,K=2,G,users", "N is 0"),
        ("M=2,N=4,K=2,G,users,eves", "E is missing"),
        ("M=2,N=4,K=2,E=2,G,users,eve", "E is given without eves"),
        ("M=256,N=16384,K=64,cascaded_users", "64 MiB"),
    ],
)
def test_bad_layouts(layout, message):
    with pytest.raises(InputError, match=message):
        GnuRadioStream(layout)


def tagged(offset, vectors, *values):
    """A sink's message whose tags have these serialised values."""
    tags = b"".join(struct.pack("<Q", offset) + b"\x02\x00\x01k" + value + b"\x01" for value in values)
    return [
        b"\xf0\x5f\x01" + struct.pack("<QQ", offset, len(values)) + tags + vectors.astype("<c8").tobytes()
    ]


@pytest.mark.parametrize("count", [1, 3, 20, 40])
@pytest.mark.parametrize(("item", "forms"), [(8, (">f4", ">f8")), (10, (">c8", ">c16"))])
def test_tags_with_single_precision_vectors_are_skipped_as_every_release_writes_them(item, forms, count):
    for form in forms:  # 3.7 and 3.8 wrote the second
        value = struct.pack(">BBIBB", 10, item, count, 1, 0) + (np.arange(count) + 0.3).astype(form).tobytes()
        stream = GnuRadioStream(LAYOUT)
        channel = stream.read(tagged(0, VECTORS, value, value))
        assert (stream.vectors, channel.eve.tolist()) == (3, VECTORS[2, 16:].tolist())


def test_gaps_in_the_offsets_are_dropped_vectors_but_a_restart_is_not():
    stream, dropped = GnuRadioStream(LAYOUT), []
    for offset in (1000, 1003, 1506, 0, 3):
        stream.read(tagged(offset, VECTORS))
        dropped.append(stream.dropped)
    assert dropped == [0, 0, 500, 0, 0]


def test_a_layout_may_have_subcarriers_and_several_eves():
    values = np.arange(26) + 0j
    channel = GnuRadioStream("M=1,N=2,K=2,E=3,F=2,frequencies,G,users,eves").read(tagged(0, values))
    assert (channel.frequencies.tolist(), channel.G.tolist()) == (
        [0, 1],
        values[2:6].reshape(2, 2, 1).tolist(),
    )
    np.testing.assert_array_equal(channel.eves, values[14:].reshape(2, 3, 2))
    unnamed = GnuRadioStream("M=1,N=2,K=2,E=3,F=2,G,users,eves").read(tagged(0, values[2:]))
    np.testing.assert_array_equal(unnamed.eves, channel.eves)
