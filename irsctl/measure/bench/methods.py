"""The methods that a benchmark can compare, and which of them suit a job."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from importlib.util import find_spec

from irsctl.measure import baselines
from irsctl.measure.numpy_baseline import Found, NumpySolver
from irsctl.model.channel import Channel
from irsctl.model.design import Design
from irsctl.model.errors import InputError, printable, suggestion
from irsctl.model.settings import MODES, Settings
from irsctl.simulation.scenario import Scenario
from irsctl.solvers.solver import Progress, Solver, solve

Solve = Callable[[Channel], Design | Found]

_NOMINAL = ("perfect", "sum-rate")


@dataclass(frozen=True)
class Method:
    label: str
    modes: tuple[str, ...] = MODES
    warm: bool = False
    basic_only: bool = False  # it serves only the paper's problem: see Settings.is_basic
    repeats: int = 1  # of a cold solve, where one is too short to time
    in_mode: str | None = None  # it does another mode's job, to show what a guarantee costs


METHODS = {
    "cold": Method("irsctl, cold", repeats=5),
    "closed-form": Method("paper, native", _NOMINAL, basic_only=True, repeats=5),
    "numpy": Method("paper, NumPy", _NOMINAL, basic_only=True),
    "paper": Method("paper, cvxpy", (*_NOMINAL, "robust", "unknown-eve"), basic_only=True),
    "pymanopt": Method("pymanopt CG", _NOMINAL, basic_only=True),
    "random": Method("random phases", repeats=5),
    "warm": Method("irsctl, warm", warm=True),
    "warm-closed-form": Method("paper, native, warm", _NOMINAL, warm=True, basic_only=True),
    "warm-numpy": Method("paper, NumPy, warm", _NOMINAL, warm=True, basic_only=True),
    "warm-perfect": Method(
        "warm in perfect", ("robust", "unknown-eve", "outage"), warm=True, in_mode="perfect"
    ),
    "warm-robust": Method("warm in robust", ("outage",), warm=True, basic_only=True, in_mode="robust"),
}


def choose_methods(
    asked: Sequence[str] | None, settings: Settings, channels: Sequence[Channel]
) -> tuple[list[str], list[str]]:
    """Return the methods to run, and notes on what is left out. A method asked for by name must run."""
    basic = all(settings.is_basic(channel) for channel in channels)
    unsuited = {}
    for name, method in METHODS.items():
        if settings.mode not in method.modes:
            unsuited[name] = f"does not apply to mode {settings.mode!r}"
        elif method.basic_only and not basic:
            unsuited[name] = "does not serve subcarriers, several Eves, an Eve who cancels, or fairness"
    missing = {} if find_spec("pymanopt") else {"pymanopt": "is not installed: pip install pymanopt"}
    if not all(channel.has_eve for channel in channels):
        missing["warm-perfect"] = "needs Eve's channel"
    reasons = missing | unsuited
    if asked is None:
        notes = [f"{name} {reason}" for name, reason in missing.items() if name not in unsuited]
        return [name for name in METHODS if name not in reasons], notes
    for name in asked:
        if name not in METHODS:
            raise InputError(
                f"methods names {printable(name, 80)!r}, but each must be one of {', '.join(METHODS)}."
                + suggestion(name, tuple(METHODS))
            )
        if name in reasons:
            raise InputError(f"the method {name} {reasons[name]}")
    return [name for name in METHODS if name in asked], []


def settings_of(name: str, settings: Settings) -> Settings:
    if name.endswith("closed-form"):
        return settings.replace(method="closed-form")
    if name == "paper":
        return settings.replace(method="paper", deadline_us=None)
    if name == "random":
        return settings.replace(method="native")
    return settings.replace(mode=METHODS[name].in_mode or settings.mode)


def solver_of(name: str, settings: Settings, draw: int = 0, progress: Progress | None = None) -> Solve:
    """Return the call to time. A warm method's remembers its last design, and a cold one's does not."""
    settings = settings_of(name, settings)
    if name == "warm-numpy":
        return NumpySolver(settings).solve
    if METHODS[name].warm:
        return Solver(settings).solve
    if name == "numpy":
        return lambda channel: NumpySolver(settings).solve(channel)
    if name == "random":
        return partial(baselines.random_phases, settings=settings, draw=draw)
    if name == "pymanopt":
        return partial(baselines.conjugate_gradient, settings=settings)
    return lambda channel: solve(channel, settings, progress=progress if name == "paper" else None)


def warm_up(names: Sequence[str]) -> None:
    """Run each method once on a tiny channel, so that no import is timed."""
    for name in set(names) & {"paper", "numpy", "pymanopt"}:
        solver_of(name, Settings())(Scenario(M=2, N=2, K=1).draw(0))
