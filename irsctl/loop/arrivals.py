"""The newest estimate wins, but one that turns out to be unusable must not hide the one before it."""

from collections import defaultdict

import msgspec

from irsctl.loop.timing import NO_TRANSPORT
from irsctl.model.channel import Channel
from irsctl.model.errors import InputError
from irsctl.sounding.estimator import ChannelEstimate

FOREVER = 2**63 - 1


class Arrival(msgspec.Struct, eq=False, gc=False):
    """One estimate. Times are monotonic nanoseconds, but for the estimator's own `time_ns`."""

    channel: Channel
    seq: int
    received: int
    decoded: int = 0
    time_ns: int | None = None
    transport: int = NO_TRANSPORT  # its age when it was received
    sounding: ChannelEstimate | None = None  # where the channel came from, if not from an estimator
    fresh_until: int = FOREVER
    solved: bool = False
    answered: bool = False


class Tally:
    """Counts, and lines for the owner to log and clear when it has time."""

    def __init__(self) -> None:
        self.counters: defaultdict[str, int] = defaultdict(int)  # twice as quick as a Counter
        self.notices: list[str] = []
        self.news: list[str] = []  # of events that need be no fault
        self.last_rejection = ""

    def reject(self, cause: str, what: str, reason: object) -> None:
        self.counters["rejected"] += 1
        self.counters[f"rejected_{cause}"] += 1
        self.last_rejection = f"skipped {what}: {reason}"
        self.notices.append(self.last_rejection)


class Arrivals:
    """The newest estimate, and the last usable one before it.

    The solver checks values as it loads them, so a lone estimate is never read twice. One that is
    overtaken first is checked here.
    """

    def __init__(self, tally: Tally) -> None:
        self.newest: Arrival | None = None
        self.superseded = 0
        self.reserve: Arrival | None = None
        self._tally = tally

    def add(self, arrival: Arrival) -> None:
        overtaken = self.newest
        if overtaken is not None:
            try:
                if not overtaken.solved:
                    check_finite(overtaken.channel)
            except InputError as error:
                self._tally.reject("values", f"estimate {overtaken.seq}", error)
            else:
                self.drop_reserve()
                self.reserve = overtaken
        self.newest = arrival

    def drop_reserve(self) -> None:
        if self.reserve is not None and not self.reserve.solved:
            self.superseded += 1
        self.reserve = None

    def reject_newest(self, cause: str, reason: object) -> None:
        assert self.newest is not None
        self._tally.reject(cause, f"estimate {self.newest.seq}", reason)
        self.newest, self.reserve = self.reserve, None


def check_finite(channel: Channel) -> None:
    # NaN and infinity have a top byte of 7F or FF. Searching for those is several times quicker than
    # NumPy at these sizes, which is what lets the daemon keep up with a flood.
    top_bytes = b"".join([buffer for buffer in channel.buffers if buffer is not None])[3::4]
    if 0x7F in top_bytes or 0xFF in top_bytes:
        channel.arrays()
