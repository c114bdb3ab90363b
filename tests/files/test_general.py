"""Subcarriers and several Eves in channel and design files, and channels that are stored in other ways."""

import itertools
import json
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from msgspec.structs import replace

from irsctl import (
    Channel,
    InputError,
    Settings,
    load_channel,
    load_channels,
    load_design,
    save_channel,
    save_design,
)
from irsctl.files.channels import read_channel_file
from irsctl.files.options import LoadOptions
from tests.files.test_designs import SAMPLE, assert_same
from tests.files.writers import CASCADED, FACTORED, FORMATS, assert_holds, random_arrays, write

DATA = Path(__file__).parents[1] / "data"
EVES = ("G", "users", "eves", "direct_users", "direct_eves")
CASCADED_EVES = ("cascaded_users", "cascaded_eves", "direct_users", "direct_eves")
SAMPLE_CHANNEL = {
    "G": np.arange(12).reshape(2, 3, 2) * (1 + 2j),
    "users": np.arange(6).reshape(2, 1, 3) * 1j,
    "eves": np.arange(12).reshape(2, 2, 3) - 1j,
    "frequencies": [5.49e9, 5.51e9],
}
SAMPLE_DESIGN = replace(
    SAMPLE,
    W=np.stack([SAMPLE.W, 0.5j * SAMPLE.W]),
    Q=np.stack([SAMPLE.Q, -SAMPLE.Q]),
    frequencies=np.array([5.49e9, 5.51e9]),
    settings=Settings(mode="outage", delta=0.1, bits=2, eve_antennas=2),
    history=np.array([0.5, 1.25, 1.5]),
)


def wideband(names=EVES, F=4, draws=(), **sizes):
    return random_arrays(names, draws=(*draws, F), **sizes) | {"frequencies": 5.5e9 + 1e6 * np.arange(F)}


@pytest.fixture(params=FORMATS)
def save(request, tmp_path):
    return lambda variables: write(tmp_path, request.param, variables)


@pytest.mark.parametrize("names", [EVES, CASCADED_EVES, FACTORED, CASCADED])
def test_every_size_survives_dropped_axes(save, names):
    for sizes in ({}, {"M": 1}, {"K": 1}, {"M": 1, "K": 1}, {"M": 4, "N": 4, "K": 4, "E": 4}):
        for arrays in (wideband(names, **sizes), random_arrays(names, **sizes)):
            assert_holds(load_channel(save(arrays)), arrays)


@pytest.mark.parametrize("suffix", ["npz", "mat"])
def test_saved_channels_read_back_even_after_matlab_saves_them_again(tmp_path, suffix):
    path = tmp_path / f"saved.{suffix}"
    for names, F, M, N, K in itertools.product((EVES, CASCADED), (1, 2), (1, 2), (1, 2), (1, 2)):
        arrays = wideband(names, F, M=M, N=N, K=K, E=2)
        save_channel(path, Channel(**arrays))
        assert_holds(load_channel(path), arrays)
        if suffix == "mat":
            assert_holds(load_channel(write(tmp_path, "v5", arrays | {"irsctl_version": 2})), arrays)


def test_only_what_uses_f_or_e_is_version_2(tmp_path):
    cases = [(random_arrays(), 1), (random_arrays(EVES, E=1), 1), (random_arrays(EVES), 2)]
    for arrays, version in [*cases, (wideband(FACTORED), 2), (wideband(FACTORED, F=1), 2)]:
        save_channel(tmp_path / "channel.npz", Channel(**arrays))
        saved = np.load(tmp_path / "channel.npz")
        assert saved["irsctl_version"] == version
        assert version == 2 or set(saved) == {*FACTORED, "irsctl_version"}
    for design, version in ((replace(SAMPLE, settings=Settings(mode="outage")), 1), (SAMPLE_DESIGN, 2)):
        save_design(tmp_path / "design.json", design)
        assert json.loads((tmp_path / "design.json").read_text())["irsctl_version"] == version


@pytest.mark.parametrize("suffix", ["npz", "mat"])
def test_the_kept_sample_channel(suffix):
    assert_holds(load_channel(DATA / f"channels/version-2.{suffix}"), SAMPLE_CHANNEL)


@pytest.mark.parametrize("suffix", ["npz", "mat", "json"])
def test_designs_keep_their_band_settings_and_history(tmp_path, suffix):
    assert_same(load_design(DATA / f"designs/version-2.{suffix}"), SAMPLE_DESIGN)
    path = tmp_path / f"design.{suffix}"
    table = Settings(surface=np.exp(1j * np.arange(1024).reshape(4, 256)), blocklength=np.inf, weights=[1, 2])
    others = [replace(SAMPLE_DESIGN, Q=None, settings=table, history=np.ones(1))]
    others.append(replace(SAMPLE_DESIGN, settings=None, history=None))
    for design in others:
        save_design(path, design)
        assert_same(load_design(path), design)
    for stack in ([SAMPLE_DESIGN, *others], [SAMPLE_DESIGN] * 2):
        save_design(path, stack)
        for draw, design in enumerate(stack):
            assert_same(load_design(path, draw), design)


def test_a_design_that_matlab_saved_again(tmp_path):
    design = replace(SAMPLE_DESIGN, W=SAMPLE_DESIGN.W[..., :1], rates=np.ones(1), secrecy_rates=np.ones(1))
    save_design(tmp_path / "design.mat", design)
    variables = scipy.io.loadmat(tmp_path / "design.mat")
    kept = {name: str(x[0]) if x.dtype.kind == "U" else x for name, x in variables.items() if name[0] != "_"}
    for form in ("v7", "v7.3"):
        assert_same(load_design(write(tmp_path, form, kept)), design)


@pytest.mark.parametrize("axis", [0, -1])
def test_a_stack_of_wideband_draws_shares_its_frequencies(save, axis):
    stack = wideband(draws=(5,))
    band = {"frequencies": stack.pop("frequencies")}
    channels = load_channels(save({name: np.moveaxis(x, 0, axis) for name, x in stack.items()} | band))
    assert len(channels) == 5
    assert_holds(channels[3], {name: array[3] for name, array in stack.items()} | band)


def test_subcarriers_last_as_matlab_users_keep_them(save):
    arrays = wideband(EVES[:3])
    path = save({name: np.moveaxis(arrays[name], 0, -1) for name in EVES[:3]} | {"f": arrays["frequencies"]})
    axes = {"G": "NMF", "users": "KNF", "eves": "ENF"}
    with pytest.raises(InputError, match="--array frequencies=NAME"):
        load_channel(path, axes=axes)
    with pytest.raises(InputError, match="--axes G=NMF --axes users=KNF --axes eves=ENF"):
        load_channel(path, array={"frequencies": "f"})
    assert_holds(load_channel(path, array={"frequencies": "f"}, axes=axes), arrays)


@pytest.mark.filterwarnings("ignore:.*the rates leave it out")
def test_neither_f_nor_e_is_guessed_from_a_spare_axis(save):
    arrays = wideband(FACTORED)
    frequencies = arrays.pop("frequencies")
    assert [channel.F for channel in load_channels(save(arrays))] == [1] * 4
    assert len(load_channels(save(arrays | {"frequencies": frequencies}), draws="first")) == 4
    with pytest.raises(InputError, match=r"(?s)frequencies \(.*3\).*--array frequencies=none"):
        load_channels(save(arrays | {"frequencies": frequencies[:3]}))
    eves = random_arrays(EVES[:3])
    path = save({"G": eves["G"], "users": eves["users"], "eve": eves["eves"]})
    with pytest.raises(InputError, match="--array eves=eve"):
        load_channels(path)
    assert_holds(load_channel(path, array={"eves": "eve"}), eves)
    with pytest.raises(InputError, match="eve and eves are both given"):
        load_channel(save(eves | {"eve": eves["eves"][0]}))


@pytest.mark.parametrize("other", [{"frequencies": 5.5e9}, {"frequencies": [1, 2, 3, 4, 5]}, {"eves": 1}])
@pytest.mark.filterwarnings("ignore:.*the rates leave it out")
def test_files_in_which_the_new_names_meant_something_else_still_open(save, other):
    for arrays in (random_arrays(), random_arrays(M=1, K=1), random_arrays(FACTORED[:2])):
        found = read_channel_file(save(arrays | other), LoadOptions())
        assert_holds(found.channels[0], arrays)
        assert any("left out" in line for line in found.reading)


@pytest.mark.parametrize(("sizes", "message"), [({"F": 4097}, "F is 4097"), ({"E": 33}, "E is 33")])
def test_the_limits_are_checked_before_any_value_is_read(tmp_path, monkeypatch, sizes, message):
    path = write(tmp_path, "npz", wideband(M=1, N=2, K=1, **sizes))
    monkeypatch.delattr("irsctl.files.stored.Stored.read")
    with pytest.raises(InputError, match=message):
        load_channel(path)


@pytest.mark.parametrize("end", ["first", "last"])
@pytest.mark.parametrize("names", [FACTORED[:3], CASCADED[:2], EVES[:3], CASCADED_EVES[:2]])
def test_a_direct_row_is_an_element_that_reflects_with_one(tmp_path, names, end):
    reflection = np.exp(1j * np.arange(8))
    for arrays in (random_arrays(names, N=9), wideband(names, N=9)):
        channel = load_channel(write(tmp_path, "v7", arrays), direct_row=end)
        whole = np.insert(reflection, 0 if end == "first" else 8, 1)
        np.testing.assert_allclose(channel.effective(reflection), Channel(**arrays).effective(whole))


def test_a_direct_row_in_a_stack_in_another_order(save):
    stack = random_arrays(CASCADED[:1], draws=(4,), N=9)["cascaded_users"]
    path = save({"stacked": stack.transpose(2, 3, 1, 0)})
    options = {"array": {"cascaded_users": "stacked"}, "axes": {"cascaded_users": "NMKD"}, "draw": 1}
    assert "--direct-row last" in " ".join(read_channel_file(path, LoadOptions(**options)).reading)
    parts = {"cascaded_users": stack[1, :, :8], "direct_users": stack[1, :, 8]}
    assert_holds(load_channel(path, direct_row="last", **options), parts)
    with pytest.raises(InputError, match="direct_users and --direct-row both"):
        load_channel(save(parts), direct_row="last")


def test_other_files_are_looked_for_here_and_then_beside_the_main_one(tmp_path, monkeypatch):
    G, users, eve = random_arrays(FACTORED[:3]).values()
    (tmp_path / "lab").mkdir()
    monkeypatch.chdir(tmp_path)
    main, options = write(tmp_path / "lab", "v7", {"G": G}), LoadOptions(array={"users": "second.mat"})
    with pytest.raises(InputError, match=r"neither in the working folder nor at .*lab/second.mat"):
        read_channel_file(main, options)
    write(tmp_path / "lab", "v7", {"users": users, "eve": eve}, "second")
    found = read_channel_file(main, options)
    assert_holds(found.channels[0], {"G": G, "users": users})
    assert "not used: eve (1×8)" in found.reading
    write(tmp_path, "v7", {"Hr": 2 * users, "K": 2}, "second")
    assert_holds(read_channel_file(main, options).channels[0], {"G": G, "users": 2 * users})


@pytest.mark.parametrize(
    ("save_one", "value"), [(save_channel, Channel(**SAMPLE_CHANNEL)), (save_design, SAMPLE)]
)
def test_wrong_arguments_are_named(tmp_path, save_one, value):
    with pytest.raises(InputError, match=rf"swapped.*{save_one.__name__}\(path, "):
        save_one(value, tmp_path / "file.npz")
    for wrong in (SAMPLE_CHANNEL, None, np.ones(3)):
        with pytest.raises(InputError, match=r"irsctl\.(Channel|Design)"):
            save_one(tmp_path / "file.npz", wrong)
    for load in (load_channel, load_design):
        with pytest.raises(InputError, match="path must be the name of a file"):
            load(value)
    assert not list(tmp_path.iterdir())
