import random
from pathlib import Path

import numpy as np
import pytest

from irsctl.boards.board import BoardInfo
from irsctl.boards.patterns import draw_grid, load_pattern, parse_pattern, save_pattern, to_hex
from irsctl.model.errors import InputError

SMALL = BoardInfo("irsp", "", elements=6, bits=2, columns=3)
STATES = bytes([0, 1, 2, 3, 0, 2])


def test_hex_is_as_opensourceris_writes_it():
    info = BoardInfo("opensourceris", "", elements=256, bits=1, columns=16)
    assert to_hex(parse_pattern("left-half", info), 1) == "0x" + "FF00" * 16


@pytest.mark.parametrize(
    ("text", "states"),
    [
        ("zeros", "000000"),
        ("ONES", "333333"),
        ("checkerboard", "030303"),
        ("rows", "000333"),
        ("columns", "030030"),
        ("top-half", "333000"),
        ("ramp", "012012"),
        ("all:2", "222222"),
        ("element:4", "000030"),
        ("0x1B2", "012302"),
        ("1b 20", "012302"),
        ("!0x1b2\r\n", "012302"),
        ("#0X1B2", "012302"),
    ],
)
def test_named_and_hex_patterns(text, states):
    assert parse_pattern(text, SMALL) == bytes(map(int, states))


def test_random_patterns_follow_their_seed():
    assert (
        parse_pattern("random:1", SMALL) == parse_pattern("random:1", SMALL) != parse_pattern("random", SMALL)
    )


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("chekerboard", "Did you mean 'checkerboard'"),
        ("0x1B", "2 hex digits, but 6 2-bit elements take 3"),
        ("0x1B21", "after the last element"),
        ("all:4", "state 4"),
        ("element:6", "element 6"),
        ("", "neither hex"),
    ],
)
def test_bad_patterns_name_their_cause(text, cause):
    with pytest.raises(InputError, match=cause):
        parse_pattern(text, SMALL)


@pytest.mark.parametrize("bits", range(1, 9))
def test_hex_and_files_round_trip(tmp_path, bits):
    info = BoardInfo("irsp", "", elements=23, bits=bits, columns=5)
    states = bytes(random.Random(bits).choices(range(2**bits), k=23))
    save_pattern(tmp_path / "saved", states, 5)
    assert load_pattern(tmp_path / "saved", info) == parse_pattern(to_hex(states, bits), info) == states


def test_the_kept_sample_and_numpys_own_format_open(tmp_path):
    assert load_pattern(Path(__file__).parents[1] / "data/patterns/version1.csv", SMALL) == STATES
    np.savetxt(tmp_path / "numpy", np.reshape(list(STATES), (2, 3)))
    assert load_pattern(tmp_path / "numpy", SMALL) == STATES


@pytest.mark.parametrize(
    "text",
    [
        "0 1 2 3 0 2",
        "state\r\n0\r\n1\r\n2\r\n3\r\n0\r\n2\r\n",
        "Beam 7;;\n\n0,0;1,0;2,0\n;;\n3,0;0,0;2,0\n",
        '"0","1","2",\n"3","0","2", # the second row\n',
        "[0,1,2;3,0,2]",
        "# hex\n0x1B\n0x2\n",
        "#0x000\n0,1,2\n3,0,2",
        "#0x000 was worse\n0x1B2",
        "012\n302",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_files_as_people_save_them(tmp_path, text, encoding):
    (tmp_path / "file").write_bytes(text.encode(encoding))
    assert load_pattern(tmp_path / "file", SMALL) == STATES


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("# irsctl pattern version 2\n0,1,2\n3,0,2", "upgrade irsctl"),
        ("0,1\n2,3\n0,2", "not 3 states long"),
        ("0,1,2\n3,0,4", "line 2 has '4'"),
        ("0,1,2\n3,0,1.5", "line 2 has '1.5'"),
        ("0,l,2\n3,0,2", "line 1 has 'l'"),
        ("0x1G2", "'g' among its hex digits"),
        ("", "found 0 states"),
    ],
)
def test_bad_files_name_their_cause(tmp_path, text, cause):
    (tmp_path / "file").write_text(text)
    with pytest.raises(InputError, match=cause):
        load_pattern(tmp_path / "file", SMALL)


def test_grids():
    assert draw_grid(b"\1\0\0\1\1", 2, 1) == "# .\n. #\n#"
    assert draw_grid(b"\0\17", 2, 4) == "0 f"
    assert draw_grid(b"\1\377", 2, 8) == "01 ff"
    assert draw_grid(bytes(64), 64, 1) == "." * 64
