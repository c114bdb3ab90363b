"""Writes that leave either the old file or the whole new one."""

import os
import secrets
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from irsctl.model.errors import InputError, RunError

FilePath = str | os.PathLike[str]


def check_writable(path: FilePath) -> None:
    """Refuse a path that cannot be written. Call it before long work whose result goes there."""
    target = Path(os.path.realpath(path))
    if os.path.exists(path) and not os.path.isfile(path):
        raise InputError(f"cannot write {path}: it is a folder or a device, not a file")
    if not os.path.isdir(target.parent):
        raise InputError(f"cannot write {path}: the folder {target.parent} does not exist")
    if not os.access(target.parent, os.W_OK) or (os.path.exists(target) and not os.access(target, os.W_OK)):
        raise InputError(f"cannot write {path}: permission denied")


@contextmanager
def atomic_write(path: FilePath, *, mode: int | None = None, overwrite: bool = True) -> Iterator[BinaryIO]:
    """Yield a binary file that becomes `path` if the block ends without an error.

    Without `mode`, a file that is replaced keeps its permissions and a new one follows the umask.
    """
    check_writable(path)
    target = Path(os.path.realpath(path))
    if mode is None and os.path.exists(target):
        mode = stat.S_IMODE(target.stat().st_mode)
    draft = target.with_name(f".irsctl-{secrets.token_hex(8)}.tmp")
    try:
        descriptor = os.open(draft, os.O_RDWR | os.O_CREAT | os.O_EXCL, 0o666 if mode is None else mode)
        with os.fdopen(descriptor, "w+b") as file:
            if mode is not None:
                os.fchmod(descriptor, mode)
            yield file
            file.flush()
            os.fsync(descriptor)
        if overwrite:
            os.replace(draft, target)
        else:
            os.link(draft, target)
        _sync_folder(target.parent)
    except FileExistsError:
        raise InputError(f"{path} exists already") from None
    except OSError as error:
        raise RunError(f"cannot write {path}: {error.strerror or error}") from error
    finally:
        draft.unlink(missing_ok=True)


def _sync_folder(folder: Path) -> None:
    """Make the new name outlast a power cut, where the file system allows."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def write_bytes(path: FilePath, data: bytes, *, mode: int | None = None, overwrite: bool = True) -> None:
    with atomic_write(path, mode=mode, overwrite=overwrite) as file:
        file.write(data)


def write_text(path: FilePath, text: str, *, mode: int | None = None, overwrite: bool = True) -> None:
    write_bytes(path, text.encode(), mode=mode, overwrite=overwrite)
