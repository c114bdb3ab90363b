"""Status replies made by hand, and a stand-in daemon that gives them."""

import threading
from contextlib import contextmanager
from types import SimpleNamespace

import zmq
from msgspec.structs import replace

from irsctl.wire.messages import BoardStatus, Decision, Sounding, Status, encode


def status(elements=16, columns=4, problem="", firmware="test", **changes):
    states = bytes(n % 4 for n in range(elements))
    board = BoardStatus(
        "irsp", "port", 921600, firmware, elements, 2, columns, states, problem, {"timeouts": 3}
    )
    decision = Decision(
        1, 7, "ok", 1, elements, 2, bytes(16), states, [5, 3], [4, 1], 5, 1.0, "outage", False
    )
    usual = Status(
        v=1,
        pid=1,
        uptime_s=10.0,
        rss_bytes=1,
        addresses={},
        curve=False,
        board=board,
        settings={"mode": "outage", "delta": 0.02, "eve_delta": None, "outage": 0.01},
        hold=None,
        decision=decision,
        decisions_per_s=500.0,
        counters={},
        last_rejection="",
        latency_us={"solve": {"count": 9, "p50": 123.0, "p99": 456.0, "max": 789.0}},
        realtime={},
        recording=None,
        sounding=Sounding(1, 0, "none", 0, 0, "", {}),
    )
    return replace(usual, **changes)


@contextmanager
def stand_in_daemon():
    """It answers each request with its `status`, and keeps the requests."""
    daemon, stop = SimpleNamespace(status=status(), requests=[]), threading.Event()
    with zmq.Context() as context, context.socket(zmq.REP) as socket:
        socket.linger = 0
        daemon.control = f"tcp://127.0.0.1:{socket.bind_to_random_port('tcp://127.0.0.1')}"

        def answer():
            while not stop.is_set():
                if socket.poll(20):
                    daemon.requests.append(socket.recv())
                    socket.send(encode(daemon.status))

        thread = threading.Thread(target=answer)
        thread.start()
        try:
            yield daemon
        finally:
            stop.set()
            thread.join()
