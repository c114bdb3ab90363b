from itertools import islice

import numpy as np
import pytest

from irsctl import InputError
from irsctl.simulation.options import WorldOptions
from irsctl.simulation.radio import ProbeRadio
from irsctl.simulation.scenario import Scenario, as_cascaded, with_error, with_noise


def decibels(values):
    return 10 * np.log10(np.mean(abs(values) ** 2))


def test_a_seed_gives_one_channel_and_starts_its_drift():
    scenario = Scenario(3, 8, 2, direct=True)
    first, again, other = scenario.draw(4), next(scenario.drift(4, 0.5)), scenario.draw(5)
    assert (first.M, first.N, first.K, len(first.arrays())) == (3, 8, 2, 5)
    for name, array in first.arrays().items():
        np.testing.assert_array_equal(array, again.arrays()[name])
        assert not np.array_equal(array, other.arrays()[name])


@pytest.mark.parametrize(
    ("model", "users"),
    [("paper", 5.340610567e-05 + 3.613102945e-07j), ("rician", 8.964983558e-05 - 3.295553584e-05j)],
)
def test_seeds_give_the_channels_of_the_first_release(model, users):
    third = next(islice(Scenario(3, 8, 2, model, True).drift(7, 0.9), 2, None))
    sums = [third.G.sum(), third.users.sum(), third.direct_eve.sum()]
    released = [3.037107993e-03 - 1.700906666e-03j, users, 1.998534749e-06 - 3.291465313e-08j]
    np.testing.assert_allclose(sums, released, rtol=1e-8)


def test_few_paths_leave_one_strong_direction_and_links_of_low_rank():
    channel = Scenario(8, 256, 4, "few-path").draw(0)
    shares = np.linalg.svd(channel.G, compute_uv=False) ** 2 / np.linalg.norm(channel.G) ** 2
    assert 0.93 < shares[0] < 0.98
    assert np.linalg.matrix_rank(channel.G) == np.linalg.matrix_rank(channel.users[0].reshape(16, 16)) == 6


@pytest.mark.parametrize("model", ["paper", "rician"])
def test_gains_follow_the_papers_path_loss(model):
    channels = [Scenario(model=model).draw(seed) for seed in range(400)]
    np.testing.assert_allclose(20 * np.log10(abs(channels[0].G)), 10 - 35.9 - 11 * np.log10(1475))
    x, y = np.meshgrid(np.arange(15.5, 115), np.arange(0.5, 100))
    loss = 10 ** ((5 - 33.05) / 10) * (x**2 + (y - 25) ** 2 + 38.5**2) ** -1.5
    inside = (x < 75) & (y < 60)
    users, eve = (np.array([getattr(channel, who) for channel in channels]) for who in ("users", "eve"))
    assert decibels(users) == pytest.approx(10 * np.log10(loss[inside].mean()), abs=0.4)
    assert decibels(eve) == pytest.approx(10 * np.log10(loss[~inside].mean()), abs=0.8)


@pytest.mark.parametrize(("model", "share"), [("paper", 1.0), ("rician", 0.75)])
def test_the_steering_vector_carries_its_share_of_the_power(model, share):
    users = Scenario(N=1024, model=model).draw(0).users
    strongest = (abs(np.fft.fft(users, 2**16)) ** 2).max(axis=1) / 1024
    np.testing.assert_allclose(strongest / (abs(users) ** 2).sum(axis=1), share, atol=0.03)


@pytest.mark.parametrize("model", ["paper", "rician"])
@pytest.mark.parametrize("name", ["users", "direct_users"])
def test_drift_is_stationary_with_the_stated_correlation(model, name):
    drift = Scenario(2, 2, 16, model, direct=True).drift(0, 0.8)
    series = np.array([channel.arrays()[name] for channel in islice(drift, 2000)])
    scatter = (series - series.mean(axis=0)) / series.std(axis=0)
    for lag in (1, 3):
        assert np.mean(scatter[lag:] * scatter[:-lag].conj()) == pytest.approx(0.8**lag, abs=0.02)
    assert decibels(scatter[:1000]) == pytest.approx(decibels(scatter[1000:]), abs=0.3)


@pytest.mark.parametrize("model", ["rician", "few-path"])
def test_the_scatter_has_the_stated_delay_spread(model):
    scenario = Scenario(1, 16, 8, model, F=2, bandwidth_mhz=0.2, delay_spread_ns=80)
    links = np.array([channel.users for channel in islice(scenario.drift(0, 0), 400)])
    np.testing.assert_allclose(np.diff(scenario.draw(0).frequencies), 1e5)
    low, high = (links - links.mean(axis=0)).swapaxes(0, 1)
    # Over a small step, the correlation falls as 1 − (2π step spread)²/2.
    correlation = abs(np.vdot(low, high)) / (np.linalg.norm(low) * np.linalg.norm(high))
    assert np.sqrt(2 * (1 - correlation)) / (2 * np.pi * 1e5) == pytest.approx(80e-9, rel=0.05)


@pytest.mark.parametrize("model", ["paper", "rician", "few-path"])
def test_more_eves_and_subcarriers_keep_the_placement_and_its_power(model):
    wide = Scenario(2, 64, 3, model, True, E=3, F=8).draw(0)
    assert (wide.eves.shape, wide.direct_eves.shape, wide.G.shape) == ((8, 3, 64), (8, 3, 2), (8, 64, 2))
    one, three, none = (Scenario(2, 64, 3, model, E=E).draw(0) for E in (1, 3, 0))
    assert (one.frequencies, none.has_eve) == (None, False)
    np.testing.assert_array_equal(one.G, three.G)
    if model == "rician":
        np.testing.assert_array_equal(one.users, none.users)
        np.testing.assert_array_equal(one.eve, three.eves[0])
        assert decibels(wide.users) == pytest.approx(decibels(one.users), abs=0.7)


@pytest.mark.parametrize("spoil", [with_error, with_noise])
def test_each_link_on_each_subcarrier_has_its_own_error(spoil):
    truth = Scenario(2, 256, 2, "rician", E=3, F=4).draw(0)
    estimate = spoil(truth, 0.1, 0.2, np.random.default_rng(0))
    np.testing.assert_array_equal(estimate.frequencies, truth.frequencies)
    for name, delta in (("users", 0.1), ("eves", 0.2)):
        true, error = getattr(truth, name), getattr(estimate, name) - getattr(truth, name)
        np.testing.assert_allclose(
            np.linalg.norm(error, axis=2) / np.linalg.norm(true, axis=2), delta, rtol=0.12
        )


@pytest.mark.parametrize("sizes", [{}, {"E": 3}, {"F": 6}, {"E": 2, "F": 6}], ids=str)
def test_the_cascaded_form_is_the_same_channel(sizes):
    channel, x = Scenario(direct=True, **sizes).draw(0), np.exp(1j * np.arange(16))
    np.testing.assert_allclose(as_cascaded(channel).effective(x), channel.effective(x))


@pytest.mark.parametrize("cascaded", [False, True])
@pytest.mark.parametrize(("delta", "eve_delta"), [(0.02, 0.3), (0.95, 1e-5)])
@pytest.mark.parametrize("N", [1, 16])
def test_the_truth_is_just_inside_the_ball_around_the_rounded_estimate(cascaded, delta, eve_delta, N):
    rng, prefix = np.random.default_rng(0), "cascaded_" * cascaded
    for seed in range(30):
        truth = Scenario(N=N, direct=True).draw(seed)
        truth = as_cascaded(truth) if cascaded else truth
        estimate = with_error(truth, delta, eve_delta, rng)
        for name, count, bound in ((f"{prefix}users", 6, delta), (f"{prefix}eve", 1, eve_delta)):
            sent = estimate.arrays()[name].astype(np.complex64).astype(complex).reshape(count, -1)
            error = np.linalg.norm(truth.arrays()[name].reshape(count, -1) - sent, axis=1)
            used = error / np.linalg.norm(sent, axis=1) / bound
            assert 0.9 < used.min() <= used.max() <= 1
        np.testing.assert_array_equal(estimate.direct_users, truth.direct_users)


@pytest.mark.parametrize("cascaded", [False, True])
def test_noise_is_gaussian_with_the_stated_size_on_every_link(cascaded):
    truth, rng = Scenario(2, 4, 3, "rician", direct=True).draw(0), np.random.default_rng(0)
    truth = as_cascaded(truth) if cascaded else truth
    estimates = [with_noise(truth, 0.1, 0.3, rng).arrays() for _ in range(500)]
    for name, true in truth.arrays().items():
        links = true.reshape(3 if "users" in name else 1, -1)
        errors = np.array([estimate[name].reshape(links.shape) for estimate in estimates]) - links
        powers = (abs(errors) ** 2).sum(axis=2) / (abs(links) ** 2).sum(axis=1)
        delta = 0 if name == "G" else 0.1 if "users" in name else 0.3
        np.testing.assert_allclose(powers.mean(axis=0), delta**2, rtol=0.12)
        assert powers.std() == pytest.approx(delta**2 / np.sqrt(links.shape[1]), rel=0.15)


def test_pilots_have_the_stated_snr():
    channel, rng = Scenario(N=64, model="rician").draw(0), np.random.default_rng(0)
    radio, patterns = ProbeRadio(channel, snr_db=17), np.exp(2j * np.pi * rng.random((500, 64)))
    clean = np.array([channel.effective(x)[:-1] for x in patterns])
    noisy = np.array([radio.measure(channel, x)["users"] for x in patterns])
    assert decibels(clean) - decibels(noisy - clean) == pytest.approx(17, abs=0.3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Scenario(M=0), "M is 0"),
        (lambda: Scenario(N=2.5), "whole number"),
        (lambda: Scenario(delay_spread_ns=-1), "delay_spread_ns is -1"),
        (lambda: Scenario(model="ricean"), "Did you mean 'rician'"),
        (lambda: Scenario().draw(-1), "seed"),
        (lambda: Scenario().drift(0, 1.5), "correlation"),
        (lambda: with_error(Scenario().draw(0), 1, 0, np.random.default_rng()), "below 1"),
        (lambda: WorldOptions(error_model="gausian"), "Did you mean 'gaussian'"),
        (lambda: WorldOptions(eves=0), "at least 1"),
        (lambda: WorldOptions(rate=float("nan")), "rate"),
        (lambda: WorldOptions(sounding=True, error=0.1), "sounding sends none"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(InputError, match=message):
        call()
