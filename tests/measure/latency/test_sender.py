import time
from concurrent.futures import ThreadPoolExecutor

import msgpack
import numpy as np
import zmq

from irsctl.measure.latency.sender import Sender, encode_pool
from irsctl.simulation.scenario import Scenario


def test_it_keeps_sending_valid_estimates_to_a_peer_that_never_answers():
    channels = [Scenario(2, 4, 1).draw(seed) for seed in range(3)]
    with zmq.Context() as context, context.socket(zmq.SUB) as peer:
        peer.subscribe(b"")
        port = peer.bind_to_random_port("tcp://127.0.0.1")
        with ThreadPoolExecutor() as pool:
            opening = pool.submit(Sender, encode_pool(iter(channels), 3), f"tcp://127.0.0.1:{port}")
            while not opening.done():
                peer.poll(10)  # a socket passes its subscription on only while it is in use
        sender, start_ns = opening.result(), time.time_ns()
        while len(sender.sent) < 8:
            sender.send_for(0.01, 1000)
        received = [msgpack.unpackb(peer.recv()) for _ in sender.sent]
        sender.close()
    assert [message["seq"] for message in received] == list(range(len(received)))
    assert all(start_ns <= message["time_ns"] <= time.time_ns() for message in received)
    for message, index in zip(received, [0, 1, 2, 1, 0, 1, 2, 1], strict=False):
        assert np.array_equal(np.frombuffer(message["eve"], "<c8"), channels[index].eve.astype("<c8"))
    assert min(sender.lag) >= 0
