"""Damaged, foreign and oversized files are refused clearly, before memory is taken."""

import contextlib
import pickle
import tracemalloc
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io

from irsctl import InputError, load_channel, load_channels
from irsctl.files.array_files import open_arrays
from irsctl.files.stored import NUMBERS
from tests.files.writers import FORMATS, assert_holds, mark_as_matlab, random_arrays, write

ARRAYS = random_arrays()
MATLAB_SAMPLES = Path(scipy.io.matlab.__file__).parent / "tests" / "data"


@contextlib.contextmanager
def little_memory():
    tracemalloc.start()
    try:
        yield
        assert tracemalloc.get_traced_memory()[1] < 4e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("form", FORMATS)
@pytest.mark.parametrize("in_struct", [False, True])
def test_an_array_past_the_limits_is_not_inflated(tmp_path, form, in_struct):
    variables = {"G": np.zeros((20_000, 100)), "users": np.zeros((2, 20_000))}
    path = write(tmp_path, form, {"lab": variables} if in_struct else variables)
    with little_memory(), pytest.raises(InputError, match=r"G \(20000×100\).*N is 20000, outside the limits"):
        load_channel(path)


@pytest.mark.parametrize("form", FORMATS)
def test_a_large_unrelated_variable_is_not_inflated(tmp_path, form):
    path = write(tmp_path, form, {"lab": {"samples": np.zeros(2_000_000)} | ARRAYS})
    with little_memory():
        assert_holds(load_channel(path), ARRAYS)


def test_a_stack_past_the_limits(tmp_path):
    with h5py.File(tmp_path / "stack.h5", "w") as file:
        file.create_dataset("G", (1000, 16_000, 200), "c16", chunks=(1, 100, 100))
        file.create_dataset("users", (1000, 2, 16_000), "c16", chunks=(1, 2, 100))
    with little_memory(), pytest.raises(InputError, match=r"1,000 draws .* past the limits"):
        load_channels(tmp_path / "stack.h5")


@pytest.mark.parametrize("form", FORMATS)
def test_truncation_anywhere_is_refused(tmp_path, form):
    path = write(tmp_path, form, {"lab": ARRAYS})
    whole = path.read_bytes()
    for length in [*range(0, len(whole), len(whole) // 60), len(whole) - 1]:
        path.write_bytes(whole[:length])
        with pytest.raises(InputError, match="truncated" if length > 128 else "channel"):
            load_channel(path)


@pytest.mark.parametrize("form", ["npz", "v5", "v7"])
@pytest.mark.slow
def test_damage_gives_a_refusal_and_no_other_error(tmp_path, form):
    path = write(tmp_path, form, {"lab": ARRAYS})
    whole, rng, refused = path.read_bytes(), np.random.default_rng(0), 0
    for _ in range(300):
        damaged = bytearray(whole)
        damaged[rng.integers(len(whole))] ^= 1 << rng.integers(8)
        path.write_bytes(damaged)
        try:
            channel = load_channel(path)
        except InputError:
            refused += 1
        else:
            if form != "v5":  # the others have checksums
                assert_holds(channel, ARRAYS)
    assert refused > 20


class LeavesAMark:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_pickles_are_never_opened(tmp_path):
    mark = tmp_path / "mark"
    trap = np.array([LeavesAMark(mark)])
    (tmp_path / "plain.npz").write_bytes(pickle.dumps(trap))
    np.savez(tmp_path / "inside.npz", **ARRAYS | {"G": trap})
    np.save(tmp_path / "dict.npy", {"G": trap})
    for name in ("plain.npz", "inside.npz", "dict.npy"):
        with pytest.raises(InputError, match="a pickle"):
            load_channel(tmp_path / name)
    np.savez(tmp_path / "beside.npz", **ARRAYS, notes=trap)
    assert_holds(load_channel(tmp_path / "beside.npz"), ARRAYS)
    assert not mark.exists()


@pytest.mark.parametrize("way", ["link", "storage", "virtual", "chunks"])
def test_hdf5_reads_nothing_beyond_the_array(tmp_path, way):
    other, path = tmp_path / "other.h5", tmp_path / "channel.mat"
    with h5py.File(other, "w") as file:
        file["G"] = np.ones((8, 3))
    with h5py.File(path, "w", userblock_size=512) as file:
        file["users"], file["loop"] = np.ones((8, 2)), file["/"]
        if way == "link":
            file["G"] = h5py.ExternalLink(str(other), "G")
        elif way == "storage":
            file.create_dataset("G", (3, 8), "f8", external=[(str(other), 0, 192)])
        elif way == "virtual":
            layout = h5py.VirtualLayout((8, 3), "f8")
            layout[:] = h5py.VirtualSource(str(other), "G", (8, 3))
            file.create_virtual_dataset("G", layout)
        else:
            file.create_dataset("G", (3, 8), "f8", maxshape=(None, None), chunks=(10_000, 10_000))
    mark_as_matlab(path)
    with pytest.raises(InputError, match=r"G is (a link|stored in chunks)"):
        load_channel(path)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (b"# Created by Octave 7.3.0", "save -v7"),
        (b"version https://git-lfs", "LFS"),
        (b"1,2,3", "not a NumPy"),
    ],
)
def test_other_files_are_named(tmp_path, content, message):
    (tmp_path / "file.mat").write_bytes(content)
    with pytest.raises(InputError, match=message):
        load_channel(tmp_path / "file.mat")


def test_a_missing_file_or_a_folder(tmp_path):
    for path in (tmp_path / "missing.npz", tmp_path):
        with pytest.raises(InputError, match="cannot read"):
            load_channel(path)


@pytest.mark.skipif(not MATLAB_SAMPLES.is_dir(), reason="SciPy was installed without its test data")
def test_files_from_real_matlab_read_as_scipy_reads_them():
    """SciPy ships files from MATLAB 6 and 7, of both byte orders."""
    compared = 0
    for path in MATLAB_SAMPLES.glob("test*_[67].*.mat"):
        with open_arrays(path) as variables:
            for stored in (each for each in variables if each.kind == NUMBERS):
                top, *fields = stored.name.split(".")
                expected = scipy.io.loadmat(MATLAB_SAMPLES / path.name.replace("hdf5", "double"))[top]
                for field in fields:
                    expected = expected[0, 0][field]
                np.testing.assert_array_equal(stored.read(most=1000), expected, err_msg=path.name)
                compared += 1
    assert compared > 30


def test_one_channel_too_large_for_memory_is_not_inflated(tmp_path):
    with h5py.File(tmp_path / "large.h5", "w") as file:
        file.create_dataset("cascaded_users", (64, 16_384, 256), complex, chunks=True)
    with little_memory(), pytest.raises(InputError, match="268,435,456 values is past the limit"):
        load_channel(tmp_path / "large.h5")


def test_a_saved_dict_gets_the_way_to_save_its_arrays(tmp_path):
    np.savez(tmp_path / "dict.npz", channel=ARRAYS)
    with pytest.raises(InputError, match=r"channel \(a pickle.*never opened.*savez\(path, G=G"):
        load_channel(tmp_path / "dict.npz")
