"""The promise of `outage` holds under plain Monte Carlo and in closed forms, and uses most of its outage."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import fftconvolve
from scipy.stats import binom, ncx2

from irsctl import Channel, Settings, evaluate
from irsctl._native import engine as _engine
from tests.solvers.formulas import UNIT, gaussian
from tests.solvers.monte_carlo import sample, secrecy_at_quantiles, share_broken
from tests.solvers.test_joint import wide_channel

LONG_BLOCKS = {"mode": "outage", "blocklength": np.inf, **UNIT}


def beams_for(kind, channel, seed=0):
    """Reflections of unequal amplitudes, and beams that null Eve, ignore her or jam her."""
    rng, K = np.random.default_rng(seed), channel.K
    x = rng.uniform(0.5, 1, channel.N) * np.exp(1j * rng.uniform(0, 7, channel.N))
    H = channel.effective(x)
    S = np.linalg.pinv(H[..., :K, :] if kind == "open" else H, rcond=1e-6)
    S = S / np.linalg.norm(S, axis=-2, keepdims=True) / np.sqrt(channel.F * S.shape[-1])
    return {"reflection": x, "W": S[..., :K], "Q": 0.5 * S[..., K:] if kind == "jammed" else None}


def sampled(channel, beams, chosen, draws):
    return sample(channel, beams["W"], beams["Q"], beams["reflection"], chosen, draws)


def assert_within(shares, limits, draws):
    """Fails by chance once in 100,000 streams, and the draws are seeded."""
    assert (np.round(shares * draws) <= binom.isf(1e-5, draws, limits)).all(), (shares, limits)


# Sizes (M, N, K, E, F), the channel's form, the beams, settings, and the least part of the outage in use.
CASES = {
    "nulled": ((5, 12, 3, 1), {}, "nulled", {}, 0.75),
    "open": ((4, 12, 2, 1), {"eve_db": -15}, "open", {}, 0.75),
    "direct": ((5, 12, 3, 1), {"direct": True}, "nulled", {}, 0.75),
    "cascaded": ((5, 12, 3, 1), {"cascaded": True, "direct": True}, "nulled", {}, 0.75),
    "jammed": ((5, 12, 2, 1), {"eve_db": 0}, "jammed", {}, 0.75),
    "cancels": ((5, 12, 2, 1), {}, "jammed", {"eve_cancels": True}, 0.75),
    "three Eves": ((6, 12, 2, 3), {}, "nulled", {}, 0.7),
    "array that cancels": ((7, 12, 2, 4), {}, "nulled", {"eve_antennas": 2, "eve_cancels": True}, 0.7),
    "array": ((7, 12, 4, 2), {"direct": True}, "nulled", {"eve_antennas": 2}, 0.3),
    "jammed array": ((6, 12, 2, 2), {}, "jammed", {"eve_antennas": 2}, 0.1),
    "two bands": ((6, 12, 2, 1, 2), {}, "nulled", {}, 0.5),
    "band": ((5, 12, 2, 2, 6), {"direct": True}, "jammed", {}, 0.4),
    "band and array": ((5, 12, 2, 2, 3), {"cascaded": True}, "nulled", {"eve_antennas": 2}, 0.3),
}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize(("outage", "delta"), [(0.1, 0.04), (0.02, 0.12)])
def test_promises_hold_and_use_most_of_the_outage(name, outage, delta):
    sizes, form, kind, changes, least_used = CASES[name]
    channel, draws = wide_channel(1, *sizes, snr_db=22, **form), int(300 / outage)
    chosen = Settings(mode="outage", outage=outage, delta=delta, eve_delta=1.5 * delta, **changes, **UNIT)
    beams = beams_for(kind, channel)
    promise = evaluate(channel, None, chosen, **beams)
    rates, leaks = sampled(channel, beams, chosen, draws)
    broken, stated = share_broken(promise, rates, leaks), promise.break_probability()
    assert promise.secrecy_rates.min() > 0
    assert (stated <= outage).all()
    assert_within(broken, stated, draws)
    assert broken.mean() > least_used * outage
    # Against several antennas that do not cancel, the certificate counts only a part of the jamming.
    kept = 0.65 if chosen.eve_antennas > 1 and (kind == "jammed" or not chosen.eve_cancels) else 0.9
    assert promise.ssr > kept * secrecy_at_quantiles(rates, leaks, outage).sum()


@pytest.mark.slow
@pytest.mark.parametrize(("outage", "F"), [(1e-3, None), (1e-4, None), (1e-3, 2)])
def test_rare_outages_under_monte_carlo(outage, F):
    channel, draws = wide_channel(2, 3, 8, 2, 1, F, snr_db=25), int(150 / outage)
    chosen, beams = Settings(mode="outage", outage=outage, delta=0.08, **UNIT), beams_for("nulled", channel)
    promise = evaluate(channel, None, chosen, **beams)
    broken = share_broken(promise, *sampled(channel, beams, chosen, draws))
    assert 0.45 * outage < broken.mean() < 1.05 * outage


def lone_link(user, eve, F=None):
    """One antenna and one stream. Eve's two paths cancel but for `eve`, and each has an energy of 100."""
    arrays = {"G": np.ones((2, 1)), "users": np.full((1, 2), user / 2), "eve": np.array([10 + eve, -10])}
    beams = {"W": np.ones((1, 1)), "reflection": np.ones(2)}
    if F is None:
        return Channel(**arrays), beams
    band = Channel(frequencies=1e9 + np.arange(F), **{name: [each] * F for name, each in arrays.items()})
    return band, beams | {"W": np.full((F, 1, 1), F**-0.5)}


def power_law(mean, variance):
    return ncx2(2, 2 * mean**2 / variance, scale=variance / 2)


@pytest.mark.parametrize("path", _engine.vector_paths())
@pytest.mark.parametrize("outage", [0.25, 0.1, 1e-2, 1e-4, 1e-6, 1e-9])
@pytest.mark.parametrize(("eve", "delta"), [(0, 0.1), (1, 0.05), (1, 1e-3)])
def test_one_link_has_the_noncentral_chi_squared_tails(path, outage, eve, delta, monkeypatch):
    monkeypatch.setenv("IRSCTL_VECTOR_PATH", path)
    channel, beams = lone_link(100, eve)
    promise = evaluate(channel, outage=outage, delta=delta, **beams, **LONG_BLOCKS)
    user = power_law(100, delta**2 * 5000).cdf(promise.sinr[0])
    leak = power_law(eve, delta**2 * ((10 + eve) ** 2 + 100)).sf(promise.eve_sinr[0])
    assert 0.7 * outage < user + leak <= outage
    assert promise.secrecy_rates[0] == pytest.approx(np.log2((1 + promise.sinr) / (1 + promise.eve_sinr))[0])
    exact = user + leak - user * leak
    assert exact <= promise.break_probability()[0] <= 1.05 * exact + 1e-10


def law_of_mean(law, F):
    """Bit/s/Hz on a fine grid, and their probabilities for the mean over F bands."""
    edges, step = np.linspace(*np.log2(1 + np.array([law.ppf(1e-13), law.isf(1e-13)])), 1001, retstep=True)
    one = total = np.diff(law.cdf(2**edges - 1))
    for _ in range(F - 1):
        total = fftconvolve(total, one)
    return edges[0] + step * (np.arange(len(total)) / F + 0.5), total


@pytest.mark.parametrize("outage", [0.1, 1e-2, 1e-4, 1e-7])
@pytest.mark.parametrize(("F", "delta"), [(2, 0.1), (3, 0.35), (16, 0.2), (48, 0.05)])
def test_a_band_has_the_tails_of_the_convolution(outage, F, delta):
    channel, beams = lone_link(1000, 0, F)
    promise = evaluate(channel, outage=outage, delta=delta, **beams, **LONG_BLOCKS)
    rates, rate_odds = law_of_mean(power_law(1000, delta**2 * 500_000), F)
    leaks, leak_odds = law_of_mean(power_law(0, delta**2 * 200), F)
    spent = promise.rates[0] - promise.secrecy_rates[0]
    used = rate_odds[rates < promise.rates[0]].sum() + leak_odds[leaks > spent].sum()
    assert 0.04 * outage < used <= promise.break_probability()[0] <= outage


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*absurd")
@settings(max_examples=120)
@given(
    seed=st.integers(0, 10**6),
    sizes=st.tuples(*(st.integers(1, most) for most in (6, 9, 5))),
    F=st.sampled_from([None, None, 2, 3]),
    antennas=st.sampled_from([1, 1, 2, 3]),
    snr_db=st.sampled_from([-10, 10, 25, 60, 130]),
    deltas=st.tuples(*[st.sampled_from([0, 1e-9, 1e-3, 0.1, 0.5, 1])] * 2),
    kind=st.sampled_from(["nulled", "open", "jammed"]),
)
def test_no_problem_breaks_its_promise_too_often(seed, sizes, F, antennas, snr_db, deltas, kind):
    E, draws = antennas * (1 + seed % 2), 1000
    channel = wide_channel(seed, *sizes, E, F, snr_db, direct=seed % 3 == 0, cascaded=seed % 5 == 0)
    chosen = Settings(mode="outage", outage=0.1, delta=deltas[0], eve_delta=deltas[1], **UNIT).replace(
        eve_antennas=antennas if snr_db < 100 else 1,  # or the oracle's own inverse fails
        eve_cancels=seed % 7 < 2,
        blocklength=[3, 100, np.inf][seed // 7 % 3],
    )
    beams = beams_for(kind, channel, seed)
    promise = evaluate(channel, None, chosen, **beams)
    rates, leaks = sampled(channel, beams, chosen, draws)
    assert np.isfinite([promise.rates, promise.secrecy_rates]).all()
    broken = share_broken(promise, rates + 1e-6, leaks - 1e-6)
    assert_within(broken, np.minimum(promise.break_probability(), 0.1), draws)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("delta", [0, 1e-12, 1e-7])
def test_the_promise_tends_to_the_nominal_rates(name, delta):
    sizes, form, kind, changes, _ = CASES[name]
    channel = wide_channel(1, *sizes, **form)
    beams = beams_for(kind, channel) | changes
    promise, nominal = (
        evaluate(channel, mode="outage", delta=delta, **beams, **UNIT),
        evaluate(channel, **beams, **UNIT),
    )
    assert (promise.secrecy_rates <= nominal.secrecy_rates + 1e-9).all()
    np.testing.assert_allclose(promise.secrecy_rates, nominal.secrecy_rates, atol=1e-4)


def test_a_stream_may_be_silent_on_some_subcarriers():
    channel = wide_channel(3, 4, 8, 2, 1, 4, snr_db=22)
    chosen, beams = Settings(mode="outage", outage=0.1, delta=0.1, **UNIT), beams_for("nulled", channel)
    beams["W"][:2, :, 0] = beams["W"][3] = 0
    promise = evaluate(channel, None, chosen, **beams)
    broken = share_broken(promise, *sampled(channel, beams, chosen, 4000))
    assert ((broken > 0.04) & (broken < 0.1)).all()


@pytest.mark.parametrize("name", ["nulled", "cancels", "three Eves", "two bands"])
def test_the_probability_of_any_promise(name):
    sizes, form, kind, changes, _ = CASES[name]
    channel, draws = wide_channel(1, *sizes, snr_db=22, **form), 20_000
    chosen, beams = Settings(mode="outage", delta=0.1, **changes, **UNIT), beams_for(kind, channel)
    scored = evaluate(channel, None, chosen, **beams)
    rates, leaks = sampled(channel, beams, chosen, draws)
    for user_share, eve_share in [(0.02, 0), (0.001, 0.05), (0.2, 0.3), (0.9, 0.9)]:
        coded = np.quantile(rates, user_share, axis=0)
        secret = coded - np.quantile(leaks, 1 - eve_share, axis=0) if eve_share else None
        true = 1 - (1 - user_share) * (1 - eve_share)
        found = scored.break_probability(rates=coded, secrecy_rates=secret)
        assert ((found > 0.85 * true) & (found < (1.2 if channel.F == 1 else 1.7) * true)).all()
    nominal = evaluate(channel, **beams, **changes, **UNIT)
    assert (scored.break_probability(nominal) > 0.95).all()
    assert not scored.break_probability(rates=np.zeros(channel.K)).any()


def test_the_rates_of_a_channel_without_eve():
    rng = np.random.default_rng(0)
    channel = Channel(G=gaussian(rng, 8, 3), users=5 * gaussian(rng, 2, 8))
    chosen, beams = Settings(mode="outage", outage=0.1, delta=0.1, **UNIT), beams_for("open", channel)
    promise = evaluate(channel, None, chosen, **beams)
    short = (sampled(channel, beams, chosen, 10_000)[0] < promise.rates).mean(0)
    assert promise.ssr is None
    assert ((short > 0.07) & (short < 0.1)).all()
