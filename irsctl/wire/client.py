"""The other end of the daemon's three sockets."""

from __future__ import annotations

import threading
import time
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import zmq
from numpy.typing import ArrayLike

from irsctl.model.channel import Channel
from irsctl.model.errors import InputError, RunError, printable
from irsctl.wire import messages
from irsctl.wire.keys import StrPath, client_keys
from irsctl.wire.messages import VERSION, Decision, Hold, Probe, Sounding, Status, Timings

Measure = Callable[[Probe], "ArrayLike | tuple[ArrayLike, ArrayLike | None] | None"]
_Reply = TypeVar("_Reply")

_HEARTBEAT_MS = 1000
# A daemon speaks about every second at least. Longer silence voids its decision, and then the connection.
_VOID_S, _SILENCE_S = 1.5, 4.0
_POLL_S = 0.05


class Client:
    """An estimator's, transmitter's or operator's link to a daemon. Use one for each thread.

    It connects to each address, or binds one that starts with `@`. `timeout` is how many seconds to wait
    for the daemon. `key` and `server_key` name the files for CURVE.
    """

    def __init__(
        self,
        estimates: str | None = None,
        decisions: str | None = None,
        control: str | None = None,
        *,
        key: StrPath | None = None,
        server_key: StrPath | None = None,
        timeout: float = 5.0,
    ) -> None:
        self.estimates = estimates or messages.DEFAULT_ESTIMATES
        self.decisions = decisions or messages.DEFAULT_DECISIONS
        self.control = control or messages.DEFAULT_CONTROL
        self.timeout = timeout
        self._keys = client_keys(key, server_key)
        self._context = zmq.Context()
        self._sockets: dict[int, zmq.Socket[bytes]] = {}
        self._connected = False
        self._next_seq = 0
        self._heard_s = time.monotonic()
        self._newest: Decision | Hold | Probe | None = None
        # The others open on first use. A subscriber cannot: it would miss the answer to the first estimate.
        if decisions or not (estimates or control):
            try:
                self._socket(zmq.SUB)
            except BaseException:
                self.close()
                raise

    def __enter__(self) -> Client:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._context.destroy()

    def connect(self) -> None:
        """Wait until the daemon is listening. The first send does this, as ZeroMQ would drop it otherwise."""
        if not self._connected:
            sender = self._socket(zmq.XPUB)
            if not sender.poll(_milliseconds(self.timeout)):
                raise self._no_daemon(self.estimates)
            if zmq.SUB in self._sockets and self._newest is None:
                self._sockets[zmq.SUB].poll(_milliseconds(min(self.timeout, _SILENCE_S)))
            self._connected = True

    def send_estimate(self, channel: Channel, seq: int | None = None, time_ns: int | None = None) -> int:
        """Send `channel` and return its `seq`, which counts up unless given. `time_ns` is its Unix time."""
        seq = self._next_seq if seq is None else int(seq)
        self._send(messages.Estimate.of(channel, seq, None if time_ns is None else int(time_ns)))
        self._next_seq = seq + 1
        return seq

    def send_measurement(
        self,
        id: int,
        users: ArrayLike,
        eve: ArrayLike | None = None,
        *,
        eves: ArrayLike | None = None,
        frequencies: ArrayLike | None = None,
    ) -> None:
        """Answer the probe `id` with the effective channel of the users (K×M), and of Eve (M) if known."""
        self._send(messages.Measurement.of(int(id), users, eve, eves=eves, frequencies=frequencies))

    def receive(self, timeout: float | None = None) -> Decision | Hold | Probe | None:
        """Return the next message, or None after `timeout` seconds (by default, the client's)."""
        end_s = time.monotonic() + (self.timeout if timeout is None else timeout)
        while True:
            socket = self._socket(zmq.SUB)
            if socket.poll(_milliseconds(min(end_s - time.monotonic(), _SILENCE_S))):
                self._heard_s = time.monotonic()
                message: Decision | Hold | Probe | None = messages.OUTPUTS.read(socket.recv())
                if isinstance(message, Decision | Hold | Probe):
                    self._newest = message
                    return message
                continue  # a hold may be waiting behind it
            if time.monotonic() - self._heard_s >= _SILENCE_S:
                self._newest = None
                if not self.decisions.startswith("@"):
                    self._sockets.pop(zmq.SUB).close()
                    self._socket(zmq.SUB)
            if time.monotonic() >= end_s:
                return None

    def receive_decision(self, seq: int | None = None, timeout: float | None = None) -> Decision:
        """Wait for the next decision, or for the next for the estimate `seq` that is not `switching`."""
        end_s = time.monotonic() + (self.timeout if timeout is None else timeout)
        while True:
            message = self.receive(end_s - time.monotonic())
            if isinstance(message, Decision) and (
                seq is None or (message.seq == seq and not message.switching)
            ):
                return message
            if time.monotonic() >= end_s:
                if isinstance(self._newest, Hold):
                    raise RunError(f"no decision came, as the daemon holds: {printable(self._newest.detail)}")
                raise RunError(f"no decision came from {self.decisions} in time")

    def fileno(self) -> int:
        """Return a descriptor for `select`. It is edge-triggered: call `receive(0)` until None first."""
        return self._socket(zmq.SUB).fileno()

    def latest(self) -> Decision | None:
        """Return the decision now in force, without waiting. None means that nothing may be transmitted."""
        while self.receive(0) is not None:
            pass
        alive = time.monotonic() - self._heard_s < _VOID_S
        return self._newest if alive and isinstance(self._newest, Decision) else None

    def answer_probes(self, measure: Measure, stop: threading.Event | None = None) -> None:
        """Be the radio in every sounding, until `stop` is set.

        `measure(probe)` returns the users' effective channel (K×M), or the tuple (users, eve), or None
        to leave that probe unanswered.
        """
        self._socket(zmq.SUB)
        self.connect()
        while stop is None or not stop.is_set():
            message = self.receive(_POLL_S)
            # Any later message but the repeated hold means that the surface has moved on from this probe.
            while message is not None and (later := self.receive(0)) is not None:
                if not (isinstance(later, Hold) and later.reason == "probing"):
                    message = later
            if isinstance(message, Probe) and (seen := measure(message)) is not None:
                users, eve = seen if isinstance(seen, tuple) else (seen, None)
                self.send_measurement(message.id, users, eve)

    def status(self) -> Status:
        return self._ask(messages.StatusRequest(VERSION), Status)

    def configure(self, **changes: Any) -> dict[str, Any]:
        """Change the daemon's settings, all or none, and return the settings now in force."""
        plain = {name: _plain(value) for name, value in changes.items()}
        return self._ask(messages.SettingsRequest(VERSION, plain), messages.SettingsReply).settings

    def timings(self, cursor: int | None = None) -> Timings:
        """Return the stage times recorded since `cursor`, which comes from the reply before."""
        return self._ask(messages.TimingsRequest(VERSION, cursor), Timings)

    def start_sounding(self, **options: Any) -> Sounding:
        """Start a sounding, with `options` in place of the daemon's own."""
        return self._ask(messages.SoundRequest(VERSION, options), Sounding)

    def sounding(self, channel: bool = False) -> Sounding:
        """Return how the latest sounding stands. With `channel`, its `estimate` holds the result."""
        return self._ask(messages.SoundingRequest(VERSION, channel), Sounding)

    def _send(self, message: messages.Message) -> None:
        frame = _encode(message)
        self.connect()
        self._sockets[zmq.XPUB].send(frame)

    def _ask(self, request: messages.Request, expected: type[_Reply]) -> _Reply:
        frame = _encode(request)
        socket = self._socket(zmq.REQ)
        answered = False
        try:
            if socket.poll(_milliseconds(self.timeout), zmq.POLLOUT):
                socket.send(frame)
                answered = bool(socket.poll(_milliseconds(self.timeout)))
        finally:
            if not answered:  # a request left queued would be obeyed by whichever daemon came next
                self._sockets.pop(zmq.REQ).close()
        if not answered:
            raise self._no_daemon(self.control)
        reply = messages.REPLIES.read(socket.recv())
        if isinstance(reply, messages.Refusal):
            raise (InputError if reply.bad_input else RunError)(printable(reply.reason))
        if not isinstance(reply, expected):
            raise RunError(f"{self.control} gave a reply of the wrong kind")
        return reply

    def _no_daemon(self, address: str) -> RunError:
        keys = "that it allows this key" if self._keys else "whether it needs --key and --server-key"
        return RunError(
            f"no daemon answered at {address} within {self.timeout:g} s: "
            f"check that `irsctl daemon` is running there, and {keys}"
        )

    def _socket(self, kind: int) -> zmq.Socket[bytes]:
        if kind in self._sockets:
            return self._sockets[kind]
        addresses: dict[int, str] = {zmq.XPUB: self.estimates, zmq.SUB: self.decisions, zmq.REQ: self.control}
        address = addresses[kind]
        socket: zmq.Socket[bytes] = self._context.socket(kind)
        socket.linger = 0
        socket.ipv6 = "[" in address
        if kind == zmq.SUB:
            socket.subscribe(b"")
            self._heard_s = time.monotonic()
        elif kind == zmq.XPUB:
            socket.linger = 1000  # lets a last estimate out
            socket.immediate = True  # keeps no backlog for a daemon that is away
            socket.heartbeat_ivl, socket.heartbeat_timeout = _HEARTBEAT_MS, 3 * _HEARTBEAT_MS
        if self._keys:
            self._keys.secure(socket)
        try:
            if address.startswith("@"):
                socket.bind(address[1:])
            else:
                socket.connect(address)
        except zmq.ZMQError as error:
            socket.close(0)
            raise InputError(
                f"cannot use the address {printable(address)} ({printable(error)}): "
                "it should look like tcp://127.0.0.1:5555 or ipc:///run/irsctl/estimates"
            ) from None
        self._sockets[kind] = socket
        return socket


def _milliseconds(seconds: float) -> int:
    return int(np.ceil(min(max(seconds, 0.0), 2e6) * 1000))


def _plain(value: Any) -> Any:
    if isinstance(value, list | tuple | np.ndarray | np.generic):
        array = np.asarray(value, dtype=object)
        if any(isinstance(item, complex | np.complexfloating) for item in array.flat):
            array = array.astype(complex)
            return {"real": array.real.tolist(), "imag": array.imag.tolist()}
        return [_plain(item) for item in value] if isinstance(value, list | tuple) else value.tolist()
    return value


def _encode(message: messages.Message) -> bytes:
    try:
        frame = messages.encode(message)
    except (TypeError, OverflowError) as error:
        raise InputError(f"this cannot be sent: {error}") from None
    if len(frame) > messages.MAX_MESSAGE_BYTES:
        raise InputError(
            f"the message takes {len(frame)} bytes, past the limit of {messages.MAX_MESSAGE_BYTES}"
        )
    return frame
