"""State tables: each state's reflection, for the whole surface or for each element."""

import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from irsctl.files.array_files import open_arrays
from irsctl.files.sweeps import is_touchstone, read_touchstone, value_at
from irsctl.files.table_sheets import read_states
from irsctl.model.arrays import ComplexArray
from irsctl.model.atomic import FilePath
from irsctl.model.errors import InputError, printable
from irsctl.model.layout import LIMITS
from irsctl.model.surface import MAX_BITS, state_table, varactor_states

_WITH_PARAMETER = re.compile(r"(.+):(s[1-9][1-9])", re.I | re.S)
_ONE_FOR_EACH = "a sweep for each state, in order, as in --surface state0.s1p,state1.s1p --frequency-ghz 5.5"


def load_surface(path: FilePath | Sequence[FilePath], frequency_ghz: float | None = None) -> ComplexArray:
    """Return the table in a CSV, NumPy or MATLAB file, or the varactor model's for `varactor:BITS`.

    Sweeps (Touchstone, or an analyser's CSV) are read at `frequency_ghz`. Give one for each state, as a list
    or with commas. FILE:S21 picks a parameter.
    """
    if not _names_files(path):
        raise InputError(f"surface is {printable(repr(path), 80)}, but must name a file or a list of files")
    if isinstance(path, str | os.PathLike) and _is_varactor(os.fspath(path)):
        return _varactor(os.fspath(path))
    sources = _sources(path, Path())
    if len(sources) == 1 and is_touchstone(_split(sources[0])[0]) and os.path.exists(_split(sources[0])[0]):
        raise InputError(f"{sources[0]} is one sweep, and so one state. Give {_ONE_FOR_EACH}")
    tables = [_read(source, frequency_ghz) for source in sources]
    if len(tables) == 1 and tables[0].shape == (1,):
        raise InputError(
            f"{sources[0]} holds one state, but a surface has 2 to {2**MAX_BITS} states. "
            f"Give a row for each state, or {_ONE_FOR_EACH}"
        )
    for source, table in zip(sources, tables, strict=True):
        if len(tables) > 1 and table.shape != (1,):
            raise InputError(f"{source} holds several states, but in a list each file is one state's sweep")
    try:
        return state_table(np.concatenate(tables) if len(tables) > 1 else tables[0])
    except InputError as error:
        raise InputError(f"{','.join(sources)}: {error}") from None


def resolve_surface(value: Any, frequency_ghz: float | None) -> Any:
    """Return the table that a flag or a settings file names. A table itself is returned as it is."""
    return load_surface(value, frequency_ghz) if _names_files(value) else value


def surface_beside(folder: Path, value: Any) -> Any:
    """Return a settings file's `surface` with its relative paths taken from `folder`."""
    if not _names_files(value) or (isinstance(value, str) and value.lower().startswith("varactor:")):
        return value
    paths = [str(folder / os.path.expanduser(source)) for source in _sources(value, folder)]
    return paths[0] if len(paths) == 1 else paths


def surface_files(value: Any) -> list[str]:
    """Return the paths that a flag's `surface` names."""
    return [_split(source)[0] for source in _sources(value, Path())] if _names_files(value) else []


def _names_files(value: object) -> bool:
    items = value if isinstance(value, list | tuple) and value else [value]
    return all(isinstance(item, str | os.PathLike) for item in items)


def _sources(path: FilePath | Sequence[FilePath], folder: Path) -> list[str]:
    """Return each file of a list, or of a text with commas that is not itself the name of a file."""
    whole = [os.fspath(path)] if isinstance(path, str | os.PathLike) else [os.fspath(each) for each in path]
    for source in whole:
        if "\0" in source:
            raise InputError(f"surface is {printable(source, 80)}, which is not a path")
    if len(whole) > 1 or os.path.exists(folder / os.path.expanduser(_split(whole[0])[0])):
        return whole
    # A comma divides only after a suffix, so that a folder's name may hold one.
    marked = re.sub(r"(\.[a-z]\w*(?::s\d\d)?)\s*,\s*", "\\1\0", whole[0], flags=re.I)
    return [os.path.expanduser(source) for source in marked.rstrip("\0").split("\0")]


def _split(source: str) -> tuple[str, str | None]:
    found = None if os.path.exists(source) else _WITH_PARAMETER.fullmatch(source)
    return (source, None) if found is None else (found[1], found[2].upper())


def _is_varactor(text: str) -> bool:
    kind, colon, _ = text.partition(":")
    return kind.lower() == "varactor" and (bool(colon) or not os.path.exists(text))


def _varactor(text: str) -> ComplexArray:
    bits = text.partition(":")[2]
    if bits not in [str(count) for count in range(1, MAX_BITS + 1)]:
        raise InputError(f"surface is {text!r}, but must be varactor:BITS, from 1 to {MAX_BITS} bits")
    return varactor_states(int(bits))


def _read(source: str, frequency_ghz: float | None) -> ComplexArray:
    path, parameter = _split(source)
    if is_touchstone(path):
        return np.array([value_at(path, *read_touchstone(path, parameter), frequency_ghz)])
    if Path(path).suffix.lower() not in (".npy", ".npz", ".mat"):
        return read_states(path, parameter, frequency_ghz)
    with open_arrays(path) as arrays:
        named = [array for array in arrays if array.leaf == "surface"] or arrays
        if len(named) != 1:
            raise InputError(f"{path} must hold one array, or one that is named surface")
        table = named[0].read(most=LIMITS["N"] * 2**MAX_BITS)
    return table.ravel() if table.ndim == 2 and 1 in table.shape else table
