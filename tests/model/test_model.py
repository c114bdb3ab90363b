import math

import numpy as np
import pytest
from scipy.stats import norm

from irsctl import Channel, InputError, Settings
from irsctl.model.errors import printable
from irsctl.model.surface import ideal_states, varactor_states, with_stuck_elements

FACTORED = {"G": np.ones((4, 3)), "users": np.ones((2, 4)), "eve": np.ones(4)}


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"G": None}, "G is missing"),
        ({"users": np.ones((4, 2))}, r"users has shape \(4, 2\), but must be K×N with N=4"),
        ({"eve": np.ones((4, 1))}, "eve has shape"),
        ({"eve": [1, 2, 3, np.inf]}, "eve holds NaN or infinity"),
        ({"G": "text"}, "G must hold numbers"),
        ({"G": [[1], [1, 2]]}, "G is not a rectangular"),
        ({"users": np.ones((65, 4))}, "K is 65"),
        ({"users": np.ones((0, 4))}, "K is 0"),
        ({"cascaded_users": np.ones((2, 4, 3))}, "both given"),
        ({"direct_users": np.ones((3, 2))}, "direct_users has shape"),
        ({"eve": None, "direct_eve": np.ones(3)}, "direct_eve is given without eve"),
    ],
)
def test_a_bad_channel_names_its_array(change, cause):
    with pytest.raises(InputError, match=cause):
        Channel(**FACTORED | change)


def test_a_channel_keeps_its_own_copy():
    G = np.ones((4, 3), complex)
    channel = Channel(**FACTORED | {"G": G})
    G[:] = np.nan
    assert (channel.G == 1).all()
    assert not channel.G.flags.writeable
    assert (channel.M, channel.N, channel.K, channel.cascaded_users) == (3, 4, 2, None)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"mode": "robus"}, "Did you mean 'robust'"),
        ({"power_db": 3}, "Did you mean 'power_dbm'"),
        ({"power_dbm": math.nan}, "power_dbm"),
        ({"power_dbm": "loud"}, "power_dbm"),
        ({"power_dbm": 10**400}, "power_dbm"),
        ({"noise_dbm": []}, "noise_dbm"),
        ({"blocklength": 0}, "blocklength"),
        ({"error_prob": 0}, "error_prob"),
        ({"leakage_prob": 0.9}, "leakage_prob"),
        ({"delta": -0.1}, "delta"),
        ({"qos": 0}, "qos"),
        ({"weights": [1, -1]}, "weights"),
        ({"weights": [0, 0]}, "weights are all zero"),
        ({"bits": 9}, "bits"),
        ({"bits": True}, "bits"),
        ({"bits": 1, "surface": [1, -1]}, "both given"),
        ({"surface": [1]}, "surface"),
        ({"surface": [170, -10]}, "not dB"),
        ({"deadline_us": 0}, "deadline_us"),
        ({"seed": -1}, "seed"),
    ],
)
def test_a_bad_setting_is_named(change, cause):
    with pytest.raises(InputError, match=cause):
        Settings().replace(**change)


@pytest.mark.parametrize(
    "change", [{"weights": [1, 2, 3]}, {"noise_dbm": [1, 2, 3]}, {"surface": np.ones((5, 2))}]
)
def test_settings_for_other_sizes_are_refused(change):
    with pytest.raises(InputError, match=next(iter(change))):
        Settings(**change).check_fits(Channel(**FACTORED))


def test_settings_survive_plain_form():
    settings = Settings(
        blocklength=math.inf, surface=[[1j, -0.5]], weights=np.array([1, 2]), noise_dbm=[-90, -80]
    )
    assert Settings.from_plain(settings.to_plain()) == settings != Settings()


def test_derived_settings():
    settings = Settings(mode="robust", noise_dbm=[-60, -90], leakage_prob=1e-3, blocklength=400, qos=2)
    np.testing.assert_allclose(settings.noise_w(2), [1e-9, 1e-12, 1e-12])
    assert settings.backoffs == pytest.approx(norm.isf([1e-5, 1e-3]) / 20)
    assert (settings.deltas, Settings().deltas) == ((0.02, 0.02), (0, 0))
    sinr = settings.target_sinr
    assert np.log1p(sinr) - settings.backoffs[0] * np.sqrt(2 * sinr / (1 + sinr)) == pytest.approx(
        2 * np.log(2)
    )


def test_tables():
    np.testing.assert_allclose(ideal_states(2), [1, 1j, -1, -1j], atol=1e-15)
    amplitudes = np.abs(varactor_states(8))
    assert (amplitudes.min(), amplitudes.max()) == pytest.approx((0.2, 1), abs=1e-3)
    np.testing.assert_array_equal(with_stuck_elements([1, -1], 2, {1: 1}), [[1, -1], [-1, -1]])
    with pytest.raises(InputError, match="element 2"):
        with_stuck_elements([1, -1], 2, {2: 0})


def test_control_characters_stay_text():
    assert printable("δ\x1b[2J\n") == "δ\\x1b[2J\\n"
