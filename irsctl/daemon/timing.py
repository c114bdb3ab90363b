"""When each estimate passed each stage: the rows that ext/loop/ring.pxi keeps."""

import numpy as np
from numpy.typing import NDArray

from irsctl.wire.messages import Timings

# From `received` to `published`, each is a time.monotonic_ns() value, or 0 for a stage that was not passed.
COLUMNS = (
    "seq",
    "outcome",
    "superseded",  # estimates dropped for newer ones since the row before
    "transport",  # ns from the estimate's time_ns to `received`, or NO_TRANSPORT
    "received",
    "decoded",
    "started",  # the solve began
    "solved",  # `started` plus the solver's own time, so what surrounds a solve counts in the next stage
    "written",
    "confirmed",
    "published",  # for LATCHED, the first decision for this pattern
    "write_call",  # ns inside the kernel's write of the pattern
    "send_call",  # ns inside libzmq's send of the decision
)
NO_TRANSPORT = -1

# Outcomes. An estimate has a row for each solve that led to a pattern or a decision.
LATCHED = 0  # its pattern was written, confirmed and published
UNCHANGED = 1  # a decision for the pattern already there
SWITCHING = 2  # a decision for the old pattern, while another was in flight
LOST = 3  # its pattern was written, but no decision came of it

STAGES = {
    "decode": ("received", "decoded"),
    "wait": ("decoded", "started"),
    "solve": ("started", "solved"),
    "encode_write": ("solved", "written"),
    "wire_ack": ("written", "confirmed"),
    "in_daemon": ("received", "published"),
}

Rows = NDArray[np.void]
ROW_TYPE = np.dtype([(name, "<i8") for name in COLUMNS])


def rows_of(timings: Timings) -> Rows:
    """Return a reply's rows as an array with a field for each column."""
    return np.frombuffer(timings.rows, [(name, "<i8") for name in timings.columns])


def stage_durations_us(rows: Rows) -> dict[str, NDArray[np.float64]]:
    """Return each stage's durations, from the rows that passed it."""
    spans = {"transport": rows["transport"][rows["transport"] != NO_TRANSPORT]}
    for stage, (start, end) in STAGES.items():
        spans[stage] = (rows[end] - rows[start])[(rows[start] > 0) & (rows[end] > 0)]
    spans["publish"] = (rows["published"] - np.maximum(rows["solved"], rows["confirmed"]))[
        rows["published"] > 0
    ]
    spans["in_daemon"] = spans.pop("in_daemon")
    return {stage: span / 1e3 for stage, span in spans.items()}


def summary_us(rows: Rows) -> dict[str, dict[str, float]]:
    """Return the count, p50, p99 and max of each stage that has samples."""
    summary = {}
    for stage, durations in stage_durations_us(rows).items():
        if count := len(durations):
            durations.sort()
            p50, p99, most = durations[[count // 2, count * 99 // 100, -1]].tolist()
            summary[stage] = {"count": count, "p50": p50, "p99": p99, "max": most}
    return summary
