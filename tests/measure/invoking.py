"""Runs a command in this process, which spares each test the seconds that cvxpy takes to load."""

import contextlib
import io
import json
import sys
import warnings
from types import SimpleNamespace
from unittest import mock

from irsctl.cli.app import main


def irsctl(*arguments, status=0):
    stdout, stderr = io.TextIOWrapper(io.BytesIO(), "utf-8"), io.StringIO()
    with (
        mock.patch.object(sys, "argv", ["irsctl", *map(str, arguments)]),
        contextlib.redirect_stdout(stdout),
        contextlib.redirect_stderr(stderr),
        warnings.catch_warnings(),  # the command changes how they are shown
    ):
        try:
            ended = main()
        except SystemExit as stop:
            ended = stop.code
    assert (ended or 0) == status, stderr.getvalue()
    stdout.seek(0)
    return SimpleNamespace(stdout=stdout.read(), stderr=stderr.getvalue())


def irsctl_json(*arguments, status=0):
    return json.loads(irsctl(*arguments, "--json", status=status).stdout)
