"""`--learn-delta`, through the real daemon, and judged on the true channel."""

from itertools import islice, pairwise

import numpy as np
import pytest
from msgspec import to_builtins
from msgspec.structs import asdict

from irsctl import InputError, Settings
from irsctl.daemon.config import DaemonConfig
from irsctl.daemon.learning import Learning
from irsctl.daemon.metrics import MetricsServer
from irsctl.daemon.tally import Tally
from irsctl.recording.format import Call, Recording
from irsctl.recording.replay import Replay
from irsctl.simulation.delivery import deliver
from irsctl.simulation.scenario import Scenario, with_noise
from irsctl.solvers.native import make_engine
from tests.daemon.support import MS, TWO_BITS, daemon_in_thread, decide, draw, run_command
from tests.daemon.test_metrics import scrape

SCENARIO = Scenario(6, 16, 3, "rician")
LEARNING = {"mode": "outage", "learn_delta": True}


def play(client, estimates, delta=0.1):
    """Send noisy estimates, and return what each promise delivered on the next true channel."""
    rng, deliveries = np.random.default_rng(0), []
    for truth, following in pairwise(islice(SCENARIO.drift(0, 0.998), estimates + 1)):
        decision = decide(client, with_noise(truth, delta, delta, rng))
        deliveries.append(deliver(following, decision, TWO_BITS[decision.states], Settings()))
    return deliveries


def broken_share(deliveries):
    return sum(each.broken.sum() for each in deliveries) / sum(each.promised.sum() for each in deliveries)


@pytest.mark.slow
def test_promises_come_to_hold_and_the_recording_replays(emulated_board, tmp_path):
    with daemon_in_thread(emulated_board, record=str(tmp_path / "run"), **LEARNING) as client:
        assert "still learning" in run_command("status", "--control", client.control).stdout
        deliveries = play(client, 600)
        status = client.status()
    assert broken_share(deliveries[:2]) > 0.2
    assert broken_share(deliveries[200:]) <= 0.015
    learning = status.learning
    assert learning["settled"]
    assert (
        0.1
        < min(learning["delta"], learning["eve_delta"])
        <= max(learning["delta"], learning["eve_delta"])
        < 0.25
    )
    assert 0 < learning["broken"] < 0.04 * learning["promises"]

    server = MetricsServer(0, lambda: to_builtins(asdict(status), builtin_types=(bytes,)))
    try:
        found = scrape(server.port)
    finally:
        server.close()
    assert (found["irsctl_delta", "eve"], found["irsctl_delta_settled",]) == (learning["eve_delta"], 1)
    assert found["irsctl_broken_share",] == learning["broken_share"]

    recording = Recording(tmp_path / "run")
    assert len({record.deltas for record in recording if isinstance(record, Call)}) > 5
    assert [pair.identical for pair in Replay(recording)] == [True] * 600


def test_repeats_and_a_break_in_the_stream_teach_nothing():
    settings = Settings(mode="outage", bits=2)
    learning, engine = Learning(settings, Tally()), make_engine(settings, draw(0))
    learning.watch(engine)

    def promises_after(seed, ms, seq=0):
        engine.solve(draw(seed))
        learning.follow(engine, seq, ms * MS, stale_ns=100 * MS)
        return learning.report()["promises"]

    assert [promises_after(0, ms) for ms in (5, 10, 15)] == [0, 0, 0]
    assert promises_after(1, 500) == 0
    assert promises_after(2, 1000, seq=50) == 0
    assert learning.deltas == settings.deltas
    assert (
        promises_after(3, 1500, seq=100) > 0
    )  # as sparse as the one before, so this is now the stream's pace


def test_what_was_learnt_outlives_other_settings_but_not_a_new_delta(emulated_board):
    with daemon_in_thread(emulated_board, **LEARNING) as client:
        play(client, 10)
        learnt = client.status().learning
        assert learnt["delta"] > 0.05
        client.configure(power_dbm=19)
        assert client.status().learning == learnt
        client.configure(delta=0.3)
        assert client.status().learning["delta"] == 0.3
        with pytest.raises(InputError, match="--reset learn-delta"):
            client.configure(mode="perfect")
        client.configure(mode="perfect", learn_delta=False)
        assert client.status().learning is None


def test_it_is_refused_in_another_mode():
    with pytest.raises(InputError, match="learn_delta needs mode 'outage'"):
        DaemonConfig.from_plain({"port": "board", "learn_delta": True})
