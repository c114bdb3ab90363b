"""The files that `irsctl sound` and `irsctl fit` write: a channel, and a drawing of its fit."""

from pathlib import Path
from typing import Annotated

import typer

from irsctl.model.atomic import check_writable
from irsctl.model.errors import InputError

PlotFlag = Annotated[
    Path | None, typer.Option(help="Draw predicted against measured power, as .png, .svg or .pdf.")
]
OverwriteFlag = Annotated[bool, typer.Option("--overwrite", help="Replace an existing channel file.")]


def check_outputs(out: Path | None, plot: Path | None, overwrite: bool) -> None:
    """Refuse, before the work, what could not be written after it."""
    if out is not None:
        if out.suffix.lower() not in (".npz", ".mat"):
            raise InputError(f"out is {out}, but must end in .npz or .mat")
        check_writable(out)
        if out.exists() and not overwrite:
            raise InputError(f"{out} exists: choose another --out, or pass --overwrite")
    if plot is not None:
        from irsctl.plots.saving import check_plot_path

        check_plot_path(plot)
