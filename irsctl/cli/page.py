"""`--web`: the live page, for the commands that offer it."""

import socket
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from irsctl.cli.options import Command, Flag, flag_group
from irsctl.cli.output import console, error_console

if TYPE_CHECKING:
    from irsctl.web.child import PageProcess

_WEB_FLAGS = {
    "web": Flag(bool, "Serve a live page, and print its address."),
    "web_address": Flag(str, "Where to serve it, as HOST:PORT. Implies --web. Default 127.0.0.1:8765."),
}
web_flags: Callable[[Command], Command] = flag_group("web", _WEB_FLAGS)


def _announce(listener: socket.socket, as_json: bool = False) -> None:
    """Print the page's address, but not into a JSON report."""
    from irsctl.web.address import is_on_loopback, url_of

    (error_console if as_json else console).print(f"The live page is at {url_of(listener)}", soft_wrap=True)
    if not is_on_loopback(listener):
        error_console.print("It has no password: anyone who can reach this machine can read it.")


def serve_page(
    connection: Mapping[str, Any], web: Mapping[str, Any], interval: float, timeout: float
) -> None:
    """Serve the page of the daemon that `connection` names, until Ctrl-C."""
    from irsctl.web.address import HostCheck, listen
    from irsctl.web.server import serve
    from irsctl.wire.client import Client
    from irsctl.wire.messages import DEFAULT_CONTROL

    address = web.get("web_address")
    client = Client(**{"control": DEFAULT_CONTROL, **connection}, timeout=timeout)
    with listen(address) as listener:
        _announce(listener)
        serve(listener, HostCheck(listener, address), client, interval)


def check_address(web: Mapping[str, Any]) -> None:
    from irsctl.web.address import split

    split(web.get("web_address", ""))


@contextmanager
def page_beside(
    web: Mapping[str, Any], connection: Mapping[str, Any], as_json: bool
) -> "Iterator[PageProcess | None]":
    """Serve the page from a child process for the length of the block, if `web` asks for one."""
    if not web:
        yield None
        return
    from irsctl.web.address import listen
    from irsctl.web.child import PageProcess

    address = web.get("web_address")
    own = {name: connection[name] for name in ("control", "key", "server_key") if name in connection}
    with listen(address) as listener, PageProcess(listener, address, own) as page:
        _announce(listener, as_json)
        yield page
