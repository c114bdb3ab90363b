"""Sends one estimate and prints its decision with only pyzmq and msgpack: a model for other languages.

pip install pyzmq msgpack
python examples/plain_client.py --elements 16

`Transmitter` is the rule of "Trusting a decision" in docs/messages.md.
"""

import argparse
import json
import math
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
parser.add_argument("--follow", type=float, default=0, help="then print each change, for this many seconds")
arguments = parser.parse_args()
M, N, K = 4, arguments.elements, 2


def fading(count):
    """An array on the wire is little-endian float32 pairs, real then imaginary, row by row."""
    return struct.pack(f"<{2 * count}f", *(random.gauss(0, 4e-4) for _ in range(2 * count)))


class Transmitter:
    """Knows the decision in force. It must be asked at least ten times a second."""

    def __init__(self):
        self.socket = None
        self.connect()

    def connect(self):
        if self.socket is not None:
            self.socket.close()
        self.socket = context.socket(zmq.SUB)
        self.socket.subscribe(b"")
        self.socket.connect(arguments.decisions)
        self.run = self.decision = self.refusal = None
        self.asked = self.heard = self.expires = time.monotonic()

    def take(self, message, now):
        sent = message["sent_ns"] / 1e9
        if message["run"] != self.run:
            self.run, self.decision, self.offset, self.sent = message["run"], None, math.inf, sent
        # The quickest message so far gives the offset between the clocks, which may drift by 0.1%.
        self.offset, self.sent = min(self.offset + (sent - self.sent) / 1000, now - sent), sent
        self.heard = sent + self.offset
        if message["kind"] in ("decision", "alive"):
            self.decision = message if message["kind"] == "decision" else message.get("decision")
            self.expires = self.heard + message.get("valid_ns", 0) / 1e9
        elif message["kind"] in ("hold", "probe"):
            self.decision = None
        elif message["kind"] == "refused":
            self.refusal = message

    def in_force(self):
        while True:
            now = time.monotonic()
            # After a pause or a long silence, whatever is queued has no known age.
            if now - self.asked > 0.2 or now - self.heard > 2:
                self.connect()
            self.asked = now
            if not self.socket.poll(0):
                return self.decision if now < self.expires else None
            message = msgpack.unpackb(self.socket.recv())
            if "run" in message:
                self.take(message, now)


def show(decision):
    report = None
    if decision is not None:
        power_w = sum(part**2 for part in struct.unpack(f"<{len(decision['W']) // 4}f", decision["W"]))
        report = {"ssr": decision["ssr"], "power_w": power_w, "states": list(decision["states"])}
    print(json.dumps(report), flush=True)


seq = random.randrange(2**31)
estimate = {"v": 1, "kind": "estimate", "seq": seq, "M": M, "N": N, "K": K}
estimate |= {"G": fading(N * M), "users": fading(K * N), "eve": fading(N)}

context = zmq.Context()
context.linger = 0
sender, transmitter = context.socket(zmq.PUB), Transmitter()
sender.connect(arguments.estimates)

repeat_at, give_up_at = 0, time.monotonic() + 30
while not ((decision := transmitter.in_force()) and decision["seq"] == seq and not decision["switching"]):
    if transmitter.refusal and transmitter.refusal["seq"] == seq:
        sys.exit(f"the daemon refused the estimate: {transmitter.refusal['reason']!r}")
    if time.monotonic() > give_up_at:
        sys.exit("no decision came: is the daemon running?")
    if time.monotonic() > repeat_at:  # PUB drops messages until the subscription has arrived
        sender.send(msgpack.packb(estimate))
        repeat_at = time.monotonic() + 0.5
    transmitter.socket.poll(10)
show(decision)

end = time.monotonic() + arguments.follow
while time.monotonic() < end:
    transmitter.socket.poll(10)
    before, decision = decision, transmitter.in_force()
    if (before and (before["run"], before["id"])) != (decision and (decision["run"], decision["id"])):
        show(decision)
