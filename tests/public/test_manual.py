"""The tutorial runs as it is written, and the manual's links lead somewhere."""

import os
import re
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
PAGES = [
    ROOT / "README.md",
    *ROOT.glob("docs/*.md"),
    *ROOT.glob("examples/*.md"),
    *ROOT.glob("firmware_proto/*.md"),
]
SOCKETS = ("estimates", "decisions", "control")


def prose_of(page):
    return re.sub(r"(?s)```.*?```", "", page.read_text())


def anchors_of(page):
    headings = re.findall(r"(?m)^#+ (.+)", prose_of(page))
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def links_of(page):
    for name, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose_of(page)):
        yield (page.parent / name).resolve() if name else page, anchor


def test_every_link_leads_to_a_file_and_a_heading():
    dead = [
        f"{page.name}: {target.name}#{anchor}"
        for page in PAGES
        for target, anchor in links_of(page)
        if not target.exists() or (anchor and anchor not in anchors_of(target))
    ]
    assert dead == []


def test_the_index_lists_every_page():
    index = ROOT / "docs" / "index.md"
    assert set(ROOT.glob("docs/*.md")) - {target for target, _ in links_of(index)} == {index}


def as_one_script(text, folder):
    """The page's blocks in order, with the default addresses moved into `folder`."""
    address = {name: f"ipc://{folder}/{name[0]}" for name in SOCKETS}
    flag = {name: f" --{name} {where}" for name, where in address.items()}
    script = "".join(
        block if language == "sh" else f"python - <<'END'\n{block}END\n"
        for language, block in re.findall(r"(?s)```(\w+)\n(.*?)```", text)
    )
    for written, moved in {
        "/tmp/irs": f"{folder}/irs",
        "irsctl daemon": "irsctl daemon" + "".join(flag.values()),
        "irsctl status": "irsctl status" + flag["control"],
        "irsctl sound": "irsctl sound" + flag["control"],
        "examples/": f"{ROOT}/examples/",
        "sounding_radio.py": "sounding_radio.py" + flag["estimates"] + flag["decisions"],
        "Client(": f"Client(**{address}, ",
    }.items():
        assert written in script
        script = script.replace(written, moved)
    return f"set -e\n{script}wait\n"


@pytest.mark.slow
def test_the_tutorial_runs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("way")  # short, as a socket's path must be
    script = as_one_script((ROOT / "docs" / "tutorial.md").read_text(), folder)
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    with (folder / "output").open("w") as output:
        shell = subprocess.Popen(
            ["bash", "-c", script],
            cwd=folder,
            env=os.environ | {"PATH": path},
            stdout=output,
            stderr=output,
            start_new_session=True,
        )
    try:
        status = shell.wait(240)
    finally:
        with suppress(ProcessLookupError):
            os.killpg(shell.pid, signal.SIGKILL)
    said = (folder / "output").read_text()
    assert status == 0, said
    assert "Traceback" not in said
    assert said.count("send with the beams") == 5
    assert "Secure goodput" in said
    assert all((folder / name).exists() for name in ("design.png", "sounded.npz"))
