"""The manual's pages on boards, against the code."""

import re
import sys
from contextlib import closing
from pathlib import Path

import msgspec

from irsctl.boards.board import COUNTER_NAMES
from irsctl.boards.config import BoardConfig, open_board
from irsctl.boards.registry import BUILT_IN
from irsctl.cli.emulate import EMULATOR_FLAGS
from irsctl.cli.fault_options import FAULT_FLAGS
from tests.boards.text_firmware import TextFirmware, text_firmware
from tests.emulator.driving import latch, random_pattern

ROOT = Path(__file__).parents[2]
BOARDS, EMULATOR = ((ROOT / "docs" / f"{name}.md").read_text() for name in ("boards", "emulator"))


def table(heading):
    """Return the other cells for each name in the first column of the table with that heading."""
    rows = BOARDS.partition(f"| {heading} |")[2].partition("\n\n")[0].splitlines()[2:]
    cells = [[cell.strip() for cell in row.strip("|").split("|")] for row in rows]
    return {name: rest for first, *rest in cells for name in re.findall("`(.+?)`", first)}


def test_the_settings_and_their_defaults():
    fields = msgspec.structs.fields(BoardConfig)
    defaults = {field.name: str("" if field.default is None else field.default) for field in fields}
    assert {name: cells[0] for name, cells in table("Setting").items()} == {
        name: default.removesuffix(".0") for name, default in defaults.items()
    }


def test_the_kinds_and_their_baud_rates():
    listed = table("`--board`")
    assert all(listed[name][1] == str(kind.baud or "") for name, kind in BUILT_IN.items())


def test_every_counter_of_a_driver_is_declared_and_explained():
    sources = [*(ROOT / "irsctl" / "boards").rglob("*.py"), *(ROOT / "ext" / "boards").glob("*.p*")]
    text = "".join(path.read_text() for path in sources if "conformance" not in path.name)
    assert set(re.findall(r'(?:counters\[|start_over\(|_on_damage\()"(\w+)"', text)) <= set(COUNTER_NAMES)
    assert {*table("Counter"), "opens", "latches", "read_backs"} == set(COUNTER_NAMES)


def test_the_emulators_flags():
    named = {flag.replace("-", "_") for flag in re.findall(r"--(\w[\w-]+)", EMULATOR)}
    assert named == {*EMULATOR_FLAGS, *FAULT_FLAGS, "port", "seconds", "json"}


def test_the_driver_on_the_page_works(tmp_path, monkeypatch):
    lines = []
    monkeypatch.setattr(TextFirmware, "answer", lambda self, line: lines.append(line) or b"OK\r\n")
    monkeypatch.setattr(sys, "path", sys.path.copy())
    (tmp_path / "my_file.py").write_text(re.search(r"```python\n(.*?)```", BOARDS, re.S)[1])
    pattern = random_pattern(1, 64, 1)
    with text_firmware(tmp_path / "port") as firmware:
        config = BoardConfig(port=firmware.port, board=f"{tmp_path}/my_file.py:MyBoard", timeout_ms=10_000)
        with closing(open_board(config)) as board:
            assert latch(board, pattern) == pattern
    assert [bytes(map(int, line.split(b","))) for line in lines] == [pattern]
