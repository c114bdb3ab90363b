from itertools import islice

import numpy as np
import pytest

from irsctl import InputError, Settings, save_channel
from irsctl.measure.bench.cases import drift_around, file_cases, read_best_known
from irsctl.simulation.scenario import Scenario, as_cascaded
from tests.reference.oracle import small_channel

BEST_KNOWN = """case,mode,bits,delta,best_known,remark
lab-0,perfect,0,0,9.5,
lab-0,perfect,2,0,8.5,rounded
lab-0,robust,0,0.02,7.5,
lab-0,robust,0,0.1,6.5,
"""


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({}, {"lab-0": 9.5}),
        ({"bits": 2}, {"lab-0": 8.5}),
        ({"mode": "robust", "delta": 0.1}, {"lab-0": 6.5}),
        ({"mode": "robust", "eve_delta": 0.1}, {}),
        ({"surface": [1, -1]}, {}),
    ],
)
def test_best_known_is_for_the_same_job(tmp_path, changes, expected):
    path = tmp_path / "best-known.csv"
    for text in (BEST_KNOWN, BEST_KNOWN.upper().replace(",", ";").replace(".", ",")):
        path.write_text(text, encoding="utf-16")
        assert read_best_known(path, Settings(**changes)) == expected


def test_best_known_for_fairness_and_a_stronger_eve(tmp_path):
    path = tmp_path / "best-known.csv"
    path.write_text("case,objective,eve_antennas,eve_cancels,best_known\na,sum,2,1,5\na,max-min,1,0,2\n")
    assert read_best_known(path, Settings(eve_antennas=2, eve_cancels=True)) == {"a": 5}
    assert read_best_known(path, Settings(objective="max-min")) == {"a": 2}
    assert read_best_known(path, Settings()) == {}


def test_a_wideband_file_drifts_alike_on_every_subcarrier():
    channel = Scenario(F=3, E=2).draw(0)
    _, later = islice(drift_around(channel, 0, 0.9), 2)
    np.testing.assert_array_equal(later.frequencies, channel.frequencies)
    fading = later.eves / channel.eves
    np.testing.assert_allclose(fading[0], fading[2])
    assert fading.std() > 0.1


def test_misspelt_mode_in_best_known_is_refused(tmp_path):
    (tmp_path / "best-known.csv").write_text(BEST_KNOWN.replace("robust", "robsut"))
    with pytest.raises(InputError, match="line 4: mode is 'robsut'"):
        read_best_known(tmp_path / "best-known.csv", Settings())


def test_files_are_grouped_into_families(tmp_path):
    for name in ("lab-0.npz", "lab-1.mat", "lab-2.npz", "roof-N8.npz"):
        save_channel(tmp_path / name, small_channel())
    (tmp_path / "best-known.csv").write_text(BEST_KNOWN)
    cases = file_cases(tmp_path, Settings(), {}, 2)
    assert [(case.family, case.best_known) for case in cases] == [
        ("lab", 9.5),
        ("lab", None),
        ("roof-N8", None),
    ]
    with pytest.raises(InputError, match=r"lab-0\.npz: weights has 3 values"):
        file_cases(tmp_path, Settings(weights=[1, 2, 3]), {}, None)


@pytest.mark.parametrize(
    ("form", "name"), [(lambda channel: channel, "users"), (as_cascaded, "cascaded_users")]
)
def test_drift_starts_at_the_file_and_has_the_correlation(form, name):
    channel = form(small_channel(N=256))
    run = np.array([each.arrays()[name] for each in islice(drift_around(channel, 0, 0.9), 100)])
    np.testing.assert_array_equal(run[0], channel.arrays()[name])
    assert np.vdot(run[:-1], run[1:]).real / np.vdot(run[1:], run[1:]).real == pytest.approx(0.9, abs=0.01)
    assert np.linalg.norm(run[-1]) == pytest.approx(np.linalg.norm(run[0]), rel=0.15)
