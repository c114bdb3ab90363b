"""Soundings of every subcarrier and every Eve, by the simulated radio."""

import numpy as np
import pytest

from irsctl import InputError, Scenario, estimate_channel
from irsctl.simulation.radio import ProbeRadio
from irsctl.simulation.scenario import as_cascaded
from tests.sounding.radio import TWO_BITS, new_session


def wideband(M, E=2, F=3):
    return Scenario(M, 16, 2, "rician", E=E, F=F).draw(0)


def logged(channel, reading, snr_db=60):
    radio = ProbeRadio(channel, reading, snr_db, jitter_db=0)
    patterns = np.random.default_rng(0).integers(0, 4, (120, 16))
    answers = [radio.measure(channel, TWO_BITS[pattern]) for pattern in patterns]
    arrays = {name: np.array([answer[name] for answer in answers]) for name in ("users", "eves")}
    return {"patterns": patterns, **arrays, "frequencies": channel.frequencies, "bits": 2, "reading": reading}


@pytest.mark.parametrize(("reading", "M"), [("coherent", 2), ("free-phase", 2), ("power", 1)])
@pytest.mark.parametrize(("E", "F"), [(2, 3), (1, 3), (3, 1)])
def test_each_receiver_is_found_on_each_subcarrier(reading, M, E, F):
    channel = wideband(M, E, F)
    estimate = estimate_channel(**logged(channel, reading))
    found, x = estimate.channel, TWO_BITS[np.arange(16) // 4]
    assert (found.E, found.F, len(estimate.misfits)) == (E, F, 2 + E)
    np.testing.assert_array_equal(found.frequencies, channel.frequencies)
    scale = np.linalg.norm(as_cascaded(channel).cascaded_users) / np.sqrt(2 * F * M)
    np.testing.assert_allclose(abs(found.effective(x)), abs(channel.effective(x)), atol=0.005 * scale)


@pytest.mark.slow
def test_one_bad_subcarrier_of_one_eve_is_named():
    log = logged(wideband(1), "power")
    log["eves"][:, 1, 1] = log["eves"][::-1, 1, 1]
    estimate = estimate_channel(**log)
    assert (estimate.usable, "for Eve 1 " in estimate.diagnosis) == (False, True)


def test_a_subcarrier_that_carries_nothing_is_no_fault():
    log = logged(wideband(1), "power")
    log["users"][:, 0] = log["eves"][:, 0] = 0
    estimate = estimate_channel(**log)
    assert (estimate.cause, estimate.outage_delta < 0.05) == ("", True)
    assert not estimate.channel.cascaded_users[0].any()


def test_a_spare_axis_is_never_taken_for_subcarriers():
    with pytest.raises(InputError, match="must be P×K×M"):
        estimate_channel(**logged(wideband(2), "coherent") | {"frequencies": None})


def test_a_measurement_at_other_frequencies_is_refused():
    session, rows, band = new_session(TWO_BITS, 16), np.ones((2, 3, 4), complex), np.array([1e9, 2e9])
    session.measure(session.step(session.pattern, None, 0), rows, 2, 0, band)
    with pytest.raises(InputError, match=r"from 2e\+09 to 4e\+09 Hz, but this sounding began"):
        session.measure(session.step(session.pattern, None, 0), rows, 2, 0, 2 * band)


@pytest.mark.parametrize("reading", ["coherent", "free-phase", "power"])
def test_the_simulated_radio_has_the_stated_noise_phase_and_jitter(reading):
    channel, x = wideband(1, F=1), TWO_BITS[np.arange(16) % 4]
    radio = ProbeRadio(channel, reading, 80 if reading == "power" else 30)
    seen = np.array([radio.measure(channel, x)["users"] for _ in range(2000)])
    clean = channel.effective(x)[:2]
    if reading == "power":
        assert np.std(10 * np.log10(seen / abs(clean[:, 0]) ** 2)) == pytest.approx(0.3, rel=0.05)
        return
    floor = np.linalg.norm(as_cascaded(channel).cascaded_users) ** 2 / 2 / 1000
    assert 2 * np.mean((abs(seen) - abs(clean)) ** 2) == pytest.approx(floor, rel=0.1)
    assert abs(np.mean(seen / clean)) == pytest.approx(float(reading == "coherent"), abs=0.05)


def test_the_simulated_radio_refuses_the_powers_of_several_antennas():
    with pytest.raises(InputError, match="cannot steer several antennas"):
        ProbeRadio(wideband(4), "power")
