"""Random channels, and writers for each format that share no code with irsctl's readers."""

import h5py
import numpy as np
import scipy.io

FORMATS = ("npz", "v5", "v7", "v7.3")
AXES = {
    "G": "NM",
    "users": "KN",
    "eve": "N",
    "cascaded_users": "KNM",
    "cascaded_eve": "NM",
    "direct_users": "KM",
    "direct_eve": "M",
    "eves": "EN",
    "cascaded_eves": "ENM",
    "direct_eves": "EM",
}
FACTORED = ("G", "users", "eve", "direct_users", "direct_eve")
CASCADED = ("cascaded_users", "cascaded_eve", "direct_users", "direct_eve")


def random_arrays(names=FACTORED, draws=(), seed=0, **sizes):
    sizes = {"M": 3, "N": 8, "K": 2, "E": 5} | sizes
    rng = np.random.default_rng(seed)
    arrays = {}
    for name in names:
        real, imag = rng.normal(size=(2, *draws, *(sizes[axis] for axis in AXES[name])))
        arrays[name] = (real + 1j * imag) * (4e-4 if name in (*FACTORED[:3], "eves") else 2e-7)
    return arrays


def assert_holds(channel, arrays):
    assert channel.arrays().keys() == arrays.keys()
    for name, array in channel.arrays().items():
        np.testing.assert_array_equal(array, arrays[name], err_msg=name)


def write(folder, form, variables, stem="channel"):
    path = folder / f"{stem}.{'npz' if form == 'npz' else 'mat'}"
    if form == "npz":
        np.savez_compressed(path, **dict(_flattened(variables)))
    elif form == "v7.3":
        with h5py.File(path, "w", userblock_size=512) as file:
            _write_group(file, variables)
        mark_as_matlab(path)
    else:
        scipy.io.savemat(path, _as_matlab(variables), do_compression=form == "v7")
    return path


def mark_as_matlab(path):
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def _flattened(variables, prefix=""):
    for name, value in variables.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{name}/")
        else:
            yield prefix + name, value


def _as_matlab(value):
    """MATLAB keeps at least two axes, and drops trailing ones of length 1."""
    if isinstance(value, dict):
        return {name: _as_matlab(item) for name, item in value.items()}
    if isinstance(value, str):
        return value
    array = np.atleast_2d(value)
    while array.ndim > 2 and array.shape[-1] == 1:
        array = array[..., 0]
    return array


def _write_group(group, variables):
    for name, value in _as_matlab(variables).items():
        if isinstance(value, dict):
            _write_group(group.create_group(name), value)
            label = "struct"
        elif isinstance(value, str):
            group[name], label = np.array([[ord(char)] for char in value], "u2"), "char"
        elif value.size == 0:
            group[name], label = np.array(value.shape, "u8"), "double"
            group[name].attrs["MATLAB_empty"] = 1
        else:
            data, part = np.ascontiguousarray(value.T), value.real.dtype
            if value.dtype.kind == "c":
                data = data.view([("real", part), ("imag", part)])
            group.create_dataset(name, data=data, compression="gzip")
            label = "single" if part == np.float32 else "double"
        group[name].attrs["MATLAB_class"] = np.bytes_(label)
