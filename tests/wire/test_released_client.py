"""A real daemon, as a program of the first release sees it. It uses none of today's message types.

The shapes below are what that release's decoder demands. They never change.
"""

from typing import Any, Literal

import msgpack
import msgspec
import numpy as np
import pytest
import zmq

from irsctl import Scenario
from tests.daemon.support import daemon_in_thread, draw, until

pytestmark = pytest.mark.slow


def shape(**types):
    return msgspec.defstruct("Released", list(types.items()))


def message(**types):
    return shape(v=Literal[1], **types)


SIZES = dict.fromkeys(("seq", "M", "N", "K"), int)
DECISION = message(
    **SIZES,
    **dict.fromkeys(("status", "mode"), str),
    **dict.fromkeys(("W", "states"), bytes),
    rates=list[float],
    secrecy_rates=list[float] | None,
    ssr=float | None,
    solve_us=float,
    switching=bool,
)
HOLD = message(reason=str)
SOUNDING = message(number=int, state=str, done=int, count=int, problem=str, report=dict[str, Any])
BOARD = shape(
    **dict.fromkeys(("kind", "port", "problem"), str),
    **dict.fromkeys(("baud", "elements", "bits", "columns"), int | None),
    firmware=str | None,
    states=bytes | None,
    counters=dict[str, int],
)
OUTPUTS = {"decision": DECISION, "hold": HOLD, "probe": message(id=int, index=int, count=int, states=bytes)}
REPLIES = {
    "error": message(reason=str, bad_input=bool),
    "settings": message(settings=dict[str, Any]),
    "timings": message(cursor=int, lost=int, columns=list[str], rows=bytes),
    "sounding": SOUNDING,
    "status": message(
        **dict.fromkeys(("pid", "rss_bytes"), int),
        **dict.fromkeys(("uptime_s", "decisions_per_s"), float),
        **dict.fromkeys(("addresses", "realtime"), dict[str, str]),
        curve=bool,
        board=BOARD,
        settings=dict[str, Any],
        hold=HOLD | None,
        decision=DECISION | None,
        counters=dict[str, int],
        last_rejection=str,
        latency_us=dict[str, dict[str, float]],
        recording=dict[str, Any] | None,
        sounding=SOUNDING,
    ),
}


class ReleasedClient:
    def __init__(self, context, addresses):
        self.sender, self.reader, self.asker = map(context.socket, (zmq.XPUB, zmq.SUB, zmq.REQ))
        self.sender.immediate, self.sender.heartbeat_ivl = True, 1000
        self.reader.subscribe(b"")
        self.sender.connect(addresses.estimates)
        self.reader.connect(addresses.decisions)
        self.asker.connect(addresses.control)
        self.sender.recv()

    def send(self, kind, **keys):
        arrays = {key: value.astype("<c8").tobytes() for key, value in keys.items() if np.ndim(value)}
        self.sender.send(msgpack.packb({"v": 1, "kind": kind} | keys | arrays))

    def estimate(self, channel, seq):
        self.send(
            "estimate", seq=seq, M=4, N=channel.N, K=2, G=channel.G, users=channel.users, eve=channel.eve
        )

    def receive(self):
        """Return the next message. One of a kind that the release knows must have the shape that it knows."""
        plain = msgpack.unpackb(self.reader.recv())
        msgspec.convert(plain, OUTPUTS.get(plain["kind"], shape(v=int)))
        return plain

    def next(self, kind, **keys):
        while not ({"kind": kind} | keys).items() <= (plain := self.receive()).items():
            pass
        return plain

    def ask(self, kind, **keys):
        self.asker.send(msgpack.packb({"v": 1, "kind": kind} | keys))
        plain = msgpack.unpackb(self.asker.recv())
        msgspec.convert(plain, REPLIES[plain["kind"]])
        return plain


@pytest.fixture
def clients(emulated_board):
    context = zmq.Context()
    context.rcvtimeo = 60_000
    with daemon_in_thread(emulated_board, guard_us=500) as present:
        try:
            released = ReleasedClient(context, present)
            released.next("hold", reason="stale")
            yield released, present
        finally:
            context.destroy(0)


def test_it_gets_decisions_and_replies_and_skips_renewals_and_refusals(clients):
    released, _ = clients
    released.estimate(draw(0), 1)
    decision = released.next("decision", seq=1, switching=False)
    assert (len(decision["W"]), len(decision["states"])) == (8 * 4 * 2, 16)
    released.estimate(draw(0, N=8), 2)
    released.next("refused")
    assert released.receive()["kind"] == "alive"  # a repeated decision would look like a new one
    assert released.ask("status")["decision"]["W"] == decision["W"]
    assert released.ask("timings", cursor=0)["rows"]
    assert released.ask("settings", settings={"mode": "secret"})["bad_input"]
    assert released.ask("settings", settings={"mode": "robust"})["settings"]["mode"] == "robust"
    released.next("decision", mode="robust")


def test_its_radio_answers_a_sounding(clients):
    (released, _), channel = clients, draw(0)
    assert released.ask("sound", options={"probe_timeout_ms": 60_000})["state"] == "probing"
    while (plain := released.receive())["kind"] != "decision":
        if plain["kind"] == "probe":
            rows = channel.effective(1j ** np.frombuffer(plain["states"], np.uint8))
            released.send("measurement", id=plain["id"], M=4, K=2, users=rows[:2], eve=rows[2])
    assert plain["sounded"]
    sounded = until(lambda: released.ask("sounding", channel=True).get("estimate"))
    assert (
        len(msgspec.convert(sounded, message(**SIZES, cascaded_users=bytes)).cascaded_users) == 8 * 2 * 16 * 4
    )


def test_it_drops_its_beams_and_refuses_those_for_subcarriers(clients):
    released, present = clients
    released.estimate(draw(0), 1)
    released.next("decision")
    present.send_estimate(Scenario(4, 16, 2, "rician", F=2).draw(0))
    released.next("hold")
    with pytest.raises(msgspec.ValidationError, match=r"\$\.v"):
        released.next("decision")
