"""Opens and writes files of arrays, in whichever of NumPy's and MATLAB's formats they are."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from irsctl.files import matlab5_format, numpy_format
from irsctl.files.stored import Stored, refusing_damage
from irsctl.model.atomic import FilePath, atomic_write
from irsctl.model.errors import InputError

_HDF5 = b"\x89HDF\r\n\x1a\n"


@contextmanager
def open_arrays(path: FilePath) -> Iterator[list[Stored]]:
    """Yield the file's variables, which can be read until the block ends. The content decides the format."""
    with ExitStack() as stack:
        try:
            file: BinaryIO = stack.enter_context(open(path, "rb"))
        except OSError as error:
            raise InputError(f"cannot read {path}: {error.strerror}") from None
        if not file.seekable():
            raise InputError(f"cannot read {path}: it is a pipe or a device, not a file")
        with refusing_damage(path):
            arrays = _list(path, file, stack)
        yield arrays


def _list(path: FilePath, file: BinaryIO, stack: ExitStack) -> list[Stored]:
    start = file.read(520)
    file.seek(0)
    if start.startswith((b"PK", b"\x93NUMPY")):
        if start.startswith(b"PK"):
            return numpy_format.list_npz(path, file)
        return numpy_format.list_npy(path, file)
    if _HDF5 in (start[:8], start[512:]):
        from irsctl.files import hdf5_format  # h5py is slow to load

        return hdf5_format.list_arrays(path, stack, matlab=start.startswith(b"MATLAB"))
    if start[124:128] in (b"\x00\x01IM", b"\x01\x00MI"):
        return matlab5_format.list_arrays(path, file)
    raise InputError(f"{path} {_what_else(start)}")


def _what_else(start: bytes) -> str:
    if not start:
        return "is empty"
    if start[0] == 0x80 or start.startswith((b"(dp", b"(lp", b"cnumpy", b"}q")):
        return "is a pickle, which can run code and is never opened. Save the arrays with numpy.savez"
    if start.startswith(b"MATLAB"):
        return "is truncated or damaged: it ends within its MATLAB header"
    if start.startswith((b"# Created by Octave", b"Octave-1-")):
        return "is in Octave's own format. Save it with: save -v7"
    if start.startswith(b"version https://git-lfs"):
        return "is a Git LFS pointer. Fetch the data with: git lfs pull"
    return "is not a NumPy (.npz, .npy) or MATLAB (v5 to v7.3) file"


def save_arrays(path: FilePath, arrays: Mapping[str, Any]) -> None:
    """Write a MATLAB v5 file if `path` ends in .mat, and otherwise a .npz file."""
    with atomic_write(path) as file:
        if Path(path).suffix.lower() == ".mat":
            from scipy.io import savemat

            savemat(file, dict(arrays), oned_as="row")
        else:
            np.savez(file, **arrays)
