"""The transport of a driver that reaches its board by itself."""

import os

from irsctl.boards.board import Transport


class NoTransport(Transport):
    """A pipe that nothing writes to, so that such a driver opens and starts over as any other does."""

    def __init__(self, port: str) -> None:
        super().__init__(port, 0)
        self._ends: tuple[int, ...] = ()

    def open(self) -> None:
        self.close()
        self._ends = os.pipe()
        self.fd = self._ends[0]
        os.set_blocking(self.fd, False)

    def close(self) -> None:
        for end in self._ends:
            os.close(end)
        self._ends, self.fd = (), -1
