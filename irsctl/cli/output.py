"""Results go to standard output and progress to standard error. Users' text is never read as markup."""

import json
import math
from typing import Any

import msgspec
import numpy as np
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

from irsctl.model.errors import valid_text

console = Console(markup=False, highlight=False, emoji=False)
error_console = Console(markup=False, highlight=False, emoji=False, stderr=True)


def _plain(value: object) -> object:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    raise NotImplementedError(type(value))


def _strict(value: object) -> object:
    if isinstance(value, dict):
        return {_strict(key): _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    if isinstance(value, str):
        return valid_text(value)
    return None if isinstance(value, float) and not math.isfinite(value) else value


def print_json(report: object, one_line: bool = False) -> None:
    """Print strict JSON in ASCII, which every locale can carry. NaN and infinity become null."""
    plain = _strict(msgspec.to_builtins(report, enc_hook=_plain, str_keys=True))
    layout: dict[str, Any] = {"separators": (",", ":")} if one_line else {"indent": 2}
    print(json.dumps(plain, allow_nan=False, **layout), flush=True)


def progress_bar() -> Progress:
    return Progress(
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        MofNCompleteColumn(),
        TimeRemainingColumn(),
        console=error_console,
    )
