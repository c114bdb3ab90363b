"""irsctl commands as child processes, so that they do not share this interpreter's lock."""

import os
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from irsctl.boards.transports.tcp import tcp_url
from irsctl.emulator.options import resolve_options
from irsctl.model.errors import RunError

START_TIMEOUT_S = 60.0
ANNOUNCEMENT = "Emulating "  # how `irsctl emulate` begins the line that says that it is ready
_STOP_TIMEOUT_S = 20.0


def command_line(command: str, flags: Mapping[str, object]) -> list[str]:
    """Return the arguments that run `irsctl command`. True is a switch, and a list repeats its flag."""
    line = [sys.executable, "-P", "-m", "irsctl", command]
    for name, value in flags.items():
        flag = f"--{name.replace('_', '-')}"
        if value is True:
            line.append(flag)
        elif value is not None and value is not False:
            line += [f"{flag}={item}" for item in (value if isinstance(value, list | tuple) else [value])]
    return line


def stop_process(process: subprocess.Popen[bytes]) -> int:
    """Ask `process` to stop, kill it if it will not, and return its exit status."""
    process.terminate()
    try:
        return process.wait(_STOP_TIMEOUT_S)
    except subprocess.TimeoutExpired:
        process.kill()
        return process.wait()


@contextmanager
def emulator_process(port: str | os.PathLike[str], **flags: object) -> Iterator[subprocess.Popen[bytes]]:
    """Run `irsctl emulate` with `flags` for the length of the block, which begins once `port` is there."""
    line = command_line("emulate", {"port": os.fspath(port), **flags})
    with tempfile.TemporaryFile() as log:
        process = subprocess.Popen(line, stdin=subprocess.DEVNULL, stdout=log, stderr=log)
        try:
            deadline = time.monotonic() + START_TIMEOUT_S
            while ANNOUNCEMENT.encode() not in os.pread(log.fileno(), 65_536, 0):
                if process.poll() is not None or time.monotonic() > deadline:
                    log.seek(0)
                    raise RunError(
                        f"the emulator did not start: {log.read().decode(errors='replace').strip()}"
                    )
                time.sleep(0.005)
            yield process
        finally:
            stop_process(process)


def spare_port(board: str, folder: str | os.PathLike[str]) -> str:
    """Return a `port` for an emulator of that kind: a path in `folder`, or a free port of loopback."""
    if resolve_options(board).baud is not None:
        return os.path.join(folder, "board")
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return tcp_url(*probe.getsockname())
