import time
from contextlib import closing

import numpy as np
import pytest

from irsctl.boards.board import Board, BoardInfo
from irsctl.boards.config import BoardConfig, open_board
from irsctl.boards.tiles import TiledBoard
from irsctl.boards.waiting import wait_for
from tests.emulator.driving import PATIENCE_S, connected, latch, random_pattern, settle


class ScriptedTile(Board):
    def __init__(self):
        super().__init__()
        self.info = BoardInfo("scripted", "", 2, 1, 2)
        self.finish(bytes(2))

    def service(self, now_ns):
        pass

    def send(self, states, now_ns):
        self.in_flight, self.ready = states, False

    def finish(self, shown):
        self.confirmed, self.in_flight, self.ready = shown, None, True


def switching():
    """Return a surface of two tiles, which has been sent all ones."""
    tiles = ScriptedTile(), ScriptedTile()
    board = TiledBoard(dict(zip("ab", tiles, strict=True)), 1)
    board.service(0)
    board.send(b"\1\1\1\1", 0)
    return board, *tiles


def test_a_pattern_that_one_tile_never_latched_is_not_confirmed():
    board, obedient, deaf = switching()
    obedient.finish(b"\1\1")
    deaf.finish(bytes(2))
    board.service(0)
    assert (board.confirmed, board.in_flight) == (b"\1\1\0\0", None)


def test_the_old_pattern_outlasts_the_first_tiles_switch_by_20_ms_and_the_new_one_stays():
    board, prompt, slow = switching()
    prompt.finish(b"\1\1")
    for now_ns, confirmed in ((10**9, bytes(4)), (10**9 + 19_999_999, bytes(4)), (10**9 + 20_000_000, None)):
        board.service(now_ns)
        assert (board.confirmed, board.ready) == (confirmed, False)
    slow.finish(b"\1\1")
    for _ in range(2):
        board.service(2 * 10**9)
        assert (board.confirmed, board.ready) == (b"\1\1\1\1", True)


def test_tiles_that_have_given_up_can_be_sent_another_pattern():
    board, lost, slow = switching()
    lost.finish(None)
    board.service(0)
    assert (board.confirmed, board.in_flight, board.ready) == (None, b"\1\1\1\1", False)
    slow.finish(b"\1\1")
    board.service(0)
    assert (board.confirmed, board.in_flight, board.ready) == (None, None, True)
    lost.finish(bytes(2))
    board.service(0)
    assert board.confirmed == b"\0\0\1\1"


def test_tiles_with_different_states_are_no_surface():
    tiles = {"a": ScriptedTile(), "b": ScriptedTile()}
    for tile, lossy in zip(tiles.values(), (-0.5, -0.9), strict=True):
        tile.info = BoardInfo("scripted", "", 2, 1, 2, reflections=np.array([1, lossy]))
    board = TiledBoard(tiles, 1)
    board.service(0)
    assert (board.ready, board.confirmed, board.info) == (False, None, None)
    assert "different reflections" in board.problem


def test_the_surface_is_trusted_only_until_its_first_watchdog(make_board):
    tiles = make_board(), make_board()
    began_ns = time.monotonic_ns()
    with connected(*tiles, watchdog_ms=50_000, rotate=180) as board:
        assert began_ns + 45e9 <= board.trusted_until_ns <= time.monotonic_ns() + 45e9


def test_a_grid_of_tiles_counts_row_by_row_across_the_surface(make_board):
    tiles = [make_board(elements=6, bits=5, columns=3) for _ in range(4)]
    with connected(*tiles, tile_columns=2) as board:
        assert (board.info.elements, board.info.columns) == (24, 6)
        assert latch(board, range(24)) == bytes(range(24))
    shown = [np.reshape(list(tile.pattern), (2, 3)) for tile in tiles]
    assert np.block([shown[:2], shown[2:]]).ravel().tolist() == list(range(24))
    with connected(*tiles, tile_columns=2) as board:
        assert board.confirmed == bytes(range(24))


def test_stacked_tiles_may_differ_in_size(make_board):
    tiles = [make_board(elements=4, bits=4), make_board(elements=6, bits=4)]
    with connected(*tiles) as board:
        latch(board, range(10))
    assert [tile.pattern for tile in tiles] == [bytes(range(4)), bytes(range(4, 10))]


def test_no_tile_latches_until_all_have_staged(make_board):
    prompt, slow = make_board(), make_board()
    with connected(prompt, slow) as board:
        slow.inject(stall=True)
        pattern = random_pattern(1, 32)
        board.send(pattern, time.monotonic_ns())
        assert not wait_for(board, lambda: prompt.latches.count > 1, 0.1)
        assert (board.in_flight, board.confirmed) == (pattern, bytes(32))
        slow.heal()
        settle(board)
        assert board.confirmed == pattern == prompt.pattern + slow.pattern


def test_a_lost_tile_voids_the_surface_and_the_others_keep_their_pattern(make_board):
    kept, lost = make_board(), make_board()
    first, second = random_pattern(1, 32), random_pattern(2, 32)
    with connected(kept, lost) as board:
        latch(board, first)
        lost.unplug()
        board.send(second, time.monotonic_ns())
        assert wait_for(board, lambda: board.confirmed is None, PATIENCE_S)
        assert lost.port in board.problem
        assert board.counters["disconnects"] == 1
        lost.replug()
        settle(board)
        assert board.confirmed == first[:16] + bytes(16) == kept.pattern + lost.pattern
        assert latch(board, second) == second == kept.pattern + lost.pattern


def test_tiles_that_cannot_stage_are_unknown_while_one_lags(make_board):
    prompt, slow = make_board(board="opensourceris"), make_board(board="opensourceris")
    pattern = random_pattern(1, 512, 1)
    with connected(prompt, slow, frequency_ghz=5.5) as board:
        assert board.info.reflections.shape == (2,)
        slow.inject(stall=True)
        board.send(pattern, time.monotonic_ns())
        assert wait_for(board, lambda: board.confirmed is None, PATIENCE_S)
        assert board.counters["tiles_out_of_step"] == 1
        slow.heal()
        settle(board)
        assert board.confirmed == pattern == prompt.pattern + slow.pattern


@pytest.mark.parametrize(("odd", "message"), [({"bits": 1}, "bits"), ({"elements": 4}, "equal rectangles")])
def test_tiles_that_do_not_fit_are_explained(make_board, odd, message):
    config = BoardConfig(port=(make_board().port, make_board(**odd).port), tile_columns=2)
    with closing(open_board(config)) as board:
        assert wait_for(board, lambda: message in board.problem, PATIENCE_S)
        assert (board.ready, board.confirmed) == (False, None)
