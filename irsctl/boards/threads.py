"""Threads for work that may block, beside a loop that must not."""

import contextlib
import os
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import TypeVar

_Result = TypeVar("_Result")


def start_thread(name: str, work: Callable[[], object]) -> threading.Thread:
    """Run `work` on a thread that neither keeps the process alive nor inherits a real-time priority."""

    def run() -> None:
        with contextlib.suppress(OSError, AttributeError):
            os.sched_setscheduler(0, os.SCHED_OTHER, os.sched_param(0))
        work()

    thread = threading.Thread(target=run, name=f"irsctl-{name}", daemon=True)
    thread.start()
    return thread


def in_background(name: str, work: Callable[[], _Result]) -> Future[_Result]:
    """Return the future result of `work`, which runs on such a thread."""
    future: Future[_Result] = Future()

    def run() -> None:
        try:
            future.set_result(work())
        except Exception as error:
            future.set_exception(error)

    start_thread(name, run)
    return future
