"""A client's end of the decisions socket: the messages in order, and the decision in force."""

import contextlib
import threading
from collections import deque

import zmq

from irsctl.model.errors import InputError
from irsctl.wire.dialer import Dialer, Socket, has_input, now_ns
from irsctl.wire.doorbell import Doorbell
from irsctl.wire.lease import Lease
from irsctl.wire.messages import OUTPUTS, Alive, Decision, Hold, Output, Probe, Refused

Delivered = Decision | Hold | Probe

TICK_S = 0.02  # the longest that the socket goes unread while this process runs
_PAUSE_NS = 200_000_000
_SILENCE_NS, _RELEASED_SILENCE_NS = 2_000_000_000, 4_000_000_000  # after which it connects afresh
_MOST_AT_ONCE = 10_000
_MOST_QUEUED_BYTES, _ALWAYS_QUEUED = 4 * 2**20, 1000  # past both, the oldest unread message goes
_MOST_REFUSALS = 1024


class Subscription:
    """Its owner reads the socket whenever it asks. Between those calls, another thread must call `tend`.

    The socket opens on `open`, or else when the owner first asks. Until then the doorbell rings.
    """

    def __init__(self, dialer: Dialer, address: str) -> None:
        self.newest: Delivered | None = None
        self.refusals: dict[int, str] = {}  # the reason for each seq
        self._dialer, self._address = dialer, address
        self._lock = threading.RLock()
        self._lease = Lease()
        self._queue: deque[tuple[Delivered | InputError, int]] = deque()  # each with its size
        self._queued_bytes = 0
        self._delivered = 0, 0  # the run and id of the last decision in the queue
        self._told: Decision | None = None  # what was in force when the owner last asked
        self._silence_ns = _RELEASED_SILENCE_NS
        self._started_ns = self._looked_ns = self._unseen_ns = self._heard_ns = self._read_ns = now_ns()
        self._sockets: tuple[Socket, Socket] | None = None  # the subscriber and its monitor
        self._is_behind, self._is_undated, self._is_watched = True, False, False
        self.doorbell = Doorbell()

    @property
    def has_heard(self) -> bool:
        return self._lease.run is not None

    def open(self) -> None:
        self._unseen_ns = self._heard_ns = now_ns()
        # pyzmq's own name for it comes from a descriptor, which the socket before may have had.
        monitor_address = f"inproc://monitor-{self._heard_ns}"
        subscriber = self._dialer.socket(zmq.SUB)
        subscriber.rcvhwm = 0  # a full queue would drop the newest, and a heartbeat behind one aborts libzmq
        subscriber.subscribe(b"")
        self._dialer.attach(subscriber, self._address)
        self._sockets = subscriber, subscriber.get_monitor_socket(zmq.EVENT_DISCONNECTED, monitor_address)
        for socket in self._sockets:
            self.doorbell.watch(socket)

    def fileno(self) -> int:
        with self._lock:
            self._is_watched = True
            self._ring_if_needed()
        return self.doorbell.fileno()

    def in_force(self, discard: bool) -> Decision | None:
        """Read what has come, and return the decision in force. With `discard`, nothing stays queued."""
        with self._lock:
            self._look()
            if discard:
                self._queue.clear()
                self._queued_bytes = 0
            return self._tell()

    def seconds_left(self) -> float:
        with self._lock:
            in_force = self._told is not None and self._told is self._in_force()
            return max(self._lease.expires_ns - now_ns(), 0) / 1e9 if in_force else 0.0

    def listen(self, seconds: float) -> None:
        """Wait until something comes, though for one tick at the most, and read it."""
        with self._lock:
            if seconds > 0:
                self.doorbell.wait(min(seconds, TICK_S))
            self._look()

    def take(self, seconds: float) -> Delivered | None:
        """Return the oldest message, for which it may `listen`. One that is malformed raises InputError."""
        with self._lock:
            if not self._queue:
                self._look()
            if not self._queue and seconds > 0:
                self._tell()
                self.listen(seconds)
            message = self._dequeue() if self._queue else None
            self._tell()
        if isinstance(message, InputError):
            raise message
        return message

    def tend(self) -> float:
        """Do what the owner is too busy for. Return the seconds until the next call."""
        if not self._lock.acquire(blocking=False):
            return TICK_S
        try:
            self._look()
            self._ring_if_needed()
            left_s = (self._lease.expires_ns - now_ns()) / 1e9
            return min(left_s, TICK_S) if left_s > 0 else TICK_S
        finally:
            self._lock.release()

    def close(self) -> None:
        with self._lock:
            self._shut()
            self.doorbell.close()

    def _in_force(self) -> Decision | None:
        now = now_ns()
        return None if self._is_behind or now - self._looked_ns > _PAUSE_NS else self._lease.in_force(now)

    def _tell(self) -> Decision | None:
        self._told = self._in_force()
        self._ring_if_needed()
        return self._told

    def _ring_if_needed(self) -> None:
        if self._is_watched:
            self.doorbell.ring(bool(self._queue) or self._is_behind or self._told is not self._in_force())

    def _note_time(self) -> None:
        before_ns, self._looked_ns = self._looked_ns, now_ns()
        if self._looked_ns - before_ns > _PAUSE_NS:
            self._lease.doubt(self._looked_ns)
            # A backlog is dated by the messages before it. With none, only a new connection is rid of it.
            self._is_undated = not self.has_heard

    def _look(self) -> None:
        self._note_time()
        if self._sockets is None:
            return self._reopen()
        subscriber, monitor = self._sockets
        is_broken = has_input(monitor)
        self._drain(subscriber)
        if is_broken and not self._is_behind:
            while has_input(monitor):
                monitor.recv_multipart()
            self._lease.disconnect()
            self.newest = None
        if (self._is_undated and self._lease.run != 0) or self._is_silent():
            self._reopen()
        self._is_undated = False

    def _is_silent(self) -> bool:
        """Tell whether the link is dead or far behind. A bound socket just waits for the next connection."""
        limit_ns = self._looked_ns - self._silence_ns
        return self._heard_ns < limit_ns and (self._read_ns > limit_ns or not self._address.startswith("@"))

    def _drain(self, subscriber: Socket) -> None:
        self._is_behind = True
        for _ in range(_MOST_AT_ONCE):
            if not has_input(subscriber):
                self._is_behind, self._unseen_ns = False, self._looked_ns
                return
            frame = subscriber.recv()
            self._note_time()
            self._read_ns = self._looked_ns
            try:
                message: Output | None = OUTPUTS.read(frame)
            except InputError as error:
                self._lease.void()
                self._enqueue(error, len(frame))
            else:
                if message is not None:
                    self._note(message, len(frame))

    def _note(self, message: Output, size: int) -> None:
        sent_ns = self._lease.note(message, self._unseen_ns, self._read_ns)
        self._heard_ns = max(self._heard_ns, sent_ns)
        self._silence_ns = _SILENCE_NS if message.run else _RELEASED_SILENCE_NS
        if isinstance(message, Refused):
            self.refusals[message.seq] = message.reason
            if len(self.refusals) > _MOST_REFUSALS:
                self.refusals.pop(next(iter(self.refusals)), None)
        elif not isinstance(message, Alive):
            self._enqueue(message, size)
        elif message.decision is not None and (message.run, message.id) != self._delivered:
            # One from before this client's time is in force, but answers no estimate that it has sent.
            if sent_ns - (message.sent_ns - message.decision.sent_ns) >= self._started_ns:
                self._enqueue(message.decision, size)
            self._delivered = message.run, message.id

    def _enqueue(self, message: Delivered | InputError, size: int) -> None:
        self.newest = None if isinstance(message, InputError) else message
        if isinstance(message, Decision):
            self._delivered = message.run, message.id
        self._queue.append((message, size))
        self._queued_bytes += size
        while self._queued_bytes > _MOST_QUEUED_BYTES and len(self._queue) > _ALWAYS_QUEUED:
            self._dequeue()

    def _dequeue(self) -> Delivered | InputError:
        message, size = self._queue.popleft()
        self._queued_bytes -= size
        return message

    def _shut(self) -> None:
        if self._sockets is not None:
            sockets, self._sockets = self._sockets, None
            sockets[0].disable_monitor()
            for socket in sockets:
                self.doorbell.forget(socket)
                socket.close(0)
        self._lease.disconnect()
        self.newest, self._is_behind = None, False

    def _reopen(self) -> None:
        self._shut()
        with contextlib.suppress(InputError):  # a bound address is free only a moment after its socket closes
            self.open()
