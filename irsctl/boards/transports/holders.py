"""Which other programs have a serial device open. No lock keeps out root, or a program that came first."""

import contextlib
import os
import time
from concurrent.futures import Future
from pathlib import Path

from irsctl.boards.threads import in_background
from irsctl.model.errors import printable

_SEARCH_EVERY_S = 1.0


class Holders:
    """Searches /proc on a thread, as that is too slow for the loop. Other users' programs stay unseen."""

    def __init__(self, path: str) -> None:
        self._path = path
        self._search: Future[set[int]] | None = None
        self._search_again_s = 0.0
        self._found: set[int] = set()

    def names(self) -> list[str]:
        """Return those that an earlier call's search found, and that still have it. Ours must be open."""
        device = os.path.realpath(self._path)
        if self._search is not None and self._search.done():
            self._found, self._search = self._search.result(), None
        if self._search is None and time.monotonic() >= self._search_again_s:
            self._search_again_s = time.monotonic() + _SEARCH_EVERY_S
            self._search = in_background("holders", lambda: _search(device))
        return [_name_of(pid) for pid in sorted(self._found) if _holds(pid, device)]


def _search(device: str) -> set[int]:
    pids = (int(folder.name) for folder in Path("/proc").glob("[0-9]*"))
    return {pid for pid in pids if _holds(pid, device)}


def _holds(pid: int, device: str) -> bool:
    targets = []
    with contextlib.suppress(OSError):
        for link in os.scandir(f"/proc/{pid}/fd"):
            with contextlib.suppress(OSError):
                targets.append(os.readlink(link))
    # Whatever plays a board behind a pty, as the emulator does, keeps the host's end open and never reads it.
    plays_board = device.startswith("/dev/pts/") and any(target.endswith("/ptmx") for target in targets)
    return targets.count(device) > plays_board + (pid == os.getpid())


def _name_of(pid: int) -> str:
    try:
        return f"{printable(Path(f'/proc/{pid}/comm').read_text(errors='replace').strip())} (process {pid})"
    except OSError:
        return f"process {pid}"
