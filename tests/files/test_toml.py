import math

import pytest

from irsctl import InputError
from irsctl.files.toml import read_toml


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_as_windows_saves_it(tmp_path, encoding):
    text = "# Büro\r\nVersion = 1\r\nPower-dBm = 23.5\r\n\r\n"
    text += 'BLOCKLENGTH = Inf # long\r\nbusy_poll = TRUE\r\nport = "True"'
    (tmp_path / "lab.toml").write_bytes(text.encode(encoding))
    expected = {"power_dbm": 23.5, "blocklength": math.inf, "busy_poll": True, "port": "True"}
    assert read_toml(tmp_path / "lab.toml") == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("version = 2", "version 2.*upgrade"),
        ('version = "one"', "whole number"),
        ("power_dbm = 1\nPower-dBm = 2", "power_dbm twice"),
        ("bits = 1\ndelta = 0,02\n", "(?s)line 2.*decimals with a point"),
        ("mode = robust", "needs quotes"),
        ("mode = “robust”", "straight quotes"),
        ('surface = "C:\\Users\\states.csv"', "single quotes"),
        ("Lab settings\nbits = 1", "starts with #"),
        ("a = " + "[" * 5000, "nested too deeply"),
        ("\0\0\0\1", "not a text file"),
        ("record = 'Büro'", "Save the file as UTF-8"),
        ("#" * 2**21, "larger than"),
    ],
    ids=lambda value: repr(value[:20]),
)
def test_refusals(tmp_path, text, message):
    (tmp_path / "lab.toml").write_bytes(text.encode("cp1252"))
    with pytest.raises(InputError, match=message):
        read_toml(tmp_path / "lab.toml")
