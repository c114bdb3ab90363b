"""A daemon's decisions socket that says what the test tells it to, and a TCP link that the test can spoil."""

import contextlib
import select
import socket
import threading
import time

import zmq

from irsctl.wire.messages import Alive, Decision, encode

MS = 1_000_000
PATIENCE_MS = 60_000


def decision(number, sent_ms, valid_ms=500, run=7):
    content = number, "ok", 1, 2, 1, bytes(8), bytes(2), [2.0], [1.0], 1.0, 5.0, "perfect", False
    return Decision(1, *content, run=run, id=number, sent_ns=int(sent_ms * MS), valid_ns=valid_ms * MS)


def clock_ms():
    return time.monotonic() * 1000 + 3_600_000


class ScriptedDaemon:
    def __init__(self, address="tcp://127.0.0.1:*"):
        self.context = zmq.Context()
        self.socket = self.context.socket(zmq.XPUB)
        self.socket.xpub_verbose, self.socket.sndhwm = True, 0
        self.socket.bind(address)
        self.address = self.socket.last_endpoint.decode()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.context.destroy(0)

    def wait_for_subscriber(self):
        while True:
            assert self.socket.poll(PATIENCE_MS)
            if self.socket.recv() == b"\x01":
                return

    def say(self, message):
        self.socket.send(message if isinstance(message, bytes) else encode(message))

    def renew(self, made, valid_ms=500):
        self.say(Alive(1, made.run, made.id, int(clock_ms() * MS), valid_ms * MS, made))


class Link(threading.Thread):
    """Relays to a loopback address. `stall` leaves the connections so far open but dead for good."""

    def __init__(self, address):
        super().__init__(daemon=True)
        self.target = "127.0.0.1", int(address.rpartition(":")[2])
        self.listener = socket.create_server(("127.0.0.1", 0))
        self.address = f"tcp://127.0.0.1:{self.listener.getsockname()[1]}"
        self.peers, self.stalled, self.is_open = {}, set(), True

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.is_open = False
        self.join()
        for end in [self.listener, *self.peers]:
            end.close()

    def stall(self):
        self.stalled = set(self.peers.copy())

    def run(self):
        ended = set()
        while self.is_open:
            for end in select.select(
                [self.listener, *self.peers.keys() - self.stalled - ended], [], [], 0.01
            )[0]:
                if end is self.listener:
                    near, far = end.accept()[0], socket.create_connection(self.target)
                    self.peers |= {near: far, far: near}
                    continue
                with contextlib.suppress(OSError):
                    if data := end.recv(65_536):
                        self.peers[end].sendall(data)
                        continue
                ended.add(end)
