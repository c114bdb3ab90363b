"""Readings without a common phase: free-phase and power."""

import time

import numpy as np
import pytest

import irsctl
from irsctl import InputError, Settings, estimate_channel
from irsctl.model.surface import with_stuck_elements
from irsctl.simulation.scenario import as_cascaded
from tests.sounding.radio import (
    BOARD,
    TWO_BITS,
    heard,
    lab_radio,
    new_session,
    noise,
    play,
    size_error,
    sound,
    true_channel,
)

KINDS = [("power", 1, 1), ("free-phase", 4, 2)]


@pytest.mark.slow
@pytest.mark.parametrize(("reading", "M", "K", "target"), [("power", 1, 1, 0.7), ("free-phase", 4, 3, 0.85)])
def test_a_full_board_reaches_its_share_of_the_true_secrecy_rate(reading, M, K, target):
    got = best = slowest = 0
    for seed in range(3):
        channel, times = true_channel(256, M, K, seed), []
        radio = lab_radio(channel, BOARD, reading)
        session = sound(channel, BOARD, reading, lambda p: times.append(time.perf_counter()) or radio(p))  # noqa: B023
        slowest = max(slowest, np.diff(times).max())
        assert session.index == session.count <= 4.3 * 256
        design = irsctl.solve(session.estimate.channel, surface=BOARD)
        got += irsctl.evaluate(channel, W=design.W, reflection=BOARD[design.states]).ssr
        best += irsctl.solve(channel, surface=BOARD).ssr
    print(f"{reading}: {got / best:.0%} of the true secrecy rate, fitted in {slowest:.2f} s at most")
    assert got >= target * best


@pytest.mark.parametrize(("table", "M"), [(TWO_BITS, 1), (TWO_BITS, 3), (BOARD, 3)])
def test_without_noise_each_receiver_is_recovered_up_to_one_phase(table, M):
    channel = true_channel(20, M, 2)
    estimate = sound(channel, table, "free-phase", lab_radio(channel, table, "free-phase", 200)).estimate
    for user in range(2):
        found, truth = (
            np.vstack([each.direct_users[user], each.cascaded_users[user]])
            for each in (estimate.channel, as_cascaded(channel))
        )
        turned = found * np.exp(1j * np.angle(np.vdot(found, truth)))
        assert np.linalg.norm(turned - truth) < 1e-4 * np.linalg.norm(truth[1:])


@pytest.mark.slow
@pytest.mark.parametrize(("table", "N"), [(TWO_BITS, 16), (BOARD, 16), (TWO_BITS, 4), (BOARD, 4)])
def test_small_surfaces_do_not_end_in_a_wrong_fit(table, N):
    for seed in range(6):
        channel = true_channel(N, 1, 2, seed, direct=False)
        session = sound(channel, table, "power")
        assert (size_error(session.estimate, channel, table) < 0.15).all(), seed


def test_with_one_antenna_free_phase_knows_what_power_knows():
    channel = true_channel(32, 1, 1, direct=False)
    complex_radio, radio = (lab_radio(channel, BOARD, "free-phase") for _ in range(2))
    free = sound(channel, BOARD, "free-phase", complex_radio).estimate
    power = sound(channel, BOARD, "power", lambda pattern: abs(radio(pattern)) ** 2).estimate
    np.testing.assert_allclose(free.misfits, power.misfits, rtol=0.05)


@pytest.mark.parametrize(("reading", "M", "K"), KINDS)
def test_groups_and_stuck_elements_cut_the_probes(reading, M, K):
    stuck = {0: 1, 1: 0, 8: 1, 9: 1, 20: 0}  # one whole block, and a quarter of another
    channel, table = true_channel(64, M, K, direct=False), with_stuck_elements(BOARD, 64, stuck)
    session = sound(channel, table, reading, columns=8, group="2x2")
    assert session.count == new_session(BOARD, 15, reading=reading).count
    assert not session.estimate.channel.cascaded_users[:, 0].any()
    assert (size_error(session.estimate, channel, table) < 0.15).all()


def test_a_poor_fit_takes_more_probes_and_is_then_used():
    channel = true_channel(16, 1, 1, direct=False)
    session, radio = new_session(BOARD, 16, reading="power"), lab_radio(channel, BOARD, "power")
    announced = session.count

    def disturbed(pattern):  # someone walks by, after the first repeats
        return radio(pattern) * (4 if 30 <= session.index < 42 else 1)

    play(session, disturbed, 1)
    assert session.counters["sounding_extensions"] >= 1
    assert session.estimate.probes == session.count > announced
    assert (size_error(session.estimate, channel, BOARD) < 0.35).all()


def faulty(fault, channel, reading):
    radio, other = (
        lab_radio(each, TWO_BITS, reading)
        for each in (channel, true_channel(16, channel.M, channel.K, 7, False))
    )
    history, level = [bytes(16)], np.median(abs(radio(bytes(range(4)) * 4)))

    def lagging(pattern):
        history.append(pattern)
        return radio(history[-2])

    def moving(pattern):
        history.append(pattern)
        return (radio if len(history) % 60 < 30 and len(history) < 100 else other)(pattern)

    def clipped(pattern):
        seen = radio(pattern)
        return seen * np.minimum(1, level / abs(seen))

    return {
        "lagging": lagging,
        "moving": moving,
        "model": lambda pattern: radio(bytes(np.roll(list(pattern), sum(pattern)).tolist())),
        "noise": lab_radio(channel, TWO_BITS, reading, snr_db=-15),
        "clipped": clipped,
        "unmoved": lambda _, stale=radio(bytes(16)): stale,  # noqa: B008
    }[fault]


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["lagging", "moving", "model", "noise", "clipped", "unmoved"])
@pytest.mark.parametrize(("reading", "M", "K"), [("power", 1, 1), ("free-phase", 2, 1)])
def test_a_bad_fit_is_never_handed_on_and_names_its_cause(reading, M, K, fault):
    channel = true_channel(16, M, K, direct=False)
    session = sound(channel, TWO_BITS, reading, faulty(fault, channel, reading))
    assert (session.estimate, session.report["cause"]) == (None, fault)
    assert session.counters["sounding_extensions"] == (0 if fault in ("clipped", "unmoved") else 2)
    with pytest.raises(InputError, match="not fit to solve"):
        session.last_fit.settings_for(Settings())


@pytest.mark.parametrize(("level", "usable"), [(0.05, True), (1, False)])
def test_an_eve_who_reads_only_noise_passes_if_she_is_weak_but_supports_no_promise(level, usable):
    channel, rng = true_channel(16, 1, 1, direct=False), np.random.default_rng(0)
    radio = lab_radio(channel, TWO_BITS, "power")
    sigma = level * np.linalg.norm(as_cascaded(channel).cascaded_users)
    session = sound(
        channel, TWO_BITS, "power", lambda p: np.vstack([radio(p)[:1], abs(noise(rng, 1, sigma)) ** 2])
    )
    assert (session.estimate is not None, session.report["cause"]) == (usable, "noise")
    assert "for Eve" in session.report["diagnosis"]
    for mode in ("outage", "robust"):
        with pytest.raises(InputError):
            session.last_fit.settings_for(Settings(mode=mode))


@pytest.mark.parametrize(
    ("reading", "rows", "message"),
    [
        ("power", [[-71.5], [-80.0]], "probably in dB"),
        ("power", [[1e-12], [-1e-15]], "negative .* noise floor"),
        ("power", [[1.0, 2.0], [3.0, 4.0]], "power alone cannot steer several antennas"),
        ("power", [[1j], [1.0]], "readings are complex"),
        ("free-phase", [[1.0], [2.0]], "sound with reading 'power'"),
        ("coherent", [[1.0], [2.0]], "sound with reading 'power'"),
    ],
)
def test_readings_of_the_wrong_kind_end_the_sounding_at_once(reading, rows, message):
    session = new_session(BOARD, 16, reading=reading)
    with pytest.raises(InputError, match=message) as refusal:
        session.measure(session.step(session.pattern, None, 0), np.array(rows), 1, 0)
    assert session.problem == str(refusal.value)


def logged(reading, M=1, count=150, table=BOARD, N=16):
    channel = true_channel(N, M, 2, direct=False)
    patterns = np.random.default_rng(1).integers(0, len(table), (count, N), np.uint8)
    return channel, patterns, np.array(list(map(lab_radio(channel, table, reading), patterns)))


def test_estimate_channel_takes_powers_without_an_axis_of_antennas():
    channel, patterns, powers = logged("power")
    estimate = estimate_channel(patterns, powers[:, :2, 0], powers[:, 2, 0], surface=BOARD, reading="power")
    assert (estimate.channel.M, estimate.channel.K, estimate.diagnosis) == (1, 2, "")
    assert (size_error(estimate, channel, BOARD) < 0.15).all()
    assert "150 power readings" in repr(estimate)


def test_the_held_out_probes_are_not_seen_by_the_fit_that_they_judge():
    _, patterns, powers = logged("power")
    before = estimate_channel(patterns, powers[:, :1, 0], surface=BOARD, reading="power")
    held = np.array(before.comparison.held_out)
    powers[held] *= 1.05
    after = estimate_channel(patterns, powers[:, :1, 0], surface=BOARD, reading="power")
    assert held.sum() == before.spare == 30
    predicted = [np.array(each.comparison.predicted_db["user 0"])[held] for each in (before, after)]
    assert np.median(abs(predicted[0] - predicted[1])) < 0.01


@pytest.mark.parametrize(("probes", "usable"), [(300, True), (250, False)])
def test_the_jitter_of_a_strong_direct_path_is_no_poor_fit_though_no_probe_repeats(probes, usable):
    channel, rng = true_channel(64, 1, 1, seed=1), np.random.default_rng(0)
    patterns = rng.integers(0, 2, (probes, 64), np.uint8)
    powers = np.array(list(map(lab_radio(channel, BOARD, "power"), patterns)))
    estimate = irsctl.estimate_channel(patterns, powers[:, :1], powers[:, 1], surface=BOARD, reading="power")
    assert estimate.misfit > 0.5
    assert (estimate.usable, estimate.cause) == (usable, "" if usable else "few")


def test_too_few_probes_are_named():
    _, patterns, powers = logged("power", count=50, N=32)
    estimate = estimate_channel(patterns, powers[:, :2, 0], surface=BOARD, reading="power")
    assert (estimate.usable, estimate.cause) == (False, "few")


@pytest.mark.slow
def test_powers_in_positive_decibels_are_named():
    _, patterns, powers = logged("power")
    estimate = estimate_channel(
        patterns, 10 * np.log10(powers[:, :2, 0]) + 190, surface=BOARD, reading="power"
    )
    assert (estimate.usable, estimate.cause) == (False, "decibels")
    linear = 30 * powers[:, :2, 0] / powers[:, :2].max()
    assert estimate_channel(patterns, linear, surface=BOARD, reading="power").cause == ""


def test_whole_decibels_are_not_taken_for_clipping():
    channel, patterns, powers = logged("power", count=600)
    coarse = 10 ** (np.round(10 * np.log10(powers[:, :, 0])) / 10)
    estimate = estimate_channel(patterns, coarse[:, :2], coarse[:, 2], surface=BOARD, reading="power")
    assert estimate.cause == ""
    assert (size_error(estimate, channel, BOARD) < 0.1).all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda p, y: {"users": np.dstack([y, y])}, "cannot steer several antennas"),
        (lambda p, y: {"users": 10 * np.log10(y)}, "probably in dB"),
        (lambda p, y: {"users": y * np.nan}, "NaN"),
        (lambda p, y: {"eve": y}, r"eve has shape \(150, 2\), but must be P with P=150"),
        (lambda p, y: {"reading": "coherent"}, "pass reading='power'"),
        (lambda p, y: {"reading": "rssi"}, "one of coherent, free-phase, power"),
        (lambda p, y: {"patterns": p[:, [0, 1, 1]]}, "cannot tell element or block [12]"),
        (lambda p, y: {"surface": TWO_BITS}, "mirror image"),
    ],
)
def test_a_bad_log_of_powers_is_refused(change, message):
    _, patterns, powers = logged("power")
    given = {"patterns": patterns, "users": powers[:, :2, 0], "surface": BOARD, "reading": "power"}
    with pytest.raises(InputError, match=message):
        estimate_channel(**given | change(patterns, powers[:, :2, 0]))


def test_a_surface_too_large_to_fit_is_refused_before_any_probe():
    with pytest.raises(InputError, match="use larger groups"):
        new_session(BOARD, 4096, reading="power")


def test_a_coherent_sounding_of_free_running_radios_names_the_reading_to_use():
    channel = true_channel()
    session = sound(channel, BOARD, "coherent", lab_radio(channel, BOARD, "free-phase"))
    assert (session.report["cause"], "'free-phase'" in session.problem) == ("unsynchronised", True)


def test_clipped_coherent_readings_are_named():
    channel = true_channel(32, direct=False)
    top = abs(heard(channel, BOARD, bytes(32))).max()
    session = sound(
        channel,
        BOARD,
        "coherent",
        lambda p: heard(channel, BOARD, p).view(float).clip(-top, top).view(complex),
    )
    assert session.report["cause"] == "clipped"
