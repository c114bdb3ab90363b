"""Lists what programs can rely on: Python names and arguments, flags, and the keys of messages and of JSON.

`python -m tests.public.inventory` adds today's entries to public.txt. It never removes one.
Take out any new entry that the manual does not offer.
"""

import functools
import importlib
import inspect
import json
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import msgspec
import typer.main
import zmq

import irsctl
import irsctl.emulator
from irsctl.cli.app import build
from irsctl.emulator import Emulator, fixtures
from irsctl.emulator.daemon import RunningDaemon

LISTING = Path(__file__).with_name("public.txt")
PUBLIC_MODULES = ("irsctl.boards", "irsctl.kernels")
SMALL = ("--antennas", 3, "--users", 2)
# What lies under these keys depends on the run, or on the machine.
VARYING = re.compile(r"(_us|\.injected|\.noticed|\.ports|over_relay|board\.counters|emulate\.counters)$")
PATIENT = {"stale_ms": 60_000, "timeout_ms": 5000, "watchdog_ms": 60_000}


def listed(group):
    return {line for line in LISTING.read_text().splitlines() if line.startswith(f"{group} ")}


def parameters_of(thing):
    try:
        return inspect.signature(thing).parameters
    except ValueError:  # a compiled class shows none
        return {}


def names_in(path, thing):
    yield f"python {path}"
    if inspect.ismodule(thing):
        for name in thing.__all__:
            yield from names_in(f"{path}.{name}", getattr(thing, name))
    elif inspect.isfunction(thing) or (inspect.isclass(thing) and not issubclass(thing, BaseException)):
        for place, (name, each) in enumerate(parameters_of(thing).items()):
            if not name.startswith("_") and each.kind not in (each.VAR_KEYWORD, each.VAR_POSITIONAL):
                yield f"python {path}({name}{'' if each.kind is each.KEYWORD_ONLY else f' at {place}'})"
        for name, member in inspect.getmembers(thing) if inspect.isclass(thing) else ():
            if not name.startswith("_"):
                yield from names_in(f"{path}.{name}", member)


def python_names():
    yield from names_in("irsctl", irsctl)
    yield from names_in("irsctl.emulator", irsctl.emulator)
    for name in PUBLIC_MODULES:
        yield from names_in(name, importlib.import_module(name))
    for name, thing in vars(fixtures).items():
        if "fixture" in repr(thing) and not name.startswith("_"):
            yield f"python irsctl.emulator.fixtures.{name}"


def flags(command=None, path="irsctl"):
    command = command or typer.main.get_command(build())
    yield from (f"flag {path} {flag}" for each in command.params for flag in each.opts if flag[0] == "-")
    for name, part in getattr(command, "commands", {}).items():
        yield f"flag {path} {name}"
        yield from flags(part, f"{path} {name}")


def keys_in(path, value):
    if VARYING.search(path):
        return
    if isinstance(value, dict):
        for key, inner in value.items():
            yield f"{path}.{key}"
            yield from keys_in(f"{path}.{key}", inner)
    elif isinstance(value, list):
        for inner in value:
            yield from keys_in(f"{path}[]", inner)


def printed(group, *arguments):
    line = [sys.executable, "-m", "irsctl", *map(str, arguments), "--json"]
    done = subprocess.run(line, capture_output=True, text=True, timeout=240)
    assert done.stdout, done.stderr
    name = "-".join(arguments[:2]) if arguments[0] == "board" else arguments[0]
    return keys_in(f"{group} {name}", json.loads(done.stdout))


def offline_keys(folder):
    run, path = functools.partial(printed, "offline"), folder / "channel.npz"
    irsctl.save_channel(path, irsctl.Scenario(M=3, N=4, K=2).draw(0))
    yield from run("solve", path, "--bits", 1)
    yield from run("bench", *SMALL, "--elements", 4, "--trials", 1, "--methods", "cold,warm")
    yield from run("figures", "--only", "duration", "--trials", 1, "--jobs", 1, "--out", folder)


def board_keys(folder):
    run = functools.partial(printed, "board")
    yield from run("board", "list")
    yield from run("emulate", "--port", folder / "port", "--seconds", 0.1)
    with Emulator() as board:
        yield from run("board", "info", "--port", board.port)
        yield from run("board", "read", "--port", board.port)
        yield from run("board", "check", "--port", board.port)


def raw_decision(daemon):
    client, channel = daemon.client(), irsctl.Scenario(M=3, K=2).draw(0)
    with zmq.Context() as context, context.socket(zmq.SUB) as decisions:
        decisions.linger = 0
        decisions.subscribe(b"")
        decisions.connect(daemon.decisions)
        while True:
            client.send_estimate(channel, time_ns=time.time_ns())
            message = msgspec.msgpack.decode(decisions.recv()) if decisions.poll(100) else {"kind": None}
            if message["kind"] == "decision":
                return message


def daemon_keys(folder):
    run, recording = functools.partial(printed, "daemon"), folder / "run.irsrec"
    with Emulator() as board, RunningDaemon(port=board.port, record=recording, **PATIENT) as daemon:
        control = ("--control", daemon.control)
        yield from run("set", *control, "--power-dbm", 19)
        sockets = ("--estimates", daemon.estimates, "--decisions", daemon.decisions, *control)
        yield from run("simulate", *sockets, *SMALL, "--seconds", 1)
        yield from keys_in("daemon decision-message", raw_decision(daemon))
        yield from run("status", *control)
    yield from run("replay", recording)


def loop_keys(folder):
    run = functools.partial(printed, "loop")
    yield from run("demo", *SMALL, "--seconds", 1)
    yield from run("soak", "--patterns", 50)
    yield from run("profile", *SMALL, "--seconds", 1)


RUNS = {"offline": offline_keys, "board": board_keys, "daemon": daemon_keys, "loop": loop_keys}

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        found = {*python_names(), *flags(), *(key for keys in RUNS.values() for key in keys(Path(scratch)))}
    LISTING.write_text("".join(f"{line}\n" for line in sorted(found | set(LISTING.read_text().splitlines()))))
