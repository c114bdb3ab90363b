"""The geometry of the paper's Section VI, and the models of how its links fade in time and frequency."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from irsctl.model.arrays import ComplexArray, RealArray

_STATION = np.array([15.0, 0.0, 15.0])
_SURFACE = np.array([0.0, 25.0, 40.0])
_RECEIVER_HEIGHT = 1.5
_CORNER = np.array([15.0, 0.0])  # shared by the users' square and Eve's larger one
_USERS_SIDE, _EVE_SIDE = 60.0, 100.0
_ANTENNA_DBI = 5.0
_STATION_GAIN_DB = 2 * _ANTENNA_DBI - 35.9 - 22 * math.log10(math.dist(_STATION, _SURFACE))
_RICIAN_FACTOR = 3.0
_BLOCKAGE_DB = 30.0  # the paper has no direct paths; here they pass through an obstacle
_TAPS = 8

# These make `few-path` resemble the ray-traced 60 GHz factory of Bayraktar et al., IEEE TWC 2024.
_MILLIMETRE_LOSS_DB = 11.0
_STATION_PATHS_DB = np.array([0.0, -17.0, -19.0, -21.0, -24.0, -30.0])
_REFLECTION_SHARES = np.array([0.5, 0.25, 0.13, 0.08, 0.04])  # of a receiver's scatter


def complex_normal(rng: np.random.Generator, shape: tuple[int, ...]) -> ComplexArray:
    """Return circular Gaussian values of unit power."""
    return (rng.standard_normal((*shape, 2)) * math.sqrt(0.5)).view(np.complex128)[..., 0]


@dataclass(frozen=True)
class Band:
    offsets_hz: RealArray  # of each subcarrier from the carrier
    delay_spread_s: float

    def phases(self, shares: RealArray) -> ComplexArray:
        """Return F×P phase factors for paths with these shares of the power, in order of arrival.

        Each path stands for its share of an exponential profile, and together they have its rms spread.
        """
        delays = -np.log1p(shares / 2 - np.cumsum(shares))
        delays *= self.delay_spread_s / math.sqrt(shares @ delays**2 - (shares @ delays) ** 2)
        return np.asarray(np.exp(-2j * np.pi * np.outer(self.offsets_hz, delays)))

    def taps(self) -> ComplexArray:
        """Return the F×T matrix that turns independent taps of unit power into scatter of unit power."""
        if len(self.offsets_hz) == 1:
            return np.ones((1, 1), complex)
        return self.phases(np.full(_TAPS, 1 / _TAPS)) / math.sqrt(_TAPS)


@dataclass(frozen=True)
class Links:
    """Every receiver's link, as a function of Gaussian scatter of some shape. It gives F×receivers×length."""

    shape: tuple[int, ...]
    of_scatter: Callable[[ComplexArray], ComplexArray]

    def drift(self, rng: np.random.Generator, correlation: float) -> Iterator[ComplexArray]:
        renewal = math.sqrt(1 - correlation**2)
        scatter = complex_normal(rng, self.shape)
        while True:
            yield self.of_scatter(scatter)
            scatter = correlation * scatter + renewal * complex_normal(rng, self.shape)


def place_receivers(rng: np.random.Generator, users: int, eves: int) -> RealArray:
    """Return the users' positions in metres, and then those of the Eves, who are outside their square."""

    def place_eve() -> RealArray:
        eve = np.zeros(2)
        while eve.max() <= _USERS_SIDE:
            eve = rng.uniform(0, _EVE_SIDE, 2)
        return eve

    first_eve = place_eve()  # before the users, so that more or fewer Eves move nobody
    rows = [rng.uniform(0, _USERS_SIDE, (users, 2)), first_eve, *(place_eve() for _ in range(eves - 1))]
    ground = _CORNER + np.vstack(rows)[: users + eves]
    return np.column_stack([ground, np.full(len(ground), _RECEIVER_HEIGHT)])


def direct_paths(places: RealArray, band: Band, antennas: int, model: str) -> Links:
    loss_db = _BLOCKAGE_DB + _MILLIMETRE_LOSS_DB * (model == "few-path")
    gain = _receiver_gain(np.linalg.norm(places - _STATION, axis=1, keepdims=True), loss_db)
    return _tapped(band, 0.0, gain, (len(places), antennas))


def _paper(
    angles: np.random.Generator, fading: np.random.Generator, places: RealArray, band: Band, M: int, N: int
) -> tuple[ComplexArray, Links]:
    steering, scattered = _along_a_line(places, N)
    # R^½ = a aᴴ/√N leaves one number of a Rician vector whose steady part has arbitrary phases.
    steady = np.exp(2j * np.pi * fading.random(steering.shape)).sum(axis=1, keepdims=True)
    mean = math.sqrt(_RICIAN_FACTOR) * scattered * (steering * steady / math.sqrt(N))
    return _line_of_sight(angles, band, M, N), _tapped(band, mean, scattered * steering, (len(places), 1))


def _rician(
    angles: np.random.Generator, fading: np.random.Generator, places: RealArray, band: Band, M: int, N: int
) -> tuple[ComplexArray, Links]:
    steering, scattered = _along_a_line(places, N)
    mean = math.sqrt(_RICIAN_FACTOR) * scattered * steering
    return _line_of_sight(angles, band, M, N), _tapped(band, mean, scattered, steering.shape)


def _few_path(
    angles: np.random.Generator, fading: np.random.Generator, places: RealArray, band: Band, M: int, N: int
) -> tuple[ComplexArray, Links]:
    shares = 10 ** (_STATION_PATHS_DB / 10)
    shares /= shares.sum()
    count = len(shares)
    amplitudes = np.sqrt(shares) * np.exp(2j * np.pi * angles.random(count))
    arriving = _across_a_square(_random_cosines(angles, (count,)), N)
    leaving = np.exp(1j * np.pi * np.outer(angles.uniform(-1, 1, count), np.arange(M)))
    gain = 10 ** ((_STATION_GAIN_DB - _MILLIMETRE_LOSS_DB) / 20)
    G = gain * np.einsum("fp,pn,pm->fnm", amplitudes * band.phases(shares), arriving, leaving)

    offsets = places - _SURFACE
    distances = np.linalg.norm(offsets, axis=1, keepdims=True)
    scattered = _receiver_gain(distances) / math.sqrt(1 + _RICIAN_FACTOR)
    mean = math.sqrt(_RICIAN_FACTOR) * scattered * _across_a_square(offsets[:, 1:] / distances, N)
    shape = len(places), len(_REFLECTION_SHARES)
    paths = scattered[..., None] * _across_a_square(_random_cosines(angles, shape), N)
    weights = np.sqrt(_REFLECTION_SHARES) * band.phases(_REFLECTION_SHARES)
    return G, Links(shape, lambda scatter: mean + ((scatter[:, None] * weights) @ paths).swapaxes(0, 1))


# Each returns G on every subcarrier, and the links from the surface to the receivers.
MODELS = {"paper": _paper, "rician": _rician, "few-path": _few_path}


def _tapped(
    band: Band, mean: ComplexArray | float, spread: ComplexArray | RealArray, shape: tuple[int, ...]
) -> Links:
    taps = band.taps()

    def of_scatter(scatter: ComplexArray) -> ComplexArray:
        return np.asarray(mean + spread * (taps @ scatter.reshape(len(scatter), -1)).reshape(-1, *shape))

    return Links((taps.shape[1], *shape), of_scatter)


def _along_a_line(places: RealArray, elements: int) -> tuple[ComplexArray, RealArray]:
    """Return each receiver's steering vector, and the amplitude of its scatter."""
    offsets = places - _SURFACE
    distances = np.linalg.norm(offsets, axis=1, keepdims=True)
    # sin(azimuth) sin(elevation) is the direction's cosine along the surface.
    steering = np.exp(1j * np.pi * np.arange(elements) * offsets[:, 1:2] / distances)
    return steering, _receiver_gain(distances) / math.sqrt(1 + _RICIAN_FACTOR)


def _across_a_square(cosines: RealArray, elements: int) -> ComplexArray:
    """Return steering vectors for directions given as cosines along the surface's rows and columns."""
    row, column = np.divmod(np.arange(elements), math.isqrt(elements - 1) + 1)
    return np.asarray(np.exp(1j * np.pi * (cosines[..., :1] * column + cosines[..., 1:] * row)))


def _random_cosines(rng: np.random.Generator, shape: tuple[int, ...]) -> RealArray:
    directions = rng.standard_normal((*shape, 3))
    return np.asarray(directions[..., :2] / np.linalg.norm(directions, axis=-1, keepdims=True))


def _line_of_sight(rng: np.random.Generator, band: Band, antennas: int, elements: int) -> ComplexArray:
    """Return the paper's G on each subcarrier. An element's angles of departure mirror those of arrival."""
    slope = np.sin(rng.uniform(0, 2 * np.pi, (elements, 2))).prod(axis=1, keepdims=True)
    lag = np.arange(elements)[:, None] - np.arange(antennas)
    G = 10 ** (_STATION_GAIN_DB / 20) * np.exp(1j * np.pi * lag * slope)
    return np.broadcast_to(G, (len(band.offsets_hz), elements, antennas))


def _receiver_gain(distances: RealArray, loss_db: float = 0.0) -> RealArray:
    """Return the amplitude gain over `distances` metres to a user or Eve."""
    return np.asarray(10 ** ((_ANTENNA_DBI - 33.05 - loss_db - 30 * np.log10(distances)) / 20))
