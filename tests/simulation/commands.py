"""irsctl's commands as real processes."""

import json
import subprocess
import sys

IRSCTL = [sys.executable, "-m", "irsctl"]


def irsctl(*arguments, **options):
    return subprocess.run([*IRSCTL, *map(str, arguments)], capture_output=True, text=True, **options)


def report_of(*arguments, **options):
    done = irsctl(*arguments, "--json", **options)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def sockets_of(daemon):
    return ["--estimates", daemon.estimates, "--decisions", daemon.decisions, "--control", daemon.control]


def settled(report, rate="delivered_ssr"):
    """The rate delivered outside holds and changes of pattern, whose length depends on the machine's load."""
    shares = report["time_shares"]
    return report[rate] / (1 - shares["hold"] - shares["wrong_pattern"])
