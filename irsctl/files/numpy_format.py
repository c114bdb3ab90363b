"""NumPy's .npy and .npz files. Pickled objects are listed and never read."""

import io
import struct
import zipfile
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from math import prod
from pathlib import Path
from typing import IO, Any, BinaryIO

from numpy.lib import format as npy
from numpy.typing import NDArray

from irsctl.files.stored import NUMBERS, PICKLE, TEXT, Stored, file_size
from irsctl.model.atomic import FilePath

_MOST_HEADER_BYTES = 10_240
_MOST_TEXT_BYTES = 2**30
_ZIP_END = struct.Struct("<4s6xH10x")
_Opener = Callable[[], AbstractContextManager[IO[bytes]]]


def list_npy(path: FilePath, file: BinaryIO) -> list[Stored]:
    """The one array is named after its file."""
    return [_described(path, Path(path).stem, lambda: nullcontext(file), file_size(file))]


def list_npz(path: FilePath, file: BinaryIO) -> list[Stored]:
    archive = zipfile.ZipFile(file)
    # No checksum covers the directory, where damage could hide an array such as Eve's.
    file.seek(-_ZIP_END.size, io.SEEK_END)
    mark, count = _ZIP_END.unpack(file.read())
    if mark == b"PK\x05\x06" and count != min(len(archive.infolist()), 0xFFFF):
        raise zipfile.BadZipFile("its directory is incomplete")
    arrays = []
    for member in archive.infolist():
        name = member.filename.removesuffix(".npy").replace("/", ".")
        if name.endswith(".pkl"):
            arrays.append(Stored(path, name, (), PICKLE))
        # zipfile inflates the other methods without a bound on the memory, and NumPy never writes them.
        elif member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            arrays.append(Stored(path, name, (), "compressed in a way that NumPy does not write"))
        elif member.filename.endswith(".npy"):
            arrays.append(_described(path, name, partial(archive.open, member), member.file_size))
        else:
            archive.open(member).close()  # compares the name with its second copy
    return arrays


def _described(path: FilePath, name: str, opener: _Opener, stored_bytes: int) -> Stored:
    with opener() as file:
        file.seek(0)
        head = io.BytesIO(file.read(_MOST_HEADER_BYTES))
    read_header = npy.read_array_header_1_0 if npy.read_magic(head) == (1, 0) else npy.read_array_header_2_0
    shape, _, dtype = read_header(head)
    if dtype.hasobject:
        return Stored(path, name, shape, PICKLE)
    if min(shape, default=0) < 0 or head.tell() + prod(shape) * dtype.itemsize > stored_bytes:
        raise EOFError(f"{name} has less data than its shape {shape} needs")

    def load() -> NDArray[Any]:
        with opener() as file:
            file.seek(0)
            return npy.read_array(file, allow_pickle=False)

    if dtype.kind == "U" and dtype.itemsize * prod(shape) <= _MOST_TEXT_BYTES:
        return Stored(path, name, shape, TEXT, load)
    return Stored(path, name, shape, NUMBERS if dtype.kind in "iufc" else f"of type {dtype.name}", load)
