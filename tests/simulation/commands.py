"""irsctl's commands in this process, with or without their children, as each process is slow to start."""

from contextlib import ExitStack
from types import SimpleNamespace
from unittest import mock

from irsctl.emulator import Emulator
from irsctl.emulator.daemon import RunningDaemon
from tests.daemon import support


def irsctl(*arguments, status=0):
    with mock.patch("signal.signal"):  # its handlers would outlive it
        return support.run_command(*arguments, status=status)


def report_of(*arguments):
    with mock.patch("signal.signal"):
        return support.command_json(*arguments)


class ThreadedDaemon(RunningDaemon):
    """The same daemon on a thread. Unless `flags` say otherwise, it takes no stall for a fault."""

    process = SimpleNamespace(poll=lambda: None)

    def __init__(self, port, **flags):
        self._stack, self._clients, self._operator, self._last_log = ExitStack(), [], None, ""
        board = SimpleNamespace(port=port if isinstance(port, str) else port[0])
        given = {name: value for name, value in flags.items() if value is not None}
        client = self._stack.enter_context(support.daemon_in_thread(board, **given))
        self.estimates, self.decisions, self.control = client.estimates, client.decisions, client.control

    def stop(self):
        while self._clients:
            self._clients.pop().close()
        self._stack.close()


def use_threads(monkeypatch):
    """Have the commands run their emulators and daemons on threads."""
    for module in ("measure.latency.run", "emulator"):  # importers first, or they would keep the stand-in
        monkeypatch.setattr(f"irsctl.{module}.emulator_process", Emulator)
    for module in ("measure.upsets", "measure.latency.run", "emulator.daemon"):
        monkeypatch.setattr(f"irsctl.{module}.RunningDaemon", ThreadedDaemon)


def sockets_of(daemon):
    return ["--estimates", daemon.estimates, "--decisions", daemon.decisions, "--control", daemon.control]


def settled(report, rate="delivered_ssr"):
    """The rate delivered outside holds and changes of pattern, whose length depends on the machine's load."""
    shares = report["time_shares"]
    return report[rate] / (1 - shares["hold"] - shares["wrong_pattern"])
