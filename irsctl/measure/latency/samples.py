"""A run's raw stamps, and how the daemon's, the sender's and the board's are matched with each other."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from irsctl.daemon import timing
from irsctl.daemon.timing import Rows
from irsctl.emulator import LatchLog

Times = NDArray[np.int64]  # time.monotonic_ns() values, with 0 for none
Microseconds = NDArray[np.float64]

HEARD_TYPE = np.dtype([("time", np.int64), ("seq", np.int64), ("pattern", np.int64)])
LATCH_TYPE = np.dtype([("first_byte", np.int64), ("latched", np.int64), ("pattern", np.int64)])

STAGES = {
    "transport": "transport",
    "decode": "decode",
    "wait": "wait for a turn",
    "solve": "solve",
    "encode_write": "encode and write",
    "wire_ack": "wire and acknowledgement",
    "publish": "publish",
}


class Latches:
    """The patterns that an emulated board has latched for its host since construction."""

    def __init__(self, log: LatchLog) -> None:
        self._log, self._next = log, log.count
        self._parts = [np.zeros(1, LATCH_TYPE)]  # the first row stands for "none"

    def collect(self) -> None:
        """Call this before the emulator's ring wraps."""
        if latches := self._log.since(self._next):
            self._next = latches[-1].index + 1
            rows = [
                (it.first_byte_ns, it.latched_ns, hash(it.states)) for it in latches if it.cause == "host"
            ]
            self._parts.append(np.array(rows, LATCH_TYPE))

    def between(self, before_write: Times, confirmed: Times) -> Rows:
        self.collect()
        return latches_between(np.concatenate(self._parts), before_write, confirmed)


def latches_between(latches: Rows, before_write: Times, confirmed: Times) -> Rows:
    """Return each write's latch, or zeros. One pattern is in flight, so its latch lies between its stamps."""
    found = latches[np.maximum(np.searchsorted(latches["latched"], confirmed, "right") - 1, 0)]
    found[(found["first_byte"] < before_write) | (found["latched"] > confirmed)] = 0
    return found


@dataclass
class Samples:
    """What was stamped while the daemon was measured. A watched daemon gives only `rows`."""

    seconds: float
    rows: Rows  # the daemon's timing ring
    sent: Times  # for each row, when its estimate left the sender
    latches: Rows | None = None  # for each row, from an emulated board
    all_sent: Times | None = None  # every estimate, in the order of seq
    first_seq: int = 0
    lag_us: Microseconds = field(default_factory=lambda: np.zeros(0))
    heard: Rows | None = None  # every decision, as a subscriber got it

    def intervals(self) -> dict[str, tuple[Times, Times, Times]]:
        """Return each stage's starts, ends and seqs, over the rows that passed it."""
        rows = self.rows
        # An estimate that was solved twice arrived only once.
        first = np.zeros(len(rows), bool)
        by_start = np.argsort(rows["started"], kind="stable")
        first[by_start[np.unique(rows["received"][by_start], return_index=True)[1]]] = True
        edges = {
            "transport": (self.sent * first, rows["received"]),
            "decode": (rows["received"] * first, rows["decoded"]),
            "wait": (rows["decoded"] * first, rows["started"]),
            "solve": (rows["started"], rows["solved"]),
            "encode_write": (rows["solved"], rows["written"]),
            "wire_ack": (rows["written"], rows["confirmed"]),
            "publish": (np.maximum(rows["solved"], rows["confirmed"]), rows["published"]),
        }
        return {
            stage: (start[passed], end[passed], rows["seq"][passed])
            for stage, (start, end) in edges.items()
            for passed in [(start > 0) & (end > 0)]
        }

    def to_wire_us(self, chosen: NDArray[np.bool_] | bool = True) -> Microseconds:
        wire = self.rows["written"] if self.latches is None else self.latches["first_byte"]
        return _spans_us(self.sent * chosen, wire)

    def window_us(self) -> Microseconds:
        """From each latch until a subscriber has beams for it, or else the part that the daemon can see."""
        if self.latches is None or self.heard is None:
            return _spans_us(self.rows["confirmed"], self.rows["published"])
        landed = self.latches[(self.rows["outcome"] == timing.LATCHED) & (self.latches["latched"] > 0)]
        times, patterns = self.heard["time"].tolist(), self.heard["pattern"].tolist()
        windows = []
        for latch, index in zip(landed, np.searchsorted(self.heard["time"], landed["latched"]), strict=True):
            try:
                windows.append(times[patterns.index(int(latch["pattern"]), index)] - latch["latched"])
            except ValueError:  # the run ended first
                continue
        return np.asarray(np.array(windows, float) / 1e3)

    def age_us(self) -> Microseconds:
        """How old each decision's estimate was when the decision came."""
        if self.heard is None or self.all_sent is None:
            return _spans_us(self.sent, self.rows["published"])
        return _spans_us(self.all_sent[self.heard["seq"] - self.first_seq], self.heard["time"])

    def answer_us(self) -> Microseconds:
        """For every estimate, superseded or not, the wait for a decision on it or on a newer one."""
        if self.heard is None or self.all_sent is None:
            return np.zeros(0)
        newest = np.maximum.accumulate(self.heard["seq"] - self.first_seq)
        index = np.searchsorted(newest, np.arange(len(self.all_sent)))
        return _spans_us(self.all_sent, np.append(self.heard["time"], 0)[index])

    def own_work_us(self) -> Microseconds:
        """The daemon's time on an estimate, less the solve and the wire, where no other overlapped it."""
        rows = self._alone()
        wire = np.where(rows["written"] > 0, rows["confirmed"] - rows["written"], 0)
        return np.asarray(
            (rows["published"] - rows["received"] - (rows["solved"] - rows["started"]) - wire) / 1e3
        )

    def own_code_us(self) -> Microseconds:
        """The same, less the kernel's write and libzmq's send, which any program would have to call."""
        rows = self._alone()
        return np.asarray(self.own_work_us() - (rows["write_call"] + rows["send_call"]) / 1e3)

    def call_us(self, column: str) -> Microseconds:
        return np.asarray(self.rows[column][self.rows[column] > 0] / 1e3)

    def _alone(self) -> Rows:
        rows = self.rows[np.argsort(self.rows["received"], kind="stable")]
        ends = np.maximum.reduce([rows[name] for name in ("solved", "written", "confirmed", "published")])
        alone = rows["published"] > 0
        alone[1:] &= rows["received"][1:] >= np.maximum.accumulate(ends)[:-1]
        alone[:-1] &= ends[:-1] <= rows["received"][1:]
        return np.asarray(rows[alone])

    def superseded_by_stage(self) -> dict[str, int] | None:
        """Count the estimates that were never used, by the stage that the daemon was in as each was sent."""
        if self.all_sent is None:
            return None
        unused = np.ones(len(self.all_sent), bool)
        unused[self.rows["seq"] - self.first_seq] = False
        left = self.all_sent[unused]
        counts, intervals = dict.fromkeys(STAGES, 0), self.intervals()
        for stage in ("solve", "encode_write", "publish", "decode", "wire_ack", "wait"):
            starts, ends, _ = map(np.sort, intervals[stage])
            inside = np.searchsorted(starts, left, "right") > np.searchsorted(ends, left, "right")
            counts[stage], left = int(inside.sum()), left[~inside]
        return counts | {"transport": len(left)}


def _spans_us(starts: Times, ends: Times) -> Microseconds:
    return np.asarray((ends - starts)[(starts > 0) & (ends > 0)] / 1e3)
