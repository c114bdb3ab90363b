"""A lab's own tests, with no hardware. Run them with `pytest examples/test_with_emulator.py`."""

import numpy as np

import irsctl

pytest_plugins = ["irsctl.emulator.fixtures"]


def my_estimate(antennas=4, elements=16, users=2):
    """Put your estimator here."""
    rng = np.random.default_rng(1)

    def link(*shape):
        return 1e-3 * (rng.normal(size=shape) + 1j * rng.normal(size=shape))

    return irsctl.Channel(G=link(elements, antennas), users=link(users, elements), eve=link(elements))


def test_the_beams_are_for_the_latched_pattern(emulated_board, running_daemon):
    client = running_daemon.client()
    seq = client.send_estimate(my_estimate())
    decision = client.receive_decision(seq)
    assert bytes(decision.states) == emulated_board.pattern
    assert decision.ssr > 0


def test_the_transmitter_is_told_when_the_board_is_lost(make_board, make_daemon):
    board = make_board(board="opensourceris")
    daemon = make_daemon(board, frequency_ghz=5.5, stale_ms=60_000)
    client = daemon.client()
    client.receive_decision(client.send_estimate(my_estimate(elements=256)))

    board.unplug()
    assert client.receive().reason == "board-lost"

    board.replug()
    decision = client.receive_decision(client.send_estimate(my_estimate(elements=256)))
    assert bytes(decision.states) == board.pattern
