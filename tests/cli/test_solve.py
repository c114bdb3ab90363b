import csv
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.io

import irsctl
from tests.files.writers import random_arrays, write

DATA = Path(__file__).parents[1] / "data"
ARRAYS = random_arrays()


def run(*arguments, status=0):
    command = [sys.executable, "-m", "irsctl", "solve", *map(str, arguments)]
    result = subprocess.run(command, capture_output=True, text=True, timeout=250)
    assert result.returncode == status, result.stderr
    assert "Traceback" not in result.stderr
    return result


def test_the_written_design_has_the_reported_rate(tmp_path):
    outs = [part for suffix in ("npz", "mat") for part in ("--out", tmp_path / f"design.{suffix}")]
    result = run(write(tmp_path, "v7.3", ARRAYS), "--bits", 2, "--blocklength", "inf", "--json", *outs)
    report, design = json.loads(result.stdout), np.load(tmp_path / "design.npz")
    assert report.keys() >= {"ssr", "rates", "secrecy_rates", "power_w", "status", "iterations", "solve_us"}
    assert result.stderr == ""
    receivers = np.vstack([ARRAYS["users"], ARRAYS["eve"]]) * 1j ** design["states"]
    links = receivers @ ARRAYS["G"] + np.vstack([ARRAYS["direct_users"], ARRAYS["direct_eve"]])
    power = abs(links @ design["W"]) ** 2 / 10**-14.4
    capacity = np.log2(1 + power / (1 + power.sum(axis=1, keepdims=True) - power))
    assert report["ssr"] == pytest.approx(np.maximum(0, np.diag(capacity) - capacity[2]).sum(), rel=1e-6)
    assert report["ssr"] > 0
    np.testing.assert_array_equal(scipy.io.loadmat(tmp_path / "design.mat")["W"], design["W"])


def test_the_reading_is_shown(tmp_path):
    path = write(
        tmp_path, "v7", {"lab": {"G": ARRAYS["G"], "Hr": ARRAYS["users"].conj().T}, "Hd": np.ones((2, 3))}
    )
    result = run(
        path, "--array", "users=Hr", "--transpose", "users", "--conjugate", "users", "--mode", "sum-rate"
    )
    design = irsctl.solve(irsctl.Channel(G=ARRAYS["G"], users=ARRAYS["users"]), mode="sum-rate")
    assert "users from lab.Hr (8×2) as N×K, conjugated" in result.stdout
    assert "not used: Hd (2×3)" in result.stdout
    assert f"{design.rates.sum():.4f} bit/s/Hz" in result.stdout


def test_a_stack_gives_the_same_designs_on_any_count_of_cores(tmp_path):
    path = write(tmp_path, "npz", random_arrays(draws=(6,)) | {"weights": [0.25, 0.75]})
    alone = run(path, "--mode", "sum-rate", "--out", tmp_path / "alone.npz", "--out", tmp_path / "rates.csv")
    report = json.loads(
        run(path, "--mode", "sum-rate", "--out", tmp_path / "all.npz", "--jobs", 0, "--json").stdout
    )
    designs = np.load(tmp_path / "all.npz")
    np.testing.assert_array_equal(np.load(tmp_path / "alone.npz")["W"], designs["W"])
    nats = (designs["rates"] @ [0.25, 0.75]).mean() * np.log(2)
    assert report["mean"]["weighted_sum_rate_nats"] == pytest.approx(nats)
    assert f"({nats:.4f} nats)" in alone.stdout
    assert "weights from the file: 0.25, 0.75" in alone.stdout
    assert "6/6" in alone.stderr
    rows = csv.DictReader((tmp_path / "rates.csv").read_text().splitlines())
    assert [float(row["rate_1"]) for row in rows] == [result["rates"][1] for result in report["results"]]


def test_flags_override_the_config_which_overrides_the_file(tmp_path):
    path, config = write(tmp_path, "npz", ARRAYS | {"weights": [3, 1]}), DATA / "toml" / "solve.toml"
    settings = json.loads(run(path, "--config", config, "--json").stdout)["settings"]
    assert (settings["mode"], settings["power_dbm"], settings["weights"]) == ("sum-rate", 23.5, [1, 2.5])
    assert len(settings["surface"]["real"]) == 2
    settings = json.loads(run(path, "--config", config, "--bits", 1, "--power-dbm", 9, "--json").stdout)[
        "settings"
    ]
    assert (settings["bits"], settings["surface"], settings["power_dbm"]) == (1, None, 9)


def test_normalised_gains_get_a_warning(tmp_path):
    path = write(tmp_path, "npz", {name: array / abs(array).mean() for name, array in ARRAYS.items()})
    assert "normalised" in run(path, "--json").stderr
    assert run(path, "--noise-dbm", 30, "--power-dbm", 30).stderr == ""


def test_the_papers_method_shows_progress(tmp_path):
    result = run(write(tmp_path, "npz", random_arrays(M=2, N=2, K=1)), "--method", "paper", "--json")
    assert "iteration 1" in result.stderr
    assert json.loads(result.stdout)["iterations"] >= 1


def test_bad_input_exits_with_2_and_loses_nothing(tmp_path):
    path = write(tmp_path, "npz", random_arrays(("G", "users")))
    before = path.read_bytes()
    (tmp_path / "lab.toml").write_text("power_dmb = 20")
    for arguments, message in (
        (["--out", path], "would overwrite the channel"),
        (["--out", tmp_path / "design.txt"], ".npz, .mat, .json, .csv"),
        (["--config", tmp_path / "lab.toml"], "Did you mean 'power_dbm'"),
        (["--array", "Hr"], "like --array users=Hr"),
        (["--json"], "eve is missing"),
    ):
        result = run(path, *arguments, status=2)
        assert message in result.stderr
        assert result.stdout == ""
    assert path.read_bytes() == before
