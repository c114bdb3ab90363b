"""Runs the bare relay in a process of its own, and times it as the daemon is timed."""

import subprocess
import sys
from typing import Self

import numpy as np

from irsctl.daemon.timing import Rows
from irsctl.emulator import LatchLog
from irsctl.measure import relay
from irsctl.measure.latency.samples import Latches, Microseconds, Times
from irsctl.measure.latency.sender import Sender
from irsctl.model.errors import RunError

_WARM_UP_S = 0.1
_SETTLE_S = 0.02
_STOP_TIMEOUT_S = 20.0


class Floor:
    """The relay to the board at `port`, from construction until `finish`."""

    def __init__(
        self, port: str, board: str, baud: int, pool: list[bytearray], rate: float, log: LatchLog | None
    ) -> None:
        self._rate = rate
        self._latches = None if log is None else Latches(log)
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", relay.__name__, port, board, str(baud)],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            bufsize=0,
        )
        try:
            assert self._process.stdout is not None
            if not (address := self._process.stdout.readline().decode().strip()):
                raise RunError(f"the relay did not start: {self._process.communicate()[1].decode().strip()}")
            self._sender = Sender(pool, address)
        except BaseException:
            self._kill()
            raise
        self.measure(_WARM_UP_S)
        self._first_seq = len(self._sender.sent)

    def measure(self, seconds: float) -> None:
        self._sender.send_for(seconds, self._rate)
        self._sender.listen_for(_SETTLE_S)
        if self._latches is not None:
            self._latches.collect()

    def finish(self) -> tuple[Microseconds, Microseconds]:
        """Stop the relay. Return its times from sending to the wire, and those of its write call alone."""
        self._process.terminate()
        output, errors = self._process.communicate(timeout=_STOP_TIMEOUT_S)
        if self._process.returncode:
            raise RunError(f"the relay failed: {errors.decode().strip()}")
        rows = np.frombuffer(output, [(name, np.int64) for name in relay.COLUMNS])
        sent = np.array(self._sender.sent)
        rows = newest_only(rows[(rows["seq"] >= self._first_seq) & (rows["confirmed"] > 0)], sent)
        wire = rows["written"]
        if self._latches is not None:
            wire = self._latches.between(rows["received"], rows["confirmed"])["first_byte"]
        return (wire - sent[rows["seq"]])[wire > 0] / 1e3, (rows["written"] - rows["received"]) / 1e3

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._sender.close()
        self._kill()

    def _kill(self) -> None:
        with self._process:
            self._process.kill()


def newest_only(rows: Rows, sent: Times) -> Rows:
    """Drop the messages that the daemon would have skipped for a newer one. They would raise the floor."""
    next_sent = np.append(sent[1:], np.iinfo(np.int64).max)
    return np.asarray(rows[rows["received"] < next_sent[rows["seq"]]])
