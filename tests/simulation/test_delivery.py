"""The judge of promises, against rates that can be written down, and against the native certificate."""

from types import SimpleNamespace

import numpy as np
import pytest

from irsctl import Channel, Scenario, Settings, evaluate
from irsctl.simulation.delivery import deliver, true_rates
from irsctl.simulation.scenario import complex_normal

UNIT = Settings(power_dbm=30, noise_dbm=30, blocklength=np.inf)
# Each user hears its own stream alone, at 2 bit/s/Hz. Eve hears the first alone, at 1.
APART = Channel(G=np.eye(2), users=np.sqrt(3) * np.eye(2), eve=[1, 0])


def promise(rates, secrecy_rates):
    return SimpleNamespace(W=np.eye(2), Q=None, rates=rates, secrecy_rates=secrecy_rates)


@pytest.mark.parametrize(
    ("rates", "secrecy_rates", "broken", "goodput"),
    [
        ([2, 2], [1, 2], [False, False], 3),
        ([2, 2.1], [1, 0.5], [False, True], 1),  # the user cannot decode
        ([1.5, 2], [0.6, 2], [True, False], 2),  # too little confuses Eve, though 0.6 is below the true 1
        ([1.5, 1], [0.5, 1], [False, False], 1.5),  # a modest promise earns only itself
        ([9, 2], [0, 2], [False, False], 2),  # a stream that promises nothing breaks nothing
        ([2.1, 2], None, [True, False], 0),
    ],
)
def test_a_promise_breaks_on_either_side(rates, secrecy_rates, broken, goodput):
    delivery = deliver(APART, promise(rates, secrecy_rates), [1, 1], UNIT)
    assert (delivery.broken.tolist(), delivery.goodput) == (broken, goodput)
    assert delivery.promised.tolist() == [rate > 0 for rate in secrecy_rates or rates]
    assert delivery.ssr == pytest.approx(3)


def test_rates_agree_with_the_native_ones():
    channel, rng = Scenario(6, 32, 2, "rician", direct=True).draw(1), np.random.default_rng(0)
    settings, x = Settings(noise_dbm=[-114, -110], eve_noise_dbm=-100), np.exp(1j * np.arange(32))
    W = 0.1 * np.linalg.pinv(channel.effective(x)[:2])
    W, Q = 0.2 * W / np.linalg.norm(W), 0.003 * complex_normal(rng, (6, 2))
    native = evaluate(channel, None, settings, W=W, Q=Q, reflection=x)
    rates, leaks = true_rates(channel, W, Q, x, settings)
    assert min(native.secrecy_rates) > 0
    np.testing.assert_allclose([rates, rates - leaks], [native.rates, native.secrecy_rates], rtol=1e-9)


@pytest.mark.parametrize(("antennas", "cancels"), [(1, False), (1, True), (2, False), (2, True)])
def test_subcarriers_and_eves_follow_the_formula_term_by_term(antennas, cancels):
    F, K, rng = 3, 2, np.random.default_rng(0)
    channel, x = Scenario(4, 8, K, "rician", E=4, F=F).draw(0), np.exp(1j * np.arange(8))
    settings = Settings(eve_antennas=antennas, eve_cancels=cancels, error_prob=0.4)
    beams = 0.1 * complex_normal(rng, (F, 4, K + 1))
    heard = channel.effective(x) @ beams / np.sqrt(settings.noise_w(K)[0] / F)

    def coded(rows, stream, jamming, penalty):
        sinr = np.array(
            [
                z[:, stream].conj()
                @ np.linalg.inv(np.eye(len(rows)) + z[:, jamming] @ z[:, jamming].conj().T)
                @ z[:, stream]
                for z in heard[:, rows]
            ]
        ).real
        return (np.log(1 + sinr).mean() + penalty * np.sqrt((2 * sinr / (1 + sinr)).mean())) / np.log(2)

    user_penalty, eve_penalty = settings.dispersion_penalties
    rates, leaks = true_rates(channel, beams[..., :K], beams[..., K:], x, settings)
    for k in range(K):
        assert rates[k] == pytest.approx(coded([k], k, [1 - k, K], -user_penalty))
        eves, jamming = np.arange(K, K + 4).reshape(-1, antennas), [K] if cancels else [1 - k, K]
        assert leaks[k] == pytest.approx(max(coded(rows, k, jamming, eve_penalty) for rows in eves))
