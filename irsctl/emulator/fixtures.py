"""pytest fixtures for an emulated board and a running daemon.

Load them with `pytest_plugins = ["irsctl.emulator.fixtures"]`, or `pytest -p irsctl.emulator.fixtures`.
"""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from typing import Any

import pytest

from irsctl.emulator.daemon import RunningDaemon
from irsctl.emulator.emulator import Emulator


@pytest.fixture
def make_board() -> Iterator[Callable[..., Emulator]]:
    """Start emulated boards, with the options of `Emulator`. They stop when the test ends."""
    with ExitStack() as started:
        yield lambda *port, **options: started.enter_context(Emulator(*port, **options))


@pytest.fixture
def emulated_board(make_board: Callable[..., Emulator]) -> Emulator:
    """An irsp board of 16 two-bit elements, at 921600 baud."""
    return make_board()


@pytest.fixture
def make_daemon(make_board: Callable[..., Emulator]) -> Iterator[Callable[..., RunningDaemon]]:
    """Start daemons on free ports: `make_daemon(board, mode="robust")`. Keywords are the daemon's flags.

    A board is an Emulator or a port's path, and several are tiles. They stop before `make_board`'s do.
    """
    with ExitStack() as started:

        def start(*boards: Any, **flags: Any) -> RunningDaemon:
            ports = [board.port if isinstance(board, Emulator) else board for board in boards]
            given: dict[str, Any] = {"port": ports}
            if boards and isinstance(boards[0], Emulator):
                options = boards[0].options
                given |= {"board": options.board, "baud": options.baud}
                given |= {name: getattr(options, name) for name in ("tiles", "tile_columns", "polarisation")}
            return started.enter_context(RunningDaemon(**given | flags))

        yield start


@pytest.fixture
def running_daemon(make_daemon: Callable[..., RunningDaemon], emulated_board: Emulator) -> RunningDaemon:
    """A daemon with the default settings, which has found `emulated_board`."""
    daemon = make_daemon(emulated_board)
    daemon.wait_for(lambda status: status.board.states is not None)
    return daemon
