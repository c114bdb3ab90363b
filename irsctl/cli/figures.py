"""irsctl figures: the paper's experiments, as pictures and CSV."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from irsctl.cli.options import JsonFlag
from irsctl.cli.output import console, error_console, print_json, progress_bar
from irsctl.model.errors import InputError, printable
from irsctl.model.settings import Settings

_DEFAULT_TRIALS = {"native": 60, "closed-form": 60, "paper": 3}
_CURVES = ("native", "closed-form", "paper")  # --method draws those up to the one that it names


def command(
    out: Annotated[Path, typer.Option(help="The folder for NAME.png and NAME.csv.")] = Path("figures"),
    only: Annotated[
        str | None,
        typer.Option(
            help="With commas: convergence, antennas, power, delta, duration, least-power, cdf, bits, "
            "goodput, time."
        ),
    ] = None,
    trials: Annotated[
        int | None,
        typer.Option(min=1, max=10**6, help="Channels for each point. Default 60, or 3 with --method paper."),
    ] = None,
    method: Annotated[
        str,
        typer.Option(
            help="closed-form draws the paper's Algorithm 1 beside irsctl, and native leaves it out. "
            "paper adds the slow curves of all the paper's algorithms on cvxpy."
        ),
    ] = "closed-form",
    model: Annotated[
        str | None, typer.Option(help="Channel model: paper, rician or few-path. Default: the figure's own.")
    ] = None,
    seed: Annotated[int, typer.Option(min=0, max=2**62, help="The first trial's seed.")] = 0,
    jobs: Annotated[int, typer.Option(min=-1, help="Processes to use. -1 or 0 for all cores.")] = -1,
    dask: Annotated[
        str | None, typer.Option(help="Run trials on the Dask scheduler at this address.")
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Draw the paper's experiments from seeded Monte Carlo runs, with confidence intervals.

    Example: irsctl figures --only power,bits --trials 20 --out figures
    """
    from irsctl.measure.figures.experiments import choose_experiments
    from irsctl.model.atomic import check_writable

    method = Settings(method=method).method
    methods = _CURVES[: _CURVES.index(method) + 1]
    experiments = choose_experiments(None if only is None else [n.strip().lower() for n in only.split(",")])
    if model is not None:
        experiments = [replace(each, scenario=replace(each.scenario, model=model)) for each in experiments]
    try:
        out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the folder {out}: {error.strerror}") from None
    paths = [(out / f"{each.name}.png", out / f"{each.name}.csv") for each in experiments]
    for path in (path for pair in paths for path in pair):
        check_writable(path)

    from irsctl.measure.figures import drawing, monte_carlo

    plans = [monte_carlo.plan(each, methods, trials or _DEFAULT_TRIALS[method], seed) for each in experiments]
    written = {}
    with monte_carlo.workers(jobs or -1, dask), progress_bar() as bar:
        tasks = [
            bar.add_task(each.name, total=len(plan)) for each, plan in zip(experiments, plans, strict=True)
        ]
        for experiment, plan, task, (png, csv) in zip(experiments, plans, tasks, paths, strict=True):
            estimates = monte_carlo.run(experiment, plan, partial(bar.advance, task))
            drawing.write_csv(csv, estimates)
            drawing.write_png(png, experiment, estimates)
            written[experiment.name] = {"png": printable(png), "csv": printable(csv), "points": estimates}
            if not estimates:
                error_console.print(
                    f"{experiment.name} is empty: the target was out of reach in every trial."
                )
            elif not error_console.is_terminal:  # where no bar can move
                error_console.print(f"Drew {experiment.name} ({len(written)} of {len(experiments)}).")
    if as_json:
        print_json({"figures": written})
    else:
        for png, csv in paths:
            console.print(printable(f"{png}  {csv}"), soft_wrap=True)
