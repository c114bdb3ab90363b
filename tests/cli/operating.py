"""Runs a command as a user does."""

import json
import subprocess
import sys


def command_line(*arguments):
    return [sys.executable, "-m", "irsctl", *map(str, arguments)]


def irsctl(*arguments, status=0):
    done = subprocess.run(command_line(*arguments), capture_output=True, text=True, timeout=240)
    assert done.returncode == status, done.stderr
    assert "Traceback" not in done.stderr
    return done


def irsctl_json(*arguments, status=0):
    return json.loads(irsctl(*arguments, "--json", status=status).stdout)
