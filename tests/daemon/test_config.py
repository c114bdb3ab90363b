import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from msgspec.structs import asdict

from irsctl import InputError, Settings
from irsctl.cli import daemon
from irsctl.cli.board_options import BOARD_FLAGS
from irsctl.cli.options import SETTING_FLAGS
from irsctl.daemon.config import (
    CONFIG_KEYS,
    DaemonConfig,
    LoopOptions,
    ProcessOptions,
    changed,
    load_settings,
)

SAMPLE = Path(__file__).parents[1] / "data/settings/daemon-v1.toml"


def test_the_kept_sample_opens_with_its_table_beside_it(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    config = DaemonConfig.load(SAMPLE, {})
    assert (config.board.baud, config.settings.mode, config.settings.noise_dbm) == (
        115200,
        "robust",
        (-114, -110),
    )
    np.testing.assert_allclose(config.settings.surface, [0.9, -0.7 + 0.1j])
    assert (config.loop.stale_ms, config.loop.stuck_states()) == (250, {3: 0})
    assert (config.sounding.group, config.sounding.probe_timeout_ms) == ("2x2", 50)
    assert config.process.busy_poll
    assert Settings().replace(**load_settings(SAMPLE)) == config.settings


def test_flags_override_the_file():
    config = DaemonConfig.load(SAMPLE, {"delta": 0.1, "bits": 1, "port": "other"})
    settings = config.settings
    assert (settings.delta, settings.bits, settings.surface, settings.mode) == (0.1, 1, None, "robust")
    assert config.board.port == "other"


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_saved_on_windows_reads_the_same(tmp_path, encoding):
    shutil.copy(SAMPLE.with_name("states.csv"), tmp_path)
    text = SAMPLE.read_text().replace("stale_ms", "Stale-MS").replace("\n", "\r\n")
    (tmp_path / "lab.toml").write_bytes(text.encode(encoding))
    assert DaemonConfig.load(tmp_path / "lab.toml", {}) == DaemonConfig.load(SAMPLE, {})


def test_sweeps_and_a_driver_are_found_beside_the_file_and_a_flag_gives_the_carrier(tmp_path):
    for state, (low, high) in enumerate([(0.9, 0.7), (-0.8, -0.4)]):
        (tmp_path / f"{state}.s1p").write_text(f"# GHz S RI R 50\n5 {low} 0\n6 {high} 0\n")
    (tmp_path / "lab.toml").write_text(
        "board = 'mine.py:Mine'\nsurface = ['0.s1p', '1.s1p']\nfrequency_ghz = 5\n"
    )
    (tmp_path / "mine.py").touch()
    config = DaemonConfig.load(tmp_path / "lab.toml", {})
    assert config.board.board == f"{tmp_path}/mine.py:Mine"
    np.testing.assert_allclose(config.settings.surface, [0.9, -0.8])
    other = load_settings(tmp_path / "lab.toml", {"frequency_ghz": 6})
    np.testing.assert_allclose(other["surface"], [0.7, -0.4], atol=1e-12)


def test_every_key_is_a_flag_and_is_in_the_manual():
    assert set(CONFIG_KEYS) == {*BOARD_FLAGS, *SETTING_FLAGS, *daemon.LOOP_FLAGS, *daemon.PROCESS_FLAGS}
    manual = (Path(__file__).parents[2] / "docs/daemon.md").read_text()
    for name in daemon.LOOP_FLAGS | daemon.PROCESS_FLAGS:
        assert f"`--{name.replace('_', '-')}`" in manual
    defaults = asdict(LoopOptions()) | asdict(ProcessOptions())
    rows = re.findall(r"(?m)^\| (`--.*?) \| `?(.*?)`? \|", manual)
    listed = {
        flag.replace("-", "_"): shown for flags, shown in rows for flag in re.findall("--([a-z-]+)", flags)
    }
    assert listed.keys() == defaults.keys()
    for name, shown in listed.items():
        default = defaults[name]
        assert not default if shown in ("off", "none") else type(default)(shown) == default


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("stale_sm = 5", "lab.toml: 'stale_sm' is not a setting. Did you mean 'stale_ms'"),
        ("version = 2", "version"),
        ("[solver]\nmode = 'robust'", r"\[solver\] is a section"),
        ("stale_ms = 'long'", "stale_ms has the wrong type"),
        ("stale_ms = nan", "stale_ms is nan"),
        ("min_gain = 2", "min_gain is 2"),
        ("insecure = 'no'", "insecure has the wrong type"),
        ("stuck = '3'", "element=state"),
        ("stuck = '3=0,3=1'", "twice"),
        ("priority = 100", "priority is 100"),
        ("allow = ['clients']", "allow is given without key"),
        ("sound_timeout_ms = 0", "sound_timeout_ms is 0"),
        ("surface = 'absent.csv'", "absent.csv"),
        ('surface = "a\\u0000b"', "a.+b"),
        ("surface = 'a.s1p'\nfrequency_ghz = 'high'", "frequency_ghz has the wrong type"),
        ("guard_us = -1", "guard_us is -1"),
        ("sound_reading = 'phase'", "sound_reading is"),
        ("board = 'opensourceris'", "--frequency-ghz"),
    ],
)
def test_a_mistake_is_named(tmp_path, line, cause):
    (tmp_path / "lab.toml").write_text(f"port = 'p'\n{line}\n")
    with pytest.raises(InputError, match=cause):
        DaemonConfig.load(tmp_path / "lab.toml", {})


def test_the_daemon_stays_awake_only_where_it_can_yield():
    assert ProcessOptions(spin_us=40).spin_ns == 40_000
    assert ProcessOptions(spin_us=40, priority=10).spin_ns == 0
    with pytest.raises(InputError, match="spin_us"):
        ProcessOptions(spin_us=-1)


def test_a_live_change_swaps_bits_for_a_table_and_leaves_the_process_alone():
    settings, options = changed(Settings(bits=1), LoopOptions(min_gain=0.1), {"surface": [1, -0.5]})
    assert (settings.bits, settings.surface.tolist(), options.min_gain) == (None, [1, -0.5], 0.1)
    assert changed(settings, options, {"bits": 2})[0].surface is None
    with pytest.raises(InputError, match="record cannot change while the daemon runs"):
        changed(settings, options, {"record": "run"})
