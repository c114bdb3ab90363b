"""Seeded channels, their drift, and the errors of their estimates."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from numbers import Integral, Real

import numpy as np

from irsctl.model.arrays import ComplexArray
from irsctl.model.channel import Channel
from irsctl.model.errors import InputError, printable, suggestion
from irsctl.model.layout import check_sizes
from irsctl.simulation.propagation import MODELS, Band, complex_normal, direct_paths, place_receivers

__all__ = ["MODELS", "Scenario", "as_cascaded", "complex_normal", "with_error", "with_noise"]

_CARRIER_HZ = 5.5e9  # it only labels the subcarriers
_RANGES = {"bandwidth_mhz": (0.001, 10_000), "delay_spread_ns": (0, 1_000_000)}
# Rounding to complex64 moves an array by at most 6e-8 of its norm. A cascade rounds two factors.
_ROUNDING = 2e-7


@dataclass(frozen=True)
class Scenario:
    """M antennas, N elements, K users and E eavesdroppers, placed at random, on F subcarriers.

    `paper` has the printed rank-one correlation matrix, so a receiver's link is one fading number times its
    steering vector. `rician` adds independent scatter at each element to the steering vector. `few-path` is
    a millimetre-wave room: each hop is a line of sight and five reflections, onto a square surface.

    Subcarriers are spread evenly over `bandwidth_mhz`. The scatter arrives with an exponential profile of
    delays, whose rms spread is `delay_spread_ns`.
    """

    M: int = 10
    N: int = 16
    K: int = 6
    model: str = "paper"
    direct: bool = False
    E: int = 1
    F: int = 1
    bandwidth_mhz: float = 20.0
    delay_spread_ns: float = 50.0

    def __post_init__(self) -> None:
        sizes = {axis: getattr(self, axis) for axis in "MNKEF"}
        for axis, size in sizes.items():
            if not isinstance(size, Integral):
                raise InputError(f"{axis} is {printable(repr(size), 80)}, but must be a whole number")
        check_sizes(sizes | {"E": self.E or 1})  # Eve may be unknown
        if self.model not in MODELS:
            raise InputError(
                f"model is {printable(repr(self.model), 80)}, but must be one of {', '.join(MODELS)}."
                + suggestion(self.model, MODELS)
            )
        for name, (low, high) in _RANGES.items():
            value = getattr(self, name)
            if not isinstance(value, Real) or not low <= float(value) <= high:
                raise InputError(f"{name} is {printable(repr(value), 80)}, but must be from {low} to {high}")

    def draw(self, seed: int) -> Channel:
        """Return the factored channel of one placement. It is the first of `drift` with the same seed."""
        return next(self.drift(seed, 1.0))

    def drift(self, seed: int, correlation: float) -> Iterator[Channel]:
        """Return endless channels of one placement, whose scatter has `correlation` from each to the next."""
        if not isinstance(seed, Integral) or seed < 0:
            raise InputError(f"seed is {seed}, but must be a whole number from 0")
        if not 0 <= correlation <= 1:
            raise InputError(f"correlation is {correlation}, but must be from 0 to 1")
        return self._channels(np.random.default_rng(seed), correlation)

    def _channels(self, rng: np.random.Generator, correlation: float) -> Iterator[Channel]:
        # Each part has a stream of its own, so a seed keeps its placement when M, N, F or `direct` changes.
        placing, angles, fading, direct_fading = rng.spawn(4)
        places = place_receivers(placing, self.K, self.E)
        offsets_hz = (np.arange(self.F) - (self.F - 1) / 2) * self.bandwidth_mhz * 1e6 / self.F
        band = Band(offsets_hz, self.delay_spread_ns / 1e9)
        G, links = MODELS[self.model](angles, fading, places, band, self.M, self.N)
        direct = direct_paths(places, band, self.M, self.model)
        reflected, direct_links = links.drift(fading, correlation), direct.drift(direct_fading, correlation)
        while True:
            arrays = {"G": G} | self._by_receiver("", next(reflected))
            if self.direct:
                arrays |= self._by_receiver("direct_", next(direct_links))
            if self.F == 1:
                yield Channel(**{name: array[0] for name, array in arrays.items()})
            else:
                yield Channel(**arrays, frequencies=_CARRIER_HZ + offsets_hz)

    def _by_receiver(self, prefix: str, links: ComplexArray) -> dict[str, ComplexArray]:
        arrays = {f"{prefix}users": links[:, : self.K]}
        if self.E:
            arrays[f"{prefix}eves"] = links[:, self.K :]
        return arrays


def as_cascaded(channel: Channel) -> Channel:
    """Return the same channel in the form that a real estimator yields."""
    arrays = channel.arrays()
    if "G" not in arrays:
        return channel
    G = arrays.pop("G")
    for who in ("users", "eve", "eves"):
        if who in arrays:
            arrays[f"cascaded_{who}"] = arrays.pop(who)[..., None] * (
                G if who == "eve" else G[..., None, :, :]
            )
    return Channel(**arrays)


def with_error(channel: Channel, delta: float, eve_delta: float, rng: np.random.Generator) -> Channel:
    """Return an estimate from which each true link differs by just under δ times the estimate's norm.

    That is the ball which `robust` guards, and it still holds after rounding to complex64. The error has a
    random direction. G and the direct paths stay exact, as the solver counts them as known.
    """
    return _spoil(channel, delta, eve_delta, partial(_displace, rng=rng), direct=False)


def with_noise(channel: Channel, delta: float, eve_delta: float, rng: np.random.Generator) -> Channel:
    """Return an estimate in which each link has Gaussian noise, of rms size δ times the link's norm.

    That is the error which `outage` allows for. Direct paths have it too, and G stays exact.
    """

    def add_noise(links: ComplexArray, size: float) -> ComplexArray:
        rms = np.linalg.norm(links, axis=1, keepdims=True) / math.sqrt(links.shape[1])
        return np.asarray(links + size * rms * complex_normal(rng, links.shape))

    return _spoil(channel, delta, eve_delta, add_noise, direct=True)


def _spoil(
    channel: Channel,
    delta: float,
    eve_delta: float,
    spoil_rows: Callable[[ComplexArray, float], ComplexArray],
    *,
    direct: bool,
) -> Channel:
    """Apply `spoil_rows` to each receiver's links, with a row for each link on each subcarrier."""
    for name, value in (("delta", delta), ("eve_delta", eve_delta)):
        if not 0 <= value < 1:
            raise InputError(f"the error's {name} is {value}, but must be at least 0 and below 1")
    arrays = channel.arrays()
    lengths = {"": channel.N, "cascaded": channel.N * channel.M} | ({"direct": channel.M} if direct else {})
    for name, links in arrays.items():
        kind, _, who = name.rpartition("_")
        if kind in lengths and who in ("users", "eve", "eves"):
            rows = links.reshape(-1, lengths[kind])
            arrays[name] = spoil_rows(rows, delta if who == "users" else eve_delta).reshape(links.shape)
    return Channel(**arrays)


def _displace(links: ComplexArray, delta: float, rng: np.random.Generator) -> ComplexArray:
    """Move each row u by t along a unit vector d, where t solves t = δ‖u + t d‖."""
    radius = max(0.0, delta - 2 * _ROUNDING)
    direction = complex_normal(rng, links.shape)
    direction /= np.linalg.norm(direction, axis=1, keepdims=True)
    along = radius * (links.conj() * direction).real.sum(axis=1, keepdims=True)
    power = np.linalg.norm(links, axis=1, keepdims=True) ** 2
    step = radius * (along + np.sqrt(along**2 + (1 - radius**2) * power)) / (1 - radius**2)
    return np.asarray(links + step * direction)
