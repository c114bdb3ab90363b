"""The one runner of work that may outlast the board's watchdog: long solves, and a sounding's fit."""

import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, TypeVar

from irsctl.daemon.realtime import drop_priority

_Result = TypeVar("_Result")


def in_background(job: Callable[..., _Result], *arguments: Any) -> Future[_Result]:
    """Start `job` on a thread of its own. It must let go of the GIL, as the engine and NumPy do."""
    outcome: Future[_Result] = Future()

    def work() -> None:
        drop_priority()  # or, pinned to the loop's CPU, it would keep the loop from running
        try:
            outcome.set_result(job(*arguments))
        except BaseException as error:
            outcome.set_exception(error)

    # Not an executor's thread: the process must be able to stop without waiting for the job.
    threading.Thread(target=work, name="irsctl-background", daemon=True).start()
    return outcome
