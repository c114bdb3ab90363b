"""irsctl bench: rate and time beside the paper's method and other baselines."""

import time
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import typer

from irsctl.cli.channel_options import channel_flags
from irsctl.cli.options import Flag, JsonFlag, flag_group, setting_flags
from irsctl.cli.output import console, error_console, print_json, progress_bar
from irsctl.model.errors import InputError
from irsctl.model.settings import Settings

_DEFAULT_BITS = 2
_DEFAULT_TRIALS = {"robust": 3, "unknown-eve": 1}  # the paper's method is slow in these
_QUIET_SECONDS = 10
_SIZES = {"antennas": "M", "users": "K", "elements": "N"}
_SCENARIO_FLAGS = {
    "antennas": Flag(int, "M. Default 10."),
    "elements": Flag(int, "N. Default 16, or 20 for unknown-eve."),
    "users": Flag(int, "K. Default 6, or 5 for unknown-eve."),
    "model": Flag(str, "Channel model: paper, or rician (the default for unknown-eve)."),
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
            help="With commas: cold, warm, warm-perfect, paper, numpy, pymanopt, random. "
            "Default: all that apply."
        ),
    ] = None,
    trials: Annotated[
        int | None,
        typer.Option(
            min=1,
            max=10_000,
            help="Channels in each family. Default: 10 (robust 3, unknown-eve 1), or all files.",
        ),
    ] = None,
    bits: Annotated[
        int | None, typer.Option(min=0, max=8, help="Phase bits, or 0 for continuous phases. Default 2.")
    ] = None,
    correlation: Annotated[float, typer.Option(help="Between one warm estimate and the next.")] = 0.999,
    scaling: Annotated[
        bool, typer.Option("--scaling", help="Time warm solves at N = 16, 256, 2560.")
    ] = False,
    overrun: Annotated[bool, typer.Option("--overrun", help="Measure how late a deadline is met.")] = False,
    tracking: Annotated[
        int | None, typer.Option(min=10, max=10**8, help="Track this many drifting estimates.")
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Measure rate and time, beside the paper's method and other baselines.

    --scaling, --overrun and --tracking take the comparison's place, unless --methods is given too.

    Example: irsctl bench --trials 3 --methods cold,warm,paper
    """
    from threadpoolctl import threadpool_limits

    from irsctl.measure.bench import comparison, endurance
    from irsctl.measure.bench.cases import BEST_KNOWN_FILE, adopt_files, file_cases, scenario_cases
    from irsctl.measure.bench.report import Report, render
    from irsctl.simulation.scenario import Scenario

    if bits is None and "surface" not in changes:
        bits = _DEFAULT_BITS
    settings = Settings(**changes, bits=bits or None)
    if not 0 <= correlation <= 1:
        raise InputError(f"correlation is {correlation}, but must be from 0 to 1")
    usual = Scenario(N=20, K=5, model="rician") if settings.mode == "unknown-eve" else Scenario()
    scenario = replace(usual, **{_SIZES.get(name, name): value for name, value in sizes.items()})
    notes: list[str] = []
    if path is None:
        if reading:
            raise InputError(f"--{next(iter(reading))} says how to read files, but no folder is given")
        trials = trials or _DEFAULT_TRIALS.get(settings.mode, 10)
        cases = scenario_cases(scenario, trials, settings.seed)
        settings.check_fits(cases[0].channel)
    elif sizes or scaling:
        raise InputError(f"--{next(iter(sizes), 'scaling')} is for seeded scenarios, but {path} is given too")
    else:
        cases = file_cases(path, settings, reading, trials)
        settings, notes = adopt_files(cases, settings)

    report, chosen = Report(settings.to_plain(), correlation), list[str]()
    if methods is not None or not (scaling or overrun or tracking):
        asked = None if methods is None else [name.strip().lower() for name in methods.split(",")]
        has_eve = all(case.channel.has_eve for case in cases)
        chosen, report.notes = comparison.choose_methods(asked, settings, has_eve)
        unlisted = sum(not case.best_known for case in cases)
        if unlisted and path is not None and (path / BEST_KNOWN_FILE).exists():
            report.notes.append(
                f"{BEST_KNOWN_FILE} has no row at this mode, bits and delta "
                f"for {unlisted} of the {len(cases)} channels"
            )
    report.notes += notes
    comparison.warm_up(chosen)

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

    with threadpool_limits(1), bar:
        if chosen:
            task = bar.add_task("Comparing", total=len(cases) * len(chosen))
            report.families = comparison.compare(
                cases, settings, chosen, correlation, lambda: step(task), show_iteration
            )
        if scaling:
            task = bar.add_task("Scaling", total=len(cases) * len(endurance.SCALING_ELEMENTS))
            report.scaling = endurance.scaling(
                scenario, len(cases), settings, correlation, lambda: step(task)
            )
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
