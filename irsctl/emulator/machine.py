"""One emulated board in real time: the pace of its wires, its latch, and the faults that befall it.

The firmware sees each command as soon as it has been read, stamped with the time at which the wire would
have delivered it. What it does is queued for the right moment, so Python's own work hides in the wire time.
"""

import math
import time
from collections import Counter, deque
from collections.abc import Callable

from irsctl.boards.transports.serial_port import BAUD_TOLERANCE
from irsctl.emulator.connector import Connector
from irsctl.emulator.device import Action, Device, HangUp, Latched, Reset
from irsctl.emulator.faults import Faults, Injector
from irsctl.emulator.latches import LatchWriter
from irsctl.emulator.options import EmulatorOptions

_BITS_PER_BYTE = 10  # 8N1
_READ_AHEAD_NS = 5_000_000  # a longer backlog stays in the pty, and so pushes back on the host
_MOST_NOISE_BYTES = 4096
_WRITE_BYTES = 1024  # a long reply trickles out, as a pty cannot take it whole
_NOISE_PERIOD_NS = 2_000_000


class Machine:
    """Used by one thread, which waits for `descriptor` or `due_ns` and then calls `read` and `advance`."""

    def __init__(
        self, connector: Connector, options: EmulatorOptions, device: Device, faults: Faults
    ) -> None:
        self.counters: Counter[str] = Counter()
        self.tap: Callable[[bytes], None] | None = None
        self._connector = connector
        self._options = options
        self._device = device
        self._byte_ns = _BITS_PER_BYTE * 1e9 / options.baud if options.baud else 0.0
        self._latches: deque[tuple[float, Latched, float]] = deque()  # when, what, its first byte
        self._replies: deque[tuple[float, bytes | HangUp]] = deque()
        self._first_byte_ns: float | None = None  # of the command that is arriving
        self._received_ns = self._busy_ns = self._sent_ns = self._deaf_ns = 0.0  # each lasts until then
        self._noisy_ns = self._stalled_ns = self._next_noise_ns = 0.0
        self._boot_at_ns = self._replug_at_ns = math.inf
        self._plugged = True
        self._log = LatchWriter(connector.port, options.elements, options.bits)
        now = time.monotonic_ns()
        self.inject(faults)
        self._log.append(bytes(options.elements), now, now, "boot")
        device.boot(now)  # it was switched on before any host came, so nobody hears its greeting
        connector.plug()

    def descriptor(self, now_ns: int) -> int | None:
        """Return what to wait on for the host's bytes, or None while the board is not reading."""
        return self._connector.descriptor if self._plugged and self._reads_from_ns() <= now_ns else None

    def due_ns(self, now_ns: int) -> float:
        due = min(
            self._latches[0][0] if self._latches else math.inf,
            self._replies[0][0] if self._replies else math.inf,
            self._device.due_ns if self._running() else self._boot_at_ns,
            self._replug_at_ns,
            self._injector.next_outage_ns,
            self._next_noise_ns if now_ns < self._noisy_ns else math.inf,
        )
        reads_from = self._reads_from_ns()
        return min(due, reads_from) if reads_from > now_ns else due

    def read(self, now_ns: int) -> None:
        data = self._connector.read(self._device.read_bytes)
        if data is None:
            self._replies.clear()  # they were for the host that has left
            return
        if self.tap:
            self.tap(data)
        if now_ns < self._noisy_ns:
            data = self._injector.garbage(len(data))
        elif bauds := self._mismatched_bauds():
            data = self._injector.garble(data, *bauds)
        for command in self._device.commands.findall(self._injector.to_board.apply(data)):
            self._receive(command, max(now_ns, self._received_ns))

    def advance(self, now_ns: int) -> None:
        """Do everything that is due."""
        while self._latches and self._latches[0][0] <= now_ns:
            _, latched, first_byte_ns = self._latches.popleft()
            self._log.append(latched.states, int(first_byte_ns), time.monotonic_ns(), latched.cause)
        while self._replies and self._replies[0][0] <= now_ns:
            self._deliver(self._replies.popleft()[1], now_ns)
        if self._next_noise_ns <= now_ns < self._noisy_ns:
            self._next_noise_ns = now_ns + _NOISE_PERIOD_NS
            count = min(math.ceil(_NOISE_PERIOD_NS / max(self._byte_ns, 1)), _MOST_NOISE_BYTES)
            self.counters["noise"] += count
            self._connector.write(self._injector.garbage(count))
        if self._injector.next_outage_ns <= now_ns:
            self._begin_outage(self._injector.take_outage(now_ns), now_ns)
        if self._replug_at_ns <= now_ns:
            self.replug()
        if self._boot_at_ns <= now_ns:
            self._boot(now_ns)
        if self._device.due_ns <= now_ns and self._running():
            self._perform(self._device.tick(now_ns), now_ns, now_ns)

    def inject(self, faults: Faults) -> None:
        now = time.monotonic_ns()
        self._injector = Injector(faults, self.counters, now)
        on_time_ns = max(now, self._sent_ns)  # replies that the old faults held back now arrive
        self._replies = deque((min(due_ns, on_time_ns), reply) for due_ns, reply in self._replies)
        self._noisy_ns = math.inf if faults.noise else 0.0
        self._stalled_ns = math.inf if faults.stall else 0.0
        if faults.stall:
            self.counters["stall"] += 1

    def reboot(self) -> None:
        if self._plugged:
            self.counters["reboot"] += 1
            self._power_off()
            if self._device.is_its_own_server:
                self._hang_up()
            self._boot_at_ns = time.monotonic_ns() + self._device.boot_ns

    def unplug(self) -> None:
        if not self._plugged:
            return
        self.counters["unplug"] += 1
        self._power_off()
        self._plugged = False
        self._connector.unplug()

    def replug(self) -> None:
        self._replug_at_ns = math.inf
        if not self._plugged:
            self._connector.plug()
            self._plugged = True
            self._boot_at_ns = time.monotonic_ns() + self._device.boot_ns

    def close(self) -> None:
        self._log.close()

    def _running(self) -> bool:
        return self._plugged and self._boot_at_ns == math.inf

    def _reads_from_ns(self) -> float:
        return max(self._stalled_ns, self._received_ns - _READ_AHEAD_NS, self._busy_ns - _READ_AHEAD_NS)

    def _mismatched_bauds(self) -> tuple[int, int] | None:
        """Return the host's speed and the board's, if they are too far apart to understand each other."""
        host, board = self._connector.host_baud(), self._options.baud
        if host is None or board is None or abs(host / board - 1) <= BAUD_TOLERANCE:
            return None
        return max(host, 1), board

    def _receive(self, command: bytes, start_ns: float) -> None:
        self._received_ns = start_ns + len(command) * self._byte_ns
        if not self._running():
            return
        if self._first_byte_ns is None:
            self._first_byte_ns = start_ns
        if start_ns < self._deaf_ns:
            command = command[math.ceil((self._deaf_ns - start_ns) / self._byte_ns) :]
        actions = self._device.receive(command, int(self._received_ns))
        self._perform(actions, self._received_ns, self._first_byte_ns)
        # A delimiter that comes alone opens the next command, unless it ended one.
        if command.endswith(self._device.delimiter) and (
            len(command) > 1 or self._first_byte_ns < start_ns or actions
        ):
            self._first_byte_ns = None

    def _perform(self, actions: list[Action], now_ns: float, first_byte_ns: float) -> None:
        for action in actions:
            self._busy_ns = max(self._busy_ns, now_ns)
            if isinstance(action, Latched):
                self._busy_ns += self._options.latch_us * 1000
                self._latches.append((self._busy_ns, action, first_byte_ns))
            elif isinstance(action, Reset):
                self.reboot()
            elif isinstance(action, HangUp):
                self._replies.append((max(self._busy_ns, self._sent_ns), action))
            else:
                self._transmit(action)

    def _transmit(self, reply: bytes) -> None:
        self._sent_ns = max(self._sent_ns, self._busy_ns) + len(reply) * self._byte_ns
        if self._device.deaf_while_busy:
            self._deaf_ns = self._sent_ns
        delay_ns = self._injector.reply_delay_ns()
        if delay_ns is None:
            return
        for start in range(0, len(reply), _WRITE_BYTES):
            end = min(start + _WRITE_BYTES, len(reply))
            due_ns = self._sent_ns + delay_ns - (len(reply) - end) * self._byte_ns
            if timer_ns := self._options.latency_timer_ms * 1e6:
                due_ns = math.ceil(due_ns / timer_ns) * timer_ns
            self._replies.append((due_ns, reply[start:end]))  # a late one holds up the rest, as on a wire

    def _deliver(self, reply: bytes | HangUp, now_ns: int) -> None:
        if isinstance(reply, HangUp):
            self._hang_up()
            return
        if now_ns < self._noisy_ns:
            return
        if bauds := self._mismatched_bauds():
            reply = self._injector.garble(reply, *reversed(bauds))
        self._connector.write(self._injector.to_host.apply(reply))

    def _hang_up(self) -> None:
        self._replies.clear()
        self._connector.hang_up()

    def _begin_outage(self, outage: str, now_ns: int) -> None:
        over_ns = now_ns + self._injector.faults.outage_ms * 1e6
        if outage == "noise":
            self._noisy_ns = max(self._noisy_ns, over_ns)
        elif outage == "stall":
            self.counters["stall"] += 1
            self._stalled_ns = max(self._stalled_ns, over_ns)
        elif outage == "reboot":
            self.reboot()
        else:
            self.unplug()
            self._replug_at_ns = over_ns

    def _power_off(self) -> None:
        self._latches.clear()
        self._replies.clear()
        self._first_byte_ns = None
        self._busy_ns = self._sent_ns = 0.0
        self._boot_at_ns = math.inf
        now = time.monotonic_ns()
        self._log.append(bytes(self._options.elements), now, now, "boot")

    def _boot(self, now_ns: int) -> None:
        self._boot_at_ns = math.inf
        self._perform(self._device.boot(now_ns), now_ns, now_ns)
