"""The manual's tables, against the code."""

import re
from dataclasses import asdict
from pathlib import Path

from irsctl import Scenario
from irsctl.cli.closed_loop import WORLD_FLAGS
from irsctl.measure.soak import SoakReport
from irsctl.simulation.options import WorldOptions

PAGE = (Path(__file__).parents[2] / "docs" / "simulation.md").read_text(encoding="utf-8")


def table(heading, after=""):
    """Return the first table under that column heading, as its second column by its first."""
    text = PAGE[PAGE.index(f"| {heading} |", PAGE.index(after)) :].partition("\n\n")[0]
    return dict(re.findall(r"^\| `([^`]+)` \| ([^|]+) \|", text, re.M))


def written(value):
    return f"{value:g}" if isinstance(value, float) else str(value)


def test_every_argument_of_scenario_is_listed_with_its_default():
    assert table("Argument") == {name: written(value) for name, value in asdict(Scenario()).items()}


def test_the_worlds_flags_are_its_options_with_their_defaults():
    options = WorldOptions()
    defaults = asdict(options) | {"correlation": options.step_correlation}
    assert WORLD_FLAGS.keys() == defaults.keys()
    assert (
        {f"--{name}": written(value) for name, value in defaults.items()}.items()
        > table("Flag").items()
        != set()
    )


def test_the_soaks_counts_are_in_its_report():
    assert len(table("JSON key", after="## The soak").keys() & SoakReport.__struct_fields__) == 5
