"""A scripted board, a controller on a clock that the test sets, and rates by plain NumPy."""

import contextlib
import io
import json
import threading
import time
import warnings
from collections import Counter
from statistics import NormalDist
from types import SimpleNamespace
from unittest import mock

import msgspec
import numpy as np
import pytest

from irsctl._native.loop import Arrival, DecisionFrame, EstimateReader, Plan, Renewal
from irsctl.boards.board import Board, BoardInfo
from irsctl.cli.app import main
from irsctl.daemon.assembly import make_controller
from irsctl.daemon.config import DaemonConfig, LoopOptions
from irsctl.daemon.daemon import Daemon
from irsctl.model.settings import Settings
from irsctl.simulation.scenario import Scenario
from irsctl.wire.client import Client
from irsctl.wire.messages import Alive, Decision, Estimate, Hold, encode

MS = 1_000_000
TWO_BITS = 1j ** np.arange(4)
PATIENCE_S = 60
# Flags under which a loaded machine does not look like a fault.
PATIENT = {"stale_ms": 120_000, "timeout_ms": 20_000, "watchdog_ms": 0}
ANY_ADDRESSES = dict.fromkeys(("estimates", "decisions", "control"), "tcp://127.0.0.1:*")


def draw(seed, M=4, N=16, K=2):
    """Return a channel whose values survive the wire exactly."""
    return Estimate.of(Scenario(M, N, K, "rician").draw(seed), 0).channel()


def true_ssr(channel, decision, table=TWO_BITS):
    """The sum secrecy rate of a decision's beams and states, at the default settings."""
    links = np.vstack([channel.users, channel.eve]) * table[decision.states] @ channel.G
    power = abs(links @ decision.W) ** 2 / 10 ** (-14.4)
    sinr = power / (1 + power.sum(axis=1, keepdims=True) - power)
    backoff = -NormalDist().inv_cdf(1e-5) / 10 * np.sqrt(2 * sinr / (1 + sinr))
    rate, leak = np.diag(np.log1p(sinr) - backoff), (np.log1p(sinr) + backoff)[-1]
    return np.maximum(rate - leak, 0).sum() / np.log(2)


def assert_true(channel, decision, table=TWO_BITS):
    """The decision's figure is what its own beams and states give, and never more."""
    truth = true_ssr(channel, decision, table)
    assert truth - 1e-4 <= decision.ssr <= truth + 1e-7


def read_in_place(channel, seq, received, time_ns=None):
    estimate, reader = Estimate.of(channel, seq, time_ns), EstimateReader()
    reader.learn(estimate.channel())
    arrival = reader.read(encode(estimate), received)
    assert arrival is not None
    return arrival


def as_message(action):
    return action.read() if isinstance(action, DecisionFrame) else action


def unstamped(message):
    if not isinstance(message, Decision):
        return message
    return msgspec.structs.replace(message, run=0, id=0, sent_ns=0, valid_ns=0)


def until(condition):
    deadline = time.monotonic() + PATIENCE_S
    while not (outcome := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.005)
    return outcome


def next_hold(client, reason):
    return until(lambda: (got := client.receive()) and isinstance(got, Hold) and got.reason == reason and got)


def decide(client, channel):
    return client.receive_decision(client.send_estimate(channel))


@contextlib.contextmanager
def daemon_in_thread(board, /, **flags):
    """Give a client of a real daemon in this process, which starts far sooner than a process does."""
    with Daemon(
        DaemonConfig.from_plain({"port": str(board.port), **ANY_ADDRESSES, **PATIENT, **flags})
    ) as daemon:
        thread = threading.Thread(target=daemon.run)
        thread.start()
        try:
            with Client(**daemon.addresses, timeout=PATIENCE_S) as client:
                yield client
        finally:
            daemon.stop()
            thread.join()


def run_command(*words, status=0):
    """Run `irsctl` in this process, and return what it wrote to each stream."""
    out, errors = io.StringIO(), io.StringIO()
    with (
        mock.patch("sys.argv", ["irsctl", *map(str, words)]),
        contextlib.redirect_stdout(out),
        contextlib.redirect_stderr(errors),
        warnings.catch_warnings(action="default"),
        pytest.raises(SystemExit) as ending,
    ):
        main()
    assert ending.value.code == status, errors.getvalue()
    return SimpleNamespace(stdout=out.getvalue(), stderr=errors.getvalue())


def command_json(*words, status=0):
    return json.loads(run_command(*words, "--json", status=status).stdout)


class ScriptedBoard(Board):
    def __init__(self):
        super().__init__()
        self.sent = []

    def plug(self, elements=16, bits=2, reflections=None):
        self.info = BoardInfo("irsp", "scripted", elements, bits, 4, reflections=reflections)
        self.confirmed, self.in_flight, self.ready, self.problem = bytes(elements), None, True, ""

    def latch(self):
        self.confirmed, self.in_flight, self.ready, self.problem = self.in_flight, None, True, ""

    def lose(self):
        self.confirmed, self.in_flight, self.ready, self.problem = None, None, False, "it is silent"

    def send(self, states, now_ns):
        assert self.ready
        self.in_flight, self.ready = states, False
        self.sent.append(states)

    def service(self, now_ns):
        pass

    def close(self):
        pass


class Bench:
    """Each method makes one thing happen, and returns what was published, without its stamps.

    `leases` has every decision and renewal with them.
    """

    def __init__(self, settings=None, plugged=True, sounding=None, **options):
        self.board = ScriptedBoard()
        if plugged:
            self.board.plug()
        self.controller = make_controller(
            self.board, settings or Settings(), LoopOptions(**options), sounding
        )
        self.now, self.leases = 1000 * MS, []
        self.run()

    @property
    def counters(self):
        return Counter(self.controller.count_events())

    def run(self, ms=0):
        self.now += int(ms * MS)
        published = []
        for _ in range(20):
            self.now += 1
            action = self.controller.step(self.now)
            if action is None:
                return published
            if isinstance(action, Plan):
                action.solve_ns = 0  # this clock stands still in a solve
                continue
            if isinstance(action, bytes):
                self.board.send(action, self.now)
            elif isinstance(action, Renewal):
                self.leases.append(msgspec.msgpack.decode(bytes(action), type=Alive))
            else:
                message = as_message(action)
                if isinstance(message, Decision):
                    self.leases.append(message)
                published.append(unstamped(message))
                assert not isinstance(message, Decision) or message.pattern == self.board.confirmed
            self.controller.done(self.now)
        raise AssertionError("the controller never came to rest")

    def offer(self, channel, seq, **more):
        """Offer it as the daemon would one that it had read in place, unless `more` has to be set."""
        arrival = (
            Arrival(channel, seq, self.now, self.now, **more)
            if more
            else read_in_place(channel, seq, self.now)
        )
        self.controller.offer(arrival)

    def estimate(self, channel, seq):
        self.offer(channel, seq)
        return self.run()

    def latch(self):
        self.board.latch()
        return self.run()

    def settle(self, published=()):
        published = [*published, *self.run()]
        while self.board.in_flight is not None:
            published += self.latch()
        return published

    def decide(self, channel, seq):
        return self.settle(self.estimate(channel, seq))[-1]
