import configparser
import re
import shlex
from pathlib import Path

from typer.main import get_command

from irsctl.cli.app import build
from irsctl.daemon.config import DaemonConfig
from irsctl.wire.keys import ServerKeys, make_keys

EXAMPLES = Path(__file__).parents[2] / "examples"


def test_the_settings_file_loads_as_it_is():
    config = DaemonConfig.load(EXAMPLES / "lab.toml", {})
    assert (config.settings.mode, config.board.ports, config.loop.stale_ms) == (
        "robust",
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


def unit():
    parser = configparser.ConfigParser(interpolation=None)
    parser.read(EXAMPLES / "irsctl.service")
    return parser["Service"]
