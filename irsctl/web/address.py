"""Where the page listens, and under which names it answers."""

import errno
import ipaddress
import socket
from urllib.parse import urlsplit

from irsctl.model.errors import InputError, RunError, printable

DEFAULT_HOST, DEFAULT_PORT = "127.0.0.1", 8765


def listen(address: str | None = None) -> socket.socket:
    """Return a socket that listens at HOST:PORT. Without a port, it takes any free one if ours is taken."""
    host, port = split(address or "")
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        return socket.create_server((host, DEFAULT_PORT if port is None else port), family=family)
    except OSError as error:
        if port is None and error.errno == errno.EADDRINUSE:
            return socket.create_server((host, 0), family=family)
        raise RunError(
            f"the page cannot listen there ({printable(error.strerror)}): give another --web-address"
        ) from None


def split(address: str) -> tuple[str, int | None]:
    """Return the host and port of HOST:PORT, of which either may be left out."""
    text = f":{address}" if address.isdecimal() else address
    try:
        parts = urlsplit(f"//{text}")
        if parts.netloc == text and "@" not in text:
            (parts.hostname or "").encode("idna")
            return parts.hostname or DEFAULT_HOST, parts.port
    except ValueError:
        pass
    raise InputError(
        f"web_address is {printable(repr(address), 80)}, but must look like 127.0.0.1:{DEFAULT_PORT}"
    )


def url_of(listener: socket.socket) -> str:
    host, port = listener.getsockname()[:2]
    host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
    return f"http://[{host}]:{port}/" if ":" in host else f"http://{host}:{port}/"


def is_on_loopback(listener: socket.socket) -> bool:
    return ipaddress.ip_address(listener.getsockname()[0]).is_loopback


class HostCheck:
    """Tells this server's names from others, so that no web site can point its name here and read it."""

    def __init__(self, listener: socket.socket, address: str | None) -> None:
        self._on_loopback = is_on_loopback(listener)
        self._names = {"localhost", split(address or "")[0]}
        if not self._on_loopback:
            name = socket.gethostname().lower()
            self._names |= {name, f"{name}.local"}

    def accepts(self, header: str) -> bool:
        try:
            host, _ = split(header)
            if not header.lower().lstrip("[").startswith(host):  # the host was left out
                return False
            return host in self._names or ipaddress.ip_address(host).is_loopback or not self._on_loopback
        except (InputError, ValueError):
            return False
