import numpy as np
import pytest

from irsctl import InputError
from irsctl.boards.config import BOARD_KEYS, BoardConfig
from irsctl.boards.opensourceris.states import opensourceris_states
from irsctl.cli.board_options import BOARD_FLAGS


def polar(decibels, degrees):
    return 10 ** (decibels / 20) * np.exp(1j * np.radians(degrees))


def test_every_field_is_a_flag():
    assert tuple(BOARD_FLAGS) == BOARD_KEYS


def test_plain_values_give_ports_and_the_kinds_baud_rate():
    tiles = BoardConfig.from_plain({"port": ["a", "b"], "board": " OpenSourceRIS"})
    assert (tiles.ports, tiles.board, tiles.baud_rate) == (("a", "b"), "opensourceris", 115200)
    single = BoardConfig.from_plain({"port": "a"})
    assert (single.ports, single.board, single.baud_rate) == (("a",), "irsp", 921600)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"buad": 9600}, "Did you mean 'baud'"),
        ({"baud": "fast"}, "baud has the wrong type"),
        ({"baud": 0}, "baud is 0"),
        ({"board": "irps"}, "Did you mean 'irsp'"),
        ({"port": []}, "port must name"),
        ({"port": ["a", "./a"]}, "one device twice"),
        ({"rotate": 45}, "rotate is 45"),
        ({"flip": "up"}, "flip is 'up'"),
        ({"timeout_ms": float("nan")}, "timeout_ms is nan"),
        ({"tile_columns": 2}, "does not divide"),
        ({"wiring": "map.csv", "rotate": 90}, "already places every element"),
        ({"board": "mine.py"}, "FILE.py:CLASS"),
        ({"port": "socket://127.0.0.1:4000"}, "the only kind of URL"),
        ({"port": "rfc2217://127.0.0.1:4000"}, "the only kind of URL"),
        ({"port": "loop://"}, "the only kind of URL"),
        ({"port": "tcp://127.0.0.1"}, "must be tcp://HOST:PORT"),
        ({"port": "tcp://127.0.0.1:70000"}, "must be tcp://HOST:PORT"),
        ({"port": "tcp://:4000"}, "must be tcp://HOST:PORT"),
        ({"port": "tcp://[::1:4000"}, "must be tcp://HOST:PORT"),
        ({"board": "openris"}, "give tcp://HOST:13591"),
        ({"tiles": 2}, "for --board openris"),
        ({"board": "openris", "port": "tcp://127.0.0.1", "tiles": 4}, "tiles is 4"),
        ({"board": "openris", "port": "tcp://127.0.0.1", "tiles": 3, "tile_columns": 2}, "does not divide"),
        ({"board": "openris", "port": "tcp://127.0.0.1", "polarisation": "vertical"}, "both, first, second"),
    ],
)
def test_a_bad_value_is_refused_by_name(values, message):
    with pytest.raises(InputError, match=message):
        BoardConfig.from_plain({"port": "a"} | values)


def test_a_missing_port_is_asked_for():
    with pytest.raises(InputError, match="give --port"):
        BoardConfig.from_plain({})


@pytest.mark.parametrize(
    ("board", "frequency_ghz", "message"),
    [
        ("opensourceris", None, "--frequency-ghz"),
        ("opensourceris", 2.4, "measured from 5.15 to 5.875"),
        ("openris", 3.8, "only at 3.5 GHz"),
        ("irsp", 5.5, "--surface"),
    ],
)
def test_states_that_are_not_known_at_the_carrier_need_a_table(board, frequency_ghz, message):
    config = BoardConfig(port="tcp://127.0.0.1:4000", board=board, frequency_ghz=frequency_ghz)
    config.check_reflections(has_table=True)
    with pytest.raises(InputError, match=message):
        config.check_reflections(has_table=False)


def test_reflections_are_the_measured_ones():
    assert np.allclose(opensourceris_states(5.15), [polar(-1.75, -58), polar(-4.78, 47)])
    assert np.allclose(opensourceris_states(5.875), [polar(-1.89, 75), polar(-3.19, -17)])


def test_interpolation_takes_the_short_way_across_180_degrees():
    assert np.allclose(opensourceris_states(5.545), [polar(-5.145, -178), polar(-1.82, 8)])
    sweep = np.array([opensourceris_states(ghz) for ghz in np.linspace(5.15, 5.875, 726)])
    assert np.abs(np.diff(sweep, axis=0)).max() < 0.01
