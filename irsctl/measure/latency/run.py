"""Sets up a profile: the boards, the daemon and the relay, each in a process of its own."""

import math
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from irsctl._native import irsp_codec
from irsctl.boards.board import BoardInfo
from irsctl.boards.config import BoardConfig, open_board
from irsctl.boards.waiting import wait_for
from irsctl.daemon import timing
from irsctl.daemon.solving import settings_for_board
from irsctl.emulator import LatchLog, emulator_process
from irsctl.emulator.daemon import RunningDaemon
from irsctl.emulator.options import resolve_options
from irsctl.measure import relay as bare_relay
from irsctl.measure.latency.floor import Floor
from irsctl.measure.latency.samples import HEARD_TYPE, Latches, Microseconds, Samples
from irsctl.measure.latency.sender import Sender, encode_pool
from irsctl.model.errors import InputError, RunError
from irsctl.model.settings import Settings
from irsctl.simulation.scenario import Scenario, as_cascaded
from irsctl.wire.client import Client
from irsctl.wire.messages import Status

DEFAULT_RATE = 500.0
# Enough drift for a third of the estimates to change the pattern, and too little to lengthen a warm solve.
DEFAULT_CORRELATION = 0.99
DEFAULT_SCENARIO = Scenario(model="rician")

_TURNS = 20
_TURN_S = (0.25, 2.0)  # the longest leaves the daemon's timing ring no time to wrap
_RELAY_TURN_S = 0.5  # at most, which keeps the daemon's estimate from going stale meanwhile
_WARM_UP_S = 0.3
_SETTLE_S = 0.02
_ANSWER_S = 1.2  # by then an estimate is stale, and will get no decision
_HANDSHAKE_S = 5.0
_TURNAROUND_US = 500.0  # what two hosts add to an exchange, roughly: it only picks the default rate
_OPENSOURCERIS_BYTES = 68 + 4

Advance = Callable[[float], None]  # told the seconds that have just been measured
# Given a daemon's control address, it serves the page, and gives a switch that runs or freezes it.
OpenPage = Callable[[str], AbstractContextManager[Callable[[bool], None]]]


@dataclass(frozen=True)
class Workload:
    """What to send, and to which daemon."""

    seconds: float
    rate: float | None = None  # None means DEFAULT_RATE, or less for a slow link
    correlation: float | None = None  # None means DEFAULT_CORRELATION, or more at a higher rate
    scenario: Scenario = DEFAULT_SCENARIO  # N comes from the board
    cascaded: bool = False
    settings: Settings = field(default_factory=Settings)
    board: Mapping[str, Any] = field(default_factory=dict)  # BoardConfig's fields; without a port, emulated
    emulator: Mapping[str, Any] = field(default_factory=dict)
    daemon_flags: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Run:
    samples: Samples
    relay_us: Microseconds
    relay_write_us: Microseconds
    before: Status
    after: Status
    setup: dict[str, Any]
    has_adapter: bool = True  # whether a USB adapter's timer, real or emulated, may hold replies up
    page_open: NDArray[np.bool_] | None = None  # for each of the samples' rows


def profile(workload: Workload, advance: Advance = lambda _: None, open_page: OpenPage | None = None) -> Run:
    """Start a daemon, and measure it and the relay in alternate turns where they can run side by side.

    A page runs in every other turn of the daemon's.
    """
    emulated = "port" not in workload.board
    if not emulated and workload.emulator:
        raise InputError(f"{next(iter(workload.emulator))} describes an emulated board, but a port is given")
    with ExitStack() as stack:
        config = BoardConfig.from_plain({"port": "emulated", **workload.board})
        config.check_reflections(workload.settings.surface is not None)
        # A daemon that spins would slow the relay, and so flatter itself.
        interleaved = emulated and not workload.daemon_flags.get("busy_poll")
        if emulated:
            table = workload.settings.table
            bits = None if table is None else (table.shape[-1] - 1).bit_length()
            config = stack.enter_context(_emulated(config, bits=bits, **workload.emulator))
        info = _greet(config)
        settings_for_board(workload.settings, info, {})
        scenario = replace(workload.scenario, N=info.elements)
        workload.settings.check_fits(scenario.draw(0))
        link_us = exchange_us(config.board, info.elements // len(config.ports), info.bits, _baud(config))
        rate = workload.rate or _easy_rate(link_us)
        correlation = workload.correlation
        if correlation is None:  # a faster sender samples the same motion more finely
            correlation = DEFAULT_CORRELATION ** min(1.0, DEFAULT_RATE / rate)
        channels = scenario.drift(workload.settings.seed, correlation)
        if workload.cascaded:
            channels = map(as_cascaded, channels)
        pool = encode_pool(channels, math.ceil(rate * (workload.seconds + _WARM_UP_S)) + 1)

        floor_config = config
        if interleaved:
            floor_config = stack.enter_context(_emulated(config, bits=info.bits, **workload.emulator))
        floor_rate = min(rate, _easy_rate(link_us))
        floor = stack.enter_context(_floor(floor_config, pool, floor_rate, _latch_log(floor_config, stack)))
        turns = _turns(workload.seconds)
        if not interleaved:
            for turn in turns:
                floor.measure(min(turn, _RELAY_TURN_S))
            relay = floor.finish()

        flags = {**workload.board, "port": config.ports, **workload.daemon_flags}
        daemon = stack.enter_context(RunningDaemon(**flags))
        run_page = stack.enter_context(open_page(daemon.control)) if open_page else lambda running: None
        meter = _Meter(daemon, pool, _latch_log(config, stack), stack)
        before, turns_ns = meter.warm_up(rate), []
        for index, turn in enumerate(turns):
            turns_ns.append(time.monotonic_ns())
            run_page(index % 2 == 0)
            meter.measure(turn, rate)
            run_page(False)
            if interleaved:
                floor.measure(min(turn, _RELAY_TURN_S))
            advance(turn)
        after, samples = meter.finish(workload.seconds)
        if interleaved:
            relay = floor.finish()
    setup = {"source": "emulator" if emulated else "port", "rate": rate, "correlation": correlation}
    setup |= {"message_bytes": len(pool[0]), "relay_rate": floor_rate, "interleaved": interleaved}
    has_adapter = not emulated or bool(workload.emulator.get("latency_timer_ms"))
    page_open = None if open_page is None else np.searchsorted(turns_ns, samples.sent) % 2 == 1
    return Run(samples, *relay, before, after, setup | {"exchange_us": link_us}, has_adapter, page_open)


def watch(client: Client, seconds: float, advance: Advance = lambda _: None) -> Run:
    """Read a running daemon's stamps, sending it no estimates. Then time the relay, on an emulated board."""
    before, cursor, start_s = client.status(), client.timings().cursor, time.monotonic()
    parts, lost = [], 0
    for turn in _turns(seconds):
        time.sleep(turn)
        reply = client.timings(cursor)
        cursor, lost = reply.cursor, lost + reply.lost
        parts.append(timing.rows_of(reply))
        advance(turn)
    elapsed_s, after = time.monotonic() - start_s, client.status()
    rows, board, decision = np.concatenate(parts), after.board, after.decision or before.decision
    if after.pid != before.pid or after.uptime_s < before.uptime_s:
        raise RunError("the daemon was restarted while it was being watched")
    if not len(rows):
        cause = "is its estimator running?" if after.hold is None else f"it holds, as {after.hold.detail}"
        raise RunError(f"the daemon made no decision in {seconds:g} s: {cause}")
    if board.elements is None or board.bits is None:
        raise RunError(f"the daemon has no board: {board.problem}")
    sent = np.where(rows["transport"] < 0, 0, rows["received"] - rows["transport"])

    scenario = (
        Scenario(N=board.elements) if decision is None else Scenario(decision.M, decision.N, decision.K)
    )
    pool = encode_pool(scenario.drift(0, 1.0), 1)
    kind = board.kind if board.kind in bare_relay.BOARDS else "irsp"
    config = BoardConfig(port="emulated", board=kind, baud=board.baud)
    shape = {"elements": board.elements, "bits": board.bits} if kind == "irsp" else {}
    link_us = exchange_us(kind, board.elements, board.bits, _baud(config))
    with _emulated(config, **shape) as config, _floor(config, pool, _easy_rate(link_us), None) as floor:
        floor.measure(min(seconds, _TURNS * _RELAY_TURN_S))
        relay = floor.finish()
    setup: dict[str, Any] = {
        "source": "watched",
        "rate": None,
        "correlation": None,
        "message_bytes": len(pool[0]),
    }
    setup |= {"relay_rate": _easy_rate(link_us), "interleaved": False, "exchange_us": link_us}
    return Run(Samples(elapsed_s, rows, sent), *relay, before, after, setup | {"lost_rows": lost})


def exchange_us(board: str, elements: int, bits: int, baud: int) -> float:
    """Return how long a pattern and its acknowledgement are on the wire, at ten bits to a byte."""
    size = _OPENSOURCERIS_BYTES
    if board == "irsp":
        size = irsp_codec.wire_size(irsp_codec.pattern_size(elements, bits)) + irsp_codec.wire_size(1)
    return size * 10 * 1e6 / baud


def _baud(config: BoardConfig) -> int:
    assert config.baud_rate is not None  # each of the relay's boards has a serial line
    return config.baud_rate


def _easy_rate(link_us: float) -> float:
    """Return a rate that keeps the link at most half busy."""
    return min(DEFAULT_RATE, float(f"{0.5e6 / (link_us + _TURNAROUND_US):.2g}"))


def _turns(seconds: float) -> list[float]:
    count = math.ceil(seconds / min(max(seconds / _TURNS, _TURN_S[0]), _TURN_S[1]))
    return [seconds / count] * count


@contextmanager
def _emulated(config: BoardConfig, **options: Any) -> Iterator[BoardConfig]:
    options["baud"] = config.baud_rate
    resolve_options(config.board, **options)  # so that bad input is refused as such, and not by the child
    with (
        tempfile.TemporaryDirectory(prefix="irsctl-") as folder,
        emulator_process(f"{folder}/board", board=config.board, **options),
    ):
        yield msgspec.structs.replace(config, port=f"{folder}/board")


def _greet(config: BoardConfig) -> BoardInfo:
    board = open_board(config, passive=True)
    try:
        if not wait_for(board, lambda: board.info is not None, _HANDSHAKE_S) or board.info is None:
            raise RunError(board.problem)
        return board.info
    finally:
        board.close()


def _latch_log(config: BoardConfig, stack: ExitStack) -> LatchLog | None:
    """Return the board's own stamps if it is an emulator, and its patterns are the daemon's."""
    if len(config.ports) > 1 or config.wiring or config.flip or config.rotate:
        return None
    try:
        return stack.enter_context(LatchLog(config.ports[0]))
    except RunError:
        return None


def _floor(config: BoardConfig, pool: list[bytearray], rate: float, log: LatchLog | None) -> Floor:
    return Floor(config.ports[0], config.board, _baud(config), pool, rate, log)


class _Meter:
    """Sends to the daemon in turns, and gathers everyone's stamps between them."""

    def __init__(
        self, daemon: RunningDaemon, pool: list[bytearray], log: LatchLog | None, stack: ExitStack
    ) -> None:
        daemon.wait_for(lambda status: status.board.states is not None)
        self._daemon = daemon
        self._client = stack.enter_context(Client(control=daemon.control, timeout=30))
        self._sender = Sender(pool, daemon.estimates, daemon.decisions)
        stack.callback(self._sender.close)
        self._latches = None if log is None else Latches(log)
        self._parts: list[timing.Rows] = []
        self._cursor = self._first_seq = 0

    def warm_up(self, rate: float) -> Status:
        """Get the cold solve and the first use of every code path out of the way."""
        self._sender.send_for(_WARM_UP_S, rate)
        self._settle()
        self._cursor, self._first_seq = self._client.timings().cursor, len(self._sender.sent)
        return self._client.status()

    def measure(self, seconds: float, rate: float) -> None:
        self._sender.send_for(seconds, rate)
        self._settle()
        reply = self._client.timings(self._cursor)
        self._cursor = reply.cursor
        self._parts.append(timing.rows_of(reply))
        if self._latches is not None:
            self._latches.collect()

    def finish(self, seconds: float) -> tuple[Status, Samples]:
        status, first = self._client.status(), self._first_seq
        rows, sent = np.concatenate(self._parts), np.array(self._sender.sent)
        rows = rows[rows["seq"] >= first]
        if not len(rows):
            cause = status.last_rejection or (status.hold.detail if status.hold else "")
            raise RunError(f"the daemon made no decision: {cause}\n{self._daemon.log()}".strip())
        heard = np.array(self._sender.heard).view(HEARD_TYPE)
        return status, Samples(
            seconds,
            rows,
            sent[rows["seq"]],
            None if self._latches is None else self._latches.between(rows["solved"], rows["confirmed"]),
            sent[first:],
            first,
            np.array(self._sender.lag[first:]) / 1e3,
            heard[heard["seq"] >= first],
        )

    def _settle(self) -> None:
        """Keep listening until the last estimate has its answer, so that a stall at a turn's end shows."""
        end_s = time.monotonic() + _ANSWER_S
        while not self._sender.answered and time.monotonic() < end_s:
            self._sender.listen_for(_SETTLE_S / 10)
        self._sender.listen_for(_SETTLE_S)
