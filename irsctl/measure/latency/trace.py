"""A run in the Trace Event format, which ui.perfetto.dev opens."""

from collections.abc import Iterator
from typing import Any

import msgspec
import numpy as np

from irsctl.measure.latency.samples import STAGES, Samples
from irsctl.model.atomic import FilePath, write_bytes


def write_trace(path: FilePath, samples: Samples) -> None:
    write_bytes(path, msgspec.json.encode({"displayTimeUnit": "ns", "traceEvents": list(_events(samples))}))


def _events(samples: Samples) -> Iterator[dict[str, Any]]:
    tracks = {STAGES[stage]: interval for stage, interval in samples.intervals().items()}
    if samples.latches is not None:
        seen = samples.latches["latched"] > 0
        latches = samples.latches[seen]
        tracks["board: first byte to latch"] = (
            latches["first_byte"],
            latches["latched"],
            samples.rows["seq"][seen],
        )
    origin = min(int(starts.min()) for starts, _, _ in tracks.values() if len(starts))
    yield {"ph": "M", "name": "process_name", "pid": 1, "args": {"name": "irsctl"}}
    threads = 0
    for name, columns in tracks.items():
        # Slices on one thread must not overlap, so a stage has as many as it had estimates at once.
        busy_until: dict[int, int] = {}
        for start, end, seq in sorted(np.column_stack(columns).tolist()):
            thread = next((each for each, until in busy_until.items() if until <= start), None)
            if thread is None:
                thread = threads = threads + 1
                yield {"ph": "M", "name": "thread_name", "pid": 1, "tid": thread, "args": {"name": name}}
            busy_until[thread] = end
            times = {"ts": (start - origin) / 1e3, "dur": (end - start) / 1e3}
            yield {"ph": "X", "name": name, "pid": 1, "tid": thread, **times, "args": {"seq": seq}}
