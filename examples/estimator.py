"""Sends channel estimates to the daemon. Put your own estimator in place of `estimates`.

python examples/estimator.py --elements 16 --count 1000
"""

import argparse
import itertools
import time

import numpy as np

import irsctl

ANTENNAS, USERS = 10, 6
CORRELATION = 0.999


def estimates(elements):
    """Yield a Rayleigh channel with 65 dB of loss on each hop, in which the receivers drift."""
    rng = np.random.default_rng(0)

    def fading(*shape):
        return 4e-4 * (rng.normal(size=shape) + 1j * rng.normal(size=shape))

    G, receivers = fading(elements, ANTENNAS), fading(USERS + 1, elements)
    while True:
        yield irsctl.Channel(G=G, users=receivers[:USERS], eve=receivers[USERS])
        receivers = CORRELATION * receivers + np.sqrt(1 - CORRELATION**2) * fading(*receivers.shape)


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--estimates", default="tcp://127.0.0.1:5555")
parser.add_argument("--elements", type=int, default=16, help="as many as the board has")
parser.add_argument("--count", type=int, help="stop after this many")
arguments = parser.parse_args()

with irsctl.Client(estimates=arguments.estimates, timeout=30) as client:
    client.connect()  # before the first time stamp, which would otherwise age while this waits
    for channel in itertools.islice(estimates(arguments.elements), arguments.count):
        client.send_estimate(channel, time_ns=time.time_ns())
        time.sleep(0.01)
