"""Patterns as OpenSourceRIS's users save them, and as `irsctl solve` writes them."""

import numpy as np
import pytest
from msgspec.structs import replace

import irsctl
from irsctl import InputError
from irsctl.files.pattern_files import read_pattern
from tests.files.writers import write

ONE, OTHER = "96e1" * 16, "0123" * 16


def states(digits):
    return bytes(map(int, f"{int(digits, 16):0256b}"))


@pytest.fixture(params=["\n", "\r\n"])
def read(request, tmp_path):
    def read(text, pick=None):
        (tmp_path / "pattern.txt").write_bytes(text.replace("\n", request.param).encode())
        return read_pattern(tmp_path / "pattern.txt", 256, 1, 16, pick)

    return read


@pytest.mark.parametrize("digits", [ONE, OTHER, "0" * 64, "10" * 32])
@pytest.mark.parametrize(
    "form",
    ["!0x{}\n", "#0X{}\n", "{}", "Best of run 3\n\n{}\n", "!0x{} [1]\n", "!0x{0}\n#OK\n?Pattern\n#0X{0}\n"],
)
def test_one_pattern(read, form, digits):
    assert read(form.format(digits)) == read(form.format(digits.upper())) == states(digits)


def test_a_pattern_over_several_lines(read):
    for line in ("96e1\n", "0x96E1\n", "0x96, 0xe1,\n", "1001011011100001\n"):
        assert read(line * 16) == states(ONE)


def test_a_pattern_as_a_program_keeps_it(read, tmp_path):
    grid = np.array(list(states(ONE)), float).reshape(16, 16)
    assert read("best = [" + ";\n".join(" ".join(map(str, row)) for row in grid) + "];") == states(ONE)
    assert read("{" + "0x96, 0xE1, " * 16 + "}") == states(ONE)
    (tmp_path / "best.json").write_text(f'{{"pattern": "0x{ONE}"}}')
    np.save(tmp_path / "best.npy", grid.ravel())
    matrices = [write(tmp_path, form, {"best": grid}, form) for form in ("npz", "v7", "v7.3")]
    for path in (tmp_path / "best.json", tmp_path / "best.npy", *matrices):
        assert read_pattern(path, 256, 1, 16) == states(ONE)
    with pytest.raises(InputError, match="the states are 0 to 1"):
        read_pattern(write(tmp_path, "npz", {"phases": grid * np.pi}), 256, 1, 16)


@pytest.mark.parametrize(
    "form",
    [
        "!0x{}\n",
        "#0X{}\n",
        "0x{}\n",
        "{}\n",
        "!0x{} [7]\n",
        "{} [7]\n",
        "beam 7, 0x{}, -41.5\n",
        "7;{};-41\n",
    ],
)
def test_of_several_patterns_one_is_picked(read, form):
    text = "".join(map(form.format, (ONE, OTHER, ONE)))
    with pytest.raises(InputError, match="3 patterns: choose one with --pick N, from 1 to 3"):
        read(text)
    assert [read(text, pick) for pick in (1, 2, 3)] == [states(ONE), states(OTHER), states(ONE)]
    for pick in (0, 4):
        with pytest.raises(InputError, match=f"--pick is {pick}, but the file holds 3 patterns"):
            read(text, pick)


def test_a_row_of_states_for_each_pattern(read):
    text = "\n".join(",".join(map(str, states(digits))) for digits in (ONE, OTHER))
    assert read(text, 2) == states(OTHER)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"!0x{ONE}\n!0x{OTHER[:-1]}\n", "line 2: the pattern has 63 hex digits"),
        (f"{ONE[:-2]}\n", "62 hex digits"),
        (f"#0X{ONE}00\n", "66 hex digits"),
        (f"!0x{ONE[:-1]}g\n", "'g' among its hex digits"),
        ("0 1 0 1 0 1 0 1 0 1 0 1 0 1 0 1\n" * 4, "found 64 states"),
        ("0101010101010101\n" * 4, "line 1"),
        ("draw,status,ssr\n0,ok,1.5\n", "only a design's rates"),
    ],
)
def test_a_damaged_pattern_is_never_latched(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


@pytest.mark.parametrize("suffix", ["npz", "mat", "json"])
def test_a_design_gives_its_states_to_a_board_that_suits_it(tmp_path, suffix):
    path = tmp_path / f"design.{suffix}"
    one, other = (irsctl.solve(irsctl.Scenario().draw(seed), bits=1) for seed in range(2))
    for design in (one, replace(one, settings=None)):
        irsctl.save_design(path, design)
        assert read_pattern(path, 16, 1, 4) == one.states.tobytes()
        with pytest.raises(InputError, match=r"other states than this 2-bit board.*--bits 2"):
            read_pattern(path, 16, 2, 4)
    with pytest.raises(InputError, match="is for 16 elements, but the board has 64"):
        read_pattern(path, 64, 1, 8)
    irsctl.save_design(path, [one, other])
    assert read_pattern(path, 16, 1, 4, pick=2) == other.states.tobytes() != one.states.tobytes()
    with pytest.raises(InputError, match="2 patterns"):
        read_pattern(path, 16, 1, 4)
    irsctl.save_design(path, replace(one, states=None))
    with pytest.raises(InputError, match=r"continuous phases.*--bits 1"):
        read_pattern(path, 16, 1, 4)
