"""Counts, and lines for the daemon to log when it has time."""

from collections import defaultdict


class Tally:
    def __init__(self) -> None:
        self.counters: defaultdict[str, int] = defaultdict(int)
        self.notices: list[str] = []
        self.news: list[str] = []  # of events that need be no fault
        self.last_rejection = ""

    def refuse(self, cause: str, seq: int, reason: object) -> None:
        """Reject an estimate, and have its sender told."""
        self.reject(cause, f"estimate {seq}", reason)

    def reject(self, cause: str, what: str, reason: object) -> None:
        self.counters["rejected"] += 1
        self.counters[f"rejected_{cause}"] += 1
        self.last_rejection = f"skipped {what}: {reason}"
        self.notices.append(self.last_rejection)
