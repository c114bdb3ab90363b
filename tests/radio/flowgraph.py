"""`irsctl radio` in a child process, and the ends of a flowgraph's sockets."""

import json
import os
import shutil
import struct
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest

from tests.daemon.support import PATIENCE_S

EXAMPLES = Path(__file__).parents[2] / "examples"


def system_program(name, package):
    if not (path := shutil.which(name)):
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{name} is missing (apt install {package})")
    return path


def compiled(name, folder):
    """Return the script for a flowgraph and its environment: GNU Radio runs on the system's Python."""
    grcc = system_program("grcc", "gnuradio")
    environment = {"PATH": f"{Path(grcc).parent}:{os.defpath}", "HOME": str(folder)}
    subprocess.run([grcc, "-o", folder, EXAMPLES / f"{name}.grc"], env=environment, check=True, timeout=200)
    return folder / f"{name}.py", environment


def matrix_in(message):
    """Read a PMT vector of c32vectors, as GNU Radio's deserialiser does."""
    kind, count = struct.unpack_from(">BI", message)
    assert kind == 0x08
    rows, at = [], 5
    for _ in range(count):
        kind, item, columns, padding = struct.unpack_from(">BBIB", message, at)
        assert (kind, item) == (0x0A, 0x0A)
        at += 7 + padding
        rows.append(np.frombuffer(message, ">c8", columns, at))
        at += 8 * columns
    assert at == len(message)
    return np.array(rows)


@contextmanager
def running(command, **options):
    with subprocess.Popen([str(word) for word in command], **options) as process:
        try:
            yield process
        finally:
            process.kill()


class Radio:
    def __init__(self, process, output):
        self.process, self._output = process, output

    def events(self, kind):
        whole_lines = self._output.read_text().split("\n")[:-1]
        return [event for event in map(json.loads, whole_lines) if event["event"] == kind]

    def stop(self):
        self.process.terminate()
        return self.process.wait(PATIENCE_S)


@contextmanager
def radio(folder, daemon, *flags):
    sockets = [f"--{name}={getattr(daemon, name)}" for name in ("estimates", "decisions", "control")]
    command = [sys.executable, "-m", "irsctl", "radio", "--json", *sockets, *flags]
    with (folder / "events").open("w") as output, running(command, stdout=output) as process:
        yield Radio(process, folder / "events")
