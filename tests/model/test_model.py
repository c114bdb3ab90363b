import math

import numpy as np
import pytest
from msgspec.structs import replace
from scipy.stats import norm

from irsctl import Channel, InputError, Settings
from irsctl.model.design import merit
from irsctl.model.errors import printable
from irsctl.model.surface import ideal_states, varactor_states, with_stuck_elements
from tests.files.test_designs import SAMPLE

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
        ({"mode": "robust", "eve_antennas": 2}, "several antennas.*use mode 'outage'"),
        ({"outage": 0}, "outage"),
        ({"objective": "maxmin"}, "Did you mean 'max-min'"),
        ({"min_rate": -1}, "min_rate"),
        ({"min_rate": [0, 1], "objective": "max-min"}, "min_rate needs objective 'sum'"),
        ({"eve_antennas": 0}, "eve_antennas"),
        ({"eve_cancels": "no"}, "true or false"),
        ({"method": "closed-form", "mode": "robust"}, "use method 'native' or 'paper'"),
        ({"method": "closed-form", "mode": "unknown-eve"}, "use method 'native' or 'paper'"),
        ({"method": "paper", "mode": "outage"}, "use method 'native'$"),
    ],
)
def test_a_bad_setting_is_named(change, cause):
    with pytest.raises(InputError, match=cause):
        Settings().replace(**change)


@pytest.mark.parametrize(
    "change",
    [
        {"weights": [1, 2, 3]},
        {"min_rate": [1, 2, 3]},
        {"eve_antennas": 2},
        {"noise_dbm": [1, 2, 3]},
        {"surface": np.ones((5, 2))},
    ],
)
def test_settings_for_other_sizes_are_refused(change):
    with pytest.raises(InputError, match=next(iter(change))):
        Settings(**change).check_fits(Channel(**FACTORED))


@pytest.mark.parametrize(
    ("arrays", "change"),
    [
        ({name: [array] for name, array in FACTORED.items()} | {"frequencies": [5.5e9]}, {}),
        (FACTORED | {"eve": None, "eves": np.ones((2, 4))}, {}),
        (FACTORED | {"eve": None, "eves": np.ones((2, 4))}, {"eve_antennas": 2}),
        (FACTORED, {"eve_cancels": True}),
        (FACTORED, {"objective": "max-min"}),
        (FACTORED, {"min_rate": [0, 1]}),
    ],
)
def test_what_cannot_serve_the_general_problem_names_what_can(arrays, change):
    channel = Channel(**arrays)
    for mode in ("perfect", "sum-rate", "outage"):
        Settings(mode=mode, **change).check_fits(channel)
    assert not Settings(**change).is_basic(channel)
    assert Settings(min_rate=[0, 0]).is_basic(Channel(**FACTORED))
    for mode in ("robust", "unknown-eve"):
        with pytest.raises(InputError, match="use mode 'outage'"):
            Settings(mode=mode, **change).check_fits(channel)
    for method in ("paper", "closed-form"):
        with pytest.raises(InputError, match="use method 'native'"):
            Settings(method=method, **change).check_fits(channel)


@pytest.mark.parametrize("mode", ["perfect", "robust", "outage"])
def test_secrecy_is_not_promised_without_eves_channel(mode):
    with pytest.raises(InputError, match="eve is missing"):
        Settings(mode=mode).check_fits(Channel(**FACTORED | {"eve": None}))


def test_settings_in_words():
    assert (
        Settings(method="paper", bits=2).describe()
        == "mode perfect, method paper, 2-bit phases, blocklength 100"
    )
    assert (
        Settings(mode="robust")
        .describe()
        .endswith("continuous phases, blocklength 100, worst cases for δ=0.02")
    )
    threat = {"eve_delta": np.array(0.3), "eve_antennas": 4, "eve_cancels": True}
    assert Settings(mode="outage", surface=[1, -1], objective="max-min", **threat).describe() == (
        "mode outage, a table of 2 states, blocklength 100, outage 0.01 for δ=0.02 (Eve's 0.3), "
        "4 antennas for each Eve, Eve cancels, max-min"
    )


def test_settings_in_a_wrong_form_are_refused():
    with pytest.raises(InputError, match="not dict"):
        Settings.combine({"bits": 1}, {})
    for surface in ({"real": [1, -1]}, {"real": [1, -1], "imag": [[0, 0], [1, 1]]}):
        with pytest.raises(InputError, match="real and imag"):
            Settings.from_plain({"surface": surface})


def test_stored_settings_have_new_names_only_when_they_are_used():
    new = {"outage", "objective", "min_rate", "eve_antennas", "eve_cancels"}
    assert Settings().to_plain().keys() - Settings().to_stored().keys() == new
    settings = Settings(outage=0.1, min_rate=[1, 0], eve_antennas=2, eve_cancels=True)
    assert Settings.from_plain(settings.to_stored()) == settings


def test_merit_follows_the_objective():
    def of(rates, **settings):
        return merit(replace(SAMPLE, secrecy_rates=np.array(rates)), Settings(**settings))

    assert of([1, 5], weights=[2, 1]) == 7
    assert of([1, 5], weights=[2, 1], objective="max-min") == 2
    assert of([0, 5], weights=[0, 1], objective="max-min") == of([0, 5], weights=[0, 1], min_rate=1) == 5
    assert of([1, 1], min_rate=1) > of([0.9, 50], min_rate=1) > of([0.5, 90], min_rate=1)


def test_a_design_and_a_channel_print_briefly():
    large = replace(
        SAMPLE, W=np.ones((256, 64)), rates=np.ones(64), secrecy_rates=np.ones(64), note="\x1b[2J"
    )
    assert str(large).startswith("Design: ssr 1.5000 bit/s/Hz, status deadline\n")
    assert len(repr(large)) < 400
    assert "\x1b" not in repr(large)
    assert repr(Channel(**FACTORED)) == "Channel(M=3, N=4, K=2: G, users, eve)"


def test_settings_survive_plain_form():
    settings = Settings(
        blocklength=math.inf, surface=[[1j, -0.5]], weights=np.array([1, 2]), noise_dbm=[-90, -80]
    )
    assert Settings.from_plain(settings.to_plain()) == settings != Settings()


def test_derived_settings():
    settings = Settings(mode="robust", noise_dbm=[-60, -90], leakage_prob=1e-3, blocklength=400, qos=2)
    np.testing.assert_allclose(settings.noise_w(2), [1e-9, 1e-12, 1e-12])
    assert settings.dispersion_penalties == pytest.approx(norm.isf([1e-5, 1e-3]) / 20)
    assert settings.backoffs == settings.dispersion_penalties
    assert (settings.deltas, Settings().deltas) == ((0.02, 0.02), (0, 0))
    assert Settings(mode="outage", eve_delta=0.3).deltas == (0.02, 0.3)
    sinr = settings.target_sinr
    assert np.log1p(sinr) - settings.dispersion_penalties[0] * np.sqrt(
        2 * sinr / (1 + sinr)
    ) == pytest.approx(2 * np.log(2))


def test_tables():
    np.testing.assert_allclose(ideal_states(2), [1, 1j, -1, -1j], atol=1e-15)
    amplitudes = np.abs(varactor_states(8))
    assert (amplitudes.min(), amplitudes.max()) == pytest.approx((0.2, 1), abs=1e-3)
    np.testing.assert_array_equal(with_stuck_elements([1, -1], 2, {1: 1}), [[1, -1], [-1, -1]])
    with pytest.raises(InputError, match="element 2"):
        with_stuck_elements([1, -1], 2, {2: 0})


def test_control_characters_stay_text():
    assert printable("δ\x1b[2J\n") == "δ\\x1b[2J\\n"


def test_each_of_the_most_users_may_have_a_weight():
    assert len(Settings(weights=[1] * 64).weights) == 64
    with pytest.raises(InputError, match="65 values"):
        Settings(weights=[1] * 65)
