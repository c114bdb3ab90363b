import numpy as np
import pytest

import irsctl
from irsctl import InputError, Settings, estimate_channel
from irsctl.model.surface import varactor_states
from irsctl.simulation.scenario import Scenario, as_cascaded
from tests.sounding.radio import (
    ONE_BIT,
    TWO_BITS,
    UNEQUAL,
    heard,
    new_session,
    noise,
    noise_level,
    play,
    true_channel,
)


def sounded(channel, table, snr_db, rng, **options):
    session = new_session(table, channel.N, **options)
    sigma, shape = noise_level(channel, snr_db), (channel.K + 1, channel.M)
    patterns, _ = play(session, lambda p: heard(channel, table, p) + noise(rng, shape, sigma), channel.K)
    return session.estimate, patterns


@pytest.mark.slow
@pytest.mark.parametrize(
    "table", [ONE_BIT, UNEQUAL, varactor_states(2)], ids=["ideal", "unequal", "varactor"]
)
def test_with_noise_the_error_matches_least_squares_theory(table):
    channel, rng = true_channel(), np.random.default_rng(0)
    truth, cascaded, direct = as_cascaded(channel), [], []
    for _ in range(150):
        estimate, patterns = sounded(channel, table, 30, rng)
        cascaded.append(abs(estimate.channel.cascaded_users - truth.cascaded_users) ** 2)
        direct.append(abs(estimate.channel.direct_users - truth.direct_users) ** 2)
    design = np.column_stack([np.ones(len(patterns)), table[[list(p) for p in patterns]]])
    theory = noise_level(channel, 30) ** 2 * np.diag(np.linalg.inv(design.conj().T @ design)).real
    np.testing.assert_allclose(np.mean(cascaded, axis=(0, 1, 3)), theory[1:], rtol=0.1)
    np.testing.assert_allclose(np.mean(cascaded), theory[1:].mean(), rtol=0.03)
    np.testing.assert_allclose(np.mean(direct), theory[0], rtol=0.1)


@pytest.mark.parametrize(("M", "N", "typical"), [(1, 1, 0.05), (1, 16, 0.1), (10, 16, 0.55)])
@pytest.mark.parametrize("table", [ONE_BIT, UNEQUAL], ids=["ideal", "unequal"])
@pytest.mark.slow
def test_delta_covers_the_cascaded_and_direct_errors_without_being_slack(table, M, N, typical):
    channel, rng = true_channel(N, M), np.random.default_rng(0)
    truth, used = as_cascaded(channel), []
    for _ in range(100):
        estimate = sounded(channel, table, 40, rng)[0]
        found = estimate.channel
        error = np.linalg.norm(found.cascaded_eve - truth.cascaded_eve)
        error += np.linalg.norm(found.direct_eve - truth.direct_eve) / (abs(table).min() * np.sqrt(N))
        used.append(error / np.linalg.norm(found.cascaded_eve) / estimate.eve_delta)
    assert np.mean(np.array(used) > 1) <= 0.01
    assert np.median(used) > typical


def test_delta_covers_the_direct_paths_error_when_the_surface_reflects_next_to_nothing():
    table, channel, rng = np.array([0.01, 1], complex), true_channel(), np.random.default_rng(0)
    dark = np.full(channel.N, table[0])
    for _ in range(10):
        estimate = sounded(channel, table, 40, rng)[0]
        error = np.linalg.norm((estimate.channel.effective(dark) - channel.effective(dark))[-1])
        assert error <= estimate.eve_delta * np.linalg.norm(estimate.channel.cascaded_eve) * np.linalg.norm(
            dark
        )


@pytest.mark.parametrize("group", [1, 2])
@pytest.mark.parametrize("table", [TWO_BITS, UNEQUAL], ids=["ideal", "unequal"])
def test_robust_keeps_its_promise_on_a_sounded_channel(table, group):
    for seed in range(4):
        channel = true_channel(64, seed=seed)
        estimate = sounded(channel, table, 35, np.random.default_rng(seed), group=group)[0]
        settings = estimate.settings_for(Settings(mode="robust", delta=0, surface=table))
        assert settings.deltas == (estimate.delta, estimate.eve_delta)
        design = irsctl.solve(estimate.channel, settings)
        reflection = table[list(estimate.blocks.expand(design.states))]
        delivered = irsctl.evaluate(channel, W=design.W, reflection=reflection)
        assert design.ssr > 0
        assert (delivered.secrecy_rates >= design.secrecy_rates).all()


def test_settings_keep_a_larger_delta_and_refuse_what_the_sounding_cannot_support():
    channel = true_channel()
    estimate = sounded(channel, ONE_BIT, 40, np.random.default_rng(0))[0]
    assert estimate.settings_for(Settings(mode="robust", delta=0.3)).deltas == (0.3, 0.3)
    with pytest.raises(InputError, match="differs from the table"):
        estimate.settings_for(Settings(bits=2))
    faint = sounded(channel, ONE_BIT, 7, np.random.default_rng(0))[0]
    with pytest.raises(InputError, match="can guard 1 at most"):
        faint.settings_for(Settings(mode="robust"))


def faulty_radio(cause, channel, table, rng):
    shape, sigma = (channel.K + 1, channel.M), noise_level(channel, 40)
    drift = Scenario(channel.M, channel.N, channel.K, "rician", True).drift(int(rng.integers(99)), 0.98)
    history = [bytes(channel.N)]

    faults = {
        "unsynchronised": lambda clean: clean * np.exp(2j * np.pi * rng.random((shape[0], 1))),
        "frequency offset": lambda clean: clean * np.exp(0.1j * len(history)),
        "moving": lambda _: heard(next(drift), table, history[-1]),
        "lagging": lambda _: heard(channel, table, history[-2]),
        "model": lambda _: heard(channel, table[[0, 3, 2, 1]], history[-1]),
        "noise": lambda clean: clean + noise(rng, shape, 10 ** (37 / 20) * sigma),
    }

    def radio(pattern):
        history.append(pattern)
        return noise(rng, shape, sigma) + faults[cause](heard(channel, table, pattern))

    return radio


@pytest.mark.parametrize(
    "cause", ["unsynchronised", "frequency offset", "moving", "lagging", "model", "noise"]
)
@pytest.mark.parametrize(("M", "K", "least"), [(4, 3, 20), (1, 1, 13)])
@pytest.mark.slow
def test_a_poor_fit_names_its_cause(cause, M, K, least):
    named = []
    for seed in range(20):
        channel, session = true_channel(32, M, K, seed), new_session(TWO_BITS, 32)
        play(session, faulty_radio(cause, channel, TWO_BITS, np.random.default_rng(seed)), K)
        named.append(session.report["cause"])
    assert named.count("unsynchronised" if cause == "frequency offset" else cause) >= least, named


def test_one_unsynchronised_receiver_is_named_and_spoils_the_sounding():
    channel, session, rng = true_channel(), new_session(ONE_BIT, 16), np.random.default_rng(0)
    play(session, lambda p: heard(channel, ONE_BIT, p) * np.exp(6j * rng.random() * np.eye(4)[:, 3:]))
    assert session.estimate is None
    assert "poor fit for Eve" in session.problem
    assert "not synchronised" in session.problem


def test_a_radio_that_repeats_one_buffer_spoils_the_sounding():
    session = new_session(ONE_BIT, 16)
    play(session, lambda _: heard(true_channel(), ONE_BIT, bytes(16)))
    assert (session.estimate, session.report["cause"]) == (None, "unmoved")
    assert "no channel for every receiver" in session.problem


def test_zeros_for_eve_get_a_warning():
    channel, session = true_channel(), new_session(ONE_BIT, 16)
    play(session, lambda pattern: heard(channel, ONE_BIT, pattern) * [[1], [1], [1], [0]])
    assert "no channel for Eve" in session.estimate.diagnosis


def logged(count, N=8):
    channel = true_channel(N)
    patterns = np.random.default_rng(0).integers(0, 4, (count, N), np.uint8)
    return channel, patterns, np.array([heard(channel, TWO_BITS, pattern) for pattern in patterns])


def test_logged_random_patterns_give_the_channel_and_no_fit_without_spares():
    channel, patterns, answers = logged(9)
    estimate = estimate_channel(patterns.astype(float), answers[:, :3], bits=2)
    np.testing.assert_allclose(
        estimate.channel.cascaded_users, as_cascaded(channel).cascaded_users, rtol=1e-8
    )
    assert not estimate.channel.has_eve
    assert (estimate.spare, estimate.misfit, estimate.delta) == (0, None, None)
    with pytest.raises(InputError, match="takes spare probes"):
        estimate.settings_for(Settings(mode="unknown-eve"))


def test_a_log_without_repeats_lists_the_possible_causes():
    _, patterns, answers = logged(30)
    assert estimate_channel(patterns, answers[::-1, :3], bits=2).cause == "unknown"


def test_a_receiver_that_the_surface_does_not_reach_is_no_poor_fit():
    _, patterns, answers = logged(30)
    answers[:, 0], answers[:, 1] = 0, 1e-7 / 3
    assert estimate_channel(patterns, answers[:, :3], bits=2).misfit < 1e-6


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda p, y: {"bits": None}, "bits or surface is needed"),
        (lambda p, y: {"bits": 1}, "whole numbers from 0 to 1"),
        (lambda p, y: {"patterns": p + 0.5}, "whole numbers"),
        (lambda p, y: {"patterns": p[0]}, "must be P×N"),
        (lambda p, y: {"patterns": [[0, 1], [1]]}, "not a rectangular"),
        (lambda p, y: {"patterns": p[:8], "users": y[:8]}, "has 8 rows"),
        (lambda p, y: {"patterns": p[:, [0, 1, 2, 2]]}, "cannot tell element or block [23]"),
        (lambda p, y: {"patterns": p * 0 + 1}, "cannot tell"),
        (lambda p, y: {"users": y[1:]}, "P×K×M with P=12"),
        (lambda p, y: {"users": y * np.nan}, "NaN"),
        (lambda p, y: {"eve": y[:, 0, :2]}, "eve has shape"),
        (lambda p, y: {"group": 2}, "not constant on each block"),
        (lambda p, y: {"group": "2x2"}, "columns must give"),
    ],
)
def test_a_bad_log_is_refused(change, message):
    _, patterns, answers = logged(12)
    with pytest.raises(InputError, match=message):
        estimate_channel(**{"patterns": patterns, "users": answers, "bits": 2} | change(patterns, answers))
