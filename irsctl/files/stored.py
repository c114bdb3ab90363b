"""The arrays in a NumPy or MATLAB file, listed by their headers so that shapes can be checked first."""

import io
import struct
import tokenize
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from math import prod
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from irsctl.files.atomic import FilePath, atomic_write
from irsctl.model.errors import InputError, printable

NUMBERS, TEXT, PICKLE = "numbers", "text", "a pickle of Python objects"
MOST_VARIABLES = 100_000
_HDF5 = b"\x89HDF\r\n\x1a\n"
# What the libraries raise on a damaged file.
_DAMAGE = (
    OSError,
    EOFError,
    ValueError,
    KeyError,
    TypeError,
    SyntaxError,
    OverflowError,
    RuntimeError,
    struct.error,
    tokenize.TokenError,
    zipfile.BadZipFile,
    zlib.error,
)


@dataclass(frozen=True, eq=False)
class Stored:
    """One variable, not yet read. A struct's fields have dotted names."""

    path: FilePath
    name: str
    shape: tuple[int, ...]
    kind: str  # NUMBERS, TEXT, or words for something that is never read, such as "a cell array"
    load: Callable[[], NDArray[Any]] | None = None

    @property
    def leaf(self) -> str:
        """The name without its struct, in lower case."""
        return self.name.rpartition(".")[2].lower()

    @property
    def scope(self) -> str:
        return self.name.rpartition(".")[0]

    @property
    def size(self) -> int:
        return prod(self.shape)

    def __str__(self) -> str:
        shape = "×".join(map(str, self.shape[:8])) or "scalar"
        return f"{printable(self.name, 80)} ({shape if self.kind == NUMBERS else self.kind})"

    def read(self, most: int, kind: str = NUMBERS) -> NDArray[Any]:
        """Return the values, unless they are more than `most` or of another kind."""
        if self.kind != kind or self.load is None:
            raise InputError(f"{self.path}: {printable(self.name, 80)} is {self.kind}, but must be {kind}")
        if self.size > most:
            raise InputError(f"{self.path}: {self} is past the limit of {most:,} values")
        with _refusing_damage(self.path):
            return self.load()


@contextmanager
def _refusing_damage(path: FilePath) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except MemoryError:
        raise InputError(f"{path} does not fit in memory") from None
    except _DAMAGE as error:
        raise InputError(f"{path} is truncated or damaged: {printable(error, 200)}") from error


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
        with _refusing_damage(path):
            arrays = _list(path, file, stack)
        yield arrays


def _list(path: FilePath, file: BinaryIO, stack: ExitStack) -> list[Stored]:
    # Each format's module is imported on use: they depend on this one, and h5py is slow to load.
    start = file.read(520)
    file.seek(0)
    if start.startswith((b"PK", b"\x93NUMPY")):
        from irsctl.files import numpy_format

        if start.startswith(b"PK"):
            return numpy_format.list_npz(path, file)
        return numpy_format.list_npy(path, file)
    if _HDF5 in (start[:8], start[512:]):
        from irsctl.files import hdf5_format

        return hdf5_format.list_arrays(path, stack, matlab=start.startswith(b"MATLAB"))
    if start[124:128] in (b"\x00\x01IM", b"\x01\x00MI"):
        from irsctl.files import matlab5_format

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


def file_size(file: BinaryIO) -> int:
    return file.seek(0, io.SEEK_END)
