"""The problem in plain NumPy, sharing no code with irsctl, and channels to try it on."""

import numpy as np
from scipy.stats import norm

from irsctl import Channel

UNIT = {"power_dbm": 30, "noise_dbm": 30}  # one watt of each, so that gains are SNRs
XI = norm.isf(1e-5) / 10


def gaussian(rng, *shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def random_channel(seed, M, N, K, snr_db=15, direct=False, cascaded=False, eve=True):
    """Rayleigh fading for UNIT settings. `snr_db` is that of one antenna under random phases."""
    rng = np.random.default_rng(seed)
    gain = 10 ** (snr_db / 20)
    if cascaded:
        arrays = {"cascaded_users": gaussian(rng, K, N, M), "cascaded_eve": 0.5 * gaussian(rng, N, M)}
    else:
        arrays = {"users": gaussian(rng, K, N), "eve": 0.5 * gaussian(rng, N)}
    arrays = {name: array * gain / np.sqrt(N) for name, array in arrays.items()}
    if not cascaded:
        arrays["G"] = gaussian(rng, N, M)
    if direct:
        arrays |= {"direct_users": gain * gaussian(rng, K, M), "direct_eve": 0.5 * gain * gaussian(rng, M)}
    return Channel(**{name: array for name, array in arrays.items() if eve or "eve" not in name})


def cascade(channel):
    """Each receiver's N×M matrix and direct row, Eve last (zeros if she is unknown)."""
    a = channel.arrays()
    if "G" in a:
        paths = np.vstack([a["users"], a.get("eve", np.zeros(channel.N))])[:, :, None] * a["G"]
    else:
        paths = np.concatenate(
            [a["cascaded_users"], [a.get("cascaded_eve", np.zeros((channel.N, channel.M)))]]
        )
    direct = [
        a.get("direct_users", np.zeros((channel.K, channel.M))),
        a.get("direct_eve", np.zeros(channel.M)),
    ]
    return paths, np.vstack(direct)


def effective(channel, x):
    paths, direct = cascade(channel)
    return np.einsum("n,inm->im", x, paths) + direct


def sinrs(Y, K):
    """Each user's SINR and Eve's on each stream, from what every receiver gets of every beam."""
    power = np.abs(Y) ** 2
    ratio = power[:, :K] / (1 + power @ (1 - np.eye(Y.shape[1], K)))
    return ratio[:K].diagonal(), ratio[K]


def nats(sinr, xi, smoothing=0.0):
    return np.log1p(sinr) + xi * (np.sqrt(2 * sinr / (1 + sinr) + smoothing) - np.sqrt(smoothing))


def margins(Y, xi=XI, smoothing=0.0, eve=True):
    user, leak = sinrs(Y, len(Y) - 1)
    return nats(user, -xi) - eve * nats(leak, xi, smoothing)


def score(channel, design, noise_w=1.0, xi=XI):
    """The nominal rates and secrecy rates of a design, in bit/s/Hz."""
    beams = design.W if design.Q is None else np.hstack([design.W, design.Q])
    Y = effective(channel, design.reflection) @ beams / np.sqrt(np.reshape(noise_w, (-1, 1)))
    return tuple(np.maximum(margins(Y, xi, eve=eve), 0) / np.log(2) for eve in (False, True))


def following_beams(H, amplitude, uplink, eve_leak, eve=True):
    """Regularised zero forcing, with all but eve_leak² of each beam's leak to Eve taken out."""
    K = len(H) - 1
    steer = np.linalg.inv(np.eye(H.shape[1]) + H[:K].conj().T @ np.diag(uplink**2) @ H[:K]) @ H.conj().T
    W = steer[:, :K]
    if eve:
        W = W - np.outer(steer[:, K], (1 - eve_leak**2) * (H[K] @ W) / (H[K] @ steer[:, K]))
    return W / np.linalg.norm(W, axis=0) * amplitude / np.linalg.norm(amplitude)


def assert_valid(design, channel, settings):
    """Finite, inside the budget, on the surface's states, and with no power for a useless stream."""
    noise = 0 if design.Q is None else np.linalg.norm(design.Q) ** 2
    assert design.W.shape == (channel.M, channel.K)
    for array in (design.W, design.theta, design.reflection, design.rates, noise):
        assert np.isfinite(array).all()
    np.testing.assert_allclose(design.power_w, np.linalg.norm(design.W) ** 2, rtol=1e-12)
    assert design.power_w + noise <= settings.power_w
    np.testing.assert_allclose(
        np.abs(design.reflection) * np.exp(1j * design.theta), design.reflection, atol=1e-12
    )
    if settings.table is None:
        assert design.states is None
        np.testing.assert_allclose(np.abs(design.reflection), 1, atol=1e-13)
    else:
        table = np.broadcast_to(settings.table, (channel.N, settings.table.shape[-1]))
        np.testing.assert_array_equal(design.reflection, table[np.arange(channel.N), design.states])
    offer = design.secrecy_rates if settings.mode in ("perfect", "robust") else design.rates
    assert not design.W[:, offer == 0].any()
    if design.ssr is not None:
        np.testing.assert_allclose(design.ssr, design.secrecy_rates.sum(), rtol=1e-12)
