"""`irsctl solve`: one channel file in, its design out."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Any

import typer
from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

from irsctl.cli import solve_report
from irsctl.cli.channel_options import channel_flags
from irsctl.cli.options import JsonFlag, load_surface_flag, setting_flags
from irsctl.cli.output import error_console, print_json, progress_bar
from irsctl.files.channels import read_channel_file
from irsctl.files.designs import check_destination, save_design
from irsctl.files.options import LoadOptions
from irsctl.files.tables import surface_files
from irsctl.model import cautions
from irsctl.model.channel import Channel
from irsctl.model.design import Design
from irsctl.model.errors import InputError, RunError, printable
from irsctl.model.settings import Settings
from irsctl.solvers.solver import solve


@setting_flags(raw_surface=True)
@channel_flags()
def command(
    file: Annotated[
        Path,
        typer.Argument(metavar="FILE", help="A channel or a stack of draws: .npz, or MATLAB v5 to v7.3."),
    ],
    changes: dict[str, Any],
    reading: dict[str, Any],
    config: Annotated[Path | None, typer.Option(help="A TOML file of settings. Flags override it.")] = None,
    out: Annotated[
        list[Path] | None,
        typer.Option(help="Write the design as .npz, .mat or .json, or the rates as .csv. Repeatable."),
    ] = None,
    plot: Annotated[
        Path | None,
        typer.Option(
            help="Draw the pattern, the rates and the convergence, as .png, .svg or .pdf. "
            "Of a stack it draws the first: see --draw."
        ),
    ] = None,
    jobs: Annotated[int, typer.Option(help="Cores for a stack of draws. 0 or -1 uses them all.", min=-1)] = 1,
    as_json: JsonFlag = False,
) -> None:
    """Solve a channel file for beams and a pattern, and show the rates.

    \b
    Example: irsctl solve channel.npz --bits 2 --out design.mat
    A stack: irsctl solve draws.mat --array users=Hr --draws last --jobs 0 --out rates.csv
    """
    settings = _settings(config, changes)
    how = LoadOptions(**reading)
    for path in out or []:
        check_destination(path)
    if plot is not None:
        from irsctl.plots.saving import check_plot_path

        check_plot_path(plot)
    found = read_channel_file(file, how)
    written = [*(out or []), *filter(None, [plot])]
    _refuse_overwriting(written, found.paths, "the channel")
    _refuse_overwriting(written, surface_files(changes.get("surface")), "the table of states")
    lines = list(found.reading)
    if found.weights is not None and settings.weights is None:
        settings = settings.replace(weights=found.weights)
        lines.append(f"weights from the file: {', '.join(f'{weight:.4g}' for weight in found.weights)}")
    elif found.weights is not None:
        lines.append("the file's weights are overridden")
    first = found.channels[0]
    if not as_json:
        solve_report.print_reading(file, found.channels, lines)
    settings.check_fits(first)
    snr_warning = cautions.absurd_snr(first, settings)
    warnings = [*cautions.of_settings(settings, changes), *filter(None, [snr_warning])]
    cautions.warn(*warnings)

    designs = _solve_stack(found.channels, settings, jobs) if found.stacked else [_solve_one(first, settings)]
    for path in out or []:
        save_design(path, designs if found.stacked else designs[0])
    if plot is not None:
        from irsctl.plots.design import plot_design

        plot_design(designs[0], plot, prefix=f"Draw 0 of {len(designs)}: " if found.stacked else "")
    if as_json:
        context = {axis: getattr(first, axis) for axis in "MNKEF"}
        context |= {"reading": lines, "warning": ". ".join(warnings) or None}
        print_json(solve_report.as_plain(designs, settings) | context)
    else:
        solve_report.print_results(designs, settings)
        for path in written:
            print(f"Wrote {printable(path)}")


def _settings(config: Path | None, changes: dict[str, Any]) -> Settings:
    if config is None:
        loaded = dict(changes)
        load_surface_flag(loaded, {})
        return Settings().replace(**loaded)
    from irsctl.daemon.config import load_settings

    return Settings().replace(**load_settings(config, changes))


def _refuse_overwriting(outputs: list[Path], inputs: Iterable[str], what: str) -> None:
    for source in inputs:
        for path in outputs:
            if path.exists() and os.path.exists(source) and os.path.samefile(path, source):
                raise InputError(f"writing {path} would overwrite {what}: choose another name")


def _solve_one(channel: Channel, settings: Settings) -> Design:
    if settings.method != "paper":
        return solve(channel, settings)
    unit = "W" if settings.mode == "unknown-eve" else "bit/s/Hz"
    columns = SpinnerColumn(), TextColumn("{task.description}", markup=False), TimeElapsedColumn()
    with Progress(*columns, console=error_console) as progress:
        task = progress.add_task("The paper's method")

        def show(iteration: int, objective: float) -> None:
            words = f"The paper's method, iteration {iteration}: {objective:.5g} {unit}"
            if error_console.is_terminal:
                progress.update(task, description=words)
            else:  # a log file shows nothing of a live display until it ends
                error_console.print(words)

        return solve(channel, settings, progress=show)


def _solve_draw(draw: int, channel: Channel, settings: Settings) -> Design:
    try:
        with cautions.silenced():  # the first draw has spoken for them all
            return solve(channel, settings)
    except (InputError, RunError) as error:
        raise type(error)(f"draw {draw}: {error}") from None


def _solve_stack(channels: list[Channel], settings: Settings, jobs: int) -> list[Design]:
    """Solve each draw from cold, so that the designs do not depend on `jobs`."""
    from joblib import Parallel, cpu_count, delayed

    workers = min(jobs if jobs > 0 else len(channels), len(channels), cpu_count())
    # The native solver releases the GIL. cvxpy needs processes.
    prefer = "processes" if settings.method == "paper" else "threads"
    designs = Parallel(workers, prefer=prefer, return_as="generator")(
        delayed(_solve_draw)(draw, channel, settings) for draw, channel in enumerate(channels)
    )
    with progress_bar() as progress:
        return list(progress.track(designs, total=len(channels), description="Solving"))
