"""Has each new daemon sound the channel once. It waits for replies, and so runs on a thread of its own."""

import threading
from collections.abc import Callable, Mapping
from typing import Any

from irsctl.model.errors import InputError, RunError, printable
from irsctl.radio.options import RadioOptions
from irsctl.wire.client import Client
from irsctl.wire.messages import Sounding

_TOGGLES = 6
_PATIENCE_MS = 2000
_TRIES = 3
_POLL_S, _IDLE_S = 0.1, 1.0


class FirstSounding(threading.Thread):
    def __init__(
        self, options: RadioOptions, connection: Mapping[str, Any], report: Callable[[Sounding], None]
    ) -> None:
        super().__init__(name="irsctl-first-sounding", daemon=True)
        self.has_readings = threading.Event()
        self.failure: InputError | RunError | None = None
        self._connection, self._report = connection, report
        self._is_timed = options.settle_ms is not None
        self._asked = {
            "reading": options.reading,
            "probe_timeout_ms": _PATIENCE_MS + 3 * (options.settle_ms or 0),
        }
        self._stopping = threading.Event()

    def stop(self) -> None:
        self._stopping.set()

    def run(self) -> None:
        self.has_readings.wait()
        try:
            with Client(**self._connection) as client:
                self._watch(client)
        except (InputError, RunError) as error:
            self.failure = error

    def _watch(self, client: Client) -> None:
        failures, is_sounded = 0, False
        while not self._stopping.wait(_IDLE_S if is_sounded else _POLL_S):
            try:
                latest = client.sounding()
                is_sounded &= latest.number > 0  # a daemon that has started again has had none
                if is_sounded or latest.state == "probing":
                    continue
                outcome = self._sound(client)
            except RunError:  # there is no daemon, or no board yet, which the bridge tells of
                continue
            if self._stopping.is_set():
                return
            self._report(outcome)
            is_sounded = outcome.state == "done"
            failures = 0 if is_sounded else failures + 1
            if failures == _TRIES:
                raise RunError(f"{_TRIES} soundings failed in a row: {printable(outcome.problem)}")

    def _sound(self, client: Client) -> Sounding:
        sounding = client.start_sounding(**self._asked, toggle=0 if self._is_timed else _TOGGLES)
        while sounding.state == "probing" and not self._stopping.wait(_POLL_S):
            sounding = client.sounding()
        return sounding
