"""What `--board` can name: a built-in kind, an entry point of an installed package, or FILE.py:CLASS."""

import os
import re
from pathlib import Path
from typing import TYPE_CHECKING

from irsctl.boards.custom import loading
from irsctl.boards.irsp.kind import KIND as IRSP
from irsctl.boards.kind import Kind
from irsctl.boards.openris.kind import KIND as OPENRIS
from irsctl.boards.opensourceris.kind import KIND as OPENSOURCERIS
from irsctl.model.errors import InputError, printable, suggestion

if TYPE_CHECKING:
    from importlib.metadata import EntryPoint

BUILT_IN = {"irsp": IRSP, "opensourceris": OPENSOURCERIS, "openris": OPENRIS}
ENTRY_POINTS = "irsctl.boards"

_CLASS_IN_FILE = re.compile(r"([^\0]+\.py):(\w+)")


def plain_name(board: str) -> str:
    """Return `board` as a config holds it. Only a file's path and class keep their letter case."""
    return board.strip() if ".py" in board else board.strip().lower()


def beside(folder: Path, board: str) -> str:
    """Return `board` with any file that it names read from `folder`."""
    named = _CLASS_IN_FILE.fullmatch(board.strip())
    return board if named is None else f"{folder / os.path.expanduser(named[1])}:{named[2]}"


def check_name(board: str) -> None:
    """Refuse a name that stands for no driver. This runs none of a user's code."""
    if board in BUILT_IN or _CLASS_IN_FILE.fullmatch(board) or board in _entry_points():
        return
    names = [*BUILT_IN, *_entry_points()]
    raise InputError(
        f"board is {printable(repr(board), 200)}, but must be one of {', '.join(names)}, or your own "
        f"driver as FILE.py:CLASS.{suggestion(board, names)}"
    )


def load_kind(board: str) -> Kind:
    """Return the kind of a checked name. This may run a user's code: never give it a name from a message."""
    if board in BUILT_IN:
        return BUILT_IN[board]
    if named := _CLASS_IN_FILE.fullmatch(board):
        driver = loading.class_in_file(os.path.expanduser(named[1]), named[2])
    else:
        driver = loading.class_at_entry_point(_entry_points()[board])
    return loading.kind_of_class(driver, board)


def _entry_points() -> dict[str, "EntryPoint"]:
    from importlib.metadata import entry_points

    return {point.name.lower(): point for point in entry_points(group=ENTRY_POINTS)}
