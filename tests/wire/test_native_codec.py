"""The native reader and writer, against msgspec and msgpack."""

import msgpack
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from irsctl import Settings, evaluate
from irsctl._native.loop import Arrival, DecisionFrame, EstimateReader, Plan
from irsctl.daemon.assembly import make_controller
from irsctl.simulation.scenario import Scenario
from irsctl.wire.messages import INPUTS, Estimate, encode
from tests.daemon.support import ScriptedBoard, draw, read_in_place

CHANNEL = draw(0, M=2, N=3, K=1)
PLAIN = msgpack.unpackb(encode(Estimate.of(CHANNEL, 9, time_ns=2**60)))
EDGES = sorted(
    {
        value
        for bits in (0, 5, 7, 8, 15, 16, 31, 32, 63, 64)
        for value in (2**bits - 1, 2**bits, -(2**bits), -(2**bits) - 1)
        if -(2**63) <= value < 2**64
    }
)


def read(message):
    reader = EstimateReader()
    reader.learn(CHANNEL)
    return reader.read(message, 1)


def decisions(arrivals):
    """Return each estimate's last decision as it goes on the wire, from a board that latches at once."""
    board = ScriptedBoard()
    board.plug()
    controller = make_controller(board, Settings())
    controller.step(1)
    frames = []
    for arrival in arrivals:
        controller.offer(arrival)
        while (action := controller.step(1)) is not None:
            if isinstance(action, bytes):
                board.send(action, 1)
                board.latch()
            if not isinstance(action, Plan):
                controller.done(1)
        assert isinstance(controller.in_force, DecisionFrame)
        frames.append(controller.in_force)
    return frames


@pytest.mark.parametrize(
    "more",
    [{}, {"direct_eve": None, "time_ns": None}, {"by": "x" * 300, "gain": 0.5, "ok": True, "raw": b"\0"}],
)
def test_an_estimate_is_read_in_any_order_and_past_unknown_keys(more):
    fields = list((PLAIN | more).items())
    for order in (fields, fields[::-1]):
        assert read(msgpack.packb(dict(order))).seq == 9


def test_an_estimate_is_read_in_the_widest_forms_too():
    def widest(value):
        if isinstance(value, int):
            return b"\xd3" + value.to_bytes(8)
        tag, data = (b"\xdb", value.encode()) if isinstance(value, str) else (b"\xc6", value)
        return tag + len(data).to_bytes(4) + data

    body = b"".join(widest(key) + widest(value) for key, value in PLAIN.items())
    assert read(b"\xdf" + len(PLAIN).to_bytes(4) + body).seq == 9


@pytest.mark.parametrize(
    "change",
    [
        *({key: None} for key in ("v", "kind", "seq", "M", "G", "eve")),
        *({"v": 2}, {"v": True}, {"kind": "estimat"}, {"kind": "estimates"}, {"kind": b"estimate"}),
        *({"M": 3}, {"K": -1}, {"N": 2**32 + 3}, {"seq": 1.5}, {"time_ns": "now"}),
        *({"G": PLAIN["G"][:-1]}, {"eve": "x" * len(PLAIN["eve"])}, {"direct_eve": b""}),
        *({"more": [1]}, {"more": {"seq": 1}}, {7: 1}),
    ],
    ids=lambda change: repr(change)[:30],
)
def test_anything_else_is_left_to_the_general_decoder(change):
    assert read(msgpack.packb(PLAIN | change)) is None


def test_a_message_that_is_cut_padded_incomplete_or_repeats_a_key_is_left_too():
    whole = msgpack.packb(PLAIN)
    cut = [whole[:size] for size in range(len(whole))]
    incomplete = [msgpack.packb({k: v for k, v in PLAIN.items() if k != key}) for key in ("v", "kind", "seq")]
    repeated = bytes([whole[0] + 1]) + whole[1:] + msgpack.packb("eve") + msgpack.packb(None)
    assert not any(map(read, [*cut, *incomplete, whole + b"\0", repeated]))
    assert EstimateReader().read(whole, 1) is None


@pytest.mark.slow
@settings(derandomize=True, max_examples=600, deadline=None)
@given(st.lists(st.tuples(st.integers(0, 255), st.integers(0, 255)), min_size=1, max_size=3))
def test_whatever_is_read_in_place_is_the_same_estimate_to_msgspec(damage):
    frame = bytearray(msgpack.packb(PLAIN | {"note": "spare"}))
    for place, value in damage:
        frame[place % len(frame)] = value
    if (arrival := read(bytes(frame))) is not None:
        channel = (estimate := INPUTS.read(frame)).channel()
        assert (arrival.seq, repr(channel)) == (estimate.seq, repr(CHANNEL))


@pytest.mark.parametrize("arrive", [read_in_place, Arrival])
def test_every_integer_comes_back_in_its_decision(arrive):
    pairs = list(zip(EDGES, reversed(EDGES), strict=True))
    arrivals = [arrive(draw(0), seq, 1, time_ns=time_ns) for seq, time_ns in pairs]
    assert [arrival.seq for arrival in arrivals] == EDGES
    frames = decisions(arrivals)
    plain = [msgpack.unpackb(bytes(frame)) for frame in frames]
    assert [(each["seq"], each["time_ns"]) for each in plain] == pairs
    assert all(msgpack.unpackb(bytes(frame))["seq"] == frame.read().seq for frame in frames)


@pytest.mark.parametrize("single", [False, True])
def test_whole_floats_are_read_in_place(single):
    floats = {key: float(PLAIN[key]) for key in ("v", "M", "N", "K", "time_ns")} | {"seq": -9.0}
    assert read(msgpack.packb(PLAIN | floats, use_single_float=single)).seq == -9


@pytest.mark.parametrize("seq", [float("nan"), float("inf"), 1e30])
def test_other_floats_are_not_numbers_of_estimates(seq):
    assert read(msgpack.packb(PLAIN | {"seq": seq})) is None


@pytest.mark.parametrize(("E", "F"), [(3, 1), (1, 4), (3, 4)])
def test_an_estimate_with_eves_or_subcarriers_is_read_in_place_and_decided(E, F):
    estimate = Estimate.of(Scenario(2, 16, 2, direct=True, E=E, F=F).draw(0), 9)
    plain, channel, reader = msgpack.unpackb(encode(estimate)), estimate.channel(), EstimateReader()
    reader.learn(channel)
    changes = [{"v": 1}, *([{"E": 2}, {"E": None}, {"eve": plain.get("eves")}] * (E > 1))]
    changes += [{"F": 2}, {"F": None}, {"frequencies": None}, {"frequencies": bytes(8 * F)}] * (F > 1)
    assert not any(reader.read(msgpack.packb(plain | change), 1) for change in changes)
    for frame in decisions([reader.read(encode(estimate), 1) for _ in range(2)]):
        decision = frame.read()
        assert (decision.v, decision.W.shape) == ((2, (F, 2, 2)) if F > 1 else (1, (2, 2)))
        truth = evaluate(channel, W=decision.W, Q=decision.Q, reflection=1j**decision.states)
        assert 0 < decision.ssr == pytest.approx(truth.ssr, rel=1e-6)
