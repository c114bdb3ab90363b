"""The arrays in a NumPy or MATLAB file, listed by their headers so that shapes can be checked first."""

import io
import struct
import tokenize
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from math import prod
from typing import Any, BinaryIO

from numpy.typing import NDArray

from irsctl.model.atomic import FilePath
from irsctl.model.errors import InputError, printable

NUMBERS, TEXT, PICKLE = "numbers", "text", "a pickle of Python objects"
MOST_VARIABLES = 100_000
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
        with refusing_damage(self.path):
            return self.load()


@contextmanager
def refusing_damage(path: FilePath) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except MemoryError:
        raise InputError(f"{path} does not fit in memory") from None
    except _DAMAGE as error:
        raise InputError(f"{path} is truncated or damaged: {printable(error, 200)}") from error


def file_size(file: BinaryIO) -> int:
    return file.seek(0, io.SEEK_END)
