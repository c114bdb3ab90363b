"""The radio's side of a sounding: one callback that measures the effective channel under each probe.

    irsctl emulate --port /tmp/irs &
    irsctl daemon --port /tmp/irs &
    python examples/sounding_radio.py &
    irsctl sound --reading free-phase --out sounded.npz

Here `measure` makes its answer up. In a lab it sends pilots and returns what each receiver estimated.
"""

import argparse
import contextlib

import numpy as np

import irsctl

ANTENNAS, USERS = 4, 3
PILOT_NOISE = 5e-9

parser = argparse.ArgumentParser(description="Answer a daemon's probes from a made-up channel.")
parser.add_argument("--estimates", default="tcp://127.0.0.1:5555")
parser.add_argument("--decisions", default="tcp://127.0.0.1:5556")
parser.add_argument("--elements", type=int, default=16)
parser.add_argument("--bits", type=int, default=2)
arguments = parser.parse_args()

rng = np.random.default_rng(0)


def fading(*shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


room = irsctl.Channel(
    G=1e-3 * fading(arguments.elements, ANTENNAS),
    users=1e-4 * fading(USERS, arguments.elements),
    eve=5e-5 * fading(arguments.elements),
)


def measure(probe):
    """Return the users' channels (K×M) and Eve's (M), as they are now that the probe has latched.

    For the reading "power", return each one's power from the first antenna alone.
    A real radio must not use samples from before this call. It has no need of `probe.states`.
    """
    reflection = np.exp(2j * np.pi * probe.states / 2**arguments.bits)
    seen = room.effective(reflection) + PILOT_NOISE * fading(USERS + 1, ANTENNAS)
    if probe.reading == "free-phase":  # each receiver runs on its own clock
        seen *= np.exp(2j * np.pi * rng.random((USERS + 1, 1)))
    if probe.reading == "power":
        seen = np.abs(seen[:, 0]) ** 2
    return seen[:USERS], seen[USERS]


with (
    irsctl.Client(arguments.estimates, arguments.decisions, timeout=30) as client,
    contextlib.suppress(KeyboardInterrupt),
):
    client.connect()
    print("Answering probes. Ctrl-C stops it.", flush=True)
    client.answer_probes(measure)
