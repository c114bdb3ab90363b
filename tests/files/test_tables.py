from pathlib import Path

import numpy as np
import pytest

from irsctl import FigureWarning, InputError, load_surface
from tests.files.writers import write

DATA = Path(__file__).parents[1] / "data" / "tables"
EXPECTED = 10 ** (np.array([-5.11, -1.82]) / 20) * np.exp(1j * np.radians([-170, 9.5]))
CLEAN = "state,dB,deg\n0,-5.11,-170\n1,-1.82,9.5\n"
ROWS = list(enumerate(EXPECTED))


@pytest.fixture
def load(tmp_path):
    def load(text, encoding="utf-8"):
        (tmp_path / "table.csv").write_bytes(text.encode(encoding))
        return load_surface(tmp_path / "table.csv")

    return load


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_a_german_spreadsheet_in_any_encoding(load, encoding):
    text = "Phase und Dämpfung, 5,53 GHz;;\r\n;;\r\n"
    text += "STATE;Gain (dB);Phase (°)\r\n0;-5,11;-170\r\n;;\r\n1;-1,82;9,5\r\n"
    np.testing.assert_allclose(load(text, encoding), EXPECTED)


@pytest.mark.parametrize(
    "text",
    [
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", "   "),
        CLEAN.replace("\n", ",,\r"),
        CLEAN.replace("-", "−"),
        "Gain in dB, phase in deg\nGHz,5.53\n" + CLEAN,
        "State,Magnitude,Phase\n-,[dB],[deg]\n1,-1.82,9.5\n0,-5.11,-170",
        "index,dB,deg\n0,－５．１１,-170\n# remeasured\n1,-1.82,9.5",
        "sep=;\n" + CLEAN.replace(",", ";"),
        'state,dB,deg\n0,"-5,11",-170\n1,"-1,82","9,5"',
        "PhaseDeg,note,MagnitudedB,State\n9.5,on,-1.82,1\n-170,off,-5.11,0",
        "state,amplitude_db,phase\n0,-5.11 dB,-170\n1,-182E-2 dB,+9.5",
        "state,dB,deg\nOFF,-5.11,-170\nON,-1.82,9.5",
        "state,dB,deg\n2,-1.82,9.5\n1,-5.11,-170",
        "state,dB,deg\nS1,-1.82,9.5\nS0,-5.11,-170",
        "state,dB,deg\nreflect,-5.11,-170\nabsorb,-1.82,9.5",
        "state,dB,deg\n12,-5.11,-170\n-3.5,-1.82,9.5",
        "state;dB;deg\n3,3 V;-5,11;-170\n0 V;-1,82;9,5",
        "State (V),dB,deg\n1,-5.11,-170\n0,-1.82,9.5",
        "bias[V]\tGain[dB]\tPhase[deg]\n1\t-5,11\t-170\n0\t-1,82\t9,5",
        "Spannung;|S11| / dB;Winkel / °\n0,0;-5,11;-170\n9,5;-1,82;9,5",
        "Nr,dB,deg\n1,-5.11,-170\n2,-1.82,9.5",
        "DAC code,Return loss (dB),Phase (deg)\n0,5.11,-170\n255,1.82,9.5",
        "state,resonant frequency,dB,deg\n0,5.56,-5.11,-170\n1,5.1,-1.82,9.5",
        "Freq (GHz),diode,dB,deg\n5.53,off,-5.11,-170\n5.53,on,-1.82,9.5",
        "Magnitude (%),rad\n" + "\n".join(f"{100 * abs(x)}%,{np.angle(x)}" for x in EXPECTED),
        "Loss [dB],Angle [degrees]\n5.11,-170°\n1.82,9.5°",
        "# state dB deg\n0.0e+00 -5.11e+00 -1.7e+02\n1.0e+00 -1.82e+00 9.5e+00",
        "# dB deg\n0 -5.11 -170\n1 -1.82 9.5",
        "State   Gain (dB)   Phase [deg]\nOFF   -5.11   -170\nON   -1.82   9.5",
        "Gain, dB;Phase, deg\n-5,11;-170,0\n-1,82;9,5",
        "state,magnitude,phase\nOFF,-5.11 dB,-170°\nON,-1.82 dB,9.5°",
        "state,magdb,phasedeg\n0x1,-1.82,9.5\n0x0,-5.11,-170",
        "Zustand;Betrag;Betrag (dB);Winkel (Grad)\n0;0,6;-5,11;-170\n1;0,8;-1,82;9,5",
        "Phase state,Gain (dB),Gain std (dB),Phase (deg),Temp (°C)\n1,-1.82,.1,9.5,21\n0,-5.11,.2,-170,22",
        "Current (Amp),dB,deg\n0.001,-5.11,-170\n0.01,-1.82,9.5",
        "|Γ|,∠Γ\n" + "\n".join(f"{abs(x)},{np.angle(x, deg=True)}" for x in EXPECTED),
        "|S11|² (linear),Phase/π\n" + "\n".join(f"{abs(x) ** 2},{np.angle(x) / np.pi}" for x in EXPECTED),
        "mag,rad (-pi/pi)\n" + "\n".join(f"{abs(x)},{np.angle(x)}" for x in EXPECTED),
        "state,Re,Im\n" + "\n".join(f"{state},{x.real},{x.imag}" for state, x in ROWS),
        "state,amplitude,rad\n" + "\n".join(f"{state},{abs(x)},{np.angle(x)}" for state, x in ROWS),
    ],
)
def test_other_spellings(load, text):
    np.testing.assert_allclose(load(text), EXPECTED)


def test_states_may_be_control_bits_and_phases_alone_are_lossless(load):
    np.testing.assert_allclose(load("state,deg\n00,0\n10,180\n01,90\n11,270"), [1, 1j, -1, -1j], atol=1e-15)


def test_phases_alone_may_have_voltages_beside_them(load):
    for text in ("bias (V),deg\n0.5,0\n0.9,180", "U,deg\n0.5 V,0\n0.9 V,180", "no,deg\n1,0\n2,180"):
        np.testing.assert_allclose(load(text), [1, -1], atol=1e-15)


def test_each_elements_states_are_matched_by_their_names(load):
    table = load("element,state,deg\n1,off,0\n1,on,180\n2,ON,90\n2,OFF,-90")
    np.testing.assert_allclose(table, [[1, -1], [-1j, 1j]], atol=1e-15)


def test_on_before_off_keeps_the_order_of_the_rows_and_says_so(load):
    with pytest.warns(FigureWarning, match="'on' is taken as state 0"):
        np.testing.assert_allclose(load("state,deg\nON,180\nOFF,0"), [-1, 1], atol=1e-15)


def test_kept_samples():
    np.testing.assert_allclose(load_surface(DATA / "surface.csv"), EXPECTED)
    np.testing.assert_allclose(
        load_surface(DATA / "elements.csv"), [[0.9, -0.8j], [0.7, 0.1 - 0.6j], [0.5, -0.5]]
    )


@pytest.mark.parametrize("form", ["npz", "v7", "v7.3"])
def test_arrays(tmp_path, form):
    np.testing.assert_array_equal(
        load_surface(write(tmp_path, form, {"Surface": EXPECTED, "f": 5.5})), EXPECTED
    )


def test_varactor():
    theta = np.arange(4) * np.pi / 2
    amplitude = 0.2 + 0.8 * ((np.sin(theta - 0.43 * np.pi) + 1) / 2) ** 1.6
    np.testing.assert_allclose(load_surface("varactor:2"), amplitude * np.exp(1j * theta))
    with pytest.raises(InputError, match="varactor:BITS"):
        load_surface("varactor:9")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no header"),
        ("0,1,0\n1,-1,0", "no header"),
        ("state,dB,deg\n", "no header"),
        ("# irsctl table version 2\n" + CLEAN, "version 2"),
        (CLEAN + "1,0,0", "line 4: state 1 is given twice"),
        (CLEAN + "3,0,0", "state 2 is missing"),
        ("state,deg\n1,0\n3,180", "state 2 is missing"),
        ("state,deg\n00,0\n01,90\n11,270", "state 2 is missing"),
        ("state,deg\nOFF,0\noff,180", "state off is given twice"),
        ("state,deg\nOFF,0\n,180", "line 3: the state is ''"),
        ("cell,deg\n0,0\n0,180\n1,0\n1,180", "Head it state or element"),
        (CLEAN + "2,nan,0", "line 4: 'dB' is 'nan'"),
        (CLEAN + "#REF!,0,0", "line 4"),
        ("Zustand,dB,deg\n1,0,0\n0,0,180", "no column headed state"),
        ("state,dB,deg\noff,-1,0\non,-1,180\nTotal,-2,180", "line 4 is a row of totals"),
        ("state,dB,deg\n#0,-1,0\n#1,-1,180", "only comments"),
        (CLEAN + "2,,0", "line 4"),
        (CLEAN + "2,-1,5,90", "decimal commas"),
        (CLEAN + "2,-1,3 rad", "unit"),
        (CLEAN + "2,9999,0", "amplitude of"),
        (CLEAN.replace("dB", "amplitude"), "head the column dB"),
        (CLEAN.replace("dB", "gain"), "'gain' holds them"),
        ("state,phase\n0,0\n1,3.14", "degrees or radians"),
        ("state,nominal deg,measured deg\n0,0,3\n1,180,171", "give the same quantity"),
        ("state,deg\n0,0", "2 to 256 states"),
        ("element,state,deg\n0,0,0\n0,1,180\n1,0,0", "state 1 is missing for element 1"),
        ("element,state,deg\n0,0,0\n0,1,180\n2,0,0\n2,1,180", "element 1 is missing"),
        ("PK\x03\x04", "save it as CSV"),
    ],
)
def test_refusals(load, text, message):
    with pytest.raises(InputError, match=message):
        load(text)
