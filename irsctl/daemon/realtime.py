"""Real-time tuning of the calling thread, with a report of what was granted."""

import contextlib
import gc
import os
import sys
import threading
from collections.abc import Iterator
from pathlib import Path

GRANTED = "granted"
_SWITCH_INTERVAL_S = 0.0002
_GARBAGE_OBJECTS = 20_000


def tune(cpu: int | None, priority: int | None, busy_poll: bool) -> dict[str, str]:
    """Apply what was asked for, and return "granted" or the reason for each."""
    report = {}
    if cpu is not None:
        report["cpu"] = _pin(cpu)
    if priority is not None:
        report["priority"] = _raise_priority(priority)
    if busy_poll:
        report["busy_poll"] = GRANTED
    return report


def _pin(cpu: int) -> str:
    if not hasattr(os, "sched_setaffinity"):
        return "refused: this system cannot pin threads"
    try:
        os.sched_setaffinity(0, {cpu})
    except OSError:
        return f"refused: CPU {cpu} is not among this process's, {sorted(os.sched_getaffinity(0))}"
    return GRANTED


def _raise_priority(priority: int) -> str:
    if not hasattr(os, "sched_setscheduler"):
        return "refused: this system has no SCHED_FIFO"
    try:
        os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(priority))
    except OSError as error:
        return f"refused: {error.strerror}. It takes CAP_SYS_NICE, or an rtprio limit of {priority} or more"
    # Every estimate and decision passes through libzmq's I/O thread, so it must not wait behind others.
    for task in Path("/proc/self/task").glob("*"):
        with contextlib.suppress(OSError):
            if (task / "comm").read_text().startswith("ZMQbg/IO"):
                os.sched_setscheduler(int(task.name), os.SCHED_FIFO, os.sched_param(priority))
    return GRANTED


def drop_priority() -> None:
    """Return the calling thread to ordinary scheduling."""
    with contextlib.suppress(OSError, AttributeError):
        os.sched_setscheduler(0, os.SCHED_OTHER, os.sched_param(0))


@contextlib.contextmanager
def quiet_interpreter() -> Iterator[None]:
    """Keep the garbage collector, and other threads' turns at the interpreter, from delaying the loop.

    A daemon that is one thread of some other program leaves that program's interpreter alone.
    """
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    interval, collecting = sys.getswitchinterval(), gc.isenabled()
    sys.setswitchinterval(_SWITCH_INTERVAL_S)
    gc.disable()
    gc.freeze()
    try:
        yield
    finally:
        gc.unfreeze()
        if collecting:
            gc.enable()
        sys.setswitchinterval(interval)


def collect_if_needed() -> None:
    """The loop makes no cycles, but libraries and error paths may."""
    if not gc.isenabled() and gc.get_count()[0] > _GARBAGE_OBJECTS:
        gc.collect()
