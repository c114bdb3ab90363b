"""Transmitters in a process of their own, which report what `Client.latest()` gives them."""

import os
import select
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from typing import Self

import msgspec

from irsctl.model.errors import RunError
from irsctl.wire.client import Client

COMMAND = [sys.executable, "-P", "-m", "irsctl.measure.transmitter"]
_ASK_EVERY_S = 0.01  # at least


class Answer(msgspec.Struct, array_like=True):
    """One call of `latest()`. Times are `time.monotonic_ns()` values."""

    transmitter: int
    asked_ns: int
    answered_ns: int
    pattern: bytes | None  # None when nothing may be transmitted
    lifetime_ns: int  # as the decision states it


class Transmitters:
    """One for each of `addresses`, from construction until the end of the block."""

    def __init__(self, addresses: Sequence[str]) -> None:
        # Ctrl-C is for the parent. The child ends when its input closes, should the parent be killed.
        self.process = subprocess.Popen(
            [*COMMAND, *addresses], stdin=subprocess.PIPE, stdout=subprocess.PIPE, process_group=0
        )
        assert self.process.stdout is not None
        self._output = self.process.stdout.fileno()
        os.set_blocking(self._output, False)
        self._unfinished = b""
        self._decode = msgspec.json.Decoder(Answer).decode

    def answers(self) -> list[Answer]:
        """Return those that have come since the last call."""
        try:
            data = os.read(self._output, 2**20)
        except BlockingIOError:
            return []
        if not data:
            raise RunError(f"the transmitter ended with status {self.process.wait()}")
        *lines, self._unfinished = (self._unfinished + data).split(b"\n")
        return [self._decode(line) for line in lines]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        with self.process:
            self.process.kill()


def _ask(clients: Sequence[Client]) -> Iterator[Answer]:
    """Yield each answer that differs from the one before, and the others now and then."""
    last = [Answer(index, 0, 0, None, 0) for index in range(len(clients))]
    while sys.stdin not in select.select([sys.stdin, *clients], [], [], _ASK_EVERY_S)[0]:
        for index, client in enumerate(clients):
            asked_ns, decision = time.monotonic_ns(), client.latest()
            pattern, lifetime_ns = (None, 0) if decision is None else (decision.pattern, decision.valid_ns)
            if pattern != last[index].pattern or asked_ns - last[index].asked_ns > _ASK_EVERY_S * 1e9:
                last[index] = Answer(index, asked_ns, time.monotonic_ns(), pattern, lifetime_ns)
                yield last[index]


def main(addresses: Sequence[str]) -> None:
    for answer in _ask([Client(decisions=address) for address in addresses]):
        os.write(sys.stdout.fileno(), msgspec.json.encode(answer) + b"\n")


if __name__ == "__main__":
    main(sys.argv[1:])
