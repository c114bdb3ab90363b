import msgpack
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from irsctl import Channel, InputError
from irsctl._native.loop import TimingRing
from irsctl.daemon import timing
from irsctl.wire.messages import INPUTS, OUTPUTS, REQUESTS, Estimate, Measurement, encode
from tests.daemon.support import Bench, draw

G, USERS = np.arange(6).reshape(3, 2) * 1j, np.ones((1, 3))
PLAIN = {
    **{"v": 1, "kind": "estimate", "seq": 9, "M": 2, "N": 3, "K": 1},
    **{"G": G.astype("<c8").tobytes(), "users": USERS.astype("<c8").tobytes()},
}


def test_an_estimate_is_the_documented_map_both_ways():
    assert msgpack.unpackb(encode(Estimate.of(Channel(G=np.asfortranarray(G), users=USERS), 9))) == PLAIN
    channel = INPUTS.read(msgpack.packb(PLAIN | {"eve": None, "future": [1, {"a": 2}]})).channel()
    np.testing.assert_array_equal(channel.G, G)


def test_a_decision_is_the_documented_map():
    decision = Bench().decide(draw(0), 4)
    plain = msgpack.unpackb(encode(decision))
    assert plain.keys() - {"run", "id", "sent_ns", "valid_ns"} == {
        *("v", "kind", "seq", "status", "M", "N", "K", "W", "states", "rates", "secrecy_rates", "ssr"),
        *("solve_us", "mode", "switching"),
    }
    assert (plain["v"], plain["kind"], len(plain["W"]), len(plain["states"])) == (1, "decision", 64, 16)
    assert OUTPUTS.read(encode(decision)) == decision


def test_an_unknown_kind_is_ignored():
    assert INPUTS.read(msgpack.packb({"v": 3, "kind": "weather", "seq": "x"})) is None


@pytest.mark.parametrize(
    ("frame", "cause"),
    [
        (b"", "not a MessagePack map"),
        (b'{"v": 1}', "not a MessagePack map"),
        (msgpack.packb(PLAIN)[:-3], "truncated"),
        (b"\x81\xa1x" + b"\x91" * 100_000, "not a MessagePack map"),
        (msgpack.packb(PLAIN | {"v": 2}), "v is 2"),
        (msgpack.packb(PLAIN | {"v": 2, "G": 1}), "v is 2"),
        (msgpack.packb(PLAIN | {"G": [1.5]}), r"\$\.G"),
        (msgpack.packb({"v": 1, "kind": "estimate"}), "seq"),
        (msgpack.packb(PLAIN | {"M": 3}), "G has 48 bytes"),
        (msgpack.packb(PLAIN | {"K": 2**40}), "K is"),
    ],
    ids=range(10),
)
def test_a_malformed_estimate_is_named(frame, cause):
    with pytest.raises(InputError, match=cause):
        INPUTS.read(frame).channel()


@settings(derandomize=True, max_examples=400, deadline=None)
@given(st.lists(st.tuples(st.integers(0, 127), st.integers(0, 255)), max_size=4))
def test_damage_gives_a_channel_of_the_stated_size_or_an_input_error(damage):
    frame = bytearray(msgpack.packb(PLAIN))
    for place, value in damage:
        frame[place % len(frame)] = value
    try:
        message = INPUTS.read(frame)
        shape = message and message.channel().G.shape
    except InputError:
        return
    assert message is None or shape == (message.N, message.M)


def test_values_that_complex64_cannot_hold_are_refused_by_the_sender():
    with pytest.raises(InputError, match="G holds a value too large"):
        Estimate.of(Channel(G=G * 1e200, users=USERS), 0)


def test_a_measurement_checks_its_shape():
    assert INPUTS.read(encode(Measurement.of(1, G, [1, 2]))).rows().tolist() == [*G.tolist(), [1, 2]]
    with pytest.raises(InputError, match="K×M"):
        Measurement.of(1, [1j, 2])
    with pytest.raises(InputError, match=r"transposed: pass users\.T"):
        Measurement.of(1, G, [1, 2, 3])


def test_the_timing_ring_gives_each_row_once_and_counts_those_overwritten():
    ring = TimingRing(capacity=4)
    cursor, seq = ring.since(None).cursor, 0
    for added, lost in [(3, 0), (0, 0), (3, 0), (4, 0), (7, 3)]:
        for _ in range(added):
            ring.add(seq, *[0] * (len(timing.COLUMNS) - 1))
            seq += 1
        reply = ring.since(cursor)
        assert (timing.rows_of(reply)["seq"].tolist(), reply.lost) == (list(range(cursor + lost, seq)), lost)
        cursor = reply.cursor
    assert ring.since(10**9).rows == b""


def test_a_stage_counts_only_the_rows_that_passed_it():
    ring = TimingRing()
    ring.add(0, timing.LATCHED, 0, 9000, 1000, 2000, 4000, 7000, 11_000, 16_000, 22_000, 500, 600)
    ring.add(1, timing.UNCHANGED, 0, timing.NO_TRANSPORT, 1000, 2000, 4000, 7000, 0, 0, 8000, 0, 600)
    durations = timing.stage_durations_us(timing.rows_of(ring.since(0)))
    assert {stage: values.tolist() for stage, values in durations.items()} == {
        **{"transport": [9], "decode": [1, 1], "wait": [2, 2], "solve": [3, 3]},
        **{"encode_write": [4], "wire_ack": [5], "publish": [6, 1], "in_daemon": [21, 7]},
    }


def as_another_language_writes(plain, byte):
    forms = {int: float, bytes: lambda value: list(map(byte, value))}
    return {key: forms.get(type(value), lambda same: same)(value) for key, value in plain.items()}


@pytest.mark.parametrize(
    "message",
    [Estimate.of(Channel(G=G, users=USERS), 9, time_ns=2**60), Measurement.of(4, G, [1, 2])],
    ids=["estimate", "measurement"],
)
@pytest.mark.parametrize("byte", [int, float])
def test_whole_floats_and_lists_of_bytes_get_in(message, byte):
    foreign = as_another_language_writes(msgpack.unpackb(encode(message)), byte)
    assert encode(INPUTS.read(msgpack.packb(foreign))) == encode(message)


def test_whole_floats_get_into_requests():
    request = REQUESTS.read(
        msgpack.packb({"v": 1.0, "kind": "settings", "settings": {"bits": 2.0, "qos": 0.5}})
    )
    assert repr(request.settings) == "{'bits': 2, 'qos': 0.5}"
    assert repr(REQUESTS.read(msgpack.packb({"v": 1, "kind": "timings", "cursor": 7.0})).cursor) == "7"


@pytest.mark.parametrize("change", [{"M": 2.5}, {"M": "2"}, {"G": [256] * 48}, {"G": [[0]] * 48}, {"v": 9}])
def test_what_is_still_malformed_keeps_its_seq_for_the_refusal(change):
    with pytest.raises(InputError) as caught:
        INPUTS.read(msgpack.packb(PLAIN | {"seq": 9.0} | change))
    assert caught.value.seq == 9


def test_powers_are_real_and_take_four_bytes_each():
    plain = msgpack.unpackb(encode(Measurement.of(1, [0.5, -3], 2)))
    users, eve = np.array([0.5, -3], "<f4").tobytes(), np.array(2, "<f4").tobytes()
    head = {"v": 1, "kind": "measurement", "id": 1, "M": 1, "K": 2}
    assert plain == head | {"users": users, "eve": eve, "power": True}
    assert repr(INPUTS.read(msgpack.packb(plain)).rows().tolist()) == "[0.5, -3.0, 2.0]"
    wide = Measurement.of(1, [[1], [2]], [[3, 4], [5, 6]], frequencies=[1e9, 2e9])
    assert (wide.v, wide.E, wide.rows().tolist()) == (2, 2, [[1, 3, 4], [2, 5, 6]])


@pytest.mark.parametrize(
    ("users", "more", "cause"),
    [
        ((4, 2), {"eve": (4,)}, r"users has shape \(4, 2\).* M=4.*pass users\.T"),
        ((2, 4), {"eves": (4, 3)}, r"eves has shape \(4, 3\).*pass eves\.T"),
        ((2, 4), {"eve": (5,)}, r"eve has shape \(5,\).* M=4"),
        ((2, 4), {"eve": (4,), "eves": (2, 4)}, "both given"),
        ((3, 2, 4), {}, "give frequencies"),
        ((2, 4, 3), {"frequencies": (3,)}, "subcarriers' axis first"),
        ((3, 4, 2), {"eve": (3, 4), "frequencies": (3,)}, "swapaxes"),
    ],
)
def test_a_misshapen_answer_is_named_with_its_remedy(users, more, cause):
    with pytest.raises(InputError, match=cause):
        Measurement.of(1, np.ones(users, complex), **{name: np.ones(shape) for name, shape in more.items()})


def test_a_decision_prints_as_a_short_summary_with_its_figure_first():
    decision = Bench().decide(draw(0, M=16, K=12), 4)
    assert repr(decision).startswith(f"Decision for estimate 4: ssr {decision.ssr:.4g} bit/s/Hz")
    assert len(str(decision)) < 400
