"""What a stream really gets under Gaussian error, by plain sampling that shares no code with irsctl."""

import numpy as np

from tests.solvers.formulas import gaussian


def received(channel, beams, x, deltas, rng, draws):
    """Draws × F × receivers × beams. Each error is drawn only in the few dimensions that reach a beam."""
    links = channel.full_links()
    beams = np.reshape(beams, (channel.F, channel.M, -1))
    Y = np.zeros((draws, channel.F, channel.K + channel.E, beams.shape[-1]), complex)
    for f, S in enumerate(beams):
        for row in range(Y.shape[2]):
            who, i, delta = (
                ("users", row, deltas[0]) if row < channel.K else ("eves", row - channel.K, deltas[1])
            )
            if "G" in links:
                paths = [(links[who][f, i], x[:, None] * links["G"][f] @ S)]
            else:
                paths = [(links[f"cascaded_{who}"][f, i].ravel(), np.kron(x[:, None], S))]
            if f"direct_{who}" in links:
                paths.append((links[f"direct_{who}"][f, i], S))
            reach = [delta * np.linalg.norm(link) / np.sqrt(link.size) * onward for link, onward in paths]
            small = np.linalg.qr(np.vstack(reach), mode="r")
            Y[:, f, row] = (
                sum(link @ onward for link, onward in paths) + gaussian(rng, draws, len(small)) @ small
            )
    return Y


def packet_rate(sinr, xi):
    return (np.log1p(sinr).mean(1) + xi * np.sqrt((2 * sinr / (1 + sinr)).mean(1))) / np.log(2)


def rates_and_leaks(Y, K, settings):
    """Draws × K of each, in bit/s/Hz, from amplitudes at unit noise."""
    user_xi, eve_xi = settings.dispersion_penalties
    L, others = settings.eve_antennas, 1 - np.eye(K, Y.shape[-1])
    power = np.abs(Y) ** 2
    own = power[:, :, range(K), range(K)]
    rates = packet_rate(own / (1 + (power[:, :, :K] * others).sum(-1)), -user_xi)
    if settings.eve_cancels:
        others[:, :K] = 0
    leaks = np.zeros_like(rates)
    for first in range(K, Y.shape[2], L):
        if L == 1:
            sinr = power[:, :, first, :K] / (1 + power[:, :, first] @ others.T)
        else:
            Z, sinr = Y[:, :, first : first + L], np.zeros_like(own)
            for k in range(K):
                covariance = np.eye(L) + (Z * others[k]) @ Z.conj().swapaxes(-1, -2)
                sinr[..., k] = (
                    (Z[..., k].conj() * np.linalg.solve(covariance, Z[..., k, None])[..., 0]).sum(-1).real
                )
        leaks = np.maximum(leaks, packet_rate(sinr, eve_xi))
    return rates, leaks


def sample(channel, W, Q, x, settings, draws, seed=0):
    """Each stream's true rate and its leak to the best Eve, for that many errors."""
    rng = np.random.default_rng(seed)
    beams = W if Q is None else np.concatenate([W, Q], axis=-1)
    noise = settings.noise_w(channel.K)[np.minimum(np.arange(channel.K + channel.E), channel.K)] / channel.F
    step = max(20_000 // channel.F, 1)
    parts = [
        rates_and_leaks(
            received(channel, beams, x, settings.deltas, rng, min(step, draws - done))
            / np.sqrt(noise)[:, None],
            channel.K,
            settings,
        )
        for done in range(0, draws, step)
    ]
    return tuple(np.concatenate(side) for side in zip(*parts, strict=True))


def share_broken(promise, rates, leaks):
    coded, secret = np.asarray(promise.rates), np.asarray(promise.secrecy_rates)
    broken = ((rates < coded - 1e-9) & (coded > 0)) | ((leaks > coded - secret + 1e-9) & (secret > 0))
    return broken.mean(0)


def secrecy_at_quantiles(rates, leaks, outage):
    """The promise that gives half of the outage to each side."""
    return np.maximum(np.quantile(rates, outage / 2, axis=0) - np.quantile(leaks, 1 - outage / 2, axis=0), 0)
