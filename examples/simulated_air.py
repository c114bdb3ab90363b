"""The air of the radio_*.grc flowgraphs: it sends them the channel under an emulated board's pattern.

python examples/simulated_air.py --port /tmp/irs --antennas 1
"""

import argparse
import contextlib
import sys
import time

import numpy as np
import zmq

import irsctl
from irsctl.emulator.latches import LatchLog
from irsctl.wire.pmt import matrix_message

GAIN = 10  # a lab's distances are shorter than those of irsctl.Scenario

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--port", required=True, help="as given to `irsctl emulate`")
parser.add_argument("--air", default="tcp://127.0.0.1:5558", help="the address to bind")
parser.add_argument("--antennas", type=int, default=1, help="as many as the flowgraph has")
parser.add_argument("--seed", type=int, default=0)
arguments = parser.parse_args()

board, give_up_at = None, time.monotonic() + 10
while board is None:  # the emulator may be starting too
    try:
        board = LatchLog(arguments.port)
    except (irsctl.RunError, irsctl.InputError) as error:
        if time.monotonic() > give_up_at:
            sys.exit(str(error))
        time.sleep(0.1)
channel = irsctl.Scenario(arguments.antennas, board.elements, 1, "rician").draw(arguments.seed)
air = zmq.Context().socket(zmq.PUB)
air.linger = 0
air.bind(arguments.air)

shown, repeat_at = None, 0.0
with contextlib.suppress(KeyboardInterrupt):
    while True:
        states = board.latest().states
        if states != shown or time.monotonic() > repeat_at:  # a repeat reaches a flowgraph that starts late
            reflection = np.exp(2j * np.pi * np.frombuffer(states, np.uint8) / 2**board.bits)
            air.send(matrix_message(GAIN * channel.effective(reflection)))  # the user's row, then Eve's
            shown, repeat_at = states, time.monotonic() + 0.1
        time.sleep(0.001)
