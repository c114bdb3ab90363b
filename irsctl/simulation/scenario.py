"""The scenario of the paper's Section VI: seeded channels, their drift, and bounded estimation error."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from numbers import Integral

import numpy as np

from irsctl.model.arrays import ComplexArray, RealArray
from irsctl.model.channel import Channel, check_sizes
from irsctl.model.errors import InputError, printable, suggestion

MODELS = ("paper", "rician")

_STATION = np.array([15.0, 0.0, 15.0])
_SURFACE = np.array([0.0, 25.0, 40.0])
_RECEIVER_HEIGHT = 1.5
_CORNER = np.array([15.0, 0.0])  # shared by the users' square and Eve's larger one
_USERS_SIDE, _EVE_SIDE = 60.0, 100.0
_ANTENNA_DBI = 5.0
_RICIAN_FACTOR = 3.0
_BLOCKAGE_DB = 30.0  # the paper has no direct paths; here they pass through an obstacle
# Rounding to complex64 moves an array by at most 6e-8 of its norm. A cascade rounds two factors.
_ROUNDING = 2e-7


def complex_normal(rng: np.random.Generator, shape: tuple[int, ...]) -> ComplexArray:
    """Return circular Gaussian values of unit power."""
    return (rng.standard_normal((*shape, 2)) * math.sqrt(0.5)).view(np.complex128)[..., 0]


@dataclass(frozen=True)
class Scenario:
    """M antennas, N elements, K users and Eve, placed at random.

    `paper` has the printed rank-one correlation matrix, so a receiver's link is one fading number times its
    steering vector. `rician` adds independent scatter at each element to the steering vector.
    """

    M: int = 10
    N: int = 16
    K: int = 6
    model: str = "paper"
    direct: bool = False

    def __post_init__(self) -> None:
        check_sizes({"M": self.M, "N": self.N, "K": self.K})
        if self.model not in MODELS:
            raise InputError(
                f"model is {printable(repr(self.model), 80)}, but must be {' or '.join(MODELS)}."
                + suggestion(self.model, MODELS)
            )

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
        # Each part has a stream of its own, so a seed keeps its placement when M, N or `direct` changes.
        placing, angles, fading, direct_fading = rng.spawn(4)
        places = _place_receivers(placing, self.K)
        G = _station_to_surface(angles, self.M, self.N)
        offsets = places - _SURFACE
        distances = np.linalg.norm(offsets, axis=1, keepdims=True)
        # sin(azimuth) sin(elevation) is the direction's cosine along the surface.
        steering = np.exp(1j * np.pi * np.arange(self.N) * offsets[:, 1:2] / distances)
        scattered = _receiver_gain(distances) / math.sqrt(1 + _RICIAN_FACTOR)
        if self.model == "rician":
            sight, spread, width = steering, scattered, self.N
        else:
            # R^½ = a aᴴ/√N leaves one number of a Rician vector whose steady part has arbitrary phases.
            steady = np.exp(2j * np.pi * fading.random(steering.shape)).sum(axis=1, keepdims=True)
            sight, spread, width = steering * steady / math.sqrt(self.N), scattered * steering, 1
        mean = math.sqrt(_RICIAN_FACTOR) * scattered * sight
        blocked = _receiver_gain(np.linalg.norm(places - _STATION, axis=1, keepdims=True), _BLOCKAGE_DB)
        direct_scatter = _gauss_markov(direct_fading, (self.K + 1, self.M), correlation)
        for scatter in _gauss_markov(fading, (self.K + 1, width), correlation):
            links = mean + spread * scatter
            arrays = {"G": G, "users": links[:-1], "eve": links[-1]}
            if self.direct:
                direct = blocked * next(direct_scatter)
                arrays |= {"direct_users": direct[:-1], "direct_eve": direct[-1]}
            yield Channel(**arrays)


def as_cascaded(channel: Channel) -> Channel:
    """Return the same channel in the form that a real estimator yields."""
    arrays = channel.arrays()
    if "G" not in arrays:
        return channel
    G = arrays.pop("G")
    for who in ("users", "eve"):
        if who in arrays:
            arrays[f"cascaded_{who}"] = arrays.pop(who)[..., None] * G
    return Channel(**arrays)


def with_error(channel: Channel, delta: float, eve_delta: float, rng: np.random.Generator) -> Channel:
    """Return an estimate from which each true link differs by just under δ times the estimate's norm.

    That is the ball which `robust` guards, and it still holds after rounding to complex64. The error has a
    random direction. G and the direct paths stay exact, as the solver counts them as known.
    """
    for name, value in (("delta", delta), ("eve_delta", eve_delta)):
        if not 0 <= value < 1:
            raise InputError(f"the error's {name} is {value}, but must be at least 0 and below 1")
    arrays = channel.arrays()
    for name, links in arrays.items():
        if name in ("users", "cascaded_users"):
            arrays[name] = _displace(links.reshape(channel.K, -1), delta, rng).reshape(links.shape)
        elif name in ("eve", "cascaded_eve"):
            arrays[name] = _displace(links.reshape(1, -1), eve_delta, rng).reshape(links.shape)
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


def _gauss_markov(
    rng: np.random.Generator, shape: tuple[int, ...], correlation: float
) -> Iterator[ComplexArray]:
    renewal = math.sqrt(1 - correlation**2)
    scatter = complex_normal(rng, shape)
    while True:
        yield scatter
        scatter = correlation * scatter + renewal * complex_normal(rng, shape)


def _place_receivers(rng: np.random.Generator, users: int) -> RealArray:
    """Return the users' positions in metres, and then Eve's, who is outside their square."""
    eve = np.zeros(2)
    while eve.max() <= _USERS_SIDE:
        eve = rng.uniform(0, _EVE_SIDE, 2)
    ground = _CORNER + np.vstack([rng.uniform(0, _USERS_SIDE, (users, 2)), eve])
    return np.column_stack([ground, np.full(users + 1, _RECEIVER_HEIGHT)])


def _station_to_surface(rng: np.random.Generator, antennas: int, elements: int) -> ComplexArray:
    """Return the line-of-sight matrix G. An element's angles of departure mirror those of arrival."""
    gain_db = 2 * _ANTENNA_DBI - 35.9 - 22 * math.log10(math.dist(_STATION, _SURFACE))
    slope = np.sin(rng.uniform(0, 2 * np.pi, (elements, 2))).prod(axis=1, keepdims=True)
    lag = np.arange(elements)[:, None] - np.arange(antennas)
    return np.asarray(10 ** (gain_db / 20) * np.exp(1j * np.pi * lag * slope))


def _receiver_gain(distances: RealArray, loss_db: float = 0.0) -> RealArray:
    """Return the amplitude gain over `distances` metres to a user or Eve."""
    return np.asarray(10 ** ((_ANTENNA_DBI - 33.05 - loss_db - 30 * np.log10(distances)) / 20))
