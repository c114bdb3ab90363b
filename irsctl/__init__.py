"""Real-time secrecy-rate controller for reflecting surfaces. docs/api.md lists the public names."""

from importlib import import_module

from irsctl.model.errors import FigureWarning, InputError, RunError

TYPE_CHECKING = False  # importing typing would take longer than all else here
if TYPE_CHECKING:
    from typing import Any

    from irsctl.files.channels import load_channel, load_channels, save_channel
    from irsctl.files.designs import load_design, save_design
    from irsctl.files.tables import load_surface
    from irsctl.model.channel import Channel
    from irsctl.model.design import Design
    from irsctl.model.settings import Settings
    from irsctl.simulation.scenario import Scenario
    from irsctl.solvers.certificate import Evaluation, evaluate
    from irsctl.solvers.solver import Solver, solve
    from irsctl.sounding.estimator import estimate_channel
    from irsctl.wire.client import Client

    __version__: str

# Names are imported on first use. A program that only solves then does not pay for sockets and file
# formats, and the command takes charge of Ctrl-C before anything slow is loaded.
_CORE = {
    "Channel": "irsctl.model.channel",
    "Design": "irsctl.model.design",
    "Evaluation": "irsctl.solvers.certificate",
    "Settings": "irsctl.model.settings",
    "Solver": "irsctl.solvers.solver",
    "evaluate": "irsctl.solvers.certificate",
    "solve": "irsctl.solvers.solver",
}
_OTHERS = {
    "Client": "irsctl.wire.client",
    "Scenario": "irsctl.simulation.scenario",
    "estimate_channel": "irsctl.sounding.estimator",
    "load_channel": "irsctl.files.channels",
    "load_channels": "irsctl.files.channels",
    "load_design": "irsctl.files.designs",
    "load_surface": "irsctl.files.tables",
    "save_channel": "irsctl.files.channels",
    "save_design": "irsctl.files.designs",
}
_MODULES = ("emulator", "kernels")

__all__ = [
    "Channel",
    "Client",
    "Design",
    "Evaluation",
    "FigureWarning",
    "InputError",
    "RunError",
    "Scenario",
    "Settings",
    "Solver",
    "estimate_channel",
    "evaluate",
    "load_channel",
    "load_channels",
    "load_design",
    "load_surface",
    "save_channel",
    "save_design",
    "solve",
]


def __getattr__(name: str) -> "Any":
    if name in _MODULES:
        return import_module(f"irsctl.{name}")
    if name == "__version__":
        from importlib.metadata import version

        return version("irsctl")
    if name not in __all__:
        raise AttributeError(f"module 'irsctl' has no attribute {name!r}")
    # The core comes with the first name, so that a program's first solve does not include an import.
    homes = _CORE if name in _CORE else _CORE | {name: _OTHERS[name]}
    for each, module in homes.items():
        globals().setdefault(each, getattr(import_module(module), each))
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, *_MODULES, "__version__", "__doc__", "__file__", "__name__", "__path__"]
