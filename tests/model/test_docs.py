"""The manual's tables of settings, flags and names agree with the code."""

import ast
import inspect
import re
from pathlib import Path

import irsctl
from irsctl.cli import solve
from irsctl.cli.options import SETTING_FLAGS
from irsctl.model.layout import AXES, LIMITS
from irsctl.model.settings import MODES, SETTING_NAMES

DOCS = Path(__file__).parents[2] / "docs"
API, FILES, SETTINGS = ((DOCS / f"{page}.md").read_text("utf-8") for page in ("api", "files", "settings"))


def test_every_setting_has_a_flag_and_a_row_with_its_default():
    rows = re.findall(r"^\| `(\w+)` \| `(.+?)` \|", SETTINGS, re.M)
    assert {name: ast.literal_eval(default) for name, default in rows} == irsctl.Settings().to_plain()
    assert set(SETTING_FLAGS) == {*SETTING_NAMES, "frequency_ghz"}


def test_the_modes_and_the_limits():
    assert set(re.findall(r"^\| `([\w-]+)` \| (?:yes|no) \|", SETTINGS, re.M)) == set(MODES)
    assert {
        axis: int(most.replace(",", "")) for axis, most in re.findall(r"(\w) ≤ ([\d,]+)", SETTINGS)
    } == LIMITS


def test_every_other_flag_of_solve_has_a_row():
    flags = inspect.signature(solve.command).parameters.keys() - {*SETTING_FLAGS, "file"}
    documented = re.findall(r"^\| `--([\w-]+)", FILES, re.M)
    assert set(documented) == {name.removeprefix("as_").replace("_", "-") for name in flags}


def test_every_public_name_array_and_field_is_on_the_api_page():
    names = {*irsctl.__all__, *AXES, *irsctl.Design.__struct_fields__}
    assert names - set(re.findall(r"`(\w+)[`(]", API)) == set()
