"""Results go to standard output and progress to standard error. Users' text is never read as markup."""

import sys

import msgspec
import numpy as np
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

console = Console(markup=False, highlight=False, emoji=False)
error_console = Console(markup=False, highlight=False, emoji=False, stderr=True)


def _plain(value: object) -> object:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    raise NotImplementedError(type(value))


def print_json(report: object) -> None:
    """Print strict JSON: NaN and infinity become null."""
    sys.stdout.write(msgspec.json.format(msgspec.json.encode(report, enc_hook=_plain)).decode() + "\n")


def progress_bar() -> Progress:
    return Progress(
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        MofNCompleteColumn(),
        TimeRemainingColumn(),
        console=error_console,
    )
