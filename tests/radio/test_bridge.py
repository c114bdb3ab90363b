"""`irsctl radio` between real sockets, with the test in the place of the flowgraph."""

import re
from pathlib import Path
from types import SimpleNamespace

import msgspec
import numpy as np
import pytest
import zmq

from irsctl import Client, InputError
from irsctl.cli.radio import FLAGS
from irsctl.radio.beams import beam_matrix
from irsctl.radio.blocks import MatrixPort, readings_in
from irsctl.radio.options import RadioOptions
from irsctl.wire.dialer import Dialer
from irsctl.wire.keys import make_keys
from irsctl.wire.messages import Estimate, Hold
from tests.daemon.support import PATIENT, assert_true, draw, until
from tests.radio.flowgraph import matrix_in, radio
from tests.wire.scripted import ScriptedDaemon, clock_ms, decision

LONG_MS = 600_000


def with_beams(number, noise_beams, **changes):
    W, Q = np.array([[1 + 2j], [3]], "<c8"), np.full((2, noise_beams), 4j, "<c8")
    fields = {"M": 2, "W_bytes": W.tobytes(), "Q_bytes": Q.tobytes() or None}
    return msgspec.structs.replace(decision(number, clock_ms()), **fields | changes)


@pytest.fixture
def context():
    opened = zmq.Context()
    yield opened
    opened.destroy(0)


class Precoder:
    def __init__(self, context, address):
        self.socket, self.matrix = context.socket(zmq.SUB), None
        self.socket.subscribe(b"")
        self.socket.connect(address)

    def holds(self, expected):
        while self.socket.poll(0):
            self.matrix = matrix_in(self.socket.recv())
        return np.array_equal(self.matrix, expected)


@pytest.mark.slow
def test_a_hold_an_expiry_a_misfit_and_its_own_exit_each_send_zeros(context, tmp_path):
    beams, zeros = [[1 + 2j, 4j, 0], [3, 4j, 0]], np.zeros((2, 3))
    precoder = Precoder(context, address := f"ipc://{tmp_path}/beams")
    flags = f"--beams={address}", "--antennas=2", "--users=1", "--noise-beams=2"
    with ScriptedDaemon() as daemon:
        unused = f"ipc://{tmp_path}/unused"
        ends = SimpleNamespace(estimates=unused, decisions=daemon.address, control=unused)
        with radio(tmp_path, ends, *flags) as bridge:
            until(lambda: precoder.holds(zeros))
            endings = [
                lambda: daemon.say(Hold(1, "stale", run=7, sent_ns=int(clock_ms() * 1e6))),
                lambda: daemon.renew(with_beams(2, 1), valid_ms=1),
                lambda: daemon.renew(with_beams(9, 3), LONG_MS),
                bridge.process.terminate,
            ]
            for number, end in enumerate(endings, 1):
                made = with_beams(number, 1)
                until(lambda made=made: daemon.renew(made, LONG_MS) or precoder.holds(beams))
                if end is endings[2]:
                    until(lambda end=end: end() or "noise beams" in str(bridge.events("problem")))
                end()
                until(lambda: precoder.holds(zeros))
            assert bridge.process.wait() == 0


@pytest.mark.slow
def test_a_plain_stream_of_estimates_reaches_a_daemon_that_has_keys(
    context, make_daemon, emulated_board, tmp_path
):
    keys = {name: make_keys(tmp_path / name) for name in ("daemon", "radio")}
    daemon = make_daemon(emulated_board, key=keys["daemon"][1], allow=keys["radio"][0], **PATIENT)
    sink, estimate = context.socket(zmq.PUB), Estimate.of(draw(0), 0)
    sink.bind(stream := f"ipc://{tmp_path}/stream")
    precoder = Precoder(context, beams := f"ipc://{tmp_path}/beams")
    flags = [f"--stream={stream}", "--gnuradio=M=4,N=16,K=2,G,users,eve", f"--beams={beams}"]
    flags += ["--antennas=4", "--users=2", f"--key={keys['radio'][1]}", f"--server-key={keys['daemon'][0]}"]
    own = {"key": keys["radio"][1], "server_key": keys["daemon"][0]}
    with radio(tmp_path, daemon, *flags), Client(control=daemon.control, timeout=60, **own) as operator:
        vector = b"".join([estimate.G, estimate.users, estimate.eve])
        until(lambda: sink.send(vector) or operator.status().decision)
        assert_true(
            draw(0), until(lambda: (got := operator.status().decision) and precoder.holds(got.W) and got)
        )


@pytest.mark.parametrize(
    ("changes", "cause"), [({"M": 1, "K": 2}, "--antennas 2"), ({"F": 2, "M": 1}, "2 subcarriers")]
)
def test_a_decision_that_does_not_fit_the_matrix_is_refused_whole(changes, cause):
    with pytest.raises(InputError, match=cause):
        beam_matrix(with_beams(1, 0, **changes), 2, 1, 0)


def test_a_matrix_goes_out_when_it_changes_and_ten_times_a_second():
    dialer = Dialer(None)
    port, precoder = MatrixPort(dialer, "inproc://beams", (1, 1)), dialer.socket(zmq.SUB)
    precoder.subscribe(b"")
    precoder.connect("inproc://beams")
    port._socket.poll(0)  # takes the subscription
    for matrix, now_s in [([[2]], 5.0), ([[2]], 5.09), ([[2]], 5.11), (None, 5.12)]:
        port.set(matrix, now_s)
    sent = [matrix_in(precoder.recv())[0][0] for _ in iter(lambda: precoder.poll(0), 0)]
    dialer.context.destroy(0)
    assert sent == [2, 2, 0]


def test_a_sink_of_the_wrong_type_is_named():
    assert readings_in([np.array([1.5, 2.5, 3.5], "<f4").tobytes()], None).tolist() == [[1.5], [2.5], [3.5]]
    with pytest.raises(InputError, match="type and vector length"):
        readings_in([np.full(3, 1.1, "<f4").tobytes()], 2)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({}, "nothing to join"),
        ({"beams": "tcp://0.0.0.0:5560", "users": 1}, "not loopback"),
        ({"beams": "5560", "users": 1}, "must look like"),
        ({"beams": "ipc://a"}, "--antennas and --users"),
        ({"user": ("ipc://a",), "antennas": 2}, "power alone cannot steer 2 antennas"),
        ({"user": ("ipc://a",), "eve": ("ipc://a",)}, "given twice"),
        ({"user": ("ipc://a",), "reading": "freephase"}, "Did you mean 'free-phase'"),
        ({"user": ("ipc://a",), "gain_db": float("nan")}, "gain_db is nan"),
        ({"stream": "ipc://a"}, "go together"),
    ],
)
def test_bad_options_are_named(options, cause):
    with pytest.raises(InputError, match=cause):
        RadioOptions(**options)


def test_the_manual_has_every_flag():
    page = (Path(__file__).parents[2] / "docs" / "radios.md").read_text()
    first_cells = "".join(re.findall(r"^\| (`--.*?) \|", page, re.MULTILINE))
    listed = {flag.removeprefix("no-").replace("-", "_") for flag in re.findall(r"`--([\w-]+)", first_cells)}
    assert listed == FLAGS.keys() == RadioOptions.__dataclass_fields__.keys()
