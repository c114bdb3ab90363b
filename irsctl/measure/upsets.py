"""The soak's faults beyond the serial link: of the daemon, of its link to a transmitter, and of that."""

import signal
import subprocess
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any, Self

from irsctl.emulator.daemon import RunningDaemon
from irsctl.measure.link import FaultyLink
from irsctl.measure.transmitter import Transmitters

UPSETS = ("freeze", "lose", "kill", "delay", "pause", "restart", "cut")


class Rig:
    """A daemon with `flags`, and two transmitters: the first hears it directly, and the second over a link.

    Its sockets are files in `folder`, where each next daemon is sure to get the same addresses.
    """

    def __init__(self, folder: str, flags: Mapping[str, Any]) -> None:
        self.addresses = {name: f"ipc://{folder}/{name}" for name in ("estimates", "decisions", "control")}
        self._flags = {**flags, **self.addresses}
        self._noticed: Counter[str] = Counter()  # by the daemons before this one
        decisions, far_end = self.addresses["decisions"], f"ipc://{folder}/link"
        with ExitStack() as stack:
            self._link = stack.enter_context(FaultyLink(decisions, far_end))
            self.transmitters = stack.enter_context(Transmitters([decisions, far_end]))
            self.daemon = RunningDaemon(**self._flags)
            stack.callback(lambda: self.daemon.stop())
            self._stack = stack.pop_all()

    def noticed(self) -> Counter[str]:
        """Return the counters of the board's link, over all the daemons."""
        return self._noticed + Counter(self.daemon.status().board.counters)

    def upset(self, kind: str, meanwhile: Callable[[], None]) -> None:
        """Cause one of UPSETS for as long as `meanwhile` runs, and then mend it."""
        if kind in ("kill", "restart"):
            self._noticed = self.noticed()
            if kind == "kill":
                self.daemon.process.kill()
            self.daemon.stop()
            meanwhile()
            self.daemon = RunningDaemon(**self._flags)
        elif kind in ("freeze", "pause"):
            with _stopped(self.daemon.process if kind == "freeze" else self.transmitters.process):
                meanwhile()
        else:
            self._link.fault = kind
            meanwhile()
            self._link.fault = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()


@contextmanager
def _stopped(process: subprocess.Popen[bytes]) -> Iterator[None]:
    process.send_signal(signal.SIGSTOP)
    try:
        yield
    finally:
        process.send_signal(signal.SIGCONT)
