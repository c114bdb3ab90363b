import numpy as np
import pytest

import irsctl as library
from irsctl.measure.bench import sizes
from tests.measure.invoking import irsctl, irsctl_json
from tests.reference.oracle import small_channel

SMALL = ("--antennas", 3, "--elements", 8, "--users", 2, "--model", "rician", "--trials", 1)


@pytest.mark.slow
def test_every_method_runs_and_ratios_come_from_this_run():
    report = irsctl_json("bench", *SMALL)
    assert all(report[key] for key in ("cpu", "compiler", "vector_path"))
    (family,) = report["families"]
    methods = family["methods"]
    cold, warm = (
        {"cold", "closed-form", "paper", "numpy", "random"},
        {"warm", "warm-closed-form", "warm-numpy"},
    )
    assert set(methods) - {"pymanopt"} == cold | warm
    assert methods["cold"]["rate"] == pytest.approx(library.solve(small_channel(M=3), bits=2).ssr)
    assert methods["numpy"]["rate"] == pytest.approx(methods["paper"]["rate"], rel=2e-2)
    assert methods["random"]["share_of_cold"] < 0.95 < methods["warm"]["share_of_cold"]
    assert (
        methods["closed-form"]["rate"] == library.solve(small_channel(M=3), bits=2, method="closed-form").ssr
    )
    for name, result in methods.items():
        like = methods["warm-numpy" if name in warm else "numpy"]
        assert result["speedup_over_numpy"] == pytest.approx(like["median_us"] / result["median_us"])
        assert result["p99_us"] >= result["median_us"]
        assert (result["secure_goodput"], result["promises_broken"]) == (pytest.approx(result["rate"]), 0)
        assert result["speedup"] == pytest.approx(methods["paper"]["median_us"] / result["median_us"])


def test_folder_with_best_known_results(tmp_path):
    channel = small_channel()
    library.save_channel(tmp_path / "[red]lab-0.npz", channel)
    rate = library.solve(channel).ssr
    (tmp_path / "best-known.csv").write_text(
        f"case,mode,bits,delta,best_known\n[red]lab-0,perfect,0,0,{2 * rate}\n"
    )
    table = irsctl("bench", tmp_path, "--methods", "cold,warm", "--bits", 0).stdout
    assert "[red]lab: 1 channel" in table
    assert "50.0%" in next(line for line in table.splitlines() if "irsctl, cold" in line)
    assert "has no row" in irsctl_json("bench", tmp_path, "--methods", "cold")["notes"][0]


def test_a_files_weights_count_and_absurd_gains_get_a_note(tmp_path):
    channel, path = small_channel(), tmp_path / "lab.npz"
    np.savez(path, **channel.arrays(), weights=[1, 3])
    report = irsctl_json("bench", path, "--methods", "cold", "--noise-dbm", -230)
    design = library.solve(channel, bits=2, weights=[1, 3], noise_dbm=-230)
    assert report["families"][0]["methods"]["cold"]["rate"] == pytest.approx(design.secrecy_rates @ [1, 3])
    assert "absurd" in report["notes"][-1]


@pytest.mark.parametrize("mode", ["robust", "unknown-eve"])
def test_modes_with_error_are_timed_beside_a_perfect_solve(mode):
    (family,) = irsctl_json("bench", *SMALL, "--mode", mode, "--methods", "warm,warm-perfect")["families"]
    times = {name: result["median_us"] for name, result in family["methods"].items()}
    assert family["warm_over_warm_perfect"] == pytest.approx(times["warm"] / times["warm-perfect"])


def test_no_table_sets_a_warm_solve_against_a_cold_one():
    lines = irsctl("bench", *SMALL, "--methods", "numpy,warm").stdout.splitlines()
    assert next(line for line in lines if "paper, NumPy" in line).rstrip().endswith("1×")
    assert "×" not in next(line for line in lines if "irsctl, warm" in line)


def test_method_applies_to_irsctls_own_solves():
    (family,) = irsctl_json("bench", *SMALL, "--method", "closed-form", "--methods", "cold,closed-form")[
        "families"
    ]
    assert family["methods"]["cold"]["rate"] == family["methods"]["closed-form"]["rate"]


@pytest.mark.slow
def test_outage_keeps_its_promises_and_perfect_does_not():
    arguments = ("bench", *SMALL, "--mode", "outage", "--delta", 0.1, "--outage", 0.05)
    (family,) = irsctl_json(*arguments)["families"]
    warm, trusting, robust = (family["methods"][name] for name in ("warm", "warm-perfect", "warm-robust"))
    assert 0 < warm["promises_broken"] < 0.09 < 0.6 < trusting["promises_broken"]
    assert warm["rate"] > warm["secure_goodput"] > max(trusting["secure_goodput"], robust["secure_goodput"])
    assert family["warm_over_warm_robust"] == pytest.approx(warm["median_us"] / robust["median_us"])
    assert "promises broken" in irsctl(*arguments, "--methods", "cold").stdout


def test_subcarriers_several_eves_and_fairness():
    general = ("--subcarriers", 2, "--eves", 2, "--objective", "max-min")
    (family,) = irsctl_json("bench", *SMALL, *general)["families"]
    assert family["family"] == "rician-M3-N8-K2-E2-F2"
    assert set(family["methods"]) == {"cold", "warm", "random"}
    channel = library.Scenario(M=3, N=8, K=2, E=2, F=2, model="rician").draw(0)
    least = library.solve(channel, bits=2, objective="max-min").secrecy_rates.min()
    assert family["methods"]["cold"]["least_rate"] == least


@pytest.mark.slow
def test_memory_grows_linearly_with_the_subcarriers():
    one, some, many = irsctl_json("bench", *SMALL, "--bands", "--eves", 2, "--deadline-us", 1000)["bands"]
    assert [row["F"] for row in (one, some, many)] == [1, 16, 160]
    assert (
        one["workspace_bytes"]
        < some["workspace_bytes"]
        < many["workspace_bytes"]
        < 10.5 * some["workspace_bytes"]
    )
    assert many["over_one_carrier"] == pytest.approx(many["warm_median_us"] / one["warm_median_us"])


@pytest.mark.slow
def test_lab_sizes(monkeypatch):
    monkeypatch.setattr(sizes, "LAB_SIZES", dict.fromkeys(sizes.LAB_SIZES, 2))
    rows = irsctl_json("bench", "--lab-sizes", "--trials", 1)["lab_sizes"]
    assert [(row["M"], row["N"], row["K"], row["bits"]) for row in rows] == [
        (1, 256, 1, 1),
        (4, 256, 4, 1),
        (64, 1024, 16, 2),
    ]
    assert all(row["warm_p99_us"] > row["warm_median_us"] > 0 < row["rate"] for row in rows)


@pytest.mark.slow
def test_scaling_overrun_and_tracking():
    arguments = ("bench", *SMALL, "--scaling", "--overrun", "--deadline-us", 0.001)
    report = irsctl_json(*arguments)
    assert report["families"] == []
    assert [row["N"] for row in report["scaling"]] == [16, 256, 2560]
    assert report["overrun"]["valid"] == report["overrun"]["cut_short"] == report["overrun"]["solves"] == 1000
    run = irsctl_json("bench", *SMALL, "--tracking", 200)["tracking"]
    assert 0.9 < run["worst_tenth_share_of_cold"] <= run["share_of_cold"] < 1.1
    text = irsctl(*arguments, "--tracking", 20).stdout
    assert all(part in text for part in ("2,560", "at p99", "Tracking 20 estimates"))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--methods", "wram"], "Did you mean 'warm'?"),
        (["--methods", "numpy", "--mode", "robust"], "does not apply to mode 'robust'"),
        (["--methods", "numpy", "--eves", "2"], "does not serve subcarriers, several Eves"),
        (["--method", "paper"], "--methods cold,paper"),
        (["--error", "1"], "error is 1"),
        (["--correlation", "2"], "correlation is 2"),
        (["nowhere"], "nowhere does not exist"),
        ([".", "--elements", "4"], "--elements is for seeded scenarios"),
    ],
)
def test_bad_input(arguments, message):
    assert message in irsctl("bench", *arguments, status=2).stderr
