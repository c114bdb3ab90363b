"""The promises of `outage` and `robust` on a sounded channel, judged on the true one."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import irsctl
from irsctl import Settings
from irsctl.simulation.delivery import deliver
from irsctl.simulation.scenario import as_cascaded
from irsctl.sounding.fit import predictive_factor, risk_log_odds
from tests.sounding.radio import BOARD, TWO_BITS, heard, lab_radio, sound, true_channel


def delivered(estimate, channel, table, keep_delta=False, **asked):
    settings = estimate.settings_for(Settings(delta=0, surface=table, **asked), keep_delta=keep_delta)
    design = irsctl.solve(estimate.channel, settings)
    return deliver(channel, design, table[design.states], settings)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("reading", "M", "K", "direct", "snr_db"),
    [
        ("coherent", 3, 2, False, 25),
        ("coherent", 3, 2, True, 45),
        ("free-phase", 3, 2, True, 45),
        ("power", 1, 1, False, 30),
    ],
)
def test_promises_hold_at_the_sounded_delta_and_break_without_it(reading, M, K, direct, snr_db):
    results = {"outage": [], "robust": [], "blind": []}
    for seed in range(6):
        channel = true_channel(32, M, K, seed, direct)
        radio = lab_radio(channel, TWO_BITS, reading, snr_db, seed=seed)
        estimate = sound(channel, TWO_BITS, reading, radio).estimate
        for mode in ("outage", "robust"):
            results[mode].append(delivered(estimate, channel, TWO_BITS, mode=mode))
        results["blind"].append(delivered(estimate, channel, TWO_BITS, keep_delta=True, mode="outage"))
    broken = {name: sum(each.broken.sum() for each in runs) for name, runs in results.items()}
    goodput = {name: sum(each.goodput for each in runs) for name, runs in results.items()}
    assert broken["outage"] == broken["robust"] == 0 < broken["blind"]
    assert goodput["outage"] > goodput["robust"] > 0
    assert goodput["outage"] > 0.65 * sum(each.ssr for each in results["blind"])


@pytest.mark.parametrize("direct", [False, True])
def test_the_outage_delta_gives_the_effective_channel_its_true_variance(direct):
    channel, errors, claims = true_channel(16, direct=direct), [], []
    x = TWO_BITS[np.arange(16) % 4]
    for seed in range(30):
        radio = lab_radio(channel, TWO_BITS, "coherent", 60, seed=seed)
        estimate = sound(channel, TWO_BITS, "coherent", radio).estimate
        found = estimate.channel
        errors.append(np.linalg.norm((found.effective(x) - channel.effective(x))[-1]) ** 2)
        size = np.linalg.norm(found.cascaded_eve) ** 2 + np.linalg.norm(found.direct_eve) ** 2
        claims.append(estimate.eve_outage_delta**2 * size)
    assert 1 < np.mean(claims) / np.mean(errors) < 3.5


@pytest.mark.slow
def test_the_outage_delta_leaves_room_for_the_error_that_the_solver_lines_up():
    channel, broken = true_channel(256, 1, 1, direct=False), 0
    for seed in range(8):
        estimate = sound(
            channel, BOARD, "coherent", lab_radio(channel, BOARD, "coherent", 14, seed=seed)
        ).estimate
        broken += delivered(estimate, channel, BOARD, mode="outage", outage=0.05).broken.sum()
    assert broken <= 1


def test_a_higher_outage_needs_more_room_for_that_error():
    estimate = sound(true_channel(64, direct=False), BOARD, "coherent").estimate
    usual, higher = (estimate.settings_for(Settings(mode="outage", delta=0, outage=p)) for p in (0.01, 0.2))
    assert usual.deltas == (estimate.outage_delta, estimate.eve_outage_delta)
    assert higher.delta > usual.delta
    assert estimate.settings_for(Settings(mode="outage", delta=0.7)).deltas == (0.7, 0.7)


@pytest.mark.slow
def test_the_trial_finds_an_eve_whose_hidden_part_lines_up_with_the_user():
    """Behind strong direct paths, powers show only the part of each element that is in phase with them."""
    channel = true_channel(256, 1, 1, seed=9)
    assert abs(np.vdot(channel.users, channel.eve)) > 0.7 * np.linalg.norm(channel.users) * np.linalg.norm(
        channel.eve
    )
    estimate = sound(channel, BOARD, "power").estimate
    assert estimate.cause == "trial"
    untried = replace(estimate, errors=replace(estimate.errors, outage_biases=np.zeros(2)))
    assert delivered(untried, channel, BOARD, mode="outage").broken.any()
    assert not delivered(estimate, channel, BOARD, mode="outage").broken.any()


def test_robust_takes_a_channel_that_hides_behind_its_direct_path():
    channel = true_channel(128, 1, 1, seed=1)
    estimate = sound(channel, BOARD, "power").estimate
    assert abs(heard(channel, BOARD, bytes(128))[0, 0]) > 5 * np.linalg.norm(
        as_cascaded(channel).cascaded_users
    )
    assert estimate.delta == 1
    assert not delivered(estimate, channel, BOARD, mode="robust").broken.any()


@pytest.mark.parametrize(("reading", "M"), [("power", 1), ("free-phase", 2)])
def test_delta_without_a_common_phase_covers_the_true_error_and_follows_the_held_out_one(reading, M):
    channel, rng = true_channel(24, M, 1, direct=False), np.random.default_rng(0)
    patterns = rng.integers(0, 4, (200, 24), np.uint8)
    seen = np.array(list(map(lab_radio(channel, TWO_BITS, reading), patterns)))[:, :1]
    estimate = irsctl.estimate_channel(patterns, seen, bits=2, reading=reading)
    found, truth = estimate.channel.cascaded_users, as_cascaded(channel).cascaded_users
    error = np.linalg.norm(found * np.exp(1j * np.angle(np.vdot(found, truth))) - truth) / np.linalg.norm(
        found
    )
    assert error < estimate.outage_delta < 3 * error
    assert error < estimate.delta < 6 * error
    # Errors that only the held-out probes show must raise δ by more than they raise the fit's own noise.
    held = np.array(estimate.comparison.held_out)
    gains = 1 + 0.3 * (-1) ** np.arange(200)[:, None, None]
    moved = [np.where(np.roll(held, shift)[:, None, None], gains * seen, seen) for shift in (0, 1)]
    unseen, spread = (irsctl.estimate_channel(patterns, each, bits=2, reading=reading) for each in moved)
    assert unseen.outage_delta > 1.5 * spread.outage_delta


@pytest.mark.parametrize("count", [2, 12, 300])
def test_a_variance_from_few_values_is_raised_to_the_quantile_of_their_ratio(count):
    chance = 5e-5
    assert predictive_factor(count) * -np.log(chance) == pytest.approx(stats.f.isf(chance, 2, 2 * count))


@pytest.mark.parametrize("noisy", [0, 1])
def test_the_users_and_eve_each_get_their_own_delta(noisy):
    channel = true_channel(16, 2, 1, direct=False)
    radios = [lab_radio(channel, BOARD, "coherent", 20 if row == noisy else 60) for row in range(2)]
    estimate = sound(
        channel, BOARD, "coherent", lambda p: np.array([radios[row](p)[row] for row in range(2)])
    ).estimate
    for mode in ("robust", "outage"):
        deltas = estimate.settings_for(Settings(mode=mode, delta=0)).deltas
        assert deltas[noisy] > 30 * deltas[1 - noisy] > 0


@pytest.mark.slow
def test_gain_steps_cost_less_than_white_noise_of_their_power():
    """They lie along the direct path, and leave the other directions clear."""
    channel, rng = true_channel(64, 4, 1, seed=3), np.random.default_rng(0)
    clean, noisy = (lab_radio(channel, BOARD, "free-phase", snr_db) for snr_db in (50, 25))
    stepped, white = (
        sound(channel, BOARD, "free-phase", radio).estimate
        for radio in (lambda pattern: clean(pattern) * rng.normal(1, 10 ** (-25 / 20), (2, 1)), noisy)
    )
    assert stepped.outage_delta < 0.75 * white.outage_delta
    assert not delivered(stepped, channel, BOARD, mode="outage").broken.any()


def test_the_bounds_of_all_the_links_share_one_percent_of_risk():
    assert 3 * 7 * np.exp(-risk_log_odds(7)) == pytest.approx(0.01)


def test_the_sounded_delta_goes_only_where_it_was_measured_and_is_used():
    channel = true_channel(16, direct=False)
    radio = lab_radio(channel, BOARD, "coherent")
    estimate = sound(channel, BOARD, "coherent", lambda pattern: radio(pattern)[:-1]).estimate
    assert estimate.settings_for(Settings(mode="unknown-eve", delta=0)).deltas == (estimate.delta, 0)
    assert estimate.settings_for(Settings(mode="sum-rate", delta=0)).delta == 0
