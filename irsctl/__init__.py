"""Real-time secrecy-rate controller for reflecting surfaces. docs/api.md lists the public names."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from irsctl.model.channel import Channel
from irsctl.model.design import Design
from irsctl.model.errors import FigureWarning, InputError, RunError
from irsctl.model.settings import Settings
from irsctl.solvers.certificate import Evaluation, evaluate
from irsctl.solvers.solver import Solver, solve

if TYPE_CHECKING:
    from irsctl.files.channels import load_channel, load_channels, save_channel
    from irsctl.files.designs import load_design, save_design
    from irsctl.files.tables import load_surface
    from irsctl.simulation.scenario import Scenario
    from irsctl.sounding.estimator import estimate_channel
    from irsctl.wire.client import Client

# Imported on first use, so that a program that only solves does not pay for sockets and file formats.
_LAZY = {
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


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module 'irsctl' has no attribute {name!r}")
    return getattr(import_module(_LAZY[name]), name)
