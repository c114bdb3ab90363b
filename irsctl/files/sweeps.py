"""A reflection measured over frequency, as a network analyser saves it, and its value at the carrier."""

import cmath
import io
import math
import re
import warnings
from collections.abc import Mapping, Sequence
from numbers import Real
from pathlib import Path
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

from irsctl.files.sheets import sheet_text
from irsctl.model.arrays import ComplexArray, RealArray
from irsctl.model.atomic import FilePath
from irsctl.model.errors import InputError, printable

_Trace = TypeVar("_Trace")

_TOUCHSTONE = re.compile(r"\.(s[1-9]p|ts)", re.I)
# The words of Touchstone's option line, which may come in any order. The first of each is its default.
_OPTIONS = (("ghz", "mhz", "khz", "hz"), ("s", "z"), ("ma", "db", "ri"))
_EDGE_TOLERANCE = 1e-9  # a carrier at the end of a sweep may round to just outside it


def is_touchstone(path: FilePath) -> bool:
    return bool(_TOUCHSTONE.fullmatch(Path(path).suffix))


def read_touchstone(path: FilePath, parameter: str | None) -> tuple[RealArray, ComplexArray]:
    """Return the frequencies in Hz, and the values of `parameter` or of the only one that was measured."""
    text = io.StringIO(_standard_form(path))
    text.name = Path(path).name
    try:
        # Not skrf.Network, which first tries to unpickle its file.
        from skrf.io.touchstone import Touchstone
    except ImportError:
        raise InputError(
            f"{path} is a Touchstone file, which needs scikit-rf: pip install scikit-rf, "
            "or install irsctl with its extra `touchstone`"
        ) from None
    try:
        with warnings.catch_warnings(action="ignore"):
            frequencies, matrices = Touchstone(text).get_sparameter_arrays()
    except (ValueError, IndexError, KeyError, TypeError, AttributeError, ZeroDivisionError) as error:
        raise InputError(f"{path} is truncated or is not Touchstone: {printable(error, 200)}") from None
    traces = {f"S{to + 1}{by + 1}": matrices[:, to, by] for to, by in np.ndindex(matrices.shape[1:])}
    # Analysers with one source fill the parameters that they did not measure with zeros.
    measured = {name: values for name, values in traces.items() if values.any()}
    return frequencies, pick_trace(path, traces if parameter or not measured else measured, parameter)


def _standard_form(path: FilePath) -> str:
    """Return the file without comments, with decimal points, and with its option line written in full."""
    lines, has_options = [], False
    for number, whole in enumerate(sheet_text(path).split("\n"), 1):
        line = whole.partition("!")[0].strip().lower()
        if line.startswith("#"):
            line, has_options = "" if has_options else _option_line(path, line), True
        elif line.startswith("[number of ports]") and not re.fullmatch(r".*\]\s+[1-9]", line):
            raise InputError(f"{path}, line {number}: a sweep must have 1 to 9 ports")
        elif line and not line.startswith("["):
            line = line.replace(",", " " if "." in line else ".")
            if not has_options or not re.fullmatch(r"[-+.\de\s]+", line):
                wanted = "numbers" if has_options else "an option line, such as # GHz S DB R 50"
                raise InputError(f"{path}, line {number} is {whole[:40]!r}, but must be {wanted}")
        lines.append(line)
    if not has_options:
        raise InputError(f"{path} is not Touchstone: it has no option line, such as # GHz S DB R 50")
    return "\n".join(lines) + "\n"


def _option_line(path: FilePath, line: str) -> str:
    resistance = re.search(r"\br\s*([\d.,e+]+)", line)
    words = (line.replace(resistance[0], " ") if resistance else line)[1:].split()
    chosen = [next((word for word in words if word in group), group[0]) for group in _OPTIONS]
    for word in words:
        if word not in chosen:
            raise InputError(
                f"{path} has {word[:20]!r} in its option line, which must be like # GHz S DB R 50"
            )
    return f"# {' '.join(chosen)} r {resistance[1].replace(',', '.') if resistance else 50}"


def pick_trace(path: FilePath, traces: Mapping[str, _Trace], parameter: str | None) -> _Trace:
    if parameter is None and len(traces) == 1:
        return next(iter(traces.values()))
    if parameter is None or parameter not in traces:
        held = ", ".join(filter(None, traces)) or "one trace, with no name"
        remedy = f". Name the reflection after each file, as in --surface {path}:{min(traces)},..."
        raise InputError(
            f"{path} holds {held}"
            + (f", and no {parameter}" if parameter else "")
            + (remedy if len(traces) > 1 else "")
        )
    return traces[parameter]


def value_at(
    path: FilePath, frequencies: Sequence[float] | RealArray, values: ArrayLike, frequency_ghz: object
) -> complex:
    """Return a sweep's value at the carrier. Between points, amplitude and phase change linearly."""
    ghz, sweep = np.asarray(frequencies) / 1e9, np.asarray(values, dtype=complex)
    if not len(ghz) or not (np.isfinite(ghz).all() and np.isfinite(sweep).all()):
        raise InputError(f"{path} must hold one or more points, all of them finite")
    order = np.argsort(ghz)
    ghz, sweep = ghz[order], sweep[order]
    for repeated in ghz[1:][np.diff(ghz) == 0]:
        raise InputError(
            f"{path} has {repeated:g} GHz twice. Save each state's sweep in a file of its own, "
            "or add a column headed state"
        )
    span = f"from {ghz[0]:.9g} to {ghz[-1]:.9g} GHz"
    if frequency_ghz is None:
        raise InputError(
            f"{path} is a sweep {span}: say where to read it with --frequency-ghz (frequency_ghz), "
            "and give a sweep for each state"
        )
    if isinstance(frequency_ghz, bool) or not isinstance(frequency_ghz, Real):
        raise InputError(f"frequency_ghz is {printable(repr(frequency_ghz), 40)}, but must be a number")
    carrier = float(frequency_ghz)
    if not ghz[0] * (1 - _EDGE_TOLERANCE) <= carrier <= ghz[-1] * (1 + _EDGE_TOLERANCE):
        raise InputError(
            f"--frequency-ghz is {carrier:.9g}, which is outside the sweep of {path}: that runs {span}"
        )
    phase = np.interp(carrier, ghz, np.unwrap(np.angle(sweep)))
    return cmath.rect(np.interp(carrier, ghz, np.abs(sweep)), math.remainder(phase, math.tau))
