"""The daemon: opens the sockets and the board, runs the native loop on them, and does its chores."""

from __future__ import annotations

import contextlib
import os
from logging import INFO, WARNING
from time import monotonic_ns

import msgspec
import zmq

from irsctl._native.loop import Intake, Loop
from irsctl.boards.config import open_board
from irsctl.daemon import realtime, status
from irsctl.daemon.assembly import make_controller
from irsctl.daemon.config import DaemonConfig
from irsctl.daemon.gate import Gate
from irsctl.daemon.log import Journal
from irsctl.daemon.requests import Control
from irsctl.daemon.sockets import Endpoint, check_address
from irsctl.model.errors import InputError, RunError
from irsctl.recording.recorder import Recorder
from irsctl.wire.addresses import is_loopback
from irsctl.wire.gnuradio import GnuRadioStream
from irsctl.wire.keys import ServerKeys
from irsctl.wire.messages import VERSION, Hold, Status

_SOCKET_KINDS = {"estimates": zmq.SUB, "decisions": zmq.PUB, "control": zmq.ROUTER}
_RATE_WINDOW_NS = 1_000_000_000
_GNU_RADIO_HAS_NO_KEYS = (
    "--gnuradio is given with --key, but GNU Radio's sockets have no CURVE, so no flowgraph can reach this "
    "daemon. Leave --gnuradio out, and run `irsctl radio`: it is plain on loopback, and keyed to the daemon"
)


class _Stopped(Exception):
    """Leaves a long solve behind."""


class Daemon:
    """Opens everything, or raises having opened nothing. `run` then loops until `stop`."""

    def __init__(self, config: DaemonConfig) -> None:
        self.config = config
        self.metrics_url: str | None = None
        self._started_ns = self._rate_ns = monotonic_ns()
        self._rate_count, self._decisions_per_s = 0, 0.0
        self._realtime: dict[str, str] = {}
        self._recorder: Recorder | None = None
        self._has_fitted = False
        with contextlib.ExitStack() as cleanup:
            self._open(cleanup)
            self._cleanup = cleanup.pop_all()

    def __enter__(self) -> Daemon:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._cleanup.close()

    def stop(self) -> None:
        """Make `run` return soon. Any thread or signal handler may call this."""
        self._loop.stopping = True

    def run(self) -> None:
        if self._decisions.closed:  # the loop holds libzmq's own handles, which would now dangle
            raise RunError("this daemon has been closed")
        process = self.config.process
        self._journal.say(INFO, ", ".join(f"{name} at {address}" for name, address in self.addresses.items()))
        for warning in self.config.warnings:
            self._journal.say(WARNING, warning)
        self._realtime = realtime.tune(process.cpu, process.priority, process.busy_poll)
        for name, outcome in self._realtime.items():
            self._journal.say(INFO if outcome == realtime.GRANTED else WARNING, f"{name}: {outcome}")
        try:
            with realtime.quiet_interpreter(), contextlib.suppress(_Stopped):
                self._loop.run(self._control.serve, self._do_chores)
        finally:
            self._loop.publish(Hold(VERSION, "stopped", "the daemon has stopped"))
            self._journal.report(self.controller, monotonic_ns())
            self._journal.say(INFO, f"stopped after {self.controller.count_events()['decisions']} decisions")

    def status(self) -> Status:
        """Return a snapshot. Any thread may call this."""
        controller = self.controller
        in_force, counters = controller.in_force, controller.count_events()
        decision = None if isinstance(in_force, Hold) else in_force.read()
        if self._gate is not None:
            counters["refused_keys"] = self._gate.refused
        learning = controller.planner.learning
        seconds_in, promised_bits_per_hz = controller.airtime.totals(monotonic_ns())
        return Status(
            VERSION,
            pid=os.getpid(),
            uptime_s=(monotonic_ns() - self._started_ns) / 1e9,
            rss_bytes=status.resident_bytes(),
            addresses=self.addresses,
            curve=self._gate is not None,
            board=status.describe_board(self._board, self.config.board, controller.planner.mismatch),
            settings=status.describe_settings(controller.planner),
            hold=in_force if isinstance(in_force, Hold) else None,
            decision=decision,
            decisions_per_s=self._decisions_per_s,
            counters=counters,
            last_rejection=controller.tally.last_rejection,
            latency_us=status.recent_latency_us(controller.timings),
            realtime=self._realtime,
            recording=None if self._recorder is None else self._recorder.status(),
            sounding=controller.sounder.progress(),
            seconds_in=seconds_in,
            promised_bits_per_hz=promised_bits_per_hz,
            learning=None if learning is None else learning.report(),
            underserved=status.underserved(decision, controller.planner.settings),
        )

    def _open(self, cleanup: contextlib.ExitStack) -> None:
        config, process = self.config, self.config.process
        keys = None if process.key is None else ServerKeys.load(process.key, process.allowed)
        for name in _SOCKET_KINDS:
            check_address(name, getattr(process, name), protected=keys is not None or process.insecure)
        if process.metrics is not None:
            _check_metrics_address(str(process.metrics), process.insecure)
        stream = None if process.gnuradio is None else GnuRadioStream(process.gnuradio)
        self._journal = cleanup.enter_context(contextlib.closing(Journal()))
        self._board = cleanup.enter_context(contextlib.closing(open_board(config.board)))
        self.controller = make_controller(
            self._board, config.settings, config.loop, config.sounding, self._attend
        )
        context: zmq.Context[zmq.Socket[bytes]] = zmq.Context()
        cleanup.callback(context.destroy)
        self._gate = None if keys is None else cleanup.enter_context(contextlib.closing(Gate(context, keys)))
        self._endpoints: dict[str, Endpoint] = {}
        for name, kind in _SOCKET_KINDS.items():
            endpoint = Endpoint(context, kind, name, getattr(process, name), process.heartbeat_ms, self._gate)
            self._endpoints[name] = cleanup.enter_context(contextlib.closing(endpoint))
        self.addresses = {name: endpoint.address for name, endpoint in self._endpoints.items()}
        self._decisions = self._endpoints["decisions"].socket
        self._control = Control(
            self._endpoints["control"].socket, self.controller, self.status, self._journal
        )
        self._intake = Intake(self._endpoints["estimates"], self.controller, stream)
        self._loop = Loop(
            self._intake,
            self._decisions,
            self._endpoints["control"].socket.fileno(),
            process,
            self._journal.held,
        )
        if process.metrics is not None:
            self._serve_metrics(str(process.metrics), cleanup)
        # Last, so that no other refusal leaves a new file behind, or has emptied an old one.
        if process.record is not None:
            self._recorder = Recorder(process.record, process.overwrite)
            self._loop.record_with(self._recorder)
            cleanup.callback(self._close_recording, self._recorder)
        if stream is not None:
            self._journal.say(INFO, f"reading GNU Radio vectors of length {stream.vector_length}")
        if stream is not None and keys is not None:
            self._journal.say(WARNING, _GNU_RADIO_HAS_NO_KEYS)

    def _serve_metrics(self, address: str, cleanup: contextlib.ExitStack) -> None:
        from irsctl.daemon.metrics import MetricsServer

        server = MetricsServer(
            address,
            lambda: msgspec.to_builtins(msgspec.structs.asdict(self.status()), builtin_types=(bytes,)),
        )
        cleanup.callback(server.close)
        self.metrics_url = server.url
        self._journal.say(INFO, f"metrics at {server.url}")

    def _close_recording(self, recorder: Recorder) -> None:
        recorder.close()
        self._journal.recording(recorder.problem)

    def _attend(self) -> None:
        """During a long solve, feed the board's watchdog, hold or renew, and answer the operator."""
        if self._loop.stopping:
            raise _Stopped
        now = monotonic_ns()
        self._board.service(now)
        if (message := self.controller.hold_during_solve(now)) is not None:
            self._loop.publish(message)
            self.controller.done(monotonic_ns())
        self._control.serve(solving=True)
        if now >= self._loop.chores_ns:
            self._intake.set_aside()
            self._housekeeping(now)

    def _do_chores(self, now: int) -> None:
        planner = self.controller.planner
        # At the start a contradiction is a mistake to report. Later it is another board, which may go again.
        self._has_fitted |= planner.settings is not None
        if planner.mismatch and not self._has_fitted:
            raise InputError(planner.mismatch)
        self._housekeeping(now)

    def _housekeeping(self, now: int) -> None:
        controller = self.controller
        for endpoint in self._endpoints.values():
            endpoint.watch(now, controller.tally)
        if now - self._rate_ns >= _RATE_WINDOW_NS:
            count = controller.count_events()["decisions"]
            self._decisions_per_s = (count - self._rate_count) * 1e9 / (now - self._rate_ns)
            self._rate_count, self._rate_ns = count, now
        self._journal.report(controller, now)
        if self._recorder is not None:
            self._journal.recording(self._recorder.problem)
        realtime.collect_if_needed()


def _check_metrics_address(address: str, insecure: bool) -> None:
    from irsctl.daemon.metrics import split_address

    if not is_loopback(split_address(address)[0]) and not insecure:
        raise InputError(
            f"metrics is {address}, which is not loopback, and CURVE does not cover it: pass --insecure"
        )
