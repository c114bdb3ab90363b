"""Checks of what a program passes to the functions that load and save."""

import os

from irsctl.model.errors import InputError


def check_path(path: object) -> None:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be the name of a file, not a {type(path).__name__}")
    if "\0" in str(os.fspath(path)):
        raise InputError(f"path is {path!r}, which cannot be the name of a file")


def check_arguments(function: str, path: object, value: object, name: str, fits: bool) -> None:
    """Refuse a call `function(path, value)` unless `path` is one and the value `fits`."""
    if isinstance(value, str | os.PathLike) and not isinstance(path, str | os.PathLike):
        raise InputError(f"the arguments are swapped: the path comes first, as in {function}(path, {name})")
    check_path(path)
    if not fits:
        raise InputError(f"{name} must be an irsctl.{name.title()}, not a {type(value).__name__}")
