import configparser
import os
import re
import shlex
from pathlib import Path

import pytest
from typer.main import get_command

from irsctl import RunError
from irsctl.cli.app import build
from irsctl.daemon.config import DaemonConfig
from irsctl.daemon.daemon import Daemon
from irsctl.wire.keys import ServerKeys, make_keys

EXAMPLES = Path(__file__).parents[2] / "examples"


def test_the_settings_file_loads_as_it_is():
    config = DaemonConfig.load(EXAMPLES / "lab.toml", {})
    assert (config.settings.mode, config.board.ports, config.loop.stale_ms) == (
        "outage",
        ("/dev/ttyUSB0",),
        200,
    )
    assert config.process.estimates.startswith("tcp://127.0.0.1:")


def test_the_settings_file_loads_with_everything_uncommented(tmp_path):
    (tmp_path / "lab.toml").write_text(re.sub(r"(?m)^# (\w+ = )", r"\1", (EXAMPLES / "lab.toml").read_text()))
    for name in ("daemon", "clients/radio"):
        make_keys(tmp_path / "keys" / name)
    process = DaemonConfig.load(tmp_path / "lab.toml", {}).process
    assert len(ServerKeys.load(process.key, process.allowed).allowed) == 1
    assert process.priority <= unit().getint("LimitRTPRIO")


def test_the_unit_starts_the_daemon_with_flags_that_it_has():
    _, name, *flags = shlex.split(unit()["ExecStart"])
    context = get_command(build((name,))).commands["daemon"].make_context(name, flags)
    assert Path(context.params["config"]).name == "lab.toml"


def test_the_unit_comes_back_from_a_clean_exit_and_from_any_number_of_failed_starts():
    assert (unit()["Restart"], unit()["RestartPreventExitStatus"]) == ("always", "2")
    assert unit("Unit")["StartLimitIntervalSec"] == "0"
    late = {"port": "board", "estimates": "tcp://absent0:5555", "insecure": True}
    with pytest.raises(RunError, match="absent0"):  # which is status 1, where bad settings are 2
        Daemon(DaemonConfig.from_plain(late))


def test_under_the_units_mask_a_group_may_use_an_ipc_socket(tmp_path):
    addresses = {name: f"ipc://{tmp_path}/{name[0]}" for name in ("estimates", "decisions", "control")}
    before = os.umask(int(unit()["UMask"], 8))
    try:
        with Daemon(DaemonConfig.from_plain({"port": str(tmp_path / "board"), **addresses})):
            assert [(tmp_path / name).stat().st_mode & 0o066 for name in "edc"] == [0o060] * 3
    finally:
        os.umask(before)
    assert int(unit()["RuntimeDirectoryMode"], 8) & 0o010


def unit(section="Service"):
    parser = configparser.ConfigParser(interpolation=None)
    parser.read(EXAMPLES / "irsctl.service")
    return parser[section]
