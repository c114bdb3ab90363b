"""The native reader and writer, against msgspec, msgpack and a Solver that is called as users call it."""

import sys
import tracemalloc

import msgpack
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from irsctl import Channel, Settings
from irsctl._native.loop import Arrival, Controller, DecisionFrame, EstimateReader, Plan
from irsctl.daemon.config import LoopOptions
from irsctl.daemon.solving import wire_solver
from irsctl.simulation.scenario import Scenario, as_cascaded
from irsctl.wire.messages import INPUTS, Estimate, encode
from tests.daemon.support import Bench, ScriptedBoard, assert_true, draw, read_in_place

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


def decisions(arrivals, elements=16, make_solver=wire_solver, min_gain=0.0, **changes):
    """Return each estimate's last decision as it goes on the wire, from a board that latches at once."""
    board = ScriptedBoard()
    board.plug(elements)
    controller = Controller(board, Settings(**changes), LoopOptions(min_gain=min_gain), None, make_solver)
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


class CountingSolver:
    """Counts the solves that come through Python."""

    def __init__(self, settings):
        self.solver, self.calls = wire_solver(settings), 0

    def __getattr__(self, name):
        self.calls += name.startswith("solve")
        return getattr(self.solver, name)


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
        *({"M": 3}, {"K": -1}, {"N": 2**32 + 3}, {"seq": 1.0}, {"time_ns": "now"}),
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


@settings(derandomize=True, max_examples=1500, deadline=None)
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
    assert all(bytes(frame) == encode(frame.read()) for frame in frames)


def without_eve(channel):
    return Channel(G=channel.G, users=channel.users)


@pytest.mark.parametrize(
    ("scenario", "form", "changes"),
    [
        (Scenario(4, 16, 2), None, {}),
        (Scenario(4, 16, 2, direct=True), as_cascaded, {"mode": "robust"}),
        (Scenario(6, 300, 2), without_eve, {"mode": "unknown-eve"}),
        (Scenario(96, 2, 1), None, {"mode": "unknown-eve"}),
        (Scenario(3, 4, 17), without_eve, {"mode": "sum-rate"}),
        (Scenario(4, 16, 2), None, {"power_dbm": -60}),
    ],
)
def test_a_decision_holds_exactly_what_the_solver_returns(scenario, form, changes):
    drift = scenario.drift(0, 0.9)
    channels = [Estimate.of((form or (lambda same: same))(next(drift)), 0).channel() for _ in range(4)]
    solver, made = wire_solver(Settings(bits=2, **changes)), []
    arrivals = [read_in_place(channel, seq, 1) for seq, channel in enumerate(channels)]
    frames = decisions(arrivals, scenario.N, lambda s: made.append(CountingSolver(s)) or made[-1], **changes)
    assert made[0].calls == 1  # the rest went straight to the engine
    for seq, (channel, frame) in enumerate(zip(channels, frames, strict=True)):
        design, plain = solver.solve(channel), msgpack.unpackb(bytes(frame))
        assert plain.pop("solve_us") > 0
        assert plain == {
            **{"v": 1, "kind": "decision", "seq": seq, "status": design.status, "switching": False},
            **{"M": channel.M, "N": channel.N, "K": channel.K, "mode": solver.settings.mode},
            **{"W": design.W.astype("<c8").tobytes(), "states": design.states.tobytes()},
            **({} if design.Q is None else {"Q": design.Q.astype("<c8").tobytes()}),
            **{"rates": design.rates.tolist(), "ssr": design.ssr},
            "secrecy_rates": design.secrecy_rates.tolist() if channel.has_eve else None,
        }
        assert bytes(frame) == encode(frame.read())


@pytest.mark.parametrize("min_gain", [0.0, 0.05])
def test_both_ways_to_the_solver_agree_through_changes_of_layout(min_gain):
    forms = [lambda seed: draw(seed), lambda seed: draw(seed, M=3), lambda seed: draw(seed, K=3)]
    forms += [lambda seed: as_cascaded(draw(seed)), lambda seed: without_eve(draw(seed))]
    order = [0, 1, 0, 2, 0, 3, 0, 4, 0]
    channels = [Estimate.of(forms[form](seed), 0).channel() for form in order for seed in range(3)]
    direct, general = (
        [each.read() for each in decisions(arrivals, mode="sum-rate", min_gain=min_gain)]
        for arrivals in (
            [read_in_place(channel, 0, 1) for channel in channels],
            [Arrival(channel, 0, 1) for channel in channels],
        )
    )
    for one, other in zip(direct, general, strict=True):
        one.solve_us = other.solve_us
        assert one == other


@pytest.mark.parametrize("value", [np.nan, -np.inf, 3e38])
def test_values_that_the_engine_refuses_cost_only_their_own_estimate(value):
    bench = Bench()
    bench.decide(draw(0), 0)
    estimate = Estimate.of(draw(1), 0)
    estimate.G = memoryview(np.full(64, value, "<c8").tobytes())
    assert bench.estimate(estimate.channel(), 1) == []
    assert "estimate 1: G" in bench.controller.tally.last_rejection
    assert_true(draw(2), bench.decide(draw(2), 2))


@pytest.mark.parametrize("arrive", [read_in_place, Arrival])
def test_an_overtaken_estimate_is_checked_without_making_its_arrays(arrive):
    bench, poisoned = Bench(), Estimate.of(draw(1), 0)
    poisoned.eve = memoryview(poisoned.eve[:-4].tobytes() + np.float32(np.nan).tobytes())
    arrivals = [arrive(channel, 0, bench.now) for channel in (draw(0), poisoned.channel(), draw(2))]
    for arrival in arrivals:
        bench.controller.offer(arrival)
    assert bench.counters["rejected_values"] == 1
    assert "eve" in bench.controller.tally.last_rejection
    assert arrivals[0].channel._arrays is None


def test_a_steady_stream_runs_no_python_and_keeps_no_memory():
    bench, calls = Bench(), []
    for seq in range(30):
        bench.decide(draw(0), seq)
    message, reader, controller = encode(Estimate.of(draw(0), 0)), EstimateReader(), bench.controller
    reader.learn(draw(0))
    before = bench.counters["decisions"]
    tracemalloc.start()
    sys.setprofile(lambda frame, event, _: event == "call" and calls.append(frame.f_code.co_name))
    try:
        for _ in range(1000):
            controller.offer(reader.read(message, bench.now))
            while controller.step(bench.now) is not None:
                controller.done(bench.now)
    finally:
        sys.setprofile(None)
        _, peak_bytes = tracemalloc.get_traced_memory()
        tracemalloc.stop()
    assert (calls, bench.counters["decisions"] - before) == ([], 1000)
    assert peak_bytes < 4000


def test_a_pattern_beyond_the_surface_is_refused_and_not_read():
    bench = Bench(min_gain=0.5)
    bench.decide(draw(0), 0)
    bench.board.confirmed = bytes([9] * 16)
    bench.run()
    assert "states holds 9" in bench.controller.tally.last_rejection
