"""A radio and a board without I/O, for driving a Session."""

from functools import lru_cache

import numpy as np

from irsctl import Settings
from irsctl.boards.opensourceris.states import opensourceris_states
from irsctl.simulation.scenario import Scenario
from irsctl.sounding.session import Session, SoundingOptions

ONE_BIT = np.array([1, -1], complex)
TWO_BITS = np.array([1, 1j, -1, -1j])
# OpenSourceRIS at 5.2 GHz: unequal, and only 102° apart.
UNEQUAL = 10 ** (np.array([-1.88, -3.80]) / 20) * np.exp(1j * np.radians([-63, 39]))
BOARD = opensourceris_states(5.53)


def true_channel(N=16, M=4, K=3, seed=0, direct=True):
    return Scenario(M, N, K, "rician", direct).draw(seed)


def heard(channel, table, pattern):
    """The users' and Eve's effective channels, written out from the model."""
    states = np.frombuffer(bytes(pattern), np.uint8)
    x = table[states] if table.ndim == 1 else table[np.arange(channel.N), states]
    links, G, direct = _stacked(channel)
    return links * x @ G + direct


@lru_cache(maxsize=8)
def _stacked(channel):
    direct = 0 if channel.direct_eve is None else np.vstack([channel.direct_users, channel.direct_eve])
    return np.vstack([channel.users, channel.eve]), channel.G, direct


def noise(rng, shape, sigma):
    return sigma * (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def noise_level(channel, snr_db):
    return np.sqrt(np.mean(abs(channel.users) ** 2) * np.mean(abs(channel.G) ** 2) * channel.N) / 10 ** (
        snr_db / 20
    )


def new_session(table, elements, columns=4, **options):
    chosen = SoundingOptions(**options)
    return Session(chosen, chosen.method(Settings(surface=table), elements, columns), first_id=100, now_ns=0)


def play(session, radio, users=3):
    """Answer every remaining probe with `radio(pattern)`. Return the patterns and the answers."""
    patterns, answers = [], []
    while not session.finished:
        probe = session.step(session.pattern, None, 0)
        patterns.append(session.pattern)
        answers.append(radio(session.pattern))
        session.measure(probe, answers[-1], users, 0)
    return patterns, np.array(answers)


def lab_radio(channel, table, reading, snr_db=30, jitter_db=0.3, seed=0):
    """A radio whose readings are each `snr_db` above their own noise, on average over random patterns."""
    rng = np.random.default_rng(seed)
    samples = [
        heard(channel, table, row) for row in rng.integers(0, table.shape[-1], (50, channel.N), np.uint8)
    ]
    sigma = np.sqrt(np.mean(np.abs(samples) ** 2, axis=(0, 2)))[:, None] / 10 ** (snr_db / 20)

    def radio(pattern):
        seen = heard(channel, table, pattern) + noise(rng, (channel.K + 1, channel.M), sigma)
        if reading == "power":
            return abs(seen) ** 2 * 10 ** (rng.normal(0, jitter_db, seen.shape) / 10)
        return seen * np.exp(2j * np.pi * rng.random((len(seen), 1)) * (reading == "free-phase"))

    return radio


def sound(channel, table, reading, radio=None, **options):
    session = new_session(table, channel.N, reading=reading, **options)
    play(session, radio or lab_radio(channel, table, reading), channel.K)
    return session


def size_error(estimate, channel, table):
    """The rms error in each receiver's amplitude under new patterns, against the true amplitude's spread."""
    blocks = estimate.blocks
    found, truth = [], []
    for states in np.random.default_rng(9).integers(0, table.shape[-1], (100, blocks.count)):
        found.append(estimate.channel.effective(blocks.rows[np.arange(blocks.count), states]))
        truth.append(heard(channel, table, blocks.expand(states)))
    found, truth = np.linalg.norm(found, axis=2), np.linalg.norm(truth, axis=2)
    return np.sqrt(np.mean((found - truth) ** 2, axis=0)) / truth.std(axis=0)
