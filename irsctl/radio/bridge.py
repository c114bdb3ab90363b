"""The loop between a daemon and a flowgraph. It waits for neither, so beams always go off in time."""

import contextlib
import math
import time
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import zmq

from irsctl.model.errors import InputError, RunError, printable
from irsctl.radio.answering import Answerer
from irsctl.radio.beams import beam_matrix
from irsctl.radio.blocks import MatrixPort, Sink, readings_in
from irsctl.radio.first_sounding import FirstSounding
from irsctl.radio.options import RadioOptions
from irsctl.wire.client import Client
from irsctl.wire.dialer import Dialer
from irsctl.wire.gnuradio import GnuRadioStream
from irsctl.wire.messages import DEFAULT_DECISIONS, Decision, Hold, Probe, Sounding

Report = Callable[[str, str, dict[str, Any]], None]  # the kind of event, a sentence, and its figures

_TURN_MS = 20
_CONNECT_S = 0.2
_PAUSE_S, _BACKLOG_S = 0.2, 0.1
_SILENCE_S = 3.0
_RETELL_S = 10.0


class Bridge:
    """Opens the sockets, or raises having opened none. `run` then loops until `stopping` is set."""

    def __init__(self, options: RadioOptions, connection: Mapping[str, Any], report: Report) -> None:
        self.stopping = False
        self._options, self._report = options, report
        self._answerer = Answerer(options)
        self._layout = None if options.gnuradio is None else GnuRadioStream(options.gnuradio)
        self._told_s: dict[str, float] = {}
        self._timed: tuple[float | None, float | None] = self._answerer.settle_s, None
        with contextlib.ExitStack() as cleanup:
            self._open(connection, cleanup)
            self._cleanup = cleanup.pop_all()

    def close(self) -> None:
        """Take the beams and the pilots off the air, and close the sockets."""
        self._cleanup.close()

    def run(self) -> None:
        if self._sinks:
            self._wait_for_daemon()
        poller = zmq.Poller()
        poller.register(self._client.fileno(), zmq.POLLIN)
        for sink in self._sinks:
            poller.register(sink.socket, zmq.POLLIN)
        if self._first_sounding is not None:
            self._first_sounding.start()
        self._daemon_heard_s = unseen_s = trusted_from_s = time.monotonic()
        self._heard_s = dict.fromkeys(self._sinks, unseen_s)
        while not self.stopping:
            poller.poll(_TURN_MS)
            now_s = time.monotonic()
            if now_s - unseen_s > _PAUSE_S:  # what waited through a pause of this process is old
                trusted_from_s = now_s + _BACKLOG_S
            self._follow_daemon()
            self._read_sinks(unseen_s if now_s >= trusted_from_s else None)
            self._answer()
            self._look_for_silence(unseen_s := now_s)
            if self._first_sounding is not None and self._first_sounding.failure is not None:
                raise self._first_sounding.failure

    def _open(self, connection: Mapping[str, Any], cleanup: contextlib.ExitStack) -> None:
        options, plain = self._options, Dialer(None)
        cleanup.callback(plain.context.destroy)
        addressed = {"decisions": DEFAULT_DECISIONS, **connection}  # so that it subscribes at once
        self._client = cleanup.enter_context(Client(**addressed, timeout=_CONNECT_S))

        def port(address: str | None, columns: int) -> MatrixPort | None:
            if address is None:
                return None
            opened = MatrixPort(plain, address, (options.antennas, columns))
            cleanup.callback(opened.close)
            opened.set(None, 0.0)
            return opened

        self._beams = port(options.beams, options.streams + options.noise_beams)
        self._pilots = port(options.pilots, options.antennas)
        self._receivers = [Sink(plain, address) for address in options.user + options.eve]
        self._stream = None if options.stream is None else Sink(plain, options.stream)
        self._sinks = [*self._receivers, *filter(None, [self._stream])]
        self._silent_receivers = set(self._receivers)
        self._first_sounding = None
        if self._receivers and options.sound:
            self._first_sounding = FirstSounding(options, connection, self._tell_of_sounding)
            cleanup.callback(self._first_sounding.stop)

    def _wait_for_daemon(self) -> None:
        started_s = time.monotonic()
        while not self.stopping:
            for port in (self._beams, self._pilots):  # an earlier run may have been killed with beams on air
                if port is not None:
                    port.set(None, time.monotonic())
            try:
                return self._client.connect()
            except RunError:
                if time.monotonic() - started_s > _SILENCE_S:
                    self._tell_of_no_daemon(self._client.estimates)

    def _follow_daemon(self) -> None:
        while (message := self._client.receive(0)) is not None:
            self._daemon_heard_s = time.monotonic()
            if isinstance(message, Probe):
                self._take_probe(message)
            elif not (isinstance(message, Hold) and message.reason == "probing"):
                self._answerer.stop()
            if isinstance(message, Hold) and message.reason != "switching":
                self._tell("hold", f"The daemon holds: {message.detail}", once=True, reason=message.reason)
        decision = self._client.in_force()
        if decision is not None:
            self._daemon_heard_s = time.monotonic()
        if self._beams is not None:
            self._set_beams(self._beams, decision)

    def _set_beams(self, port: MatrixPort, decision: Decision | None) -> None:
        options, now_s = self._options, time.monotonic()
        if decision is None:
            return port.set(None, now_s)
        try:
            port.set(beam_matrix(decision, options.antennas, options.streams, options.noise_beams), now_s)
        except InputError as error:
            port.set(None, now_s)
            self._tell("problem", f"Sending zeros, as {error}")
        else:
            self._tell("beams", "Beams are going to the flowgraph", once=True, ssr=decision.ssr)

    def _take_probe(self, probe: Probe) -> None:
        if not self._receivers:
            return
        overtaken = self._answerer.probe
        try:
            self._answerer.begin(probe, time.monotonic())
        except InputError as error:
            return self._tell("problem", f"Cannot answer probes: {error}")
        if overtaken is not None and overtaken.index == probe.index:
            self._tell(
                "problem",
                "A probe was repeated before enough settled readings had come. If that goes on, raise the "
                "daemon's --sound-timeout-ms, or lower --average",
            )
        if not probe.toggle:
            self._tell_of_timing()

    def _read_sinks(self, unseen_s: float | None) -> None:
        """Take what has come since `unseen_s`, or throw it away if that time is not known."""
        antennas = None if self._options.reading == "power" else self._options.antennas
        for index, sink in enumerate(self._sinks):
            messages, now_s = sink.drain(), time.monotonic()
            if messages:
                self._heard_s[sink] = now_s
            if not messages or unseen_s is None:
                continue
            try:
                if sink is self._stream and self._layout is not None:
                    self._relay(self._layout, messages)
                    continue
                readings = np.vstack([readings_in(frames, antennas) for frames in messages])
                self._answerer.add(index, readings, unseen_s, now_s)
                self._silent_receivers.discard(sink)
            except InputError as error:
                self._tell("problem", f"{sink.address}: {error}")
        if self._first_sounding is not None and not self._silent_receivers:
            self._first_sounding.has_readings.set()

    def _relay(self, layout: GnuRadioStream, messages: list[list[bytes]]) -> None:
        for frames in messages:
            channel = layout.read(frames)
            if layout.dropped:
                self._tell("problem", "GNU Radio's sink has dropped vectors", dropped=layout.dropped)
        self._client.send_estimate(channel)

    def _answer(self) -> None:
        answer = self._answerer.answer(now_s := time.monotonic())
        if self._pilots is not None:
            self._pilots.set(np.eye(self._options.antennas) if self._answerer.wants_pilots else None, now_s)
        if answer is not None:
            try:
                self._client.send_measurement(*answer)
            except InputError as error:
                self._tell("problem", f"Cannot answer a probe with these readings: {error}")

    def _look_for_silence(self, now_s: float) -> None:
        for sink, heard_s in self._heard_s.items():
            if now_s - heard_s > _SILENCE_S:
                self._tell("problem", f"Nothing comes from {sink.address}: is the flowgraph running?")
        if now_s - self._daemon_heard_s > _SILENCE_S:
            self._answerer.stop()
            self._tell_of_no_daemon(self._client.decisions)

    def _tell_of_no_daemon(self, address: str) -> None:
        advice = "check that `irsctl daemon` is running there, and the keys if it has any"
        self._tell("problem", f"No daemon is heard at {address}, so no beams are sent: {advice}", once=True)

    def _tell_of_timing(self) -> None:
        settle_s, delay_s = timed = self._answerer.settle_s, self._answerer.delay_s
        if timed == self._timed or settle_s is None:
            return
        self._timed = timed
        guard_us = None if delay_s is None else math.ceil(delay_s * 1000) * 1000
        text = f"Readings settle within {settle_s * 1000:.0f} ms of a latch"
        if guard_us is not None:
            text += f". A new matrix is on air within {guard_us // 1000} ms: use --guard-us {guard_us}"
        self._report("timing", text, {"settle_ms": settle_s * 1000, "guard_us": guard_us})

    def _tell_of_sounding(self, sounding: Sounding) -> None:
        text = f"Sounded the channel with {sounding.done} probes"
        if sounding.state != "done":
            text = f"The sounding failed: {printable(sounding.problem)}"
        self._report("sounding", text, {"state": sounding.state, "report": sounding.report})

    def _tell(self, kind: str, text: str, once: bool = False, **figures: Any) -> None:
        """Report what has not been said lately. With `once`, a state that lasts is not said again."""
        now_s = time.monotonic()
        is_news = now_s - self._told_s.get(text, -math.inf) > _RETELL_S
        if is_news:
            self._told_s = {said: at_s for said, at_s in self._told_s.items() if now_s - at_s <= _RETELL_S}
            self._report(kind, printable(text), figures)
        if is_news or once:
            self._told_s[text] = now_s
