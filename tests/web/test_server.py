"""The page's server, as a real process on loopback."""

import http.client
import json
import signal
import subprocess
import time
from types import SimpleNamespace

import msgspec
import pytest
import zmq

from irsctl import InputError, RunError
from irsctl.emulator.process import command_line
from irsctl.web import address
from irsctl.web.address import HostCheck, listen, split
from irsctl.web.child import PageProcess
from tests.web.statuses import stand_in_daemon


def fetch(port, path, method="GET", **headers):
    connection = http.client.HTTPConnection("127.0.0.1", port, timeout=100)
    try:
        connection.request(method, path, headers=headers)
        reply = connection.getresponse()
        return SimpleNamespace(status=reply.status, body=reply.read(), headers=reply.headers)
    finally:
        connection.close()


@pytest.mark.slow
def test_it_only_reads_answers_only_to_its_own_names_and_ends_with_its_parent():
    with (
        stand_in_daemon() as daemon,
        listen("0") as listener,
        PageProcess(listener, None, {"control": daemon.control}) as page,
    ):
        host, port = listener.getsockname()
        assert host == "127.0.0.1"
        while (shown := json.loads(fetch(port, "/state").body)["daemon"]) is None:
            time.sleep(0.02)
        assert shown["board"]["states"][:5] == [0, 1, 2, 3, 0]
        for path in ("/", "/state", "/page.js", "/plotly.js"):
            reply = fetch(port, path, Host=f"localhost:{port}")
            assert reply.status == 200
            assert "default-src 'self'" in reply.headers["Content-Security-Policy"]
            assert fetch(port, path, Host=f"elsewhere.example:{port}").status == 400
            assert fetch(port, path, "POST").status == 405
        assert fetch(port, "/../view.py").status == 404
        assert {msgspec.msgpack.decode(request)["kind"] for request in daemon.requests} == {"status"}
        page.process.stdin.close()
        assert page.process.wait(100) is not None


@pytest.mark.slow
def test_ctrl_c_ends_it_quietly_in_the_middle_of_a_request():
    with zmq.Context() as context, context.socket(zmq.REP) as mute:
        mute.linger = 0
        control = f"tcp://127.0.0.1:{mute.bind_to_random_port('tcp://127.0.0.1')}"
        line = command_line("status", {"control": control, "web_address": 0, "timeout": 2})
        with subprocess.Popen(line, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE) as page:
            try:
                assert mute.poll(200_000)
                page.send_signal(signal.SIGINT)
                assert (page.communicate(timeout=100)[1], page.returncode) == (b"", 0)
            finally:
                page.kill()


@pytest.mark.parametrize(
    ("header", "on_loopback", "on_the_network"),
    [
        ("127.0.0.1:8765", True, True),
        ("LocalHost", True, True),
        ("[::1]:8765", True, True),
        ("bench.example:8765", True, True),  # the name that it was given
        ("192.0.2.7:8765", False, True),
        ("localhost.elsewhere.example", False, False),
        ("127.0.0.1.elsewhere.example:8765", False, False),
        ("elsewhere.example@localhost", False, False),
        ("8765", False, False),
        ("", False, False),
    ],
)
def test_host_names(header, on_loopback, on_the_network):
    for bound, accepted in (("127.0.0.1", on_loopback), ("0.0.0.0", on_the_network)):
        listener = SimpleNamespace(getsockname=lambda bound=bound: (bound, 8765))
        assert HostCheck(listener, "bench.example").accepts(header) is accepted


def test_addresses():
    assert split("9000") == split(":9000") == ("127.0.0.1", 9000)
    assert (split("0.0.0.0"), split("[::1]:1")) == (("0.0.0.0", None), ("::1", 1))
    for bad in ("http://localhost:1", "localhost:99999", "localhost:x", "a..b"):
        with pytest.raises(InputError, match="must look like"):
            split(bad)


def test_a_port_that_is_taken_is_an_error_only_if_it_was_asked_for(monkeypatch):
    with listen("0") as first:
        port = first.getsockname()[1]
        with pytest.raises(RunError, match="--web-address"):
            listen(str(port))
        monkeypatch.setattr(address, "DEFAULT_PORT", port)
        with listen() as second:
            assert second.getsockname() != first.getsockname()
