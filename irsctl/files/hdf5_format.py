"""MATLAB v7.3 files, which are HDF5 with the axes reversed and complex values as pairs. Plain HDF5 too."""

from contextlib import ExitStack
from math import prod
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from irsctl.files.stored import MOST_VARIABLES, NUMBERS, TEXT, Stored
from irsctl.model.atomic import FilePath
from irsctl.model.errors import InputError

_SPARE_CHUNK_BYTES = 64 * 2**20
_KINDS = {"char": TEXT, "cell": "a cell array", "logical": "logical"}


def list_arrays(path: FilePath, stack: ExitStack, matlab: bool) -> list[Stored]:
    root = stack.enter_context(h5py.File(path, "r", locking=False))
    arrays: list[Stored] = []
    groups, seen = [("", root)], {root.id}
    while groups:
        prefix, group = groups.pop()
        if "OCTAVE_NEW_FORMAT" in group.attrs:
            raise InputError(f"{path} is in Octave's own HDF5 format. Save it with: save -v7")
        for key in group:
            name = f"{prefix}{key}"
            if name.startswith("#"):  # MATLAB's store for the contents of cells and objects
                continue
            if len(arrays) + len(seen) > MOST_VARIABLES:
                raise InputError(f"{path} has more than {MOST_VARIABLES:,} variables")
            if not isinstance(group.get(key, getlink=True), h5py.HardLink):
                arrays.append(Stored(path, name, (), "a link, which is not followed"))
            elif isinstance(item := group[key], h5py.Dataset):
                arrays.append(_described(path, name, item, matlab or "MATLAB_class" in item.attrs))
            elif "MATLAB_sparse" in item.attrs:
                arrays.append(Stored(path, name, (), "a sparse matrix"))
            elif isinstance(item, h5py.Group) and item.id not in seen:
                seen.add(item.id)
                groups.append((f"{name}.", item))
    return arrays


def _described(path: FilePath, name: str, dataset: Any, matlab: bool) -> Stored:
    if dataset.is_virtual or dataset.external:
        return Stored(path, name, (), "a link to another file, which is not followed")
    label = dataset.attrs.get("MATLAB_class", "")
    kind = _KINDS.get(label.decode() if isinstance(label, bytes) else str(label), NUMBERS)
    if dataset.shape is None or dataset.attrs.get("MATLAB_empty", 0):
        return Stored(path, name, (0, 0), kind, lambda: np.zeros((0, 0)))
    dtype = dataset.dtype
    paired = dtype.names == ("real", "imag") and all(dtype[part].kind in "iuf" for part in dtype.names)
    if "MATLAB_object_decode" in dataset.attrs:
        kind = "an object"
    elif not paired and dtype.kind not in "iufc":
        kind = "a cell or struct array" if matlab else f"of type {dtype.name}"
    # A whole chunk is inflated to read any part of it.
    elif (
        dataset.chunks and (prod(dataset.chunks) - prod(dataset.shape)) * dtype.itemsize > _SPARE_CHUNK_BYTES
    ):
        kind = "stored in chunks far larger than itself"

    def load() -> NDArray[Any]:
        values = np.asarray(dataset[()])
        if kind == TEXT:
            return np.array([row.astype("<u2").tobytes().decode("utf-16-le") for row in values.T])
        if paired:
            pairs, values = values, np.empty(values.shape, np.complex128)
            values.real, values.imag = pairs["real"], pairs["imag"]
        return values.T if matlab else values

    return Stored(path, name, dataset.shape[::-1] if matlab else dataset.shape, kind, load)
