"""The planner's two ways to the engine, against a Solver that is called as users call it."""

import sys
import tracemalloc

import msgpack
import numpy as np
import pytest

from irsctl import Channel, Settings, Solver
from irsctl._native.loop import Arrival, EstimateReader
from irsctl.daemon.solving import Solving
from irsctl.simulation.scenario import Scenario, as_cascaded
from irsctl.wire.messages import Estimate, encode
from tests.daemon.support import Bench, assert_true, draw, read_in_place, unstamped


def decisions(arrivals, elements=16, min_gain=0.0, **changes):
    """Return each estimate's last decision as it goes on the wire."""
    bench = Bench(Settings(**changes), plugged=False, min_gain=min_gain, stale_ms=60_000)
    bench.board.plug(elements)
    frames = []
    for arrival in arrivals:
        bench.controller.offer(arrival)
        bench.settle()
        frames.append(bench.controller.in_force)
    return frames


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
def test_a_decision_holds_exactly_what_the_solver_returns(scenario, form, changes, monkeypatch):
    drift = scenario.drift(0, 0.9)
    channels = [Estimate.of((form or (lambda same: same))(next(drift)), 0).channel() for _ in range(4)]
    solver, in_python, solve = Solver(bits=2, _round_to_complex64=True, **changes), [], Solving.solve
    monkeypatch.setattr(Solving, "solve", lambda *arguments: in_python.append(1) or solve(*arguments))
    arrivals = [read_in_place(channel, seq, 1) for seq, channel in enumerate(channels)]
    frames = decisions(arrivals, scenario.N, **changes)
    assert len(in_python) == (4 if Solving.is_long(solver.settings, channels[0]) else 1)
    for seq, (channel, frame) in enumerate(zip(channels, frames, strict=True)):
        design, plain = solver.solve(channel), msgpack.unpackb(bytes(frame))
        assert plain.pop("solve_us") > 0
        for stamp in ("run", "id", "sent_ns", "valid_ns"):
            del plain[stamp]
        assert plain == {
            **{"v": 1, "kind": "decision", "seq": seq, "status": design.status, "switching": False},
            **{"M": channel.M, "N": channel.N, "K": channel.K, "mode": solver.settings.mode},
            **{"W": design.W.astype("<c8").tobytes(), "states": design.states.tobytes()},
            **({} if design.Q is None else {"Q": design.Q.astype("<c8").tobytes()}),
            **{"rates": design.rates.tolist(), "ssr": design.ssr},
            "secrecy_rates": design.secrecy_rates.tolist() if channel.has_eve else None,
        }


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
        assert unstamped(one) == unstamped(other)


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
    assert arrivals[0].channel._links is None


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
