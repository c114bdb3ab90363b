"""The manual's tables, and the commands' help, against the code."""

import inspect
import re
from dataclasses import fields
from pathlib import Path

import pytest

from irsctl import kernels
from irsctl.cli import bench
from irsctl.measure.bench.comparison import FamilyResult, MethodResult
from irsctl.measure.bench.methods import METHODS
from irsctl.measure.bench.report import Report
from irsctl.measure.figures.experiments import EXPERIMENTS


def page(name):
    return (Path(__file__).parents[2] / "docs" / name).read_text(encoding="utf-8")


def first_column(name):
    cells = re.findall(r"^\| (`.*?) \|", page(name), re.M)
    return {word for cell in cells for word in re.findall(r"`(\w[\w-]*)", cell)}


def test_every_method_is_in_the_manual():
    in_the_text = {name for name, method in METHODS.items() if method.in_mode}
    assert first_column("performance.md") == set(METHODS) - in_the_text
    assert all(f"`{name}`" in page("performance.md") for name in in_the_text)


def test_every_figure_is_in_the_manual():
    assert first_column("figures.md") == {experiment.name for experiment in EXPERIMENTS}


@pytest.mark.parametrize("name", kernels.__all__)
def test_every_kernels_arguments_are_in_the_manual(name):
    written = re.search(rf"`{name}\((.*?)\)`", page("reference.md"))[1]
    assert re.findall(r"(?<![=\w])\w+", written) == list(inspect.signature(getattr(kernels, name)).parameters)


def test_every_json_key_is_in_the_help():
    keys = {field.name for kind in (Report, FamilyResult, MethodResult) for field in fields(kind)}
    assert keys <= set(re.findall(r"\w+", bench.command.__doc__))
