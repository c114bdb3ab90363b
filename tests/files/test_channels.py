"""Files as people save them give the clean file's channel, with no options."""

from pathlib import Path

import numpy as np
import pytest

from irsctl import Channel, InputError, load_channel, load_channels, save_channel
from irsctl.files.channels import read_channel_file
from irsctl.files.options import LoadOptions
from tests.files.writers import CASCADED, FACTORED, FORMATS, assert_holds, random_arrays, write

DATA = Path(__file__).parents[1] / "data" / "channels"
SAMPLE = {
    "G": np.arange(1, 7).reshape(3, 2) * (1 + 2j),
    "users": np.arange(1, 7).reshape(2, 3) * 1j,
    "eve": [7, 8, 9],
}
SIZES = [
    {},
    {"M": 1},
    {"K": 1},
    {"M": 1, "K": 1},
    {"N": 1},
    {"M": 4, "N": 4, "K": 4},
    {"M": 1, "N": 1, "K": 1},
]


@pytest.fixture(params=FORMATS)
def save(request, tmp_path):
    return lambda variables: write(tmp_path, request.param, variables)


@pytest.mark.parametrize("names", [FACTORED, CASCADED])
def test_every_size_survives_dropped_axes(save, names):
    for sizes in SIZES:
        arrays = random_arrays(names, **sizes)
        assert_holds(load_channel(save(arrays)), arrays)


@pytest.mark.parametrize("shape", [(-1,), (-1, 1), (1, -1)])
@pytest.mark.parametrize("sizes", [{}, {"M": 1}, {"K": 1}, {"M": 1, "K": 1}])
def test_vectors_lie_either_way(save, shape, sizes):
    arrays = random_arrays(**sizes)
    turned = {
        name: array.reshape(shape) if array.squeeze().ndim < 2 else array for name, array in arrays.items()
    }
    assert_holds(load_channel(save(turned)), arrays)


def test_any_case_in_a_struct_beside_unrelated_variables(save):
    arrays = random_arrays()
    inside = {name.swapcase(): array for name, array in arrays.items()} | {"notes": "run 4"}
    others = {"title": "lab", "H": np.ones((5, 5)), "g": 9.81, "params": {"users": 2, "eve": [1, 2, 1.5]}}
    assert_holds(load_channel(save({"lab": {"csi": inside}} | others)), arrays)


@pytest.mark.filterwarnings("ignore:.*the rates leave it out")
def test_namesakes_that_are_no_channel_are_passed_over_and_shown(save):
    arrays = random_arrays(("cascaded_users",))
    others = {"G": 3.0, "users": 2, "old": {"direct_users": np.ones((9, 9))}, "weights": np.ones((3, 2))}
    found = read_channel_file(save(arrays | others | {"direct_eve": np.zeros((0, 0))}), LoadOptions())
    assert_holds(found.channels[0], arrays)
    assert found.weights is None
    assert sum("left out" in line for line in found.reading) == 3


def test_a_misshapen_eve_is_never_dropped(save):
    arrays = random_arrays(FACTORED[:2])
    for eve in (np.ones(7), np.ones((2, 8)), "text"):
        path = save(arrays | {"eve": eve})
        with pytest.raises(InputError, match="eve"):
            load_channels(path)
    assert_holds(load_channel(path, array={"eve": "none"}), arrays)


@pytest.mark.parametrize("dtype", [np.complex64, np.float64, np.float32])
def test_real_and_single_precision(save, dtype):
    arrays = {
        name: (array if dtype is np.complex64 else array.real).astype(dtype)
        for name, array in random_arrays().items()
    }
    assert_holds(load_channel(save(arrays)), arrays)


@pytest.mark.parametrize("names", [FACTORED, CASCADED])
@pytest.mark.parametrize("axis", [0, -1])
def test_a_stack_with_one_reading_needs_no_option(save, names, axis):
    # MATLAB stores draws×K×N×1 with no axis to spare, so that one needs the option.
    for sizes in SIZES[:4:2] if names is CASCADED and axis == 0 else SIZES[:4]:
        stack = random_arrays(names, draws=(5,), **sizes)
        path = save({name: np.moveaxis(array, 0, axis) for name, array in stack.items()})
        channels = load_channels(path)
        assert len(channels) == 5
        for draw, channel in enumerate(channels):
            assert_holds(channel, {name: array[draw] for name, array in stack.items()})
    assert_holds(load_channel(path, draw=4), channels[4].arrays())
    with pytest.raises(InputError, match="stack of 5 draws"):
        load_channel(path)
    with pytest.raises(InputError, match="draws are 0 to 4"):
        load_channel(path, draw=5)


def test_a_bad_value_names_its_array_and_draw(save):
    stack = random_arrays(draws=(5,))
    stack["users"][3, 0, 0] = np.nan
    with pytest.raises(InputError, match="draw 3: users holds NaN"):
        load_channels(save(stack))


@pytest.mark.parametrize("name", ["octave-v6.mat", "octave-v7-struct.mat", "version-1.npz", "version-1.mat"])
def test_kept_samples(name):
    assert_holds(load_channel(DATA / name), SAMPLE)


@pytest.mark.parametrize("suffix", ["npz", "mat"])
@pytest.mark.parametrize("names", [FACTORED, FACTORED[:2], CASCADED[:1]])
def test_saved_channels_read_back(tmp_path, suffix, names):
    for sizes in [*SIZES, {"N": 1, "M": 2, "K": 2}, {"N": 1, "M": 1}]:
        arrays = random_arrays(names, **sizes)
        save_channel(tmp_path / f"saved.{suffix}", Channel(**arrays))
        assert_holds(load_channel(tmp_path / f"saved.{suffix}"), arrays)


def test_a_newer_version_is_refused(save):
    with pytest.raises(InputError, match="version 3"):
        load_channel(save(random_arrays() | {"irsctl_version": 3}))
