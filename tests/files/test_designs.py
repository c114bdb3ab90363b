import csv
import json
from pathlib import Path

import numpy as np
import pytest
from msgspec.structs import asdict, replace

from irsctl import Design, InputError, load_design, save_design

DATA = Path(__file__).parents[1] / "data" / "designs"
SAMPLE = Design(
    W=np.array([[0.1, 0.2j], [-0.1j, 0.05], [0.0, 0.1 + 0.1j]]),
    Q=np.array([[0.01], [0.02j], [0.03]]),
    theta=np.array([0, 1, 2, 3]) * np.pi / 2,
    reflection=np.array([1, 1j, -1, -1j]),
    states=np.array([0, 1, 2, 3], np.uint8),
    rates=np.array([1.5, 2.25]),
    secrecy_rates=np.array([1.0, 0.5]),
    ssr=1.5,
    power_w=0.0825,
    status="deadline",
    iterations=7,
    solve_us=61.5,
    note="δ is large",
)
BARE = replace(SAMPLE, Q=None, states=None, secrecy_rates=None, ssr=None, status="ok", note="")
TINY = replace(
    BARE, W=SAMPLE.W[:1, :1], rates=SAMPLE.rates[:1], theta=np.zeros(1), reflection=np.ones(1, complex)
)
every_format = pytest.mark.parametrize("suffix", ["npz", "mat", "json"])


def assert_same(found, expected):
    for name, value in asdict(expected).items():
        assert type(getattr(found, name)) is type(value), name
        np.testing.assert_array_equal(getattr(found, name), value, err_msg=name, strict=True)


@every_format
def test_round_trip(tmp_path, suffix):
    for design in (SAMPLE, BARE, TINY):
        save_design(tmp_path / f"design.{suffix}", design)
        assert_same(load_design(tmp_path / f"design.{suffix}"), design)


@every_format
def test_stacks_whose_draws_differ_in_noise_beams(tmp_path, suffix):
    path = tmp_path / f"designs.{suffix}"
    mixed = [SAMPLE, replace(SAMPLE, Q=None, status="ok", note=""), replace(SAMPLE, Q=SAMPLE.W)]
    for designs in (mixed, [TINY], [BARE, BARE]):
        save_design(path, designs)
        for draw, design in enumerate(designs):
            assert_same(load_design(path, draw), design)
    with pytest.raises(InputError, match="pick a draw from 0 to 1"):
        load_design(path)


@every_format
def test_kept_samples(suffix):
    assert_same(load_design(DATA / f"version-1.{suffix}"), SAMPLE)


def test_rates_as_csv(tmp_path):
    save_design(tmp_path / "rates.csv", [SAMPLE, replace(SAMPLE, ssr=2.0)])
    rows = list(csv.DictReader((tmp_path / "rates.csv").read_text().splitlines()))
    assert [(row["draw"], row["ssr"], row["rate_1"], row["secrecy_rate_1"]) for row in rows] == [
        ("0", "1.5", "2.25", "0.5"),
        ("1", "2.0", "2.25", "0.5"),
    ]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"irsctl_version": 3}, "version 3"),
        ({"W": None}, "W is missing"),
        ({"W": {"real": [[1]]}}, "real and imag"),
        ({"rates": [1, 2, 3]}, "rates has shape"),
        ({"rates": ["a", "b"]}, "rates must hold finite numbers"),
        ({"states": [0, 1, 2, 256]}, "states holds a value"),
        ({"status": "fine"}, "status is 'fine'"),
    ],
)
def test_bad_designs(tmp_path, change, message):
    plain = json.loads((DATA / "version-1.json").read_bytes())
    (tmp_path / "design.json").write_text(json.dumps(plain | change), "utf-16")
    with pytest.raises(InputError, match=message):
        load_design(tmp_path / "design.json")


def test_what_cannot_be_saved(tmp_path):
    for name, designs, message in (("d.xlsx", SAMPLE, "format"), ("d.npz", [SAMPLE, TINY], "same sizes")):
        with pytest.raises(InputError, match=message):
            save_design(tmp_path / name, designs)
    assert not list(tmp_path.iterdir())
