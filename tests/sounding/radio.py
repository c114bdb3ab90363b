"""A radio and a board without I/O, for driving a Session."""

import numpy as np

from irsctl.simulation.scenario import Scenario
from irsctl.sounding.session import Session, SoundingOptions

ONE_BIT = np.array([1, -1], complex)
TWO_BITS = np.array([1, 1j, -1, -1j])
# OpenSourceRIS at 5.2 GHz: unequal, and only 102° apart.
UNEQUAL = 10 ** (np.array([-1.88, -3.80]) / 20) * np.exp(1j * np.radians([-63, 39]))


def true_channel(N=16, M=4, K=3, seed=0):
    return Scenario(M, N, K, "rician", direct=True).draw(seed)


def heard(channel, table, pattern):
    """The users' and Eve's effective channels, written out from the model."""
    states = np.frombuffer(bytes(pattern), np.uint8)
    x = np.broadcast_to(table, (channel.N, table.shape[-1]))[np.arange(channel.N), states]
    links = np.vstack([channel.users, channel.eve])
    return links @ np.diag(x) @ channel.G + np.vstack([channel.direct_users, channel.direct_eve])


def noise(rng, shape, sigma):
    return sigma * (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def noise_level(channel, snr_db):
    return np.sqrt(np.mean(abs(channel.users) ** 2) * np.mean(abs(channel.G) ** 2) * channel.N) / 10 ** (
        snr_db / 20
    )


def new_session(table, elements, columns=4, **options):
    chosen = SoundingOptions(**options)
    return Session(chosen, chosen.method(table, elements, columns), first_id=100, now_ns=0)


def play(session, radio, users=3):
    """Answer every remaining probe with `radio(pattern)`. Return the patterns and the answers."""
    patterns, answers = [], []
    while not session.finished:
        probe = session.step(session.pattern, None, 0)
        patterns.append(session.pattern)
        answers.append(radio(session.pattern))
        session.measure(probe, answers[-1], users, 0)
    return patterns, np.array(answers)
