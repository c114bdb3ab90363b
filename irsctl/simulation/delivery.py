"""How a promise fares on the true channel. It is plain NumPy, so that the solver is not its own judge."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike, NDArray

from irsctl.model.arrays import ComplexArray, RealArray
from irsctl.model.channel import Channel
from irsctl.model.settings import Settings

# In bit/s/Hz. Estimates and beams travel as complex64, and √V magnifies that rounding where Eve is nulled.
TOLERANCE = 1e-4


class Promise(Protocol):
    """A design or a decision: beams, and the rates at which the transmitter codes."""

    @property
    def W(self) -> NDArray[Any]: ...
    @property
    def Q(self) -> NDArray[Any] | None: ...
    @property
    def rates(self) -> Sequence[float] | RealArray: ...
    @property
    def secrecy_rates(self) -> Sequence[float] | RealArray | None: ...


@dataclass(frozen=True, eq=False)
class Delivery:
    """What each stream really got, in bit/s/Hz."""

    rates: RealArray
    leaks: RealArray  # to the best of the Eves
    promised: NDArray[np.bool_]  # the streams that promise secrecy, or a rate if Eve is unknown
    broken: NDArray[np.bool_]  # those of them whose user gets less, or whose Eve more, than was coded for
    goodput: float  # the promised secrecy rates of the others

    @property
    def secrecy_rates(self) -> RealArray:
        """The upper limit of the goodput, which only a transmitter that knew the true channel would get."""
        return np.maximum(self.rates - self.leaks, 0)

    @property
    def ssr(self) -> float:
        return float(self.secrecy_rates.sum())


def deliver(truth: Channel, promise: Promise, reflection: ArrayLike, settings: Settings) -> Delivery:
    """Judge `promise` on the channel `truth`, while the surface reflects with `reflection`."""
    rates, leaks = true_rates(truth, promise.W, promise.Q, reflection, settings)
    coded = np.asarray(promise.rates, float)
    broken = rates + TOLERANCE < coded
    if promise.secrecy_rates is None:
        return Delivery(rates, leaks, coded > 0, broken, 0.0)
    secret = np.asarray(promise.secrecy_rates, float)
    broken = (secret > 0) & (broken | (leaks - TOLERANCE > coded - secret))
    return Delivery(rates, leaks, secret > 0, broken, float(secret[~broken].sum()))


def true_rates(
    channel: Channel, W: ArrayLike, Q: ArrayLike | None, reflection: ArrayLike, settings: Settings
) -> tuple[RealArray, RealArray]:
    """Return each stream's rate at its user, and its leak to the best of the Eves."""
    K = channel.K
    beams = np.asarray(W if Q is None else np.concatenate([W, Q], axis=-1))
    heard = channel.effective(reflection) @ beams
    heard = heard.reshape(-1, *heard.shape[-2:])  # subcarriers × receivers × beams
    amplitudes = np.sqrt(settings.noise_w(K) / len(heard))
    user_penalty, eve_penalty = settings.dispersion_penalties
    others = 1 - np.eye(K, heard.shape[-1])  # for each stream, the beams that are not its own

    powers = np.abs(heard[:, :K] / amplitudes[:K, None]) ** 2
    sinr = np.diagonal(powers, axis1=1, axis2=2) / (1 + (powers * others).sum(axis=2))
    rates = np.maximum(_coded_rate(sinr, -user_penalty), 0)
    if heard.shape[1] == K:
        return rates, np.zeros(K)
    if settings.eve_cancels:
        others[:, :K] = 0
    eves = heard[:, K:].reshape(len(heard), -1, settings.eve_antennas, heard.shape[-1])
    return rates, _coded_rate(_combined_sinr(eves / amplitudes[K], others), eve_penalty).max(axis=0)


def _combined_sinr(heard: ComplexArray, jamming: RealArray) -> RealArray:
    """Return F×Eves×K SINRs after the best combining, from F×Eves×antennas×beams and a K×beams mask."""
    K, antennas = len(jamming), heard.shape[2]
    if antennas == 1:
        powers = np.abs(heard[:, :, 0]) ** 2
        return np.asarray(powers[..., :K] / (1 + powers @ jamming.T))
    covariance = np.eye(antennas) + np.einsum("feaj,kj,febj->fekab", heard, jamming, heard.conj())
    wanted = heard[..., :K].swapaxes(2, 3)
    combined = (wanted.conj() * np.linalg.solve(covariance, wanted[..., None])[..., 0]).sum(axis=-1)
    return np.asarray(np.maximum(combined.real, 0))


def _coded_rate(sinr: RealArray, penalty: float) -> RealArray:
    """Return bit/s/Hz for a packet that is coded across the subcarriers of the first axis."""
    dispersion = (2 * sinr / (1 + sinr)).mean(axis=0)
    return np.asarray((np.log1p(sinr).mean(axis=0) + penalty * np.sqrt(dispersion)) / math.log(2))
