"""Each example runs as a user would run it, against a real daemon and an emulated board."""

import json
import os
import re
import subprocess
import sys

import numpy as np
import pytest

import irsctl
from tests.daemon.support import PATIENT
from tests.radio.flowgraph import EXAMPLES, compiled, running, system_program

pytestmark = pytest.mark.slow


def example(name, *arguments):
    return [sys.executable, EXAMPLES / name, *map(str, arguments)]


def run(command, **options):
    result = subprocess.run(command, capture_output=True, text=True, timeout=200, **options)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


@pytest.mark.parametrize("mode", ["perfect", "unknown-eve"])
def test_estimator_and_transmitter(emulated_board, make_daemon, mode):
    daemon = make_daemon(emulated_board, mode=mode)
    with running(example("estimator.py", "--estimates", daemon.estimates)):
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


def test_plain_client_follows_the_rule_and_tells_of_a_refusal(emulated_board, make_daemon):
    daemon = make_daemon(emulated_board, **PATIENT)
    addresses = "--estimates", daemon.estimates, "--decisions", daemon.decisions
    wrong = subprocess.run(
        example("plain_client.py", *addresses, "--elements", 8), capture_output=True, text=True
    )
    assert (wrong.returncode, "the board has 16" in wrong.stderr) == (1, True)
    with running(example("plain_client.py", *addresses, "--follow", 200), stdout=subprocess.PIPE) as client:
        assert json.loads(client.stdout.readline())["ssr"] > 0
        daemon.process.kill()
        assert any(json.loads(line) is None for line in client.stdout)


def test_transmitter_says_when_there_is_no_daemon(tmp_path):
    command = example("transmitter.py", "--decisions", f"ipc://{tmp_path}/none")
    with running(command, stderr=subprocess.PIPE, text=True) as transmitter:
        assert "no daemon is heard at" in transmitter.stderr.readline()


@pytest.mark.system
def test_flowgraph(tmp_path, emulated_board, make_daemon):
    script, environment = compiled("gnuradio_estimator", tmp_path)
    address = f"ipc://{tmp_path}/estimates"
    with running([script, "--address", address], env=environment):
        daemon = make_daemon(emulated_board, estimates=f">{address}", gnuradio="M=10,N=16,K=6,G,users,eve")
        with irsctl.Client(decisions=daemon.decisions, timeout=60) as client:
            decision = client.receive_decision()

    def source(seed, *shape):
        return 4e-4 * np.random.default_rng(seed).normal(size=2 * np.prod(shape)).view(complex).reshape(shape)

    channel = irsctl.Channel(G=source(0, 16, 10), users=source(1, 6, 16), eve=source(2, 16))
    truth = irsctl.evaluate(channel, W=decision.W, reflection=1j**decision.states)
    assert decision.ssr > 0
    assert decision.ssr == pytest.approx(truth.ssr, rel=1e-3)


@pytest.mark.system
def test_matlab_script(tmp_path):
    system_program("octave", "octave")
    launcher = tmp_path / "irsctl"
    launcher.write_text(f'#!/bin/sh\nexec "{sys.executable}" -m irsctl "$@"\n')
    launcher.chmod(0o755)
    environment = os.environ | {"PATH": f"{tmp_path}:{os.environ['PATH']}", "HOME": str(tmp_path)}
    output = run(["octave", "--no-gui", EXAMPLES / "matlab_round_trip.m"], cwd=tmp_path, env=environment)
    reported, found = map(float, re.search(r"reports (\S+) bit/s/Hz.* finds (\S+)", output).groups())
    assert reported > 0
    assert reported == pytest.approx(found, rel=1e-4)
