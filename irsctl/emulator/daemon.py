"""A real daemon in a child process, on free loopback ports, for tests."""

import json
import subprocess
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Self

from irsctl.emulator.process import START_TIMEOUT_S, command_line, stop_process
from irsctl.model.errors import RunError
from irsctl.wire.client import Client
from irsctl.wire.messages import Status

_SOCKETS = ("estimates", "decisions", "control")
_POLL_S = 0.01


class RunningDaemon:
    """`irsctl daemon` with `flags`, from construction (which waits for its sockets) until `stop`."""

    def __init__(self, **flags: object) -> None:
        self._clients: list[Client] = []
        self._operator: Client | None = None
        self._folder = tempfile.TemporaryDirectory(prefix="irsctl-")
        self._output, self._log = (Path(self._folder.name, name) for name in ("output", "log"))
        self._last_log: str | None = None
        line = command_line("daemon", {**dict.fromkeys(_SOCKETS, "tcp://127.0.0.1:*"), **flags, "json": True})
        with self._output.open("wb") as output, self._log.open("wb") as log:
            self.process = subprocess.Popen(line, stdin=subprocess.DEVNULL, stdout=output, stderr=log)
        try:
            self._wait(lambda: "\n" in self._output.read_text(), START_TIMEOUT_S, "to start")
            addresses = json.loads(self._output.read_text().partition("\n")[0])
        except BaseException:
            self.stop()
            raise
        self.estimates: str = addresses["estimates"]
        self.decisions: str = addresses["decisions"]
        self.control: str = addresses["control"]

    def client(self, timeout: float = 30.0) -> Client:
        """Return a new client of this daemon. `stop` closes it."""
        self._clients.append(Client(self.estimates, self.decisions, self.control, timeout=timeout))
        return self._clients[-1]

    def status(self) -> Status:
        if self._operator is None:
            self._operator = Client(control=self.control, timeout=START_TIMEOUT_S)
            self._clients.append(self._operator)
        return self._operator.status()

    def wait_for(self, condition: Callable[[Status], object], timeout: float = 30.0) -> None:
        """Wait until the daemon's status meets `condition`, or raise RunError with its log."""
        self._wait(lambda: condition(self.status()), timeout, "to meet the condition")

    def log(self) -> str:
        """Return what the daemon has written to standard error."""
        return self._log.read_text(errors="replace") if self._last_log is None else self._last_log

    def stop(self) -> int:
        """Stop it with SIGTERM, and return its exit status."""
        status = stop_process(self.process)
        while self._clients:
            self._clients.pop().close()
        self._last_log = self.log()
        self._folder.cleanup()
        return status

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    def _wait(self, condition: Callable[[], object], timeout: float, goal: str) -> None:
        deadline = time.monotonic() + timeout
        while not condition():
            if (status := self.process.poll()) is not None:
                raise RunError(f"the daemon exited with status {status}:\n{self.log()}")
            if time.monotonic() > deadline:
                raise RunError(f"the daemon failed {goal} within {timeout:g} s:\n{self.log()}")
            time.sleep(_POLL_S)
