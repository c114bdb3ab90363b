"""Serves the page. However many browsers look, the daemon is asked for its status once in each interval."""

import contextlib
import importlib.util
import os
import signal
import socket
import threading
import time
from collections.abc import Callable
from pathlib import Path

import msgspec
import uvicorn
from starlette.applications import Starlette
from starlette.datastructures import Headers
from starlette.requests import Request
from starlette.responses import FileResponse, PlainTextResponse, Response
from starlette.routing import Mount, Route
from starlette.staticfiles import StaticFiles
from starlette.types import ASGIApp, Receive, Scope, Send

from irsctl.model.errors import InputError, RunError
from irsctl.web.address import HostCheck
from irsctl.web.view import Truth, View
from irsctl.wire.client import Client

_PATIENCE_S = 2.0  # beyond the interval
_NICENESS = 10  # so that the daemon gets a shared core first
_HEADERS = [
    # Nothing is fetched from elsewhere, and no text can run as a script. Plotly sets styles inline.
    (
        "Content-Security-Policy",
        "default-src 'self'; style-src 'self' 'unsafe-inline'; frame-ancestors 'none'",
    ),
    ("X-Content-Type-Options", "nosniff"),
    ("Cache-Control", "no-cache"),
]


def serve(
    listener: socket.socket,
    hosts: HostCheck,
    client: Client,
    interval_s: float,
    truth: Callable[[], Truth | None] = lambda: None,
) -> None:
    """Show the daemon behind `client`, which this takes over, until SIGINT or SIGTERM."""
    os.nice(_NICENESS)
    view = View()
    config = uvicorn.Config(
        _only_for(hosts, _application(view, interval_s)),
        headers=_HEADERS,
        lifespan="off",
        ws="none",
        proxy_headers=False,
        log_level="error",
        timeout_graceful_shutdown=1,
    )
    server = uvicorn.Server(config)
    serving = threading.Thread(target=server.run, args=([listener],), daemon=True)
    # A shell starts background jobs with SIGINT ignored, and it is how the page ends.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    serving.start()
    # The client stays on this thread, where Ctrl-C cuts a request short before its socket is closed.
    with contextlib.suppress(KeyboardInterrupt), client:
        _watch(client, view, interval_s, truth)
    server.should_exit = True
    serving.join()


def _watch(client: Client, view: View, interval_s: float, truth: Callable[[], Truth | None]) -> None:
    while True:
        try:
            status = client.status()
        except (RunError, InputError) as error:
            view.lose(time.monotonic(), str(error))
        else:
            view.add(time.monotonic(), status, truth())
        time.sleep(interval_s)


def _application(view: View, interval_s: float) -> Starlette:
    # Found without importing Plotly, of which only the script is used.
    plotly = importlib.util.find_spec("plotly")
    if plotly is None or plotly.origin is None:
        raise RunError("the page draws its charts with Plotly: pip install plotly")
    script = Path(plotly.origin).with_name("package_data") / "plotly.min.js"

    async def state(_: Request) -> Response:
        shown = view.state(time.monotonic(), interval_s + _PATIENCE_S) | {"interval_s": interval_s}
        return Response(msgspec.json.encode(shown), media_type="application/json")

    async def charts(_: Request) -> Response:
        return FileResponse(script, media_type="text/javascript")

    files = StaticFiles(directory=Path(__file__).with_name("static"), html=True)
    return Starlette(routes=[Route("/state", state), Route("/plotly.js", charts), Mount("/", files)])


def _only_for(hosts: HostCheck, application: ASGIApp) -> ASGIApp:
    refusal = PlainTextResponse("This page does not answer to that host name: see --web-address.\n", 400)

    async def checked(scope: Scope, receive: Receive, send: Send) -> None:
        known = hosts.accepts(Headers(scope=scope).get("host", ""))
        await (application if known else refusal)(scope, receive, send)

    return checked
