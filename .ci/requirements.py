"""Prints one list of pyproject.toml for pip: `build`, an extra, or `lowest`, each dependency at its bound."""

import sys
import tomllib
from pathlib import Path

config = tomllib.loads(Path("pyproject.toml").read_text())
project = config["project"]
running = project["dependencies"] + project["optional-dependencies"]["touchstone"]
lists = project["optional-dependencies"] | {
    "build": config["build-system"]["requires"],
    "lowest": [line.replace(">=", "==") for line in running],
}
print(*lists[sys.argv[1]], sep="\n")
