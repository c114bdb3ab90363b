"""Precodes a packet with the decision in force, and stays silent without one.

python examples/transmitter.py --count 10
"""

import argparse
import sys
import time

import numpy as np

import irsctl

SYMBOLS = 100  # the daemon's blocklength

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--decisions", default="tcp://127.0.0.1:5556")
parser.add_argument("--count", type=int, default=10, help="packets to send")
arguments = parser.parse_args()


def why_silent(client):
    message = client.receive(0.5)
    if message is None:
        return f"no daemon is heard at {client.decisions}: start `irsctl daemon`. Still waiting"
    return f"no decision is in force: {getattr(message, 'detail', 'waiting for the next')!r}"


rng = np.random.default_rng()
sent, complain_at = 0, time.monotonic() + 1
with irsctl.Client(decisions=arguments.decisions) as client:
    while sent < arguments.count:
        time.sleep(0.01)
        decision = client.latest()
        # Without a decision the old beams leak to Eve. The daemon's --guard-us keeps a latch out of a packet.
        if decision is None:
            if time.monotonic() > complain_at:
                print(why_silent(client), file=sys.stderr)
                complain_at = time.monotonic() + 5
            continue
        complain_at = time.monotonic() + 1
        *band, _, users = decision.W.shape  # with subcarriers, they are the first axis
        qpsk = np.exp(0.5j * np.pi * (rng.integers(4, size=(*band, users, SYMBOLS)) + 0.5))
        samples = decision.W @ qpsk  # a row for each antenna, in √watt: hand these to the radio
        if decision.Q is not None:
            real, imag = rng.normal(scale=0.5**0.5, size=(2, *band, decision.Q.shape[-1], SYMBOLS))
            samples += decision.Q @ (real + 1j * imag)
        power_w = np.sum(np.abs(samples) ** 2) / SYMBOLS
        secrecy = "unknown" if decision.ssr is None else f"{decision.ssr:.2f} bit/s/Hz"
        print(f"estimate {decision.seq}: sent at {power_w:.4f} W, sum secrecy rate {secrecy}")
        sent += 1
