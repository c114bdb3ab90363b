import numpy as np
import pytest

from irsctl import InputError
from irsctl.files.power_logs import read_power_log

HEX = ["8f01", "00a2", "f00c", "1234"]
STATES = [[int(bit) for bit in f"{int(each, 16):016b}"] for each in HEX]
DB = [-50.5, -61.25, -47.0, -55.75]


def log(row, above="", below=""):
    rows = (
        row.format(
            n=n,
            hex=each,
            number=int(each, 16),
            db=db,
            comma=str(db).replace(".", ","),
            mw=10 ** (db / 10),
            bits="".join(map(str, states)),
            states=states,
            cells=",".join(map(str, states)),
        )
        for n, (each, db, states) in enumerate(zip(HEX, DB, STATES, strict=True))
    )
    return above + "\n".join(rows) + below


def read(tmp_path, text, choices=2, encoding="utf-8", **options):
    (tmp_path / "log.csv").write_text(text, encoding)
    return read_power_log(tmp_path / "log.csv", choices, **options)


@pytest.mark.parametrize(
    "text",
    [
        log("{db},0x{hex}"),
        log("{n};0x{hex};{db};49.{n};815.0;", "N; Pattern; Power; Rx Angle; b\n"),
        log("!0x{hex}\t{comma}", "Run 3\n\nMuster\tPegel\n", "\nDone."),
        log("#0X{hex} {db}", "# pattern power\n"),
        log("{hex}|{db} dBm|20"),
        log("{number:#x},{db}"),
        log("170000000{n},{hex},{mw}"),
        log("0b{bits};{mw};10", "pattern;P_rx (mW);tx power\n"),
        log("{bits},{db}", "state,RSSI\n", "\nTotal,-214.5"),
        log('"{states}",{db}'),
        log("{cells},{db}", ",".join(map(str, range(16))) + ",power\n"),
        log("0x{hex};{db}", "pattern;level\n-;dBm\n"),
    ],
)
def test_each_way_to_keep_a_log_reads_the_same(tmp_path, text):
    found = read(tmp_path, text, encoding="utf-16")
    assert found.states.tolist() == STATES
    np.testing.assert_allclose(10 * np.log10(found.powers[:, 0]), DB)


def test_hex_packs_the_bits_of_each_state_and_may_be_padded(tmp_path):
    assert read(tmp_path, "0x1B,-3\n0xE4,-4", choices=4).states.tolist() == [[0, 1, 2, 3], [3, 2, 1, 0]]
    assert read(tmp_path, "0xA8,-3\n0x50,-4", elements=5).states.tolist() == [
        [1, 0, 1, 0, 1],
        [0, 1, 0, 1, 0],
    ]


@pytest.mark.parametrize(
    ("text", "flag", "options", "first"),
    [
        (log("0x{hex},{db},{mw}"), "--power-column", {"power_columns": ["3"]}, 10**-5.05),
        (
            log("0x{hex},{db},{db}", "p,power A,power B\n"),
            "--power-column",
            {"power_columns": ["POWER b"]},
            10**-5.05,
        ),
        (log("0x{hex},0x{hex},{db}"), "--pattern-column", {"pattern_column": "2"}, 10**-5.05),
        ("0x0F,20\n0xF0,35", "--unit", {"unit": "dB"}, 100),
        ("0x0F,20\n0xF0,35", "--unit", {"unit": "linear"}, 20),
        ("pattern,magnitude\n0x0F,0.5\n0xF0,0.25", "--unit", {"unit": "amplitude"}, 0.25),
    ],
)
def test_what_is_ambiguous_asks_for_the_flag_that_settles_it(tmp_path, text, flag, options, first):
    with pytest.raises(InputError, match=flag):
        read(tmp_path, text)
    assert read(tmp_path, text, **options).powers[0, 0] == pytest.approx(first)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("", {}, "no row with a pattern"),
        (log("0x{hex},{db}", "0xffff,nan\n"), {}, "line 1: column 2 is 'nan'"),
        (log("0x{hex},{db}", "pattern,power\n0xffff,\n"), {}, "line 2: 'power' is ''"),
        (log("0x{hex},{db}", "p,power\nlost,-50.5\n"), {}, "line 2: 'p' is 'lost', but must be hex"),
        (log("{db},0x{hex}", below="\n-50.0,0xff"), {}, "line 5.* 8 elements, and not 16"),
        ("-1.5,0xf1\n-2.5,0xa3\n-3.5,0xb", {}, "line 3.* 4 elements, and not 8"),
        (log("0x{hex},{comma}", "pattern,power\n"), {}, "decimal commas"),
        (log("0x{hex},{db}", "pattern,power (mW)\n"), {}, "negative: if it is in dB"),
        ("0x0F,4000\n0xF0,35", {"unit": "db"}, "far outside dB"),
        ("0x0F,4 mW\n0xF0,-3 dBm", {}, "one unit of power"),
        ('"0 1 2 3",-40\n"0 1 1 0",-41', {}, "state 3, but there are 2"),
        (log("0x{hex},{db}", "pattern,power\n"), {"power_columns": ["powr"]}, "Did you mean 'power'"),
        (log("0x{hex},{db}"), {"power_columns": ["2"], "eve_columns": ["2"]}, "two parts"),
        (log("0x{hex},{db}"), {"unit": "volts"}, "must be one of"),
    ],
)
def test_a_bad_log_is_refused_with_its_line_and_cause(tmp_path, text, options, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text, **options)
