"""irsctl simulate: the radio world for a daemon that is already running on an emulated board."""

import math
import time
from dataclasses import replace
from typing import Annotated, Any

import typer

from irsctl.cli import closed_loop
from irsctl.cli.client_options import client_flags
from irsctl.cli.options import SETTING_FLAGS, JsonFlag, flag_group, load_surface_flag
from irsctl.cli.output import error_console
from irsctl.cli.page import check_address, page_beside, web_flags
from irsctl.cli.world_report import print_report

_SURFACE_FLAG = replace(
    SETTING_FLAGS["surface"], help="What the surface really reflects: a file of its states, or varactor:BITS."
)


@client_flags("estimates", "decisions", "control")
@web_flags
@flag_group("changes", SETTING_FLAGS | {"surface": _SURFACE_FLAG}, ("seed", "bits"), load_surface_flag)
@closed_loop.world_flags
def command(
    world: dict[str, Any],
    changes: dict[str, Any],
    connection: dict[str, Any],
    web: dict[str, Any],
    seconds: Annotated[
        float, typer.Option(help="How long to run. Default: until Ctrl-C.", show_default=False)
    ] = math.inf,
    port: Annotated[str | None, typer.Option(help="The emulator's port. Default: the daemon's.")] = None,
    frequency_ghz: Annotated[
        float | None, typer.Option(help="The carrier, which picks the true states of a board or a sweep.")
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Be the radios for a running daemon on an emulated board, and score what it delivers.

    It sends estimates and answers probes. Setting flags change the daemon's settings, as `irsctl set` does,
    except that --surface says what the surface really reflects.

    Example: irsctl simulate --seconds 5 --mode outage --error 0.1 --delta 0.12
    """
    from irsctl.emulator import LatchLog
    from irsctl.simulation.options import WorldOptions
    from irsctl.simulation.world import World, true_settings
    from irsctl.wire.client import Client
    from irsctl.wire.messages import DEFAULT_DECISIONS

    closed_loop.check_seconds(seconds)
    check_address(web)
    options, surface = WorldOptions.from_flags(world), changes.pop("surface", None)
    connection.setdefault("decisions", DEFAULT_DECISIONS)  # so that the client subscribes at once
    with Client(**connection) as client:
        end_s = time.monotonic() + client.timeout
        while (status := client.status()).board.elements is None and time.monotonic() < end_s:
            time.sleep(0.05)
        truth = true_settings(status, surface, frequency_ghz).replace(**changes)
        with LatchLog(port or status.board.port) as latches, page_beside(web, connection, as_json) as page:
            loop = World(client, latches, truth, options)
            client.configure(**changes)  # only now that nothing is left to refuse
            stop = closed_loop.stop_on_signals()
            error_console.print("Simulating. Ctrl-C stops it and shows the score.")
            report = closed_loop.run_with_progress(loop, seconds, stop, page.tell if page else None)
    print_report(report, as_json)
