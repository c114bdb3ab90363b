"""What every command shares: start-up, Ctrl-C and JSON."""

import json
import os
import subprocess
import sys
from importlib.metadata import version

import numpy as np
import pytest

import irsctl
from irsctl.cli.output import print_json
from tests.files.writers import random_arrays, write

INTERRUPT_AN_IMPORT = """
import os, signal, sys

class Interrupt:
    def find_spec(self, name, path, target=None):
        if name == {module!r}:
            try:
                os.kill(os.getpid(), signal.SIGINT)
            except KeyboardInterrupt:
                raise ImportError("as extension modules garble it")

signal.signal(signal.SIGINT, signal.default_int_handler)
sys.meta_path.insert(0, Interrupt())
from irsctl.cli.app import main
main()
"""


def python(*arguments, **environment):
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, timeout=250, env=os.environ | environment)


@pytest.mark.slow
@pytest.mark.parametrize("module", ["numpy", "typer", "irsctl._native.engine", "h5py"])
def test_ctrl_c_during_an_import_ends_quietly(tmp_path, module):
    path = write(tmp_path, "v7.3", random_arrays())
    result = python("-c", INTERRUPT_AN_IMPORT.format(module=module), "solve", path)
    assert (result.returncode, result.stderr) == (130, b"")


@pytest.mark.slow
def test_json_is_valid_in_an_ascii_locale(tmp_path):
    path = write(tmp_path, "npz", random_arrays(("G", "eve")))
    other = write(tmp_path, "npz", random_arrays(("users",)), "Büro")
    flags = ["--array", f"users={other}", "--json"]
    result = python("-m", "irsctl", "solve", path, *flags, LC_ALL="C", PYTHONUTF8="0")
    assert f"users from users (2×8) in {other} as K×N" in json.loads(result.stdout.decode("ascii"))["reading"]


def test_nothing_slow_is_imported_before_the_command_takes_charge_of_ctrl_c():
    program = "import sys; old = {*sys.modules}; import irsctl.cli.app; print(*sys.modules.keys() - old)"
    imported = {name.partition(".")[0] for name in python("-c", program).stdout.decode().split()}
    assert imported - (sys.stdlib_module_names - {"typing", "difflib", "dataclasses"}) == {"irsctl"}


def test_json_is_strict(capsys):
    print_json({"µ": np.array([np.nan, 1]), 2: (np.inf, np.float32(0.5), "\udcc2\udcb5")}, one_line=True)
    assert capsys.readouterr().out == '{"\\u00b5":[null,1.0],"2":[null,0.5,"\\u00b5"]}\n'


def test_the_package_lists_its_names_and_its_version():
    assert {"Client", "Scenario", "load_channel", "kernels", "__version__", *irsctl.__all__} <= set(
        dir(irsctl)
    )
    assert all(getattr(irsctl, name) for name in dir(irsctl))
    assert irsctl.__version__ == version("irsctl")
    assert not hasattr(irsctl, "solver")
