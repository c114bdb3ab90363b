"""The daemon's side of CURVE: which clients get in."""

import os
import threading
from typing import Any

import zmq
from zmq.utils import z85

from irsctl.wire.keys import ServerKeys

_ZAP_ADDRESS = "inproc://zeromq.zap.01"


class Gate:
    """Admits only the allowed keys to a context's secured sockets.

    Without such a ZAP handler, CURVE admits anyone who knows the server's public key. pyzmq's own
    handler runs an asyncio loop and logs each refusal, which a peer could turn into a flood.
    """

    def __init__(self, context: zmq.Context[Any], keys: ServerKeys) -> None:
        self.refused = 0
        self._secret = keys.secret
        self._allowed = {z85.decode(key) for key in keys.allowed}
        self._secured: list[zmq.Socket[Any]] = []
        self._handler = context.socket(zmq.REP)
        self._handler.linger = 0
        self._handler.bind(_ZAP_ADDRESS)
        self._stop_reader, self._stop_writer = os.pipe()
        self._thread = threading.Thread(target=self._serve, name="irsctl-gate", daemon=True)
        self._thread.start()

    def secure(self, socket: zmq.Socket[Any]) -> None:
        """Call this before the socket binds or connects."""
        socket.curve_secretkey = self._secret
        socket.curve_server = True
        socket.zap_domain = b"irsctl"
        self._secured = [each for each in self._secured if not each.closed] + [socket]

    def close(self) -> None:
        """Stop, first closing any secured socket that is still open: unguarded, it would admit anyone."""
        if not self._thread.is_alive():
            return
        for socket in self._secured:
            socket.close()
        os.close(self._stop_writer)
        self._thread.join()
        os.close(self._stop_reader)
        self._handler.close()

    def _serve(self) -> None:
        poller = zmq.Poller()
        poller.register(self._handler, zmq.POLLIN)
        poller.register(self._stop_reader, zmq.POLLIN)
        while self._stop_reader not in dict(poller.poll()):
            version, request, _domain, _address, _identity, mechanism, *keys = self._handler.recv_multipart()
            admitted = mechanism == b"CURVE" and len(keys) == 1 and keys[0] in self._allowed
            self.refused += not admitted
            verdict = (b"200", b"OK") if admitted else (b"400", b"key not allowed")
            self._handler.send_multipart([version, request, *verdict, b"", b""])
