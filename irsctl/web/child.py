"""The page in a child process, so that it takes no time from a loop that is being measured.

The child reads the world's totals from standard input, and ends when that closes.
"""

import contextlib
import http.client
import os
import signal
import socket
import subprocess
import sys
import threading
from collections.abc import Mapping
from typing import Any, Self
from urllib.parse import urlsplit

import msgspec

from irsctl.web.address import HostCheck, url_of
from irsctl.web.view import Truth
from irsctl.wire.client import Client
from irsctl.wire.messages import DEFAULT_CONTROL

_INTERVAL_S, _TIMEOUT_S = 0.5, 3.0
_START_S = 60.0


class PageProcess:
    """Serves on `listener` the daemon that `Client(**connection)` reaches."""

    def __init__(self, listener: socket.socket, address: str | None, connection: Mapping[str, Any]) -> None:
        self._url = urlsplit(url_of(listener))
        setup = msgspec.json.encode([listener.fileno(), address, connection]).decode()
        self.process = subprocess.Popen(
            [sys.executable, "-P", "-m", "irsctl.web.child", setup],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            pass_fds=[listener.fileno()],
            process_group=0,  # Ctrl-C is for the parent, which then stops this
            bufsize=0,
        )
        assert self.process.stdin is not None
        self._pipe = self.process.stdin
        os.set_blocking(self._pipe.fileno(), False)

    def tell(self, totals: Mapping[str, float]) -> None:
        """Pass on the fields of Truth. They are running totals, so nothing is lost if the child is behind."""
        with contextlib.suppress(BrokenPipeError):
            self._pipe.write(msgspec.json.encode(totals) + b"\n")

    def wait_until_serving(self) -> None:
        with contextlib.closing(http.client.HTTPConnection(self._url.netloc, timeout=_START_S)) as connection:
            connection.request("GET", "/state")
            connection.getresponse()

    def set_running(self, running: bool) -> None:
        self.process.send_signal(signal.SIGCONT if running else signal.SIGSTOP)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.process.kill()  # it has nothing to save
        self.process.wait()
        self._pipe.close()


def _main(setup: str) -> None:
    from irsctl.web.server import serve

    descriptor, address, connection = msgspec.json.decode(setup)
    truth: Truth | None = None

    def follow_parent() -> None:
        nonlocal truth
        for line in sys.stdin.buffer:
            truth = msgspec.json.decode(line, type=Truth)
        os.kill(os.getpid(), signal.SIGTERM)

    threading.Thread(target=follow_parent, daemon=True).start()
    listener = socket.socket(fileno=descriptor)
    client = Client(**{"control": DEFAULT_CONTROL, **connection}, timeout=_TIMEOUT_S)
    serve(listener, HostCheck(listener, address), client, _INTERVAL_S, lambda: truth)


if __name__ == "__main__":
    _main(sys.argv[1])
