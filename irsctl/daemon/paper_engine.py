"""`method="paper"` in the daemon, in a process of its own.

cvxpy keeps the GIL while it loads and while it builds a problem, for seconds at large sizes. In a thread of
the daemon, that would leave the board's watchdog unfed and the transmitter unheld.
"""

import os
import socket
import subprocess
import sys
import threading
import weakref
from multiprocessing.connection import Connection
from typing import Any

import msgspec
import numpy as np

from irsctl.model import cautions
from irsctl.model.channel import Channel
from irsctl.model.design import Design
from irsctl.model.errors import InputError, RunError
from irsctl.model.settings import Settings
from irsctl.solvers.solver import Solver
from irsctl.wire.messages import INPUTS, Estimate, encode

_ARRAYS = ("W", "Q", "theta", "reflection", "states", "rates", "secrecy_rates")
_SCALARS = ("ssr", "power_w", "status", "iterations", "solve_us")


class _Reply(msgspec.Struct):
    arrays: dict[str, tuple[str, tuple[int, ...], bytes] | None] = {}  # each one's type, shape and values
    scalars: dict[str, Any] = {}
    error: str = ""


class PaperEngine:
    """Solves as an engine does, each channel from the last design. `solve` waits without the GIL."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._link: Connection | None = None

    def solve(self, channel: Channel, states: bytes | None) -> Design:
        link = self._link = self._link or self._start()
        try:
            link.send_bytes(encode((self._settings.to_plain(), encode(Estimate.of(channel, 0)), states)))
            reply = msgspec.msgpack.decode(link.recv_bytes(), type=_Reply)
        except (OSError, EOFError):
            self._link = None
            raise RunError("the process that runs the paper's method has ended") from None
        if reply.error:
            raise RunError(reply.error)
        arrays: dict[str, Any] = {
            name: packed and np.frombuffer(packed[2], packed[0]).reshape(packed[1])
            for name, packed in reply.arrays.items()
        }
        return Design(**arrays, **reply.scalars)

    def _start(self) -> Connection:
        # The child must find this very irsctl, and be left alone by the terminal's signals.
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
        try:
            near, far = socket.socketpair()
            with near, far:
                line = [sys.executable, "-P", "-m", __name__]
                child = subprocess.Popen(line, stdin=far.fileno(), env=environment, start_new_session=True)
                link = Connection(near.detach())
        except OSError as error:
            raise RunError(f"cannot start a process for the paper's method: {error.strerror}") from None
        weakref.finalize(link, _end, child)
        return link


def _end(child: subprocess.Popen[bytes]) -> None:
    child.kill()
    child.wait()


def _answer(link: Connection, solver: Solver, estimate: bytes, states: bytes | None) -> None:
    try:
        channel = INPUTS.read(estimate).channel()
        with cautions.silenced():
            design = solver.solve(channel) if states is None else solver.solve_beams(channel, states)
        arrays = {name: getattr(design, name) for name in _ARRAYS}
        packed = {name: a if a is None else (a.dtype.str, a.shape, a.tobytes()) for name, a in arrays.items()}
        link.send_bytes(encode(_Reply(packed, {name: getattr(design, name) for name in _SCALARS})))
    except Exception as error:  # the daemon is waiting, so even a solver's own failure needs a reply
        named = str(error) if isinstance(error, InputError | RunError) else f"the solve failed: {error!r}"
        link.send_bytes(encode(_Reply(error=named)))


def _serve() -> None:
    """Answer on standard input. It is read during a solve too, so that this process ends with the daemon."""
    link, solver = Connection(sys.stdin.fileno()), None
    try:
        while True:
            settings, estimate, states = msgspec.msgpack.decode(link.recv_bytes())
            with cautions.silenced():
                solver = solver or Solver(Settings.from_plain(settings), _round_to_complex64=True)
            threading.Thread(target=_answer, args=(link, solver, estimate, states)).start()
    except (OSError, EOFError):
        os._exit(0)


if __name__ == "__main__":
    _serve()
