"""Every method, mode and kind of channel, through the real daemon and back from its recording."""

from itertools import islice

import pytest

from irsctl import InputError, Settings
from irsctl.daemon import solving
from irsctl.daemon.background import in_background
from irsctl.daemon.solving import Solving
from irsctl.recording.format import Recording
from irsctl.recording.replay import Replay
from irsctl.simulation.delivery import deliver
from irsctl.simulation.scenario import Scenario
from irsctl.wire.messages import Estimate, Hold
from tests.daemon.support import TWO_BITS, Bench, daemon_in_thread, decide, draw, until

NARROW, EVES = Scenario(4, 16, 2, "rician"), Scenario(6, 16, 2, "rician", E=2)
WIDE = Scenario(6, 16, 2, "rician", E=2, F=3)


def stream(scenario, count):
    return [Estimate.of(channel, 0).channel() for channel in islice(scenario.drift(0, 0.99), count)]


@pytest.mark.parametrize(
    ("scenario", "settings"),
    [
        (NARROW, {"method": "closed-form"}),
        (NARROW, {"objective": "max-min"}),
        (NARROW, {"mode": "outage", "delta": 0.1}),
        (EVES, {"eve_antennas": 2, "eve_cancels": True}),
        (WIDE, {"min_rate": 0.1}),
        (WIDE, {"mode": "outage", "delta": 0.05}),
    ],
)
def test_it_decides_natively_keeps_its_promise_and_replays(
    emulated_board, tmp_path, monkeypatch, scenario, settings
):
    in_python, solve = [], Solving.solve
    monkeypatch.setattr(Solving, "solve", lambda *arguments: in_python.append(1) or solve(*arguments))
    path, heard = tmp_path / "run", []
    with daemon_in_thread(emulated_board, record=str(path)) as client:
        assert client.configure(**settings).items() >= settings.items()
        for channel in stream(scenario, 4):
            heard.append(decision := decide(client, channel))
            assert decision.pattern == emulated_board.pattern
            assert decision.W.shape == ((3, 6, 2) if scenario is WIDE else (scenario.M, 2))
            truth = deliver(channel, decision, TWO_BITS[decision.states], Settings(**settings))
            assert not truth.broken.any()
            assert 0 < decision.ssr <= truth.ssr + 1e-6
        assert client.status().decision.ssr == decision.ssr
    assert len(in_python) == 1
    assert path.read_bytes()[16] == (1 if scenario is NARROW else 2)
    pairs = list(Replay(Recording(path)))
    assert [pair.decision.ssr for pair in pairs if pair.identical] == [decision.ssr for decision in heard]


@pytest.mark.parametrize(("longest_s", "threads"), [(60, 1), (0, 3)])
def test_a_band_stays_in_the_background_only_if_it_was_slow_from_cold(monkeypatch, longest_s, threads):
    started = []
    monkeypatch.setattr(Solving, "LONGEST_DIRECT_S", longest_s)
    monkeypatch.setattr(solving, "in_background", lambda *job: started.append(job) or in_background(*job))
    bench = Bench()
    for seq, channel in enumerate(stream(WIDE, 3)):
        assert bench.decide(channel, seq).seq == seq
    assert len(started) == threads


def test_a_hold_voids_the_last_decision_that_a_reader_of_version_1_can_read():
    bench = Bench()
    bench.decide(draw(0, M=6), 0)
    hold, decision = bench.settle(bench.estimate(stream(WIDE, 1)[0], 1))
    assert (type(hold), hold.v, decision.v) == (Hold, 1, 2)


def test_a_mode_that_cannot_serve_the_channel_refuses_it_by_name():
    bench = Bench(Settings(mode="robust"))
    bench.decide(draw(0, M=6), 0)
    bench.estimate(stream(EVES, 1)[0], 1)
    assert "use mode 'outage'" in bench.controller.tally.refusals[0].reason
    bench.controller.configure({"mode": "perfect"})
    bench.decide(stream(EVES, 1)[0], 2)
    with pytest.raises(InputError, match="several Eves"):
        bench.controller.configure({"mode": "robust"})


def test_a_floor_that_cannot_be_met_says_for_whom(emulated_board, caplog):
    with daemon_in_thread(emulated_board, min_rate=[0, 500]) as client:
        assert decide(client, draw(0)).status == "infeasible"
        assert client.status().underserved == [1]
        until(lambda: "out of reach for user 1" in caplog.text)
        client.configure(min_rate=0)
        until(lambda: (status := client.status()).decision.status == "ok" and not status.underserved)
