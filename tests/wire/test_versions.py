"""Stored messages of both versions. Those of version 1 were written by the first release."""

import json
from pathlib import Path
from typing import get_args

import msgpack
import msgspec
import numpy as np
import pytest

from irsctl import Channel, InputError
from irsctl.model.layout import AXES
from irsctl.wire.lease import UNSTATED_LIFE_NS
from irsctl.wire.messages import (
    INPUTS,
    LONGEST_LIFE_NS,
    OUTPUTS,
    RENEW_NS,
    REPLIES,
    Estimate,
    Measurement,
    Output,
    Reply,
    Request,
    Sounding,
    encode,
)

FREQUENCIES = [5.5e9, 5.6e9]


def stored(version):
    path = Path(__file__).parents[1] / "data" / "messages" / f"version-{version}.json"
    return {kind: bytes.fromhex(frame) for kind, frame in json.loads(path.read_text()).items()}


def as_map(message):
    return msgpack.unpackb(encode(message))


def values(*shape):
    return (np.arange(np.prod(shape)).reshape(shape) + 1) * (1 - 2j) / 64


@pytest.mark.parametrize("version", [1, 2])
def test_each_sample_is_written_again_as_it_was_read(version):
    for kind, frame in stored(version).items():
        message = (INPUTS if kind in INPUTS.kinds else OUTPUTS).read(frame)
        assert (message.v, as_map(message)) == (version, msgpack.unpackb(frame))


def test_what_the_release_could_send_is_still_sent_as_the_same_map():
    for eve in ({"eve": values(3)}, {"eves": values(1, 3)}):
        channel = Channel(G=values(3, 2), users=values(1, 3), **eve)
        assert as_map(Estimate.of(channel, 9, 5)) == msgpack.unpackb(stored(1)["estimate"])
    for eve in (values(2), values(1, 2), values(2, 1)):
        assert as_map(Measurement.of(4, values(1, 2), eve)) == msgpack.unpackb(stored(1)["measurement"])
    decision = OUTPUTS.read(stored(1)["decision"])
    assert (decision.W.tolist(), decision.Q.shape, decision.run) == (values(2, 1).tolist(), (2, 1), 0)


def test_subcarriers_and_eves_are_the_documented_arrays():
    frames = stored(2)
    plain = msgpack.unpackb(frames["estimate"])
    assert (plain["F"], plain["E"], plain["eves"]) == (2, 4, values(2, 4, 3).astype("<c8").tobytes())
    assert np.frombuffer(plain["frequencies"], "<f8").tolist() == FREQUENCIES
    channel = INPUTS.read(frames["estimate"]).channel()
    assert (channel.eves.tolist(), channel.frequencies.tolist()) == (values(2, 4, 3).tolist(), FREQUENCIES)
    rows = INPUTS.read(frames["measurement"]).rows()
    np.testing.assert_array_equal(rows, np.concatenate([values(2, 1, 2), values(2, 4, 2)], axis=1))
    decision = OUTPUTS.read(frames["alive"]).decision
    assert (decision.W.tolist(), decision.Q.tolist()) == (values(2, 2, 1).tolist(), values(2, 2, 3).tolist())


@pytest.mark.parametrize("version", [1, 2])
def test_a_reply_takes_the_version_of_the_channel_in_it(version):
    estimate = INPUTS.read(stored(version)["estimate"])
    frame = encode(Sounding(1, 1, "done", 5, 5, "", {}, estimate))
    assert msgpack.unpackb(frame)["v"] == REPLIES.read(frame).v == version


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"v": 1}, "v is 1, but a message says 2"),
        ({"v": 3}, "v is 3"),
        ({"E": None}, "E is missing"),
        ({"F": None}, "F is missing"),
        ({"E": 3}, "eves has 192 bytes"),
        ({"E": 33}, "E is 33, outside the limits"),
        ({"F": 10**9}, "F is 1000000000, outside the limits"),
        ({"frequencies": None}, "G has 96 bytes"),
        ({"frequencies": np.array([1, np.nan]).tobytes()}, "finite"),
        ({"eve": bytes(48)}, "eve and eves are both given"),
    ],
    ids=range(10),
)
def test_no_eve_or_subcarrier_is_dropped_in_silence(change, cause):
    with pytest.raises(InputError, match=cause):
        INPUTS.read(msgpack.packb(msgpack.unpackb(stored(2)["estimate"]) | change)).channel()


def test_the_manual_names_every_kind_and_key_and_the_lifetimes():
    page = (Path(__file__).parents[2] / "docs" / "messages.md").read_text()
    for kind in (Estimate, Measurement, *get_args(Output), *get_args(Request), *get_args(Reply)):
        keys = {field.encode_name for field in msgspec.structs.fields(kind)} - AXES.keys()
        assert [key for key in keys if f"`{key}`" not in page] == []
        assert f"### {kind.__struct_config__.tag}" in page or f"`{kind.__struct_config__.tag}`" in page
    assert f"at most {LONGEST_LIFE_NS // 10**6} ms" in page
    assert f"every {RENEW_NS // 10**6} ms" in page
    assert f"trusted for {UNSTATED_LIFE_NS / 1e9} s" in page
