"""The shipped flowgraphs on real GNU Radio: sound, solve, latch, and beams on air."""

import sys
import time
from contextlib import ExitStack

import numpy as np
import pytest
import zmq

from irsctl import Channel, Scenario
from irsctl.wire.pmt import matrix_message
from tests.daemon.support import PATIENCE_S, PATIENT, until
from tests.radio.flowgraph import EXAMPLES, compiled, radio, running

NOISE_W = 10**-14.4

pytestmark = [pytest.mark.system, pytest.mark.slow]


def mean_powers(context, addresses, count=200):
    """Return what the flowgraph's own power meters read from now on."""
    with ExitStack() as stack:
        meters = [stack.enter_context(context.socket(zmq.SUB)) for _ in addresses]
        for meter, address in zip(meters, addresses, strict=True):
            meter.linger, meter.rcvtimeo = 0, PATIENCE_S * 1000
            meter.subscribe(b"")
            meter.connect(address)
        means = []
        for meter in meters:
            readings = []
            while len(readings) < count:
                readings.extend(np.frombuffer(meter.recv(), "<f4"))
            means.append(np.mean(readings))
        return np.array(means)


@pytest.mark.parametrize(
    ("name", "antennas", "flags"),
    [
        ("radio_power", 1, ["--reading=power"]),
        ("radio_free_phase", 2, ["--reading=free-phase", "--antennas=2", "--noise-beams=1"]),
    ],
)
def test_stock_blocks_reach_a_secret_link(
    tmp_path_factory, emulated_board, make_daemon, name, antennas, flags
):
    folder = tmp_path_factory.mktemp("air")
    script, environment = compiled(name, folder)
    meters = ["user", "eve"] if antennas == 1 else ["user-power", "eve-power"]
    joined = ["pilots", "beams", "user", "eve"]
    at = {socket: f"ipc://{folder}/{socket}" for socket in ["air", *joined, *meters]}
    drawn = Scenario(antennas, 16, 1, "rician").draw(0)
    truth = Channel(G=10 * drawn.G, users=drawn.users, eve=drawn.eve)
    daemon = make_daemon(emulated_board, **PATIENT)
    follow_board = [sys.executable, EXAMPLES / "simulated_air.py", f"--port={emulated_board.port}"]
    with (
        zmq.Context() as context,
        running([script, *(f"--{socket}={address}" for socket, address in at.items())], env=environment),
        running([*follow_board, f"--air={at['air']}", f"--antennas={antennas}"]) as air,
        radio(folder, daemon, *flags, *(f"--{socket}={at[socket]}" for socket in joined)) as bridge,
    ):

        def settles_at(expected_w):
            def powers_if_settled():
                powers = mean_powers(context, [at[meter] for meter in meters])
                return np.allclose(powers, expected_w + NOISE_W, rtol=0.05, atol=0) and [powers]

            return until(powers_if_settled)[0]

        def received_w(states):
            return np.sum(np.abs(truth.effective(1j**states) @ decision.W) ** 2, axis=1)

        deadline = time.monotonic() + 200
        while not bridge.events("beams"):
            assert bridge.process.poll() is None, bridge.events("sounding")
            assert time.monotonic() < deadline, bridge.events("problem")
            time.sleep(0.05)
        timing, decision = bridge.events("timing")[-1], daemon.status().decision
        assert 0 < timing["settle_ms"] < 2000
        assert 0 < timing["guard_us"] < 2_000_000
        assert decision.sounded
        assert decision.pattern == emulated_board.pattern
        user, eve = settles_at(received_w(decision.states))

        air.kill()
        air.wait()
        scattered = []
        with context.socket(zmq.XPUB) as own_air:
            own_air.linger = 0
            own_air.bind(at["air"])
            assert own_air.poll(PATIENCE_S * 1000)
            for states in [*np.random.default_rng(0).integers(4, size=(4, 16)), decision.states]:
                own_air.send(matrix_message(truth.effective(1j**states)))
                scattered.append(settles_at(received_w(states)))
            random_user, random_eve = np.mean(scattered[:-1], axis=0)
            assert user > 2 * random_user
            assert eve < random_eve / 3
            assert user > 30 * eve

            daemon.process.terminate()
            assert settles_at(np.zeros(2)) == pytest.approx([NOISE_W] * 2, rel=0.05, abs=0)
        assert bridge.stop() == 0
