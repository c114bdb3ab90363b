import pytest

from tests.daemon.support import daemon_in_thread


@pytest.fixture
def served(emulated_board):
    """A client of a real daemon in this process."""
    with daemon_in_thread(emulated_board) as client:
        yield client
