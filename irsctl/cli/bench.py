"""irsctl bench: rate and time beside the paper's method and other baselines."""

import time
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import typer

from irsctl.cli.channel_options import channel_flags
from irsctl.cli.options import Flag, JsonFlag, flag_group, setting_flags
from irsctl.cli.output import console, error_console, print_json, progress_bar
from irsctl.model import cautions
from irsctl.model.errors import InputError
from irsctl.model.settings import Settings

_DEFAULT_BITS = 2
_DEFAULT_TRIALS = {"robust": 3, "unknown-eve": 1}  # the paper's method is slow in these
_MOST_ERROR = 0.99
_QUIET_SECONDS = 10
_SIZE_TRIALS = 3
_SIZES = {"antennas": "M", "users": "K", "elements": "N", "eves": "E", "subcarriers": "F"}
_SCENARIO_FLAGS = {
    "antennas": Flag(int, "M. Default 10."),
    "elements": Flag(int, "N. Default 16, or 20 for unknown-eve."),
    "users": Flag(int, "K. Default 6, or 5 for unknown-eve."),
    "eves": Flag(int, "E, the eavesdroppers' antennas in all. Default 1."),
    "subcarriers": Flag(int, "F. Default 1."),
    "delay_spread_ns": Flag(float, "The rms delay spread, over a band of 20 MHz. Default 50."),
    "model": Flag(str, "Channel model: paper, rician (the default for unknown-eve) or few-path."),
}


@channel_flags()
@setting_flags("method", "bits")
@flag_group("sizes", _SCENARIO_FLAGS)
def command(
    sizes: dict[str, Any],
    changes: dict[str, Any],
    reading: dict[str, Any],
    path: Annotated[
        Path | None, typer.Argument(help="A folder of channel files, or one file. Default: seeded scenarios.")
    ] = None,
    methods: Annotated[
        str | None,
        typer.Option(
            help="With commas: cold, closed-form, numpy, paper, pymanopt, random, warm, warm-closed-form, "
            "warm-numpy, warm-perfect, warm-robust. Default: all that apply."
        ),
    ] = None,
    method: Annotated[
        str, typer.Option(help="What irsctl's own solves use, in every part: native or closed-form.")
    ] = "native",
    trials: Annotated[
        int | None,
        typer.Option(
            min=1,
            max=10_000,
            help="Channels in each family. Default: 10 (robust 3, unknown-eve 1), or all files. "
            "For --lab-sizes and --bands, 3.",
        ),
    ] = None,
    bits: Annotated[
        int | None, typer.Option(min=0, max=8, help="Phase bits, or 0 for continuous phases. Default 2.")
    ] = None,
    correlation: Annotated[float, typer.Option(help="Between one warm estimate and the next.")] = 0.999,
    error: Annotated[
        float | None,
        typer.Option(
            help="The rms Gaussian error of the estimates, for secure goodput and promises broken. "
            "Default: the mode's own --delta, or 0."
        ),
    ] = None,
    lab_sizes: Annotated[
        bool,
        typer.Option("--lab-sizes", help="Time cascaded channels at three sizes of real labs, with p99."),
    ] = False,
    bands: Annotated[
        bool,
        typer.Option(
            "--bands", help="Time and memory at F = 1, 16, 160. Default sizes: M=4, N=64, K=4, E=3."
        ),
    ] = False,
    scaling: Annotated[
        bool, typer.Option("--scaling", help="Time warm solves at N = 16, 256, 2560.")
    ] = False,
    overrun: Annotated[
        bool, typer.Option("--overrun", help="Measure how late a deadline is met, over 1,000 cold solves.")
    ] = False,
    tracking: Annotated[
        int | None, typer.Option(min=10, max=10**8, help="Track this many drifting estimates.")
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Measure rate and time, beside the paper's method and other baselines.

    --lab-sizes, --bands, --scaling, --overrun and --tracking take the comparison's place, unless --methods
    is given too. A run that names no channels, sizes, methods or settings includes --lab-sizes.

    Run it on an idle machine. BLAS and Clarabel get one thread, and --deadline-us applies only to irsctl.

    --json gives settings, correlation, errors, cpu, compiler, vector_path, python, notes, lab_sizes, bands,
    scaling, overrun, tracking and families. Each family has channels, warm_over_warm_perfect,
    warm_over_warm_robust and methods. What was not measured is null.

    Each method has median_us and p99_us; speedup_over_numpy, like for like; speedup, over a cold solve on
    cvxpy; the means of rate (the weighted sum), least_rate, power_w, served and secure_goodput;
    promises_broken; share_of_cold, for warm at every tenth estimate; and ratio_to_best_known. In
    unknown-eve the last two compare powers, where as many users are served.

    Example: irsctl bench --trials 3 --methods cold,numpy,warm,warm-numpy
    """
    from threadpoolctl import threadpool_limits

    from irsctl.measure.bench import comparison, endurance
    from irsctl.measure.bench import sizes as sized
    from irsctl.measure.bench.cases import BEST_KNOWN_FILE, adopt_files, file_cases, scenario_cases
    from irsctl.measure.bench.methods import choose_methods, warm_up
    from irsctl.measure.bench.report import Report, render
    from irsctl.simulation.scenario import Scenario

    if bits is None and "surface" not in changes:
        bits = _DEFAULT_BITS
    settings = Settings(**changes, bits=bits or None, method=method)
    if settings.method == "paper":
        raise InputError("method 'paper' is too slow for warm runs: compare it with --methods cold,paper")
    cautions.warn_of_settings(settings, changes)
    user_error, eve_error = (min(each, _MOST_ERROR) for each in settings.deltas)
    errors = (user_error, eve_error) if error is None else (error, error)
    if error is not None and not 0 <= error < 1:
        raise InputError(f"error is {error}, but must be at least 0 and below 1")
    if not 0 <= correlation <= 1:
        raise InputError(f"correlation is {correlation}, but must be from 0 to 1")
    usual = Scenario(N=20, K=5, model="rician") if settings.mode == "unknown-eve" else Scenario()
    given_sizes = {_SIZES.get(name, name): value for name, value in sizes.items()}
    scenario, size_trials = replace(usual, **given_sizes), trials or _SIZE_TRIALS
    others = lab_sizes or bands or scaling or overrun or tracking
    lab_sizes = lab_sizes or not (others or path or sizes or methods or set(changes) - {"seed"})
    notes: list[str] = []
    if path is None:
        if reading:
            raise InputError(f"--{next(iter(reading))} says how to read files, but no folder is given")
        trials = trials or _DEFAULT_TRIALS.get(settings.mode, 10)
        cases = scenario_cases(scenario, trials, settings.seed)
        if methods is not None or not bands:
            settings.check_fits(cases[0].channel)
    elif sizes or scaling or bands or lab_sizes:
        flag = next(iter(sizes), "scaling" if scaling else "bands" if bands else "lab_sizes")
        raise InputError(f"--{flag.replace('_', '-')} is for seeded scenarios, but {path} is given too")
    else:
        cases = file_cases(path, settings, reading, trials)
        settings, notes = adopt_files(cases, settings)

    report, chosen = Report(settings.to_plain(), correlation, errors), list[str]()
    if methods is not None or not others:
        asked = None if methods is None else [name.strip().lower() for name in methods.split(",")]
        chosen, report.notes = choose_methods(asked, settings, [case.channel for case in cases])
        unlisted = sum(not case.best_known for case in cases)
        if unlisted and path is not None and (path / BEST_KNOWN_FILE).exists():
            report.notes.append(
                f"{BEST_KNOWN_FILE} has no row for these settings for {unlisted} of the {len(cases)} channels"
            )
    report.notes += notes
    warm_up(chosen)

    bar, drawn_at = progress_bar(), 0.0
    bar.live.auto_refresh = False  # its thread would draw in the middle of timed solves

    def step(task: Any, count: int = 1) -> None:
        bar.update(task, advance=count, refresh=True)

    def show_iteration(iteration: int, objective: float) -> None:
        # Drawing counts towards the paper's time, so only its solves of many seconds get any.
        nonlocal drawn_at
        if iteration == 1:
            drawn_at = time.monotonic()
        elif time.monotonic() - drawn_at > _QUIET_SECONDS:
            error_console.print(f"The paper's method is at iteration {iteration}: {objective:.4g}")
            drawn_at = time.monotonic()

    with threadpool_limits(1), cautions.silenced(), bar:
        if chosen:
            task = bar.add_task("Comparing", total=len(cases) * len(chosen))
            report.families = comparison.compare(
                cases, settings, chosen, correlation, errors, lambda: step(task), show_iteration
            )
        if lab_sizes:
            task = bar.add_task("Lab sizes", total=size_trials * len(sized.LAB_SIZES))
            report.lab_sizes = sized.lab_sizes(size_trials, settings, correlation, lambda: step(task))
        if bands:
            task = bar.add_task("Subcarriers", total=size_trials * len(sized.BAND_SUBCARRIERS))
            wide = replace(sized.BAND_SCENARIO, **given_sizes)
            report.bands = sized.bands(wide, size_trials, settings, correlation, lambda: step(task))
        if scaling:
            task = bar.add_task("Scaling", total=len(cases) * len(sized.SCALING_ELEMENTS))
            report.scaling = sized.scaling(scenario, len(cases), settings, correlation, lambda: step(task))
        if overrun:
            task = bar.add_task("Deadlines", total=endurance.OVERRUN_SOLVES)
            report.overrun = endurance.overrun(cases, settings, lambda count: step(task, count))
        if tracking:
            task = bar.add_task("Tracking", total=tracking)
            report.tracking = endurance.tracking(
                cases[0], tracking, settings, correlation, lambda count: step(task, count)
            )
    if as_json:
        print_json(report)
    else:
        for part in render(report):
            console.print(part)
