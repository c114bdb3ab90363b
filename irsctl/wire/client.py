"""The other end of the daemon's three sockets."""

from __future__ import annotations

import atexit
import os
import threading
import time
import weakref
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from irsctl.model.channel import Channel
from irsctl.model.errors import InputError, RunError, printable
from irsctl.wire import messages
from irsctl.wire.connection import Connection
from irsctl.wire.keys import StrPath, client_keys
from irsctl.wire.messages import VERSION, Decision, Hold, Probe, Sounding, Status, Timings
from irsctl.wire.subscription import Subscription

Measure = Callable[[Probe], "ArrayLike | tuple[ArrayLike, ArrayLike | None] | None"]
_Reply = TypeVar("_Reply")

_FIRST_WORD_S = 4.0  # the longest that any daemon leaves a new subscriber waiting
_POLL_S = 0.05


class _EstimateRefused(InputError, RunError):
    """The input was at fault. It is a RunError too, as it is for a program that waits for it to time out."""


class Client:
    """An estimator's, transmitter's or operator's link to a daemon. Use one for each thread.

    It connects to each address, or binds one that starts with `@`. `timeout` is how many seconds to wait
    for the daemon. `key` and `server_key` name the files for CURVE.
    """

    _connected: bool  # whether this process has waited for the daemon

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
        self._next_seq = 0
        self._last_seq: int | None = None
        self._descriptor: int | None = None
        self._start()
        _clients.add(self)
        # The others open on first use. A subscriber cannot: it would miss the answer to the first estimate.
        if decisions or not (estimates or control):
            try:
                self._subscription()
            except BaseException:
                self.close()
                raise

    def __enter__(self) -> Client:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._close_connection()
        if self._descriptor is not None:
            os.close(self._descriptor)
            self._descriptor = None

    def connect(self) -> None:
        """Wait until the daemon is listening. The first send does this, as ZeroMQ would drop it otherwise."""
        connection = self._live_connection()
        if self._connected:
            return
        if not connection.publish(self.estimates).wait_for_listener(_milliseconds(self.timeout)):
            raise self._no_daemon(self.estimates)
        if connection.subscription is not None:
            end_s = time.monotonic() + min(self.timeout, _FIRST_WORD_S)
            while not connection.subscription.has_heard and time.monotonic() < end_s:
                connection.subscription.listen(end_s - time.monotonic())
        self._connected = True

    def send_estimate(self, channel: Channel, seq: int | None = None, time_ns: int | None = None) -> int:
        """Send `channel` and return its `seq`, which counts up unless given. `time_ns` is its Unix time."""
        if not isinstance(channel, Channel):
            raise InputError(f"channel is a {type(channel).__name__}, but must be an irsctl.Channel")
        seq = self._next_seq if seq is None else int(seq)
        if (subscription := self._live_connection().subscription) is not None:
            if seq == self._last_seq:
                subscription.listen(0)
            subscription.refusals.pop(seq, None)
        self._send(messages.Estimate.of(channel, seq, None if time_ns is None else int(time_ns)))
        self._last_seq, self._next_seq = seq, seq + 1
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
        """Answer the probe `id` with the effective channel of the users (K×M), and of Eve (M) if known.

        For `reading="power"`, give K real powers and Eve's. `eves` has a row for each of several Eves, and
        with `frequencies` every array has a first axis of subcarriers.
        """
        self._send(messages.Measurement.of(int(id), users, eve, eves=eves, frequencies=frequencies))

    def receive(self, timeout: float | None = None) -> Decision | Hold | Probe | None:
        """Return the next message, or None after `timeout` seconds (by default, the client's)."""
        end_s = time.monotonic() + (self.timeout if timeout is None else timeout)
        while (message := self._next_message(end_s)) is None and time.monotonic() < end_s:
            pass
        return message

    def receive_decision(self, seq: int | None = None, timeout: float | None = None) -> Decision:
        """Wait for the next decision, or for the next for the estimate `seq` that is not `switching`.

        If the daemon refuses that estimate (without `seq`, the last one sent), raise with its reason at once.
        """
        end_s = time.monotonic() + (self.timeout if timeout is None else timeout)
        awaited = self._last_seq if seq is None else seq
        while True:
            message = self._next_message(end_s)
            if isinstance(message, Decision) and (
                seq is None or (message.seq == seq and not message.switching)
            ):
                return message
            subscription, is_late = self._subscription(), time.monotonic() >= end_s
            if awaited in subscription.refusals and (message is None or is_late):
                reason = printable(subscription.refusals.pop(awaited, ""))
                raise _EstimateRefused(f"the daemon refused estimate {awaited}: {reason}")
            if is_late:
                if isinstance(newest := subscription.newest, Hold):
                    raise RunError(f"no decision came, as the daemon holds: {printable(newest.detail)}")
                raise RunError(f"no decision came from {self.decisions} in time")

    def fileno(self) -> int:
        """Return a descriptor that is readable when a message has come, or when the decision has expired.

        Call `latest()` then, or `receive(0)` until None. It stays the same for as long as the client is open.
        """
        subscription = self._subscription()
        if self._descriptor is None:
            self._descriptor = os.dup(subscription.fileno())
        return self._descriptor

    def latest(self) -> Decision | None:
        """Return the decision now in force, without waiting. None means that nothing may be transmitted."""
        return self._subscription().in_force(discard=True)

    def in_force(self) -> Decision | None:
        """Return what `latest()` would, but leave the messages for `receive`."""
        return self._subscription().in_force(discard=False)

    def seconds_left(self) -> float:
        """Return how long the decision that `latest()` last gave lasts, unless it is renewed or replaced."""
        return self._subscription().seconds_left()

    def answer_probes(
        self, measure: Measure, stop: threading.Event | None = None, *, frequencies: ArrayLike | None = None
    ) -> None:
        """Be the radio in every sounding, until `stop` is set.

        `measure(probe)` returns the users' effective channel (K×M) or their powers (K), or the tuple
        (users, eve), or None to leave that probe unanswered. The shapes are those of `send_measurement`.
        """
        self._subscription()
        self.connect()
        while stop is None or not stop.is_set():
            message = self.receive(_POLL_S)
            # Any later message but the repeated hold means that the surface has moved on from this probe.
            while message is not None and (later := self.receive(0)) is not None:
                if not (isinstance(later, Hold) and later.reason == "probing"):
                    message = later
            if isinstance(message, Probe) and (seen := measure(message)) is not None:
                users, eve = seen if isinstance(seen, tuple) else (seen, None)
                self.send_measurement(message.id, users, eve, frequencies=frequencies)

    def status(self) -> Status:
        return self._ask(messages.StatusRequest(VERSION), Status)

    def configure(self, **changes: Any) -> dict[str, Any]:
        """Change the daemon's settings, all or none, and return the settings now in force."""
        plain = {name: _plain(value) for name, value in changes.items()}
        return self._ask(messages.SettingsRequest(VERSION, plain), messages.SettingsReply).settings

    def timings(self, cursor: int | None = None) -> Timings:
        """Return the stage times recorded since `cursor`, which comes from the reply before.

        There is a row for each pattern sent, and for each other estimate that got a decision. Its columns:

        seq: the estimate's, less its top bit.
        outcome: 0 if its pattern latched, 1 for a decision for the pattern already there, 2 for a `switching`
            decision, and 3 if its pattern was sent but no decision came of it.
        superseded: the estimates dropped since the row before.
        transport: nanoseconds from `time_ns` to `received`, or -1.
        received, decoded, started, solved, written, confirmed, published: the daemon's monotonic clock in
            nanoseconds, or 0 for a stage that was not passed. `solved` is `started` plus the solver's time.
        write_call: nanoseconds inside the kernel's write of the pattern. It is 0 except on a single irsp
            board, and for a pattern that waited behind a keep-alive.
        send_call: nanoseconds inside libzmq's send of the decision.
        """
        return self._ask(messages.TimingsRequest(VERSION, cursor), Timings)

    def start_sounding(self, **options: Any) -> Sounding:
        """Start a sounding, with `options` in place of the daemon's own."""
        return self._ask(messages.SoundRequest(VERSION, options), Sounding)

    def sounding(self, channel: bool = False) -> Sounding:
        """Return how the latest sounding stands. With `channel`, its `estimate` holds the result."""
        return self._ask(messages.SoundingRequest(VERSION, channel), Sounding)

    def _start(self) -> None:
        self._connection = Connection(self._keys)
        self._connected = False
        self._close_connection = weakref.finalize(self, self._connection.close)
        self._close_connection.atexit = False

    def _live_connection(self) -> Connection:
        if self._connection.is_closed:
            raise RunError("this client has been closed")
        if self._connection.pid != os.getpid():
            self._start_after_fork()
        self._connection.user = threading.get_ident()
        return self._connection

    def _start_after_fork(self) -> None:
        """Sockets and threads do not survive a fork."""
        was_subscribed = self._connection.subscription is not None
        self._close_connection()
        self._start()
        if was_subscribed:
            subscription = self._connection.subscribe_later(self.decisions)
            if self._descriptor is not None:
                os.dup2(subscription.fileno(), self._descriptor, inheritable=False)

    def _subscription(self) -> Subscription:
        return self._live_connection().subscribe(self.decisions)

    def _next_message(self, end_s: float) -> Decision | Hold | Probe | None:
        return self._subscription().take(end_s - time.monotonic())

    def _send(self, message: messages.Message) -> None:
        frame = _encode(message)
        self.connect()
        self._connection.send(self.estimates, frame)

    def _ask(self, request: messages.Request, expected: type[_Reply]) -> _Reply:
        frame = self._live_connection().ask(self.control, _encode(request), _milliseconds(self.timeout))
        if frame is None:
            raise self._no_daemon(self.control)
        reply = messages.REPLIES.read(frame)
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


_clients: weakref.WeakSet[Client] = weakref.WeakSet()


def _wake_event_loops() -> None:
    """A forked child may wait on `fileno()` before it asks anything, and its parent may be gone."""
    for client in list(_clients):
        if client._descriptor is not None:
            client._start_after_fork()


def _close_idle_clients() -> None:
    """Let last estimates out as the process ends, but take no socket from a thread that still runs."""
    others = {thread.ident for thread in threading.enumerate()} - {threading.get_ident()}
    for client in list(_clients):
        if client._connection.user not in others:
            client.close()


os.register_at_fork(after_in_child=_wake_event_loops)
atexit.register(_close_idle_clients)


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
