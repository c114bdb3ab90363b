"""`irsctl radio`: join a running daemon to stock GNU Radio blocks."""

import contextlib
import signal
from typing import Any

from irsctl.cli.client_options import client_flags
from irsctl.cli.options import Flag, JsonFlag, flag_group
from irsctl.cli.output import error_console, print_json

FLAGS = {
    "user": Flag(list[str], "The ZMQ PUB Sink with one user's readings. Repeat it for each user.", tuple),
    "eve": Flag(
        list[str], "The same for Eve. Repeat it for each of her antennas, or for several Eves.", tuple
    ),
    "reading": Flag(str, "power (the default): floats. free-phase or coherent: vectors of M complex values."),
    "gain_db": Flag(float, "A power reading over the channel's power gain, in dB. Default 0."),
    "average": Flag(int, "The fewest settled readings that answer a probe. Default 4."),
    "settle_ms": Flag(float, "Discard readings for this long after each latch. Default: measure it."),
    "sound": Flag(
        bool, "Whether to have each new daemon sound the channel once. Default: yes.", negatable=True
    ),
    "pilots": Flag(str, "Bind this, and send an M×M identity matrix during soundings and otherwise zeros."),
    "beams": Flag(str, "Bind this, and send the beams in force as an M×(K+A) matrix, or zeros."),
    "antennas": Flag(int, "M. Default 1."),
    "users": Flag(int, "K. Default: as many as --user names."),
    "noise_beams": Flag(int, "A, the matrix's inputs for noise beams. Default 0."),
    "stream": Flag(str, "A ZMQ PUB Sink of whole estimates, to pass on to the daemon."),
    "gnuradio": Flag(str, "The layout of those estimates, such as M=10,N=16,K=6,G,users,eve."),
    "insecure": Flag(bool, "Allow the flowgraph's addresses to be other than loopback."),
}


@client_flags("estimates", "decisions", "control")
@flag_group("options", FLAGS)
def command(options: dict[str, Any], connection: dict[str, Any], as_json: JsonFlag = False) -> None:
    """Join a running daemon to a flowgraph of stock GNU Radio blocks, until interrupted.

    It answers probes from ZMQ PUB Sinks, and sets Multiply by Matrix through a ZMQ SUB Message Source.
    A hold, an expired decision and its own exit each send zeros. If it is killed or frozen, the last beams
    stay on air. It serves one carrier, and sends zeros for a decision that has subcarriers.

    Example: irsctl radio --user tcp://127.0.0.1:5561 --eve tcp://127.0.0.1:5562 --beams tcp://127.0.0.1:5560
    """
    from irsctl.daemon.signals import ending_signals
    from irsctl.radio.bridge import Bridge
    from irsctl.radio.options import RadioOptions

    def report(kind: str, text: str, figures: dict[str, Any]) -> None:
        if as_json:
            print_json({"event": kind, "text": text, **figures}, one_line=True)
        else:
            error_console.print(f"{text}.", soft_wrap=True)

    with contextlib.closing(Bridge(RadioOptions(**options), connection, report)) as bridge:
        for number in ending_signals():
            signal.signal(number, lambda *_: setattr(bridge, "stopping", True))
        bridge.run()
