"""Runs the trials through joblib, here or on a Dask cluster, and turns them into means with intervals."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
from joblib import Parallel, delayed, parallel_config
from scipy.stats import t as student
from threadpoolctl import threadpool_limits

from irsctl.measure.figures.experiments import Experiment
from irsctl.measure.figures.trials import CLOSED_FORM, Curves, Trial
from irsctl.model.errors import InputError, RunError

CONFIDENCE = 0.95
_MOST_TIMED_TRIALS = 8  # each runs Algorithm 1 on cvxpy, with the other cores idle
_CONNECT_SECONDS = 10


@dataclass(frozen=True)
class Estimate:
    """One point of one curve: the mean over trials, and its confidence interval (NaN for a single trial)."""

    curve: str
    method: str
    x: float
    mean: float
    low: float
    high: float
    trials: int


@contextmanager
def workers(jobs: int, dask: str | None = None) -> Iterator[None]:
    """Within this block, trials run on `jobs` local processes (-1 for all cores), or on a Dask cluster."""
    if dask is None:
        with threadpool_limits(1), parallel_config("loky", n_jobs=jobs, inner_max_num_threads=1):
            yield
        return
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--dask needs Dask: pip install 'dask[distributed]'") from None
    try:
        client = Client(dask, timeout=_CONNECT_SECONDS)
    except (ValueError, ImportError):
        raise InputError(f"dask is {dask!r}, but must be a Dask address like tcp://127.0.0.1:8786") from None
    except OSError as error:
        raise RunError(f"no Dask scheduler answers at {dask}: {error}") from None
    with client:
        try:
            client.wait_for_workers(1, timeout=_CONNECT_SECONDS)
        except TimeoutError:
            raise RunError(
                f"the Dask scheduler at {dask} has no workers: start `dask worker {dask}`"
            ) from None
        with threadpool_limits(1), parallel_config("dask", n_jobs=-1):
            yield


def plan(experiment: Experiment, methods: Sequence[str], trials: int, seed: int) -> list[Trial]:
    """Return the experiment's trials. Every method gets the same channels."""
    seeds = range(seed, seed + (min(trials, _MOST_TIMED_TRIALS) if experiment.timed else trials))
    methods = [method for method in methods if method in experiment.methods]
    return [Trial(experiment.scenario, experiment.grid, each, method) for method in methods for each in seeds]


def run(experiment: Experiment, trials: Sequence[Trial], advance: Callable[[], None]) -> list[Estimate]:
    if experiment.timed:
        results: Iterator[Curves] = map(experiment.trial, trials)
    else:
        results = Parallel(return_as="generator")(delayed(experiment.trial)(trial) for trial in trials)
    rows: dict[tuple[str, str], list[tuple[Sequence[float], Sequence[float]]]] = {}
    for trial, curves in zip(trials, results, strict=True):
        for name, curve in curves.items():
            method = trial.method
            if name.startswith("Algorithm"):
                method = "closed-form" if name == CLOSED_FORM else "paper"
            rows.setdefault((name, method), []).append(curve)
        advance()
    estimates = []
    for (name, method), each_trial in rows.items():
        x, y = np.array(each_trial).transpose(1, 2, 0)
        for xs, ys in zip(x, y, strict=True):
            # A point is left out until every trial has a value there: a mean of the lucky ones would mislead.
            if np.isfinite(ys).all():
                estimates.append(
                    Estimate(name, method, float(np.median(xs)), *mean_and_interval(ys), len(ys))
                )
    return estimates


def mean_and_interval(values: Sequence[float]) -> tuple[float, float, float]:
    """Return the mean, and the ends of Student's interval for it."""
    mean, count = float(np.mean(values)), len(values)
    if count < 2:
        return mean, math.nan, math.nan
    half = float(student.ppf((1 + CONFIDENCE) / 2, count - 1) * np.std(values, ddof=1) / math.sqrt(count))
    return mean, mean - half, mean + half
