"""Each example runs as a user would run it, against a real daemon and an emulated board."""

import json
import os
import re
import shutil
import socket
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest

import irsctl

EXAMPLES = Path(__file__).parents[2] / "examples"


def example(name, *arguments):
    return [sys.executable, EXAMPLES / name, *map(str, arguments)]


def run(command, **options):
    result = subprocess.run(command, capture_output=True, text=True, timeout=200, **options)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


@contextmanager
def background(command, **options):
    with subprocess.Popen(command, **options) as process:
        try:
            yield
        finally:
            process.kill()


@pytest.mark.parametrize("mode", ["perfect", "unknown-eve"])
def test_estimator_and_transmitter(emulated_board, make_daemon, mode):
    daemon = make_daemon(emulated_board, mode=mode)
    with background(example("estimator.py", "--estimates", daemon.estimates)):
        output = run(example("transmitter.py", "--decisions", daemon.decisions, "--count", 5))
    powers = [float(power) for power in re.findall(r"sent at (\S+) W", output)]
    assert len(powers) == 5
    assert np.mean(powers) == pytest.approx(0.1, rel=0.3)


def test_plain_client(emulated_board, running_daemon):
    addresses = "--estimates", running_daemon.estimates, "--decisions", running_daemon.decisions
    report = json.loads(run(example("plain_client.py", *addresses)))
    assert report["ssr"] > 0
    assert report["power_w"] == pytest.approx(0.1, rel=0.01)
    assert len(report["states"]) == 16
    assert "import irsctl" not in (EXAMPLES / "plain_client.py").read_text()


@pytest.mark.skipif(not shutil.which("grcc"), reason="GNU Radio is not installed (apt install gnuradio)")
def test_flowgraph(tmp_path, emulated_board, make_daemon):
    # GNU Radio runs on the system's Python, which its scripts find through the PATH.
    environment = {"PATH": f"{Path(shutil.which('grcc')).parent}:{os.defpath}", "HOME": str(tmp_path)}
    run(["grcc", "-o", tmp_path, EXAMPLES / "gnuradio_estimator.grc"], env=environment)
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = f"tcp://127.0.0.1:{probe.getsockname()[1]}"
    with background([tmp_path / "gnuradio_estimator.py", "--address", address], env=environment):
        daemon = make_daemon(emulated_board, estimates=f">{address}", gnuradio="M=10,N=16,K=6,G,users,eve")
        with irsctl.Client(decisions=daemon.decisions, timeout=60) as client:
            decision = client.receive_decision()

    def source(seed, *shape):
        return 4e-4 * np.random.default_rng(seed).normal(size=2 * np.prod(shape)).view(complex).reshape(shape)

    channel = irsctl.Channel(G=source(0, 16, 10), users=source(1, 6, 16), eve=source(2, 16))
    truth = irsctl.evaluate(channel, W=decision.W, reflection=1j**decision.states)
    assert decision.ssr > 0
    assert decision.ssr == pytest.approx(truth.ssr, rel=1e-3)


@pytest.mark.skipif(not shutil.which("octave"), reason="Octave is not installed (apt install octave)")
def test_matlab_script(tmp_path):
    launcher = tmp_path / "irsctl"
    launcher.write_text(f'#!/bin/sh\nexec "{sys.executable}" -m irsctl "$@"\n')
    launcher.chmod(0o755)
    environment = os.environ | {"PATH": f"{tmp_path}:{os.environ['PATH']}", "HOME": str(tmp_path)}
    output = run(["octave", "--no-gui", EXAMPLES / "matlab_round_trip.m"], cwd=tmp_path, env=environment)
    reported, found = map(float, re.search(r"reports (\S+) bit/s/Hz.* finds (\S+)", output).groups())
    assert reported > 0
    assert reported == pytest.approx(found, rel=1e-4)
