"""A figure that would flatter comes with a warning, and a sound one with none."""

import dataclasses
import json
import pickle

import numpy as np
import pytest

import irsctl
from irsctl import Channel, FigureWarning, Settings, Solver, evaluate, solve
from irsctl.model import cautions
from tests.files.writers import CASCADED, FACTORED, random_arrays, write

pytestmark = pytest.mark.filterwarnings("error::irsctl.FigureWarning")

ARRAYS = random_arrays()
CHANNEL = Channel(**ARRAYS)
UNIT = Channel(**{name: array / abs(array).mean() for name, array in ARRAYS.items()})


@pytest.mark.parametrize("mode", ["perfect", "sum-rate"])
@pytest.mark.parametrize("given", [{"delta": 0.1}, {"delta": 0.02}, {"eve_delta": 0.1}, {"outage": 0.01}])
def test_a_delta_that_the_mode_ignores(mode, given):
    with pytest.warns(FigureWarning, match=f"ignores {next(iter(given))}.*mode 'outage'") as caught:
        design = solve(CHANNEL, mode=mode, **given)
    assert [warning.filename for warning in caught] == [__file__]
    assert design.ssr == solve(CHANNEL, mode=mode).ssr == solve(CHANNEL, mode=mode, delta=0).ssr
    with pytest.warns(FigureWarning, match="ignores"):
        evaluate(CHANNEL, design, mode=mode, **given)
    solve(CHANNEL, mode="robust", **given)


@pytest.mark.parametrize("delta", [0.1, 0.02])
def test_a_delta_in_a_settings_object(delta):
    with pytest.warns(FigureWarning, match="ignores delta,"):
        Solver(Settings(delta=delta), bits=1)


def test_a_default_delta_that_was_only_copied_is_not_the_users():
    settings = Settings(bits=1)
    stored = json.loads(json.dumps(settings.to_plain()))
    for copy in (
        Settings.from_plain(stored),
        pickle.loads(pickle.dumps(settings)),
        dataclasses.replace(settings),
    ):
        assert Solver(copy).settings == settings


@pytest.mark.parametrize(
    ("name", "others"),
    [("frequencies", {"frequencies": np.arange(5.0)}), ("direct_eve", {"lab": {"direct_eve": np.ones(9)}})],
)
def test_a_part_of_the_channel_that_a_file_cannot_fit(tmp_path, name, others):
    path = write(tmp_path, "v7", random_arrays(("G", "users", "eve")) | others)
    with pytest.warns(FigureWarning, match=f"the rates leave it out.*--array {name}=none"):
        irsctl.load_channel(path)
    irsctl.load_channel(path, array={name: "none"})


@pytest.mark.parametrize(
    "solved",
    [
        {"mode": "robust", "delta": 0.1},
        {"mode": "outage", "delta": 0.1, "outage": 0.001},
        {"noise_dbm": -105.0},
        {"eve_noise_dbm": -125.0},
        {"blocklength": 20.0},
        {"leakage_prob": 1e-9},
        {"eve_cancels": True},
    ],
)
def test_a_design_scored_under_other_defaults(tmp_path, solved):
    irsctl.save_design(tmp_path / "design.mat", solve(CHANNEL, **solved))
    design = irsctl.load_design(tmp_path / "design.mat")
    name, value = next(iter(solved.items()))
    with pytest.warns(FigureWarning, match=rf"solved with {name}={value!r}.*design\.settings"):
        flattered = evaluate(CHANNEL, design)
    assert flattered.ssr == evaluate(CHANNEL, design, Settings()).ssr
    for scored in (evaluate(CHANNEL, design, design.settings), evaluate(CHANNEL, design, **solved)):
        assert scored.ssr == pytest.approx(design.ssr, rel=1e-3)


def test_a_mode_that_is_chosen_does_not_hide_the_other_defaults():
    design = solve(CHANNEL, mode="robust", delta=0.1)
    with pytest.warns(FigureWarning, match=r"delta=0\.1.*defaults delta=0\.02"):
        evaluate(CHANNEL, design, mode="robust")
    with pytest.warns(FigureWarning, match=r"solved with eve_delta=0\.3"):
        evaluate(CHANNEL, solve(CHANNEL, mode="robust", eve_delta=0.3), delta=0.02)
    evaluate(CHANNEL, design, mode="perfect")
    evaluate(CHANNEL, solve(CHANNEL, bits=1, power_dbm=10, weights=[1, 2]))


def test_a_reflection_above_one():
    with pytest.warns(FigureWarning, match="surface has an amplitude of 2"):
        design = solve(CHANNEL, surface=[2, -1])
    with pytest.warns(FigureWarning, match="reflection has an amplitude of 3"):
        evaluate(CHANNEL, W=design.W, reflection=np.full(8, 3j))
    solve(CHANNEL, surface=[0.7072 + 0.7072j, -1])


def test_gains_that_are_normalised_already():
    solver = Solver()
    with pytest.warns(FigureWarning, match="absurd.*noise_dbm=30"):
        design = solver.solve(UNIT)
    solver.solve(UNIT)
    with pytest.warns(FigureWarning, match="absurd"):
        evaluate(UNIT, design)
    solve(UNIT, noise_dbm=30, power_dbm=30)
    with cautions.silenced():
        solve(UNIT)


@pytest.mark.parametrize("names", [FACTORED, CASCADED, FACTORED[:2]])
@pytest.mark.parametrize("band", [(), (3,)])
def test_the_snr_is_a_mean_over_random_phases_and_the_limits_are_sharp(names, band):
    channel = Channel(**random_arrays(names, draws=band), frequencies=np.arange(*band) if band else None)
    phases = np.exp(2j * np.pi * np.random.default_rng(0).random((1000, 8)))
    gains = np.mean([abs(channel.effective(x)) ** 2 for x in phases], axis=0).sum(axis=-1)
    snr_db = 10 * np.log10(np.atleast_2d(gains).mean(axis=0)[:2].max()) + 20 + 114
    assert cautions.mean_snr_db(channel, Settings()) == pytest.approx(snr_db, abs=0.3)
    for wanted_db, is_absurd in ((101, True), (99, False), (-79, False), (-81, True)):
        settings = Settings(power_dbm=20 + wanted_db - snr_db)
        assert (cautions.absurd_snr(channel, settings) is not None) == is_absurd


@pytest.mark.parametrize("power_dbm", [20, 60])
def test_a_direct_path_alone_can_be_absurd(power_dbm):
    reflected = Channel(G=np.ones((1, 1)), users=[[1.001]], direct_users=[[1.0]])
    direct = Channel(G=np.ones((1, 1)), users=[[1e-9]], direct_users=[[1.0]])
    for channel in (reflected, direct):
        assert "absurd" in cautions.absurd_snr(
            channel, Settings(power_dbm=power_dbm, noise_dbm=power_dbm - 101)
        )
