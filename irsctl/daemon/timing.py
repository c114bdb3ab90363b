"""When each estimate passed each stage: the rows that ext/loop/ring.pxi keeps and describes."""

import numpy as np
from numpy.typing import NDArray

from irsctl._native import loop
from irsctl.wire.messages import Timings

COLUMNS, NO_TRANSPORT = loop.COLUMNS, loop.UNKNOWN_TRANSPORT
LATCHED, UNCHANGED, SWITCHING, LOST = loop.OUTCOMES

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
