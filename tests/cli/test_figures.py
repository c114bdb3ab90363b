import csv

import pytest

from tests.measure.invoking import irsctl, irsctl_json


@pytest.mark.slow
def test_writes_pictures_and_the_same_numbers_for_any_count_of_workers(tmp_path):
    arguments = ("figures", "--only", "bits,least-power", "--trials", 3, "--out")
    report = irsctl_json(*arguments, tmp_path / "one", "--jobs", 1)["figures"]
    assert "bits.png" in irsctl(*arguments, tmp_path / "two", "--jobs", 2).stdout
    for name in ("bits", "least-power"):
        assert (tmp_path / f"one/{name}.png").read_bytes().startswith(b"\x89PNG")
        table = (tmp_path / f"one/{name}.csv").read_text()
        assert table == (tmp_path / f"two/{name}.csv").read_text()
        for row, point in zip(csv.DictReader(table.splitlines()), report[name]["points"], strict=True):
            assert float(row["low"]) < float(row["mean"]) < float(row["high"])
            assert float(row["mean"]) == pytest.approx(point["mean"], rel=1e-5)


@pytest.mark.slow
def test_convergence_shows_the_papers_algorithm_unless_told_not_to(tmp_path):
    arguments = ("figures", "--only", "convergence", "--trials", 2, "--jobs", 1, "--out", tmp_path)
    for flags, expected in (((), {"native", "closed-form"}), (("--method", "native"), {"native"})):
        points = irsctl_json(*arguments, *flags)["figures"]["convergence"]["points"]
        assert {point["method"] for point in points} == expected


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--only", "powr"], "Did you mean 'power'?"),
        (["--method", "papr"], "Did you mean 'paper'?"),
        (["--dask", "nonsense://x"], "Dask"),
    ],
)
@pytest.mark.slow
def test_bad_input(tmp_path, arguments, message):
    assert message in irsctl("figures", "--out", tmp_path, *arguments, status=2).stderr


def test_a_file_in_the_place_of_the_folder_is_left_alone(tmp_path):
    (tmp_path / "notes").write_text("mine")
    assert "cannot make the folder" in irsctl("figures", "--out", tmp_path / "notes", status=2).stderr
    assert (tmp_path / "notes").read_text() == "mine"
