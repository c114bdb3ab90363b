"""Sweeps from network analysers give the state table that was written into them."""

import pickle
import sys

import numpy as np
import pytest

from irsctl import InputError, load_surface
from irsctl.files.tables import surface_beside

GHZ = np.array([5.4, 5.5, 5.6])
DB = np.array([[-2.0, -2.5, -3.0], [-1.0, -1.5, -2.0]])
DEGREES = np.array([[30, 10, -10], [-140, -170, 160]])
SWEEPS = 10 ** (DB / 20) * np.exp(1j * np.radians(DEGREES))
PARTS = {
    "DB": lambda x: (20 * np.log10(abs(x)), np.angle(x, deg=True)),
    "MA": lambda x: (abs(x), np.angle(x, deg=True)),
    "RI": lambda x: (x.real, x.imag),
}
PER_GHZ = {"Hz": 1e9, "kHz": 1e6, "MHz": 1e3, "GHz": 1}


def rows(sweep, form="DB", unit="GHz", gap=" ", before="", after=""):
    points = zip(GHZ * PER_GHZ[unit], *PARTS[form](sweep), strict=True)
    return "".join(f"{before}{gap.join(f'{value:.12g}' for value in point)}{after}\n" for point in points)


@pytest.fixture
def files(tmp_path):
    def write(suffix, text_of, encoding="utf-8"):
        paths = [tmp_path / f"state{state}.{suffix}" for state in range(2)]
        for path, sweep in zip(paths, SWEEPS, strict=True):
            path.write_bytes(text_of(sweep).encode(encoding))
        return paths

    return write


@pytest.fixture
def touchstones(files):
    return files("s1p", lambda sweep: "# GHz S DB R 50\n" + rows(sweep))


@pytest.mark.parametrize("form", PARTS)
@pytest.mark.parametrize("unit", PER_GHZ)
def test_touchstone_in_every_unit_and_format(files, unit, form):
    paths = files("s1p", lambda sweep: f"! a bench\n# {unit} S {form} R 50\n" + rows(sweep, form, unit))
    for point, ghz in enumerate(GHZ):
        np.testing.assert_allclose(load_surface(",".join(map(str, paths)), ghz), SWEEPS[:, point])


@pytest.mark.parametrize(
    ("suffix", "text_of"),
    [
        (
            "csv",
            lambda sweep: (
                "! DATA Freq,S11 Log Mag,S11 Phase\n! FREQ UNIT Hz\n! DATA UNIT dB,deg\nBEGIN\n"
                + rows(sweep, "DB", "Hz", ",")
            ),
        ),
        ("csv", lambda sweep: "! Stimulus(Hz),\tS11 Real,\tS11 Imag\n" + rows(sweep, "RI", "Hz", ",\t")),
        (
            "txt",
            lambda sweep: (
                '#"Frequency / GHz"\t"S1,1 [Re]"\t"S1,1 [Im]"\t"Ref.Imp. [Re]"\t"Ref.Imp. [Im]"\n#-----\n'
                + rows(sweep, "RI", gap="\t", after="\t50\t0")
            ),
        ),
        ("S1P", lambda sweep: "#\n" + rows(sweep, "MA")),
        (
            "s1p",
            lambda sweep: "  # r 75 ri mhz ! any order\n" + rows(sweep, "RI", "MHz", "\t", after=" ! 20 °C"),
        ),
        ("s1p", lambda sweep: "# GHz S DB R 50,0\r\n" + rows(sweep, after="\r").replace(".", ",")),
        ("s2p", lambda sweep: "# GHz S RI R 50\n" + rows(sweep, "RI", after=" 0 0 0 0 0 0")),
        (
            "ts",
            lambda sweep: (
                f"[Version] 2.0\n# GHz S DB R 50\n[Number of Ports] 1\n[Network Data]\n{rows(sweep)}[End]"
            ),
        ),
        (
            "csv",
            lambda sweep: (
                "!CSV A.01.01\n!Date: May 1, 2024\n\nBEGIN CH1_DATA\nFreq(Hz),S11(DB),S11(DEG)\n"
                + rows(sweep, "DB", "Hz", ",")
                + "END\n"
            ),
        ),
        (
            "csv",
            lambda sweep: (
                "! DATA Freq,S21 Log Mag,S21 Phase\n! CORRECTION 1,2\nBEGIN\n" + rows(sweep, "DB", "Hz", ",")
            ),
        ),
        (
            "csv",
            lambda sweep: (
                "freq[Hz];re:Trc1_S11;im:Trc1_S11;\n"
                + rows(sweep, "RI", "Hz", ";", after=";").replace(".", ",")
            ),
        ),
        (
            "csv",
            lambda sweep: (
                "# Version 1.00\nfreq[Hz];db:Trc1_S21;ang:Trc1_S21\n" + rows(sweep, "DB", "Hz", ";")
            ),
        ),
        ("txt", lambda sweep: "Frequency / MHz\tMagnitude\tPhase (°)\n" + rows(sweep, "MA", "MHz", "\t")),
    ],
)
@pytest.mark.parametrize("encoding", ["cp1252", "utf-16"])
def test_as_analysers_save_them(files, suffix, text_of, encoding):
    np.testing.assert_allclose(load_surface(files(suffix, text_of, encoding), 5.5), SWEEPS[:, 1])


def test_between_points_the_phase_takes_the_short_way_round(touchstones):
    table = load_surface(touchstones, 5.55)
    np.testing.assert_allclose(np.angle(table, deg=True), [0, 175], atol=1e-9)
    np.testing.assert_allclose(abs(table), abs(SWEEPS[:, 1:]).mean(axis=1))


def test_one_sheet_may_hold_every_states_sweep(tmp_path):
    below = "state,GHz,dB,deg\n" + "".join(rows(SWEEPS[s], gap=",", before=f"{s},") for s in (1, 0))
    beside = "GHz,1: dB,1: deg,0: dB,0: deg\n" + "".join(
        f"{ghz},{DB[1, at]},{DEGREES[1, at]},{DB[0, at]},{DEGREES[0, at]}\n" for at, ghz in enumerate(GHZ)
    )
    by_bias = "bias (V),GHz,dB,deg\n" + "".join(rows(SWEEPS[s], gap=",", before=f"{1 - s},") for s in (0, 1))
    for text in (below, beside, by_bias):
        (tmp_path / "all.csv").write_text(text)
        np.testing.assert_allclose(load_surface(tmp_path / "all.csv", 5.6), SWEEPS[:, 2])


@pytest.mark.parametrize(
    ("suffix", "head", "gap", "after"),
    [
        ("s2p", "# GHz S DB R 50", " ", " -20 0" * 2),
        ("csv", "GHz,S11 dB,S11 deg,S21 dB,S21 deg", ",", ""),
    ],
)
def test_of_several_parameters_one_must_be_named(files, suffix, head, gap, after):
    def text_of(sweep):
        lines = (line.replace(gap, f"{gap}-9{gap}45{gap}", 1) for line in rows(sweep, gap=gap).splitlines())
        return "\n".join([head, *(line + after for line in lines)])

    paths = files(suffix, text_of)
    with pytest.raises(InputError, match=rf"holds S11.*S21.*--surface .*state0.{suffix}:S11"):
        load_surface(paths, 5.5)
    np.testing.assert_allclose(load_surface(f"{paths[0]}:S21, {paths[1]}:s21", 5.5), SWEEPS[:, 1])
    with pytest.raises(InputError, match="no S33"):
        load_surface([f"{path}:S33" for path in paths], 5.5)


def test_what_is_missing_is_named(touchstones, files, monkeypatch):
    sheets = files("csv", lambda sweep: "GHz,dB,deg\n" + rows(sweep, gap=","))
    for paths in (touchstones, sheets):
        with pytest.raises(InputError, match=r"from 5.4 to 5.6 GHz.*--frequency-ghz"):
            load_surface(paths)
        with pytest.raises(InputError, match=r"one state.*a sweep for each state"):
            load_surface(paths[0], 5.5)
        for outside in (5.399, 5.601, 5500, float("nan")):
            with pytest.raises(InputError, match=r"outside the sweep.*from 5.4 to 5.6 GHz"):
                load_surface(paths, outside)
    monkeypatch.setitem(sys.modules, "skrf.io.touchstone", None)
    with pytest.raises(InputError, match="needs scikit-rf"):
        load_surface(touchstones, 5.5)


@pytest.mark.parametrize(
    ("suffix", "text", "message"),
    [
        ("s1p", "", "no option line"),
        ("s1p", "5.5 -1 10", "line 1.*option line"),
        ("s1p", "# GHz S DB R 50\n", "one or more points"),
        ("s1p", "# GHz S DB R 50\n5.4 -1 10\n5.6 -1", "truncated"),
        ("s1p", "# GHz S DB R 50\n5.4 -1 10\n5.6 nan 0", "line 3"),
        ("s1p", "# THz S DB R 50\n5.5 -1 10", "'thz' in its option line"),
        ("s1p", "# GHz S DB R 50\n5.5 -1 10\n5.5 -2 90", "5.5 GHz twice"),
        ("ts", "[Version] 2.0\n# GHz\n[Number of Ports] 99999999\n5.5 1 0", "1 to 9 ports"),
        ("csv", "freq,dB,deg\n5.4,-1,10\n5.6,-1,20", "has no unit"),
        ("csv", "GHz,dB,deg\n5.8,-1,10", "outside the sweep"),
        ("csv", "state,dB,deg\n0,-1,10\n1,-1,190", "holds several states"),
    ],
)
def test_refusals(files, suffix, text, message):
    with pytest.raises(InputError, match=message):
        load_surface(files(suffix, lambda _: text), 5.5)


def test_a_pickle_with_a_touchstone_name_is_not_run(tmp_path):
    class Trap:
        def __reduce__(self):
            return open, (str(tmp_path / "sprung"), "w")

    (tmp_path / "state.s1p").write_bytes(pickle.dumps(Trap(), protocol=0))
    with pytest.raises(InputError):
        load_surface([tmp_path / "state.s1p"] * 2, 5.5)
    assert not (tmp_path / "sprung").exists()


def test_a_settings_file_names_sweeps_from_its_own_folder(touchstones, tmp_path):
    for value in ("state0.s1p,state1.s1p", ["state0.s1p", "state1.s1p"]):
        np.testing.assert_allclose(load_surface(surface_beside(tmp_path, value), 5.5), SWEEPS[:, 1])
    assert surface_beside(tmp_path, "varactor:2") == "varactor:2"
    assert surface_beside(tmp_path, [1, -1]) == [1, -1]
