import compileall
from pathlib import Path

from hypothesis import settings

import irsctl

pytest_plugins = ["irsctl.emulator.fixtures"]

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_configure(config):
    """Child processes start far sooner with bytecode, which they may have been told not to write."""
    if not hasattr(config, "workerinput"):
        compileall.compile_dir(Path(irsctl.__file__).parent, quiet=2)
