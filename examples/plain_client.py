"""Sends one estimate and prints its decision with only pyzmq and msgpack: a model for other languages.

pip install pyzmq msgpack
python examples/plain_client.py --elements 16
"""

import argparse
import json
import random
import struct
import sys
import time

import msgpack
import zmq

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--estimates", default="tcp://127.0.0.1:5555")
parser.add_argument("--decisions", default="tcp://127.0.0.1:5556")
parser.add_argument("--elements", type=int, default=16, help="as many as the board has")
arguments = parser.parse_args()
M, N, K = 4, arguments.elements, 2


def fading(count):
    """An array on the wire is little-endian float32 pairs, real then imaginary, row by row."""
    return struct.pack(f"<{2 * count}f", *(random.gauss(0, 4e-4) for _ in range(2 * count)))


seq = random.randrange(2**31)
estimate = {"v": 1, "kind": "estimate", "seq": seq, "M": M, "N": N, "K": K}
estimate |= {"G": fading(N * M), "users": fading(K * N), "eve": fading(N)}

context = zmq.Context()
context.linger = 0
sender, receiver = context.socket(zmq.PUB), context.socket(zmq.SUB)
sender.connect(arguments.estimates)
receiver.subscribe(b"")
receiver.connect(arguments.decisions)

# PUB drops messages until the subscription has arrived, so repeat the estimate until it is answered.
for _ in range(60):
    sender.send(msgpack.packb(estimate))
    repeat_at = time.monotonic() + 0.5
    while time.monotonic() < repeat_at and receiver.poll(500):
        message = msgpack.unpackb(receiver.recv())
        if message["kind"] == "decision" and message["seq"] == seq and not message.get("switching"):
            power_w = sum(part**2 for part in struct.unpack(f"<{2 * M * K}f", message["W"]))
            print(json.dumps({"ssr": message["ssr"], "power_w": power_w, "states": list(message["states"])}))
            sys.exit()
sys.exit("no decision came: is the daemon running, with a board of that many elements?")
