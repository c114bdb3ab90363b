"""docs/sounding.md against the code."""

import re
from dataclasses import asdict
from pathlib import Path

from irsctl.sounding.diagnosis import CAUSES
from irsctl.sounding.methods import METHODS
from irsctl.sounding.session import SoundingOptions
from tests.daemon.support import run_command
from tests.sounding.radio import BOARD, new_session

PAGE = (Path(__file__).parents[2] / "docs" / "sounding.md").read_text(encoding="utf-8")


def rows_under(heading):
    table = PAGE[PAGE.index(f"| {heading} |") :].split("\n\n")[0].splitlines()[2:]
    return [[cell.strip(" `") for cell in re.split(r"(?<!\\)\|", row)[1:-1]] for row in table]


def test_the_table_of_options_has_each_option_its_flags_and_its_default():
    rows = rows_under("`irsctl sound`")
    defaults = {name: str(value).removesuffix(".0") for name, value in asdict(SoundingOptions()).items()}
    assert {row[2]: row[3] for row in rows} == defaults
    for column, command in enumerate(("sound", "daemon")):
        assert {row[column] for row in rows} <= set(run_command(command, "--help").stdout.split())


def test_the_table_of_readings_has_each_count_of_probes():
    counts = {name: [str(new_session(BOARD, N, reading=name).count) for N in (16, 256)] for name in METHODS}
    assert {row[0]: row[2:4] for row in rows_under("Reading")} == counts


def test_the_table_of_causes_is_whole():
    assert {cause for row in rows_under("`cause`") for cause in row[0].split("`, `")} == set(CAUSES)


def test_the_example_runs():
    names = {}
    exec(re.search(r"```python\n(.*?)```", PAGE, re.S)[1], names)
    assert (names["estimate"].cause, len(names["pattern"])) == ("", 16)
    assert names["design"].ssr > 0
