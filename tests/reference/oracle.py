"""Small channels, and the rates written out receiver by receiver, independently of the package."""

import math

import numpy as np

from irsctl.simulation.scenario import Scenario, complex_normal

BACKOFFS = (0.43, 0.31)


def small_channel(seed=0, M=4, N=8, K=2, direct=False):
    return Scenario(M=M, N=N, K=K, model="rician", direct=direct).draw(seed)


def random_heard(rng, users, with_eve=True):
    """Return a Y whose entries span four decades."""
    shape = (users + with_eve, users)
    return complex_normal(rng, shape) * 10 ** rng.uniform(-2, 2, shape)


def stream_margins(Y, backoffs):
    def sinr(row, k):
        return abs(row[k]) ** 2 / (1 + sum(abs(y) ** 2 for j, y in enumerate(row) if j != k))

    def rate(gamma, backoff):
        return math.log(1 + gamma) - backoff * math.sqrt(2 * gamma / (1 + gamma))

    users = Y.shape[1]
    leaks = [rate(sinr(Y[users], k), -backoffs[1]) if len(Y) > users else 0 for k in range(users)]
    return np.array([rate(sinr(Y[k], k), backoffs[0]) - leaks[k] for k in range(users)])


def nominal_rates(channel, design, settings):
    """Return the secrecy rates in bit/s/Hz, or the plain rates in `sum-rate`."""
    Y = channel.effective(design.reflection) @ design.W
    Y = Y / np.sqrt(settings.noise_w(channel.K))[: len(Y), None]
    Y = Y[: channel.K] if settings.mode == "sum-rate" else Y
    return np.maximum(0, stream_margins(Y, settings.backoffs)) / math.log(2)
