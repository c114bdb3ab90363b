"""The native code keeps to its layers, as import-linter holds the Python to its own."""

import re
from pathlib import Path

import pytest

ENGINE = Path(__file__).parents[2] / "ext" / "engine"
LAYERS = ["base", "model", "beams", "rates", "goal", "search", ""]


def faults_of(header, text):
    layer = LAYERS.index(header.rpartition("/")[0])
    for included in re.findall(r'#include "(.+)"', text):
        if included != "engine.h" and LAYERS.index(included.rpartition("/")[0]) > layer:
            yield f"{header} includes {included}"
    if layer < LAYERS.index("search") and "irs_engine" in text:
        yield f"{header} sees the whole engine"


def test_a_header_uses_only_its_own_layer_and_those_below():
    headers = {path.relative_to(ENGINE).as_posix(): path.read_text() for path in ENGINE.rglob("*.h")}
    assert {header.rpartition("/")[0] for header in headers} == set(LAYERS)
    assert [fault for header, text in headers.items() for fault in faults_of(header, text)] == []


@pytest.mark.parametrize(
    "text", ['#include "goal/utility.h"', '#include "solve.h"', "void f(irs_engine *e);"]
)
def test_the_check_sees_a_breach(text):
    assert list(faults_of("rates/new.h", text))


def test_the_native_loop_imports_only_the_model_and_the_messages():
    text = "".join(path.read_text() for path in (ENGINE.parent / "loop").glob("*.p[xy][ix]"))
    assert set(re.findall(r"(?:from|import) irsctl\.(\w+)", text)) == {"_native", "model", "wire"}
