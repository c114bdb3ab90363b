"""A board behind a pty or a TCP port, run by a thread of this process."""

import ctypes
import math
import os
import select
import sys
import tempfile
import threading
import time
from collections import Counter, deque
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import ExitStack, closing
from typing import Any, Self

from irsctl.boards.transports import tcp_address
from irsctl.emulator.connector import Connector
from irsctl.emulator.device import Device
from irsctl.emulator.faults import Faults
from irsctl.emulator.irsp import IrspDevice
from irsctl.emulator.latches import LatchLog
from irsctl.emulator.machine import Machine
from irsctl.emulator.openris import OpenRisDevice
from irsctl.emulator.opensourceris import OpenSourceRisDevice
from irsctl.emulator.options import EmulatorOptions, resolve_options
from irsctl.emulator.server import Server
from irsctl.emulator.terminal import Terminal
from irsctl.model.errors import InputError, RunError

_SPIN_NS = 25_000  # a sleep overshoots by about this much, so the end of a wait is polled
_PR_SET_TIMERSLACK = 29
_DEVICES: dict[str, Callable[[EmulatorOptions], Device]] = {
    "irsp": IrspDevice,
    "opensourceris": OpenSourceRisDevice,
    "openris": OpenRisDevice,
}


class Emulator:
    """An emulated board at `port`, from construction until `close`. docs/emulator.md has the options.

    Without a `port`, the link is made in a temporary folder, or a board that is always behind TCP takes a
    free port of loopback. So does tcp://127.0.0.1:0.
    """

    def __init__(
        self,
        port: str | os.PathLike[str] | None = None,
        *,
        board: str = "irsp",
        elements: int | None = None,
        bits: int | None = None,
        columns: int | None = None,
        baud: int | None = None,
        latch_us: float | None = None,
        latency_timer_ms: float | None = None,
        tiles: int | None = None,
        tile_columns: int | None = None,
        polarisation: str | None = None,
        faults: Faults | None = None,
    ) -> None:
        self.options = resolve_options(
            board,
            elements=elements,
            bits=bits,
            columns=columns,
            baud=baud,
            latch_us=latch_us,
            latency_timer_ms=latency_timer_ms,
            tiles=tiles,
            tile_columns=tile_columns,
            polarisation=polarisation,
        )
        self._requests: deque[tuple[Callable[[], None], Future[None]]] = deque()
        self._stopping = False
        with ExitStack() as resources:
            connector = resources.enter_context(closing(self._connector(port, resources)))
            self.port = connector.port
            self._woken, self._wake = os.pipe()
            resources.callback(os.close, self._woken)
            resources.callback(os.close, self._wake)
            self._machine = Machine(
                connector, self.options, _DEVICES[board](self.options), faults or Faults()
            )
            resources.callback(self._machine.close)
            self.latches = LatchLog(self.port)
            self._resources = resources.pop_all()
        self._thread = threading.Thread(target=self._run, name="irsctl-emulator", daemon=True)
        self._thread.start()

    @property
    def pattern(self) -> bytes:
        """The state of each element, as really latched now."""
        return self.latches.latest().states

    @property
    def counters(self) -> Counter[str]:
        """How often each fault has been injected."""
        return Counter(dict(self._machine.counters))

    @property
    def running(self) -> bool:
        return self._thread.is_alive()

    def inject(self, **faults: Any) -> None:
        """Replace the faults by these, which are fields of `Faults`."""
        chosen = Faults(**faults)
        self._ask(lambda: self._machine.inject(chosen))

    def tap(self, listener: Callable[[bytes], None] | None) -> None:
        """Have the emulator's thread show `listener` the host's bytes, before any fault touches them."""
        self._machine.tap = listener

    def heal(self) -> None:
        """End every fault, and plug the board in if it is out."""
        self.inject()
        self.replug()

    def reboot(self) -> None:
        self._ask(self._machine.reboot)

    def unplug(self) -> None:
        """Remove the device and its link, or stop the server. The board loses power, and so its pattern."""
        self._ask(self._machine.unplug)

    def replug(self) -> None:
        """Bring the board back under a new device, behind the same link."""
        self._ask(self._machine.replug)

    def close(self) -> None:
        """Stop, and remove the link. `latches` and `pattern` stay readable."""
        if not self._stopping:
            self._stopping = True
            os.write(self._wake, b"\0")
            self._thread.join()
            self._resources.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _connector(self, port: str | os.PathLike[str] | None, resources: ExitStack) -> Connector:
        baud = self.options.baud
        if port is not None and (address := tcp_address(port)):
            return Server(*address)
        if baud is None:
            if port is not None:
                raise InputError(
                    f"port is {port}, but {self.options.board} is behind TCP: give tcp://127.0.0.1:PORT"
                )
            return Server("127.0.0.1", 0)
        if port is None:
            port = os.path.join(
                resources.enter_context(tempfile.TemporaryDirectory(prefix="irsctl-")), "board"
            )
        return Terminal(os.path.abspath(port), baud)

    def _ask(self, request: Callable[[], None]) -> None:
        """Have the emulator's thread carry out `request`, and wait until it has."""
        done: Future[None] = Future()
        if self.running:
            self._requests.append((request, done))
            os.write(self._wake, b"\0")
        while self.running:
            try:
                return done.result(timeout=0.1)
            except TimeoutError:
                continue
        raise RunError(f"the emulator behind {self.port} has stopped")

    def _run(self) -> None:
        _sharpen_sleeps()
        machine, woken = self._machine, self._woken
        while not self._stopping:
            now = time.monotonic_ns()
            descriptor, wait_ns = machine.descriptor(now), machine.due_ns(now) - now
            # Unlike poll and epoll, select takes a time-out finer than a millisecond.
            readable, _, _ = select.select(
                (woken,) if descriptor is None else (woken, descriptor),
                (),
                (),
                None if wait_ns == math.inf else max(wait_ns - _SPIN_NS, 0) / 1e9,
            )
            if descriptor in readable:
                machine.read(time.monotonic_ns())
            machine.advance(time.monotonic_ns())
            if woken in readable:
                self._serve_requests()

    def _serve_requests(self) -> None:
        os.read(self._woken, 4096)
        while self._requests:
            request, done = self._requests.popleft()
            try:
                done.set_result(request())
            except OSError as error:
                done.set_exception(error)


def _sharpen_sleeps() -> None:
    """Linux may add 50 µs to any sleep, which is five bytes at 921600 baud. Forbid it, for this thread."""
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_TIMERSLACK, *map(ctypes.c_ulong, (1, 0, 0, 0)))
