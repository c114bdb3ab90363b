import csv
import io
import json
import sys
import warnings
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.io

import irsctl
from irsctl.cli.app import main
from tests.files.writers import random_arrays, write

DATA = Path(__file__).parents[1] / "data"
ARRAYS = random_arrays()


def run(*arguments, status=0):
    """Run the command in this process, which spares each test an interpreter's start-up."""
    out, err = io.StringIO(), io.StringIO()
    with (
        pytest.MonkeyPatch.context() as patch,
        warnings.catch_warnings(),
        redirect_stdout(out),
        redirect_stderr(err),
    ):
        warnings.simplefilter("default", irsctl.FigureWarning)
        patch.setattr(sys, "argv", ["irsctl", "solve", *map(str, arguments)])
        with pytest.raises(SystemExit) as ended:
            main()
    assert ended.value.code == status, err.getvalue()
    return SimpleNamespace(stdout=out.getvalue(), stderr=err.getvalue())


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


def test_each_warning_is_one_line_and_is_in_the_json(tmp_path):
    np.save(tmp_path / "active.npy", [2, -2])
    path = write(tmp_path, "npz", random_arrays(draws=(3,)))
    result = run(path, "--delta", 0.02, "--surface", tmp_path / "active.npy", "--json")
    lines = [line for line in result.stderr.splitlines() if "Solving" not in line]
    assert [line[:34] for line in lines] == [
        "irsctl: warning: mode 'perfect' ig",
        "irsctl: warning: surface has an am",
    ]
    assert "ignores delta" in json.loads(result.stdout)["warning"]


def test_subcarriers_several_eves_and_fairness(tmp_path):
    arrays = random_arrays(("G", "users", "eves"), draws=(3,), M=4, E=2) | {"frequencies": [1e9, 2e9, 3e9]}
    path, flags = (
        write(tmp_path, "v7", arrays),
        ["--eve-antennas", 2, "--eve-cancels", "--objective", "max-min"],
    )
    report = json.loads(run(path, *flags, "--json", "--out", tmp_path / "design.mat").stdout)
    design = irsctl.load_design(tmp_path / "design.mat")
    assert (report["F"], report["E"], design.W.shape, design.frequencies[2]) == (3, 2, (3, 4, 2), 3e9)
    assert design.settings == irsctl.Settings(eve_antennas=2, eve_cancels=True, objective="max-min")
    assert report["least_weighted_rate"] == min(design.secrecy_rates) > 0
    text = run(path, *flags).stdout
    assert "K=2, E=2, F=3" in text
    assert f"least secrecy rate  {min(design.secrecy_rates):.4f}" in text
    assert "use mode 'outage'" in run(path, "--mode", "robust", status=2).stderr
    assert "infeasible" in run(path, "--min-rate", "0,50").stdout


@pytest.mark.slow
def test_sweeps_are_read_at_the_carrier_of_the_flag_or_of_the_config(tmp_path):
    for state, degrees in enumerate((0, 120)):
        (tmp_path / f"{state}.s1p").write_text(f"# GHz S MA R 50\n5 1 {degrees}\n6 1 {degrees + 40}")
    (tmp_path / "lab.toml").write_text('surface = "0.s1p,1.s1p"\nfrequency_ghz = 5.25')
    path, sweeps = write(tmp_path, "npz", ARRAYS), ["--surface", f"{tmp_path}/0.s1p,{tmp_path}/1.s1p"]
    config, carrier = ["--config", tmp_path / "lab.toml"], ["--frequency-ghz", 5.5]
    for flags, turn in ((sweeps + carrier, 20), (config, 10), (config + carrier, 20), (config + sweeps, 10)):
        table = json.loads(run(path, *flags, "--json").stdout)["settings"]["surface"]
        assert np.degrees(np.arctan2(table["imag"], table["real"])) == pytest.approx([turn, 120 + turn])
    assert "--frequency-ghz" in run(path, *sweeps, status=2).stderr
    assert "--surface" in run(path, *carrier, status=2).stderr


@pytest.mark.slow
def test_a_plot_is_written(tmp_path):
    result = run(write(tmp_path, "npz", random_arrays(draws=(2,))), "--plot", tmp_path / "design.svg")
    assert "design.svg" in result.stdout
    assert "Draw 0 of 2" in (tmp_path / "design.svg").read_text()


@pytest.mark.slow
def test_the_papers_method_shows_progress(tmp_path):
    result = run(write(tmp_path, "npz", random_arrays(M=2, N=2, K=1)), "--method", "paper", "--json")
    assert "iteration 1" in result.stderr
    assert json.loads(result.stdout)["iterations"] >= 1


def test_bad_input_exits_with_2_and_loses_nothing(tmp_path):
    path = write(tmp_path, "npz", random_arrays(("G", "users")))
    before = path.read_bytes()
    (tmp_path / "lab.toml").write_text("power_dmb = 20")
    (tmp_path / "t.csv").write_text("deg\n0\n180")
    for arguments, message in (
        (["--out", path], "would overwrite the channel"),
        (["--out", tmp_path / "design.txt"], ".npz, .mat, .json, .csv"),
        (["--config", tmp_path / "lab.toml"], "Did you mean 'power_dbm'"),
        (["--array", "Hr"], "like --array users=Hr"),
        (["--plot", tmp_path / "design.txt"], ".png, .svg, .pdf"),
        (["--surface", tmp_path / "t.csv", "--out", tmp_path / "t.csv"], "would overwrite the table"),
        (["--json"], "eve is missing"),
    ):
        result = run(path, *arguments, status=2)
        assert message in result.stderr
        assert result.stdout == ""
    assert path.read_bytes() == before
