"""A user's blocking class as a driver. Its calls run on a thread, and the loop only times them."""

import contextlib
import socket
from collections.abc import Callable
from typing import Any

from irsctl.boards.board import FOREVER_NS, BoardInfo, Driver, Transport
from irsctl.boards.custom.link import Link, LinkEnd
from irsctl.boards.custom.worker import LATCH, OPEN, READ_BACK, Failure, Worker
from irsctl.boards.transports.unused import NoTransport

_MS = 1_000_000
_OPENING_NS = 5000 * _MS  # a constructor may wait for an Arduino to start
_HANG_NS = 2000 * _MS  # after a call is overdue, until its instance is given up for a new one
_QUIET_NS = 200 * _MS  # beyond the slowest call so far: a longer silence shows that no reply is queued
_IDLE_READ_NS = 100 * _MS
_RETIRING_POLL_NS = 10 * _MS
_CLOSING_S = 1.0
_MOST_ABANDONED = 8
_READ_BACK_BYTES_PER_ELEMENT = 4  # "255," is the longest usual spelling


class BlockingDriver(Driver):
    """After any fault the instance is closed, the transport reopened, and a new instance made.

    A thread cannot be killed. One that hangs is abandoned, and if it was latching and ever comes back, the
    pattern counts as unknown again. `arguments` gives those of the class's constructor, for a new link.

    A late reply would pass for the next call's, and so on for good. So an overdue latch may still have its
    reply, and after a fault no result counts until the line has fallen quiet.
    """

    def __init__(
        self,
        transport: Transport,
        driver: type,
        kind: str,
        arguments: Callable[[Link], dict[str, Any]],
        *,
        read_back_every: int,
        timeout_ms: float,
    ) -> None:
        super().__init__(transport)
        if isinstance(transport, NoTransport):
            self.longest_pause_ns = 1000 * _MS
        self._driver, self._kind, self._arguments = driver, kind, arguments
        self._read_back_every, self._timeout_ns = read_back_every, int(timeout_ms * _MS)
        self._woken, self._waker = socket.socketpair()
        self._woken.setblocking(False)
        self._waker.setblocking(False)
        self._link = LinkEnd(transport.wire_ns, self._wake)  # the worker's, or the next one's
        self._worker: Worker | None = None
        self._retiring: Worker | None = None
        self._abandon_ns: int | None = None  # when to stop waiting for it
        self._abandoned: dict[Worker, str] = {}  # with the call that each hung in
        self._call = ""  # the one that is running
        self._began_ns = self._overdue_ns = self._quiet_ns = self._slowest_ns = 0
        self._idle_read_ns = FOREVER_NS
        self._is_late = False
        self._unchecked = 0  # patterns since the last read-back

    def service(self, now_ns: int) -> None:
        with contextlib.suppress(OSError):
            if self._woken.recv(4096) and self._worker is not None:
                self.timer_ns = now_ns
        super().service(now_ns)

    def close(self) -> None:
        super().close()
        if self._retiring is not None:
            self._retiring.join(_CLOSING_S)
        self._woken.close()
        self._waker.close()

    def greet(self, now_ns: int) -> None:
        self.timer_ns = now_ns + _RETIRING_POLL_NS
        self._abandoned = {worker: call for worker, call in self._abandoned.items() if not worker.has_ended}
        hung = None if self._retiring is None or self._retiring.has_ended else self._retiring
        if hung is not None:
            self._abandon_ns = self._abandon_ns or now_ns + _HANG_NS
            if now_ns < self._abandon_ns:
                return
            if len(self._abandoned) >= _MOST_ABANDONED:
                self.problem = f"too many calls to {self._driver.__name__} still hang: restart irsctl"
                self.announce(self.problem)
                return
            hung.interrupt()
            self._abandoned[hung] = self._call
        self._retiring = self._abandon_ns = None
        self._worker = Worker(self._driver, self._kind, self._arguments(self._link), self._link, self._wake)
        self.descriptors = (self.transport.fd, self._woken.fileno())
        self._worker.open(hung)
        self._time(OPEN, _OPENING_NS, now_ns)

    def start_latch(self, states: bytes, now_ns: int) -> None:
        assert self._worker is not None  # or the board would not be ready
        self._worker.latch(states)
        self._time(LATCH, self._worker.latch_ns, now_ns)

    def on_bytes(self, data: bytes, now_ns: int) -> None:
        self._link.deliver(data)
        if self.failures and self._worker is not None:
            quiet_ns = now_ns + self._worker.latch_ns + min(self._slowest_ns + _QUIET_NS, self._timeout_ns)
            self._quiet_ns = min(quiet_ns, self._overdue_ns + _HANG_NS)  # some boards never stop talking

    def on_timer(self, now_ns: int) -> None:
        worker = self._worker
        if worker is None:
            self.greet(now_ns)
            return
        if any(each.has_ended and call == LATCH for each, call in self._abandoned.items()):
            problem = (
                f"{self._driver.__name__}.latch came back from a hang, and may have latched an old pattern"
            )
            self.start_over("driver_errors", problem, now_ns)
            return
        has_returned = bool(worker.results)  # first, so that its writes are all in
        if data := self._link.collect():
            self.transport.write(data)
            self._overdue_ns += 2 * self.transport.wire_ns(len(data))  # the board may echo them
        if has_returned and now_ns < self._quiet_ns:
            self.timer_ns = self._quiet_ns
        elif has_returned:
            self._on_result(worker, worker.results.popleft(), now_ns)
        elif self._call and now_ns >= self._overdue_ns:
            self._on_overdue(now_ns)
        elif not self._call and now_ns >= self._idle_read_ns:
            self._read_back(worker, now_ns)
        else:
            self.timer_ns = self._overdue_ns if self._call else self._idle_read_ns

    def give_up(self, problem: str) -> None:
        if self._worker is not None:
            self._worker.retire()
            self._worker, self._retiring = None, self._worker
        self._link, self._quiet_ns = LinkEnd(self.transport.wire_ns, self._wake), 0
        super().give_up(problem)

    def _wake(self) -> None:
        with contextlib.suppress(OSError):
            self._waker.send(b"\0")

    def _time(self, call: str, allowance_ns: int, now_ns: int) -> None:
        self._call, self._began_ns, self._is_late, self.ready = call, now_ns, False, False
        self.timer_ns = self._overdue_ns = now_ns + allowance_ns + self._timeout_ns

    def _read_back(self, worker: Worker, now_ns: int) -> None:
        size = _READ_BACK_BYTES_PER_ELEMENT * (self.info.elements if self.info else 0)
        worker.read_back()
        self._time(READ_BACK, worker.latch_ns + self.transport.wire_ns(size), now_ns)

    def _on_result(self, worker: Worker, result: BoardInfo | bytes | Failure, now_ns: int) -> None:
        call, self._call = self._call, ""
        if isinstance(result, Failure):
            self.transport.check_settings()
            self.start_over("driver_errors", self.transport.interference() or result.description, now_ns)
            return
        if call != OPEN and not self.failures:
            self._slowest_ns = max(self._slowest_ns, now_ns - self._began_ns)
        if isinstance(result, BoardInfo):
            self._adopt(result)
        elif call == LATCH:
            self.counters["latches"] += 1
            self._unchecked += 1
            self.confirm(result)
        elif self.confirmed in (None, result):
            self.counters["read_backs"] += 1
            self._unchecked = 0
            self.confirm(result)
        else:
            problem = "the board's read-back differs from the pattern that it acknowledged"
            self.start_over("read_back_mismatches", problem, now_ns)
            return
        can_read_back = self.info is not None and self.info.can_read_back
        if can_read_back and (call == OPEN or 0 < self._read_back_every <= self._unchecked):
            self._read_back(worker, now_ns)
        else:
            self.timer_ns = self._idle_read_ns = now_ns + _IDLE_READ_NS if can_read_back else FOREVER_NS
            self.ready = True

    def _adopt(self, info: BoardInfo) -> None:
        if self.info is None or not info.is_like(self.info):
            self.info = info
        if not info.can_read_back and not self.failures:
            self.problem = f"{info.firmware} has no read_back, so its pattern is unknown until one is sent"

    def _on_overdue(self, now_ns: int) -> None:
        name, waited_ms = f"{self._driver.__name__}.{self._call}", (now_ns - self._began_ns) // _MS
        is_hung = now_ns >= self._overdue_ns + _HANG_NS
        if self._link.is_awaiting_reply and (is_hung or self._call != LATCH):
            if self.time_out(now_ns):
                self.reopen(now_ns)
        elif is_hung:
            self._abandon_ns = now_ns
            self.start_over("driver_errors", f"{name} hangs, so irsctl makes a new instance", now_ns)
        else:
            self.timer_ns = self._overdue_ns + _HANG_NS
            if not self._is_late:  # it may only be slow, so its result will still count
                self._is_late, self.confirmed = True, None
                self.counters["timeouts"] += 1
                remedy = "raise --timeout-ms" if self._call == OPEN else "give the class a `latch_ms`"
                self.problem = f"{name} has not returned after {waited_ms} ms. If it needs longer, {remedy}."
                self.announce(self.problem)
