"""The experiments: each one's sizes, axes and trial. The sizes are those of the paper's captions."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from irsctl.measure.figures import trials
from irsctl.model.errors import InputError, printable, suggestion
from irsctl.model.settings import METHODS
from irsctl.simulation.scenario import Scenario

_MEAN_RATE = "Mean secrecy rate of a user (bit/s/Hz)"
_SUM_RATE = "Sum secrecy rate (bit/s/Hz)"
_ITERATIONS = tuple(sorted({float(round(count)) for count in np.geomspace(1, 1000, 80)}))


@dataclass(frozen=True)
class Experiment:
    name: str
    title: str
    trial: Callable[[trials.Trial], trials.Curves]
    scenario: Scenario
    grid: tuple[float, ...]
    x_label: str
    y_label: str = _MEAN_RATE
    log_x: bool = False
    remark: str = ""  # what a reader needs to be told on the picture
    methods: tuple[str, ...] = METHODS  # those that can do its job

    @property
    def timed(self) -> bool:
        """Whether x is a measured time, so that trials must have the machine to themselves."""
        return not self.grid


EXPERIMENTS = (
    Experiment(
        "convergence",
        "Convergence of the secrecy rate",
        trials.convergence,
        Scenario(M=10, N=16, K=6),
        _ITERATIONS,
        "Iteration",
        _SUM_RATE,
        log_x=True,
        remark="Curves begin once every trial has a scored design. Under channel error, irsctl first solves\n"
        "for a perfect channel, and then climbs the worst case from there.",
    ),
    Experiment(
        "antennas",
        "Secrecy against antennas",
        trials.antennas,
        Scenario(M=10, N=10, K=7),
        (4, 7, 10, 13, 16),
        "Antennas, M",
    ),
    Experiment(
        "power",
        "Secrecy against power",
        trials.power,
        Scenario(M=10, N=16, K=7),
        (10, 15, 20, 25, 30),
        "Power budget (dBm)",
    ),
    Experiment(
        "delta",
        "Secrecy against channel error",
        trials.delta,
        Scenario(M=10, N=10, K=7),
        (0, 0.02, 0.04, 0.06, 0.08, 0.1),
        "Relative channel error, δ",
    ),
    Experiment(
        "duration",
        "Secrecy against packet duration",
        trials.duration,
        Scenario(M=10, N=16, K=6),
        (0.05, 0.1, 0.2, 0.5, 1, 2),
        "Packet duration at 1 MHz (ms)",
        log_x=True,
    ),
    # Under the printed channel model the target is often out of reach, and then there is no least power.
    Experiment(
        "least-power",
        "Convergence of the power minimisation",
        trials.least_power,
        Scenario(M=10, N=20, K=6, model="rician"),
        _ITERATIONS,
        "Iteration",
        "Data power for 0.5 bit/s/Hz each (dBm)",
        log_x=True,
        methods=("native", "paper"),
    ),
    Experiment(
        "cdf",
        "Distribution of the secrecy rate",
        trials.cdf,
        Scenario(M=10, N=20, K=5),
        tuple(step / 5 for step in range(61)),
        "Secrecy rate of a user (bit/s/Hz)",
        "Share of users at or below it",
        remark="The share at 0 is the users who are switched off.",
    ),
    Experiment(
        "bits",
        "Secrecy against phase bits",
        trials.bits,
        Scenario(M=10, N=16, K=6),
        (1, 2, 3, 4, math.inf),
        "Phase bits",
    ),
    Experiment(
        "goodput",
        "Secure goodput against channel error",
        trials.goodput,
        Scenario(M=10, N=64, K=6, model="rician"),
        (0, 0.02, 0.05, 0.1, 0.15, 0.2, 0.3),
        "Gaussian channel error, rms δ",
        "Secure goodput (bit/s/Hz)",
        remark="2-bit phases. A stream counts only if its promise holds on the true channel.",
        methods=("native",),
    ),
    Experiment(
        "time",
        "Secrecy against solve time",
        trials.solve_time,
        Scenario(M=10, N=16, K=6),
        (),
        "Median solve time on one core (µs)",
        _SUM_RATE,
        log_x=True,
        methods=("native",),  # its trial runs every method itself
    ),
)


def choose_experiments(names: Sequence[str] | None) -> list[Experiment]:
    known = [experiment.name for experiment in EXPERIMENTS]
    for name in names or ():
        if name not in known:
            raise InputError(
                f"only names {printable(name, 80)!r}, but each must be one of {', '.join(known)}."
                + suggestion(name, known)
            )
    return [experiment for experiment in EXPERIMENTS if names is None or experiment.name in names]
