"""`irsctl set`: change a running daemon's settings."""

from typing import Annotated, Any

import typer

from irsctl.cli.client_options import client_flags
from irsctl.cli.daemon import LOOP_FLAGS
from irsctl.cli.options import JsonFlag, flag_group, setting_flags
from irsctl.cli.output import console, print_json
from irsctl.model.errors import InputError, printable, suggestion


@client_flags("control")
@flag_group("options", LOOP_FLAGS)
@setting_flags()
def command(
    changes: dict[str, Any],
    options: dict[str, Any],
    connection: dict[str, Any],
    reset: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="Return a setting to its default. Repeat it for more."),
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Change a running daemon's settings, all or none. With no change, show them.

    Example: irsctl set --mode robust --delta 0.05 --reset weights
    """
    from irsctl.wire.client import Client

    asked = changes | options
    defaults = _defaults()
    for typed in reset or []:
        name = typed.lower().replace("-", "_")
        if name not in defaults:
            raise InputError(f"{printable(typed, 80)!r} is not a setting.{suggestion(name, defaults)}")
        if name in changes or name in options:
            raise InputError(f"{name} is both given and reset")
        asked[name] = defaults[name]
    with Client(**connection) as client:
        settings = client.configure(**asked)
    _warn(settings, changes)
    if as_json:
        print_json(settings)
        return
    for name, value in settings.items():
        if name in asked or not asked:
            console.print(printable(f"{name} = {'none' if value in (None, '') else value}"))


def _warn(in_force: dict[str, Any], typed: dict[str, Any]) -> None:
    from irsctl.model import cautions
    from irsctl.model.settings import Settings

    deltas = {name: in_force[name] for name in ("delta", "eve_delta") if name in typed}
    cautions.warn_of_settings(Settings(mode=in_force["mode"], surface=typed.get("surface"), **deltas), typed)


def _defaults() -> dict[str, Any]:
    from msgspec.structs import asdict

    from irsctl.daemon.config import LoopOptions
    from irsctl.model.settings import Settings

    return Settings().to_plain() | asdict(LoopOptions())
