import numpy as np
import pytest

import irsctl as library
from tests.cli.operating import irsctl, irsctl_json
from tests.reference.oracle import small_channel

SMALL = ("--antennas", 3, "--elements", 8, "--users", 2, "--model", "rician", "--trials", 1)


def test_every_method_runs_and_ratios_come_from_this_run():
    report = irsctl_json("bench", *SMALL)
    assert all(report[key] for key in ("cpu", "compiler", "vector_path"))
    (family,) = report["families"]
    methods = family["methods"]
    assert set(methods) | {"pymanopt"} == {"cold", "warm", "paper", "numpy", "pymanopt", "random"}
    assert methods["cold"]["rate"] == pytest.approx(library.solve(small_channel(M=3), bits=2).ssr)
    assert methods["numpy"]["rate"] == pytest.approx(methods["paper"]["rate"], rel=1e-2)
    assert methods["random"]["share_of_cold"] < 0.95 < methods["warm"]["share_of_cold"]
    for result in methods.values():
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
        (["--correlation", "2"], "correlation is 2"),
        (["nowhere"], "nowhere does not exist"),
        ([".", "--elements", "4"], "--elements is for seeded scenarios"),
    ],
)
def test_bad_input(arguments, message):
    assert message in irsctl("bench", *arguments, status=2).stderr
