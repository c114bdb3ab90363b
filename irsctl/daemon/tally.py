"""Counts, and what the daemon is to log and publish when it has time."""

from collections import defaultdict, deque

from irsctl.model.errors import printable
from irsctl.wire.messages import VERSION, Refused

# Each is listed from the start, as an alert on a counter's rise cannot see the first value of a new series.
COUNTER_NAMES = (
    *("estimates", "superseded", "stale", "ignored", "shed", "clock_ahead", "vectors_dropped", "pauses"),
    *("rejected", "rejected_malformed", "rejected_multipart", "rejected_oversized", "rejected_size"),
    *("rejected_values", "rejected_settings", "rejected_measurement"),
    *("decisions", "switching", "holds", "renewals", "deadlines"),
    *("patterns", "unchanged", "below_min_gain", "below_guard_cost"),
    *("disconnects", "reconnects", "failed_handshakes", "refused_keys"),
    *("requests", "refused_requests", "settings_changes"),
    *("soundings", "soundings_failed", "sounding_extensions", "probes", "probe_retries", "measurements"),
    *("measurements_late", "measurements_repeated", "measurements_unknown", "measurements_misshapen"),
)
_REFUSALS_KEPT = 32


class Tally:
    def __init__(self) -> None:
        self.counters: defaultdict[str, int] = defaultdict(int, dict.fromkeys(COUNTER_NAMES, 0))
        self.notices: list[str] = []
        self.news: list[str] = []  # of events that need be no fault
        self.refusals: deque[Refused] = deque(maxlen=_REFUSALS_KEPT)
        self.last_rejection = ""
        self.input_problem = ""  # why the newest input was not used, until an estimate is

    def reject(self, cause: str, what: str, reason: object) -> None:
        self._count_rejection(cause, what, reason)
        if cause != "measurement":
            self.input_problem = str(reason)

    def refuse(self, cause: str, seq: int, reason: object) -> None:
        """Reject an estimate, and have its sender told."""
        self._count_rejection(cause, f"estimate {seq}", reason)
        self._tell(seq, reason)

    def refuse_as_stale(self, seq: int, reason: str) -> None:
        self.counters["stale"] += 1
        self.notices.append(f"skipped estimate {seq}: {reason}")
        self._tell(seq, reason)

    def _count_rejection(self, cause: str, what: str, reason: object) -> None:
        self.counters["rejected"] += 1
        self.counters[f"rejected_{cause}"] += 1
        self.last_rejection = f"skipped {what}: {reason}"
        self.notices.append(self.last_rejection)

    def _tell(self, seq: int, reason: object) -> None:
        self.input_problem = printable(reason)
        self.refusals.append(Refused(VERSION, seq, self.input_problem))
