from contextlib import closing
from pathlib import Path

import pytest

from irsctl import InputError
from irsctl.boards.config import BoardConfig, open_board
from irsctl.boards.waiting import wait_for
from irsctl.boards.wiring import load_wiring
from tests.emulator.driving import PATIENCE_S, connected, latch

SAMPLE = Path(__file__).parents[1] / "data" / "wiring" / "serpentine-v1.csv"
SERPENTINE = [[0, 1, 2, 3], [7, 6, 5, 4], [8, 9, 10, 11], [15, 14, 13, 12]]


# The board is 2 rows of 3. Each case gives the surface's element that each of the board's own receives.
@pytest.mark.parametrize(
    ("mounting", "columns", "on_board"),
    [
        ({"flip": "horizontal"}, 3, [2, 1, 0, 5, 4, 3]),
        ({"flip": "vertical"}, 3, [3, 4, 5, 0, 1, 2]),
        ({"flip": "diagonal"}, 2, [0, 2, 4, 1, 3, 5]),
        ({"rotate": 90}, 2, [1, 3, 5, 0, 2, 4]),  # the board's first element is now at the top right
        ({"rotate": 180}, 3, [5, 4, 3, 2, 1, 0]),
        ({"rotate": 270}, 2, [4, 2, 0, 5, 3, 1]),
        ({"flip": "horizontal", "rotate": 90}, 2, [5, 3, 1, 4, 2, 0]),
    ],
)
def test_mounting_reorders_what_is_sent_and_what_is_read(make_board, mounting, columns, on_board):
    emulator = make_board(elements=6, bits=3, columns=3)
    with connected(emulator, **mounting) as board:
        assert latch(board, range(6)) == bytes(range(6))
        assert board.info.columns == columns
    assert list(emulator.pattern) == on_board
    with connected(emulator, **mounting) as board:
        assert board.confirmed == bytes(range(6))


def test_a_map_names_the_boards_element_at_each_place(make_board, tmp_path):
    (tmp_path / "map").write_text("2 3 1")
    emulator = make_board(elements=3)
    with connected(emulator, wiring=str(tmp_path / "map")) as board:
        latch(board, [1, 2, 3])
    assert list(emulator.pattern) == [3, 1, 2]


def test_a_map_of_another_surface_leaves_the_pattern_unknown(make_board):
    config = BoardConfig(port=make_board(elements=9).port, wiring=str(SAMPLE))
    with closing(open_board(config)) as board:
        assert wait_for(board, lambda: "maps 16 elements, but the board has 9" in board.problem, PATIENCE_S)
        assert (board.ready, board.confirmed, board.info) == (False, None, None)


def test_the_boards_own_problem_is_passed_on(tmp_path):
    with closing(open_board(BoardConfig(port=str(tmp_path / "absent"), rotate=90))) as board:
        board.service(0)
        assert "does not exist" in board.problem


def test_the_stored_sample_opens():
    assert load_wiring(str(SAMPLE)).tolist() == SERPENTINE


@pytest.mark.parametrize(
    "data",
    [
        "Panel 2\r\n\r\n1;2\r\n;\r\n4;3\r\n".encode("utf-16"),
        b"\xef\xbb\xbf0\t1\n3\t2",
        b"0,00;1,00\n3,00;2,00\n",
        b"0E+00,1E+00 # top\n3E+00,2E+00\n",
        b"[0,1;\n3,2]",
        b'"1","2"\n"4","3"\n',
        b"   1.0000000e+00   2.0000000e+00\n   4.0000000e+00   3.0000000e+00\n",
    ],
)
def test_maps_as_people_save_them(tmp_path, data):
    (tmp_path / "map").write_bytes(data)
    assert load_wiring(str(tmp_path / "map")).tolist() == [[0, 1], [3, 2]]


def test_a_comma_before_a_zero_is_decimal_only_among_semicolons(tmp_path):
    (tmp_path / "map").write_text("1,0\n2,3")
    assert load_wiring(str(tmp_path / "map")).tolist() == [[1, 0], [2, 3]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no rows of numbers"),
        ("0,1\n1,3", "lacks element 2: its 4 numbers must be 0 to 3"),
        ("2,3\n4,5", "lacks element 1"),
        ("0,1\n2", "line 2 has 1 numbers"),
        ("0,1\n2,x", "line 2: 'x'"),
        ("0,1\n2,3.5", "line 2: '3.5'"),
        ("# irsctl wiring version 2\n0,1", "upgrade irsctl"),
    ],
)
def test_a_bad_map_is_refused_with_its_cause(tmp_path, text, message):
    (tmp_path / "map").write_text(text)
    with pytest.raises(InputError, match=message):
        load_wiring(str(tmp_path / "map"))
