import os
import shutil
import stat
import time
from pathlib import Path

import pytest
import zmq
import zmq.auth

from irsctl import Client, InputError, RunError
from irsctl.daemon.gate import Gate
from irsctl.simulation.scenario import Scenario
from irsctl.wire import keys as curve
from irsctl.wire.addresses import is_local
from irsctl.wire.keys import ClientKeys, ServerKeys, make_keys

SAMPLE = Path(__file__).parents[1] / "data" / "keys" / "version-1.key"


@pytest.fixture
def keys(tmp_path):
    for name in ("daemon", "clients/radio", "stranger"):
        make_keys(tmp_path / name)
    return tmp_path


def test_a_secret_is_private_whatever_the_umask(tmp_path):
    before = os.umask(0)
    try:
        public, secret = make_keys(tmp_path / "new" / "pair")
    finally:
        os.umask(before)
    assert stat.S_IMODE(secret.stat().st_mode) == 0o600
    assert curve.read_secret_key(secret).decode() not in public.read_text()
    assert not public.stat().st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def test_pyzmq_reads_our_keys_and_we_read_its(tmp_path):
    public, secret = make_keys(tmp_path / "ours")
    assert zmq.auth.load_certificate(secret) == (curve.read_public_key(public), curve.read_secret_key(secret))
    public, secret = zmq.auth.create_certificates(tmp_path, "theirs")
    os.chmod(secret, 0o600)
    assert zmq.auth.load_certificate(secret) == (curve.read_public_key(public), curve.read_secret_key(secret))


def test_the_stored_sample_opens_also_as_windows_saves_it(tmp_path):
    expected, _ = zmq.auth.load_certificate(SAMPLE)
    assert curve.read_public_key(SAMPLE) == expected
    (tmp_path / "copy.key").write_bytes(SAMPLE.read_text().replace("\n", "\r\n").encode("utf-16"))
    assert curve.read_public_key(tmp_path / "copy.key") == expected


@pytest.mark.parametrize("kept", ["pair.key", "pair.key_secret"])
def test_no_key_is_overwritten(tmp_path, kept):
    (tmp_path / kept).write_text("mine")
    with pytest.raises(InputError, match="already exists"):
        make_keys(tmp_path / "pair")
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [(kept, "mine")]


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda text: text.replace('version = "1"', 'version = "2"'), "version 2"),
        (lambda text: text[:-6], "damaged"),
        (lambda text: text.replace("secret-key", "other"), "has no secret-key"),
        (lambda text: text + SAMPLE.read_text(), "public-key twice"),
        (lambda text: text.replace(text.split('"')[3], SAMPLE.read_text().split('"')[3]), "does not belong"),
    ],
)
def test_a_bad_secret_file_is_refused_with_its_cause(keys, spoil, cause):
    secret = keys / "daemon.key_secret"
    secret.write_text(spoil(secret.read_text()))
    with pytest.raises(InputError, match=cause):
        curve.read_secret_key(secret)


def test_a_secret_that_others_can_read_is_refused(keys):
    (keys / "daemon.key_secret").chmod(0o640)
    with pytest.raises(InputError, match="chmod 600"):
        ServerKeys.load(keys / "daemon.key_secret", [keys / "clients"])


def test_an_empty_allow_list_and_a_lone_client_key_are_refused(keys):
    (keys / "nobody").mkdir()
    for allowed, cause in (
        ([], "without allow"),
        ([keys / "nobody"], "no .key"),
        ([keys / "x"], "not exist"),
    ):
        with pytest.raises(InputError, match=cause):
            ServerKeys.load(keys / "daemon.key_secret", allowed)
    with pytest.raises(InputError, match="go together"):
        curve.client_keys(keys / "stranger.key_secret", None)


def test_a_folder_admits_its_public_keys(keys):
    shutil.copy(SAMPLE, keys / "clients")
    loaded = ServerKeys.load(keys / "daemon.key_secret", [keys / "clients"])
    assert loaded.allowed == {curve.read_public_key(path) for path in (SAMPLE, keys / "clients/radio.key")}
    assert loaded.secret.decode() not in repr(loaded)


def test_only_loopback_and_ipc_are_local():
    local = ["tcp://127.0.0.1:1", ">tcp://localhost:1", "tcp://[::1]:1", "ipc:///run/x", "tcp://lo:*"]
    remote = ["tcp://*:1", "tcp://0.0.0.0:1", "tcp://127.0.0.1.example:1", ">tcp://127.0.0.1:0;192.0.2.1:1"]
    assert [address for address in local + remote if is_local(address)] == local


def test_closing_the_gate_closes_what_it_guarded(keys):
    with zmq.Context() as context:
        gate = Gate(context, ServerKeys.load(keys / "daemon.key_secret", [keys / "clients"]))
        server, client = context.socket(zmq.PULL), context.socket(zmq.PUSH)
        gate.secure(server)
        ClientKeys.load(keys / "clients/radio.key_secret", keys / "daemon.key").secure(client)
        client.connect(f"tcp://127.0.0.1:{server.bind_to_random_port('tcp://127.0.0.1')}")
        client.send(b"admitted")
        assert server.poll(30_000)
        assert server.recv() == b"admitted"
        client.close(0)
        gate.close()
        assert server.closed


@pytest.mark.slow
@pytest.mark.parametrize("stranger_key", ["stranger.key_secret", None])
def test_an_unlisted_key_can_neither_send_nor_read_nor_control(
    keys, make_daemon, emulated_board, stranger_key
):
    daemon = make_daemon(
        emulated_board, key=keys / "daemon.key_secret", allow=keys / "clients", stale_ms=60_000
    )
    addresses, channel = (daemon.estimates, daemon.decisions, daemon.control), Scenario().draw(0)
    trust = {"server_key": keys / "daemon.key"}
    unlisted = {"key": keys / stranger_key, **trust} if stranger_key else {}
    with (
        Client(*addresses, key=keys / "clients/radio.key_secret", **trust, timeout=30) as listed,
        Client(*addresses, **unlisted, timeout=0.5) as stranger,
    ):
        with pytest.raises(RunError, match="no daemon answered"):
            stranger.send_estimate(channel, seq=666)
        with pytest.raises(RunError, match="no daemon answered"):
            stranger.configure(mode="sum-rate")
        end = time.monotonic() + 30
        while listed.status().counters.get("refused_keys" if stranger_key else "failed_handshakes", 0) < 3:
            assert time.monotonic() < end
            time.sleep(0.02)
        assert listed.receive_decision(listed.send_estimate(channel)).mode == "perfect"
        assert stranger.receive(0.3) is None
        assert listed.status().counters["estimates"] == 1
