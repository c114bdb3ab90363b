"""The daemon's ZeroMQ sockets: safe to open, and watched so that they come back by themselves."""

import errno
import struct

import zmq

from irsctl.daemon.gate import Gate
from irsctl.daemon.tally import Tally
from irsctl.model.errors import InputError, RunError, printable
from irsctl.wire.addresses import bind, is_local
from irsctl.wire.messages import MAX_MESSAGE_BYTES

# libzmq drops a peer without a word for a frame past its limit. Up to here, we get to name the cause.
_MOST_FRAME_BYTES = 4 * MAX_MESSAGE_BYTES
_MOST_SUBSCRIPTION_BYTES = 4096
_GIVEN_UP_NS = 300_000_000
_REFUSALS = (
    zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
    | zmq.EVENT_HANDSHAKE_FAILED_AUTH
    | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
)
_EVENTS = zmq.EVENT_DISCONNECTED | zmq.EVENT_CONNECT_RETRIED | _REFUSALS


def check_address(name: str, address: str, protected: bool) -> None:
    """Refuse an address of the wrong form, or one that other machines can reach unless it is `protected`."""
    scheme, _, place = address.removeprefix(">").partition("://")
    port = place.rpartition(":")[2]
    numbered = port.isascii() and port.isdigit() and len(port) <= 5 and int(port) < 65_536
    good_tcp = ":" in place and (numbered or (port == "*" and not address.startswith(">")))
    if not (address.isprintable() and ((scheme == "tcp" and good_tcp) or (scheme == "ipc" and place))):
        raise InputError(
            f"{name} is {printable(address, 200)!r}, but must look like tcp://127.0.0.1:5555 or "
            "ipc:///run/irsctl/estimates, with > in front to connect"
        )
    if not protected and not is_local(address):
        raise InputError(
            f"{name} is {address}, which is not loopback. Whoever can reach it can steer the beams or learn "
            "the channel: use --key and --allow (`irsctl keys` makes keys), or pass --insecure"
        )


class Endpoint:
    """One socket, which binds `address` or connects to it if it starts with `>`."""

    def __init__(
        self,
        context: zmq.Context[zmq.Socket[bytes]],
        kind: int,
        name: str,
        address: str,
        heartbeat_ms: int,
        gate: Gate | None,
    ) -> None:
        self.name, self.address = name, address
        self.connects = address.startswith(">")
        self._target = address.removeprefix(">").replace("tcp://localhost:", "tcp://127.0.0.1:")
        self._dropped_ns: int | None = None
        self.socket = socket = context.socket(kind)
        socket.linger = 0
        socket.ipv6 = "[" in address
        socket.tcp_keepalive, socket.tcp_keepalive_idle, socket.tcp_keepalive_intvl = 1, 10, 5
        socket.handshake_ivl = 5000
        socket.maxmsgsize = _MOST_SUBSCRIPTION_BYTES if kind == zmq.PUB else _MOST_FRAME_BYTES
        # A heartbeat behind a full input queue aborts the process (zeromq/libzmq#3937), and any peer may send
        # one. So the queue has no limit, and its reader sheds floods.
        socket.rcvhwm = 0
        # Only a socket that connects needs heartbeats. A bound one takes the next peer beside the frozen one.
        if heartbeat_ms and self.connects:
            socket.heartbeat_ivl, socket.heartbeat_timeout = heartbeat_ms, 3 * heartbeat_ms
        if kind == zmq.SUB:
            socket.subscribe(b"")
        elif kind == zmq.PUB:
            socket.immediate = True  # keeps no old decisions for a peer that is away
            socket.linger = 200  # lets the last hold out
        if gate is not None:
            gate.secure(socket)
        self._monitor = socket.get_monitor_socket(_EVENTS)
        self._open()

    def watch(self, now_ns: int, tally: Tally) -> None:
        """Count lost peers, and connect again where libzmq has given up."""
        while self._monitor.poll(0):
            (event,) = struct.unpack_from("=H", self._monitor.recv_multipart()[0])
            if event == zmq.EVENT_CONNECT_RETRIED:
                self._dropped_ns = None
            elif event != zmq.EVENT_DISCONNECTED:
                tally.counters["failed_handshakes"] += 1
                tally.notices.append(
                    f"a peer of the {self.name} socket failed its handshake: it has the wrong keys or the "
                    "wrong kind of socket, or it left"
                )
            elif self.connects or self.name != "control":  # a control client leaves after each command
                tally.counters["disconnects"] += 1
                self._dropped_ns = now_ns if self.connects else None
                if self.name == "estimates":
                    tally.news.append("an estimator disconnected")
        if self._dropped_ns is not None and now_ns - self._dropped_ns > _GIVEN_UP_NS:
            self.reconnect(tally, "its peer sent an oversized frame or broke the protocol")

    def reconnect(self, tally: Tally, cause: str) -> None:
        """Start afresh with the peer, dropping whatever is queued."""
        self._dropped_ns = None
        tally.counters["reconnects"] += 1
        tally.notices.append(f"connecting the {self.name} socket again, as {cause}")
        try:
            self.socket.disconnect(self._target)
        except zmq.ZMQError as error:
            if error.errno != errno.ENOENT:
                raise
        self.socket.connect(self._target)

    def close(self) -> None:
        if not self.socket.closed:
            self.socket.disable_monitor()
        self._monitor.close(0)
        self.socket.close()

    def _open(self) -> None:
        try:
            if self.connects:
                self.socket.connect(self._target)
                return
            bind(self.socket, self._target)
            self.address = self.socket.getsockopt_string(zmq.LAST_ENDPOINT)
        except (zmq.ZMQError, OSError) as error:
            self.close()
            if error.errno == errno.EADDRINUSE:
                raise RunError(
                    f"{self.address} is in use, perhaps by another daemon: stop that, or give --{self.name} "
                    "another address. If the peer binds it, put > in front to connect"
                ) from None
            if error.errno in (errno.EADDRNOTAVAIL, errno.ENODEV):  # at boot it may yet come
                raise RunError(
                    f"{self.name} cannot use {self.address}: this machine has no such address at present"
                ) from None
            raise InputError(f"{self.name} cannot use {self.address}: {error.strerror}") from None
