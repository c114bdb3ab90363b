import importlib
import os
from pathlib import Path

import pytest

NOTEBOOK = Path(__file__).parents[2] / "examples" / "compare_methods.ipynb"
# What the notebook's text claims.
CHECKS = """
assert all(np.array_equal(array, made.arrays()[name]) for name, array in channel.arrays().items())
assert all(ours > papers for ours, papers in zip(ssr["native"], ssr["closed-form"]))
assert promised["perfect"] > promised["outage"] > promised["robust"]
assert delivered["perfect"] < 0.05 * promised["perfect"]
assert delivered["robust"] > 0.999 * promised["robust"]
assert delivered["outage"] > max(0.97 * promised["outage"], delivered["robust"])
"""


@pytest.mark.system
def test_the_notebook_runs_and_shows_what_it_says(tmp_path):
    need = importlib.import_module if os.environ.get("CI") else pytest.importorskip
    nbclient, nbformat, _ = map(need, ("nbclient", "nbformat", "ipykernel"))
    notebook = nbformat.read(NOTEBOOK, as_version=4)
    notebook.cells.append(nbformat.v4.new_code_cell(CHECKS))
    nbclient.execute(notebook, cwd=tmp_path, timeout=240, startup_timeout=240)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert sum("image/png" in output.get("data", {}) for output in outputs) == 3
    assert not [output for output in outputs if "FigureWarning" in output.get("text", "")]
    assert (tmp_path / "design.mat").exists()
