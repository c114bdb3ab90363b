"""The channels of a benchmark: seeded scenarios, or a folder of files with their best known results."""

import math
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from irsctl.files.channels import read_channel_file
from irsctl.files.options import LoadOptions
from irsctl.files.sheets import read_sheet
from irsctl.model.cautions import absurd_snr
from irsctl.model.channel import Channel
from irsctl.model.errors import InputError, printable
from irsctl.model.settings import MODES, OBJECTIVES, Settings
from irsctl.simulation.scenario import Scenario, complex_normal

BEST_KNOWN_FILE = "best-known.csv"
_BEST_KNOWN_COLUMNS = ("case", "best_known")
_SUFFIXES = (".npz", ".mat")


@dataclass(frozen=True)
class Case:
    """One channel. `drift(correlation)` yields it, and then its neighbours in time without end."""

    family: str
    channel: Channel
    drift: Callable[[float], Iterator[Channel]]
    best_known: float | None = None
    weights: tuple[float, ...] = ()  # its file's


def size_in_bytes(channel: Channel) -> int:
    return sum(link.nbytes for link in channel.links().values())


def scenario_cases(scenario: Scenario, trials: int, seed: int) -> list[Case]:
    family = f"{scenario.model}{'-direct' * scenario.direct}-M{scenario.M}-N{scenario.N}-K{scenario.K}"
    family += f"-E{scenario.E}" * (scenario.E != 1) + f"-F{scenario.F}" * (scenario.F != 1)
    seeds = range(seed, seed + trials)
    return [Case(family, scenario.draw(each), partial(scenario.drift, each)) for each in seeds]


def file_cases(path: Path, settings: Settings, reading: Mapping[str, Any], most: int | None) -> list[Case]:
    """Return the channels of a folder or of one file: the first `most` of each family, or all."""
    if not path.exists():
        raise InputError(f"{path} does not exist")
    files = [path]
    if path.is_dir():
        files = sorted(f for f in path.iterdir() if f.suffix.lower() in _SUFFIXES and f.name[0] != ".")
        if not files:
            raise InputError(f"{path} holds no .npz or .mat files")
    listing = files[0].with_name(BEST_KNOWN_FILE)
    best = read_best_known(listing, settings) if listing.exists() else {}
    families: dict[str, list[Case]] = {}
    for file in files:
        family = re.sub(r"[-_ ]+\d+$", "", file.stem)
        cases = families.setdefault(family, [])
        found = read_channel_file(file, LoadOptions(**reading))
        channels, weights = found.channels, tuple(found.weights or ())
        for channel in channels[: None if most is None else most - len(cases)]:
            try:
                settings.check_fits(channel)
            except InputError as error:
                raise InputError(f"{file}: {error}") from None
            known = best.get(file.stem.lower()) if len(channels) == 1 else None
            drift = partial(drift_around, channel, settings.seed)
            cases.append(Case(family, channel, drift, known, weights))
    return [case for cases in families.values() for case in cases]


def adopt_files(cases: list[Case], settings: Settings) -> tuple[Settings, list[str]]:
    """Return the settings with the files' weights, as in `solve`, and notes on those and the gains."""
    notes = []
    weights = {case.weights for case in cases}
    if settings.weights is None and any(weights):
        if len(weights) == 1:
            settings = settings.replace(weights=cases[0].weights)
            notes.append("the rates are weighted by the weights in the file")
        else:
            notes.append("the files differ in their weights, so none are used")
    for family, case in {case.family: case for case in reversed(cases)}.items():
        if warning := absurd_snr(case.channel, settings):
            notes.append(f"{printable(family)}: {warning}")
    return settings, notes


def read_best_known(path: Path, settings: Settings) -> dict[str, float]:
    """Return the best known result of each case, by its name in lower case, for the job that `settings` set.

    A column that the file lacks stands for `perfect`, continuous phases, no error, and the plain sum.
    """

    def names(cells: list[str]) -> list[str]:
        return [re.sub(r"[\s-]+", "_", cell.lower()) for cell in cells]

    sheet = read_sheet(
        path, lambda cells: set(_BEST_KNOWN_COLUMNS) <= set(names(cells)), ", ".join(_BEST_KNOWN_COLUMNS)
    )
    header, count = names(sheet.header), len(sheet.rows)

    def words(name: str, choices: tuple[str, ...]) -> list[str]:
        cells = [row[header.index(name)] for row in sheet.rows] if name in header else [choices[0]] * count
        for cell, line in zip(cells, sheet.lines, strict=True):
            if cell.lower() not in choices:
                raise InputError(
                    f"{path}, line {line}: {name} is {cell[:40]!r}, not one of {', '.join(choices)}"
                )
        return [cell.lower() for cell in cells]

    def numbers(name: str, default: float) -> list[float]:
        return list(sheet.numbers(header.index(name))) if name in header else [default] * count

    jobs = zip(
        words("mode", MODES),
        words("objective", OBJECTIVES),
        numbers("bits", 0),
        numbers("eve_antennas", 1),
        numbers("eve_cancels", 0),
        strict=True,
    )
    wanted = (
        settings.mode,
        settings.objective,
        settings.bits or 0,
        settings.eve_antennas,
        settings.eve_cancels,
    )
    rows = zip(sheet.rows, jobs, numbers("delta", 0), numbers("best_known", 0), strict=True)
    return {
        row[header.index("case")].lower(): best
        for row, job, delta, best in rows
        if settings.surface is None
        and not settings.has_floors
        and job == wanted
        and all(math.isclose(delta, each) for each in settings.deltas)
    }


def drift_around(channel: Channel, seed: int, correlation: float) -> Iterator[Channel]:
    """Yield `channel`, and then channels in which each receiver's link to each element fades on its own.

    Every link keeps its mean power, and fades alike on every subcarrier. G stays as it is.
    """
    rng, arrays = np.random.default_rng(seed), channel.arrays()
    band_axes = int(channel.frequencies is not None)
    gains = {
        name: np.ones((link[..., :1] if name.startswith("cascaded") else link).shape[band_axes:], complex)
        for name, link in channel.links().items()
        if name != "G"
    }
    while True:
        yield Channel(**arrays | {name: arrays[name] * gain for name, gain in gains.items()})
        for name, gain in gains.items():
            gains[name] = correlation * gain + math.sqrt(1 - correlation**2) * complex_normal(rng, gain.shape)
