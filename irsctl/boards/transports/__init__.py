"""How a board is reached: a serial device, or tcp://HOST:PORT."""

import os
import re
from urllib.parse import urlsplit

from irsctl.boards.board import Transport
from irsctl.boards.transports.serial_port import SerialTransport
from irsctl.boards.transports.tcp import TcpTransport
from irsctl.model.errors import InputError, printable

_URL = re.compile(r"\s*([a-z][a-z0-9+.-]*)://", re.I)


def tcp_address(port: str | os.PathLike[str], default_number: int | None = None) -> tuple[str, int] | None:
    """Return the host and number of a tcp:// port, or None for a path. Refuse any other URL."""
    text = os.fspath(port)
    if not (url := _URL.match(text)):
        return None
    shown = printable(text, 200)
    if url[1].lower() != "tcp":
        raise InputError(
            f"port is the URL {shown}, but the only kind of URL that irsctl takes is tcp://HOST:PORT, for a "
            "plain TCP connection. Anything else must be a serial device, such as /dev/ttyUSB0"
        )
    try:
        parts = urlsplit(text.strip())
        host, number = parts.hostname, default_number if parts.port is None else parts.port
        if host and number is not None and not (parts.path.strip("/") or parts.query or parts.username):
            return host, number
    except ValueError:
        pass
    raise InputError(f"port is the URL {shown}, but must be tcp://HOST:PORT, with a PORT up to 65535")


def transport_for(port: str, baud: int, default_number: int | None = None) -> Transport:
    """Return the transport, still closed, that `port` names."""
    address = tcp_address(port, default_number)
    return SerialTransport(port, baud) if address is None else TcpTransport(*address, baud)
