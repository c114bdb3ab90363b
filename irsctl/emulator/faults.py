"""What can go wrong between a host and a board, drawn from a seed."""

import math
import random
from collections import Counter

import msgspec

from irsctl.model.errors import InputError

OUTAGES = ("noise", "stall", "reboot", "unplug")
_BYTE_FAULTS = ("bit_flip", "drop", "repeat")
_MOST_GARBLED_BYTES = 4  # for each byte sent


class Faults(msgspec.Struct, frozen=True, kw_only=True):
    """The faults to inject. The default is a perfect link. docs/emulator.md explains each."""

    bit_flip: float = 0.0  # chances for each byte, in both directions
    drop: float = 0.0
    repeat: float = 0.0
    lost_ack: float = 0.0  # chances for each reply
    late_ack: float = 0.0
    late_ms: float = 500.0
    noise: bool = False  # endless, and it drowns both directions
    stall: bool = False  # the board stops reading
    noise_every_s: float | None = None  # the mean time between outages of each kind
    stall_every_s: float | None = None
    reboot_every_s: float | None = None
    unplug_every_s: float | None = None
    outage_ms: float = 500.0
    seed: int = 0

    def __post_init__(self) -> None:
        for name in (*_BYTE_FAULTS, "lost_ack", "late_ack"):
            if not 0 <= getattr(self, name) <= 1:
                raise InputError(f"{name} is {getattr(self, name)}, but must be a chance from 0 to 1")
        if self.bit_flip + self.drop + self.repeat > 1:
            raise InputError("bit_flip, drop and repeat add up to more than 1, but a byte suffers only one")
        for name in ("late_ms", "outage_ms", *(f"{outage}_every_s" for outage in OUTAGES)):
            value = getattr(self, name)
            if value is not None and not 1e-3 <= value <= 1e6:
                raise InputError(f"{name} is {value}, but must be from 0.001 to 1,000,000")


class ByteDamage:
    """Flips, drops and repeats bytes in one direction. How the stream is cut into reads does not matter."""

    def __init__(self, faults: Faults, direction: str, counters: Counter[str]) -> None:
        self._chances = [getattr(faults, name) for name in _BYTE_FAULTS]
        self._random = random.Random(f"{faults.seed} {direction}")
        self._counters = counters
        self._unharmed = self._draw_gap()  # bytes to pass before the next fault

    def apply(self, data: bytes) -> bytes:
        damaged = b""
        while self._unharmed < len(data):
            at = int(self._unharmed)
            (fault,) = self._random.choices(_BYTE_FAULTS, self._chances)
            self._counters[fault] += 1
            damaged += data[:at]
            if fault == "bit_flip":
                damaged += bytes([data[at] ^ 1 << self._random.randrange(8)])
            elif fault == "repeat":
                damaged += data[at : at + 1] * 2
            data = data[at + 1 :]
            self._unharmed = self._draw_gap()
        self._unharmed -= len(data)
        return damaged + data

    def _draw_gap(self) -> float:
        chance = sum(self._chances)
        if chance < 1e-300:
            return math.inf
        return 0 if chance >= 1 else self._random.expovariate(-math.log1p(-chance)) // 1


class Injector:
    """Makes every random choice for one set of faults, and counts what it has done."""

    def __init__(self, faults: Faults, counters: Counter[str], now_ns: int) -> None:
        self.faults = faults
        self.to_board = ByteDamage(faults, "to board", counters)
        self.to_host = ByteDamage(faults, "to host", counters)
        self._counters = counters
        # A stream for each purpose, so that timing cannot change which reply or byte is hit.
        self._replies, self._garbage, self._schedule = (
            random.Random(f"{faults.seed} {purpose}") for purpose in ("replies", "garbage", "schedule")
        )
        self._outages_ns = {
            outage: now_ns + self._draw_interval_ns(outage)
            for outage in OUTAGES
            if getattr(faults, f"{outage}_every_s") is not None
        }
        self.next_outage_ns: float = min(self._outages_ns.values(), default=math.inf)

    def reply_delay_ns(self) -> int | None:
        """Return how late the next reply is, or None if it is lost."""
        if self.faults.lost_ack and self._replies.random() < self.faults.lost_ack:
            self._counters["lost_ack"] += 1
            return None
        if self.faults.late_ack and self._replies.random() < self.faults.late_ack:
            self._counters["late_ack"] += 1
            return round(self.faults.late_ms * 1e6)
        return 0

    def garbage(self, count: int) -> bytes:
        return self._garbage.randbytes(count)

    def garble(self, data: bytes, sent_baud: int, read_baud: int) -> bytes:
        """Return what a UART makes of `data` at the wrong speed: other bytes, and another count of them."""
        self._counters["wrong_baud"] += len(data)
        return self.garbage(math.ceil(len(data) * min(read_baud / max(sent_baud, 1), _MOST_GARBLED_BYTES)))

    def take_outage(self, now_ns: int) -> str:
        """Return the kind of outage that is due, and schedule its successor."""
        outage = min(self._outages_ns, key=self._outages_ns.__getitem__)
        over_ns = now_ns + round(self.faults.outage_ms * 1e6)
        self._outages_ns[outage] = over_ns + self._draw_interval_ns(outage)
        self.next_outage_ns = min(self._outages_ns.values())
        return outage

    def _draw_interval_ns(self, outage: str) -> int:
        mean_s: float = getattr(self.faults, f"{outage}_every_s")
        return round(mean_s * self._schedule.uniform(0.5, 1.5) * 1e9)
