"""`irsctl daemon`: run the control loop."""

import signal
import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from irsctl.cli.board_options import board_flags
from irsctl.cli.options import Flag, flag_group, setting_flags
from irsctl.cli.output import print_json

LOOP_FLAGS = {
    "stale_ms": Flag(float, "Hold when the newest estimate is older than this. Default 1000."),
    "min_gain": Flag(float, "Change the pattern only for this share more, such as 0.02 for 2%. Default 0."),
    "guard_us": Flag(
        float,
        "Publish a hold at least this long before each latch, and no decision until it is confirmed. The "
        "pattern then changes only when the gain pays for the silence. Default 0, which is off.",
    ),
    "learn_delta": Flag(bool, "In mode outage, steer δ from how each promise fares on the next estimate."),
    "wait_for_board": Flag(bool, "Publish no decisions while a pattern is in flight."),
    "stuck": Flag(str, "Elements that never move, as element=state with commas: 3=0,17=1."),
    "sound_every": Flag(float, "Sound the channel at the start, and this many seconds after each sounding."),
    "sound_keep_delta": Flag(bool, "Keep --delta for a sounded channel, even if the fit asks for more."),
}
PROCESS_FLAGS = {
    "estimates": Flag(str, "Address to bind, or >ADDRESS to connect. Default tcp://127.0.0.1:5555."),
    "decisions": Flag(str, "Likewise. Default tcp://127.0.0.1:5556."),
    "control": Flag(str, "Likewise. Default tcp://127.0.0.1:5557."),
    "heartbeat_ms": Flag(
        int, "Ping a peer that the daemon connected to this often; 0 for never. Default 1000."
    ),
    "key": Flag(str, "The daemon's .key_secret file, which turns on CURVE for all three sockets."),
    "allow": Flag(list[str], "A client's .key file, or a folder of them. Repeat it for more."),
    "insecure": Flag(bool, "Allow addresses beyond loopback without CURVE."),
    "gnuradio": Flag(
        str, "Read a GNU Radio ZMQ PUB Sink with this layout, such as M=10,N=16,K=6,G,users,eve."
    ),
    "record": Flag(str, "Record estimates, settings and decisions to this file, for `irsctl replay`."),
    "overwrite": Flag(bool, "Let --record replace a file."),
    "metrics": Flag(str, "Serve Prometheus metrics on [HOST:]PORT."),
    "cpu": Flag(int, "Pin the loop to this CPU."),
    "priority": Flag(
        int, "Run the loop and ZeroMQ's thread at this real-time (SCHED_FIFO) priority, from 1 to 99."
    ),
    "spin_us": Flag(
        int,
        "Stay awake this long after an estimate, yielding to other work, as waking a core takes longer than "
        "a solve. If that outlasts the time between estimates, the daemon shows as one busy core. Default 0.",
    ),
    "busy_poll": Flag(bool, "Spin instead of sleeping. It takes a whole core."),
    "sound_reading": Flag(str, "What the radio measures: coherent (the default), free-phase or power."),
    "sound_group": Flag(str, "Sound elements in blocks: 4 for runs of four, or 2x2 on the grid. Default 1."),
    "sound_spare": Flag(int, "Spare probes, which measure the fit. Default 8."),
    "sound_timeout_ms": Flag(float, "How long the radio may take to answer a probe. Default 200."),
    "sound_retries": Flag(int, "How often to repeat an unanswered probe. Default 4."),
    "sound_toggle": Flag(
        int, "Probes that first alternate two patterns, to time a radio's settling. Default 0."
    ),
}


@flag_group("options", LOOP_FLAGS | PROCESS_FLAGS)
@setting_flags(raw_surface=True)
@board_flags()
def command(
    board_changes: dict[str, Any],
    changes: dict[str, Any],
    options: dict[str, Any],
    config: Annotated[
        Path | None, typer.Option(help="A TOML file with any of these flags as keys. Flags override it.")
    ] = None,
    as_json: Annotated[
        bool, typer.Option("--json", help="Print the addresses as one line of JSON once they are bound.")
    ] = False,
) -> None:
    """Run the control loop: estimates in, patterns to the board, beams out.

    A message over 64 MiB is counted and skipped. Past 256 MiB, ZeroMQ drops its sender instead.

    Example: irsctl daemon --port /dev/ttyUSB0 --mode outage --delta 0.1
    """
    from irsctl.daemon.config import DaemonConfig
    from irsctl.daemon.daemon import Daemon
    from irsctl.daemon.log import log_to_stderr
    from irsctl.daemon.signals import ending_signals

    log_to_stderr()
    checked = DaemonConfig.load(config, board_changes | changes | options)
    endings = ending_signals()
    for number in endings:  # until there is a loop to stop, unwind whatever has been opened
        signal.signal(number, lambda *_: sys.exit(0))
    with Daemon(checked) as daemon:
        for number in endings:
            signal.signal(number, lambda *_: daemon.stop())
        if as_json:
            print_json(daemon.addresses | {"metrics": daemon.metrics_url}, one_line=True)
        daemon.run()
