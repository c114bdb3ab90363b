"""Every message on the three sockets: one MessagePack map in one frame. docs/messages.md is the reference."""

from math import prod
from typing import Any

import msgspec
import numpy as np
from msgspec import field
from numpy.typing import ArrayLike, NDArray

from irsctl.model.arrays import RealArray, StateArray, complex_array
from irsctl.model.channel import Channel
from irsctl.model.errors import InputError
from irsctl.model.layout import ARRAY_NAMES, AXES, PLURALS, check_names, check_sizes, slot_names
from irsctl.model.summary import summary
from irsctl.wire.answers import arrange_answer
from irsctl.wire.reader import Reader, whole

VERSION = 1
GENERAL_VERSION = 2  # of whatever has subcarriers or several Eves, which a released reader would misread
MAX_MESSAGE_BYTES = 64 * 2**20

LONGEST_LIFE_NS = 500_000_000  # of a decision that is not renewed
RENEW_NS = 50_000_000

DEFAULT_ESTIMATES = "tcp://127.0.0.1:5555"
DEFAULT_DECISIONS = "tcp://127.0.0.1:5556"
DEFAULT_CONTROL = "tcp://127.0.0.1:5557"

WireArray = NDArray[np.complex64]


def to_wire(name: str, value: ArrayLike, power: bool = False) -> memoryview:
    """Return `value` as row-major, little-endian complex64, or as float32 if it is a `power`."""
    checked = complex_array(name, value)
    with np.errstate(over="ignore"):
        single = checked.real.astype("<f4") if power else checked.astype("<c8")
    if not np.isfinite(single).all():
        raise InputError(f"{name} holds a value too large for {single.dtype}")
    return memoryview(single.tobytes())


def _band_to_wire(frequencies: RealArray | None) -> tuple[int | None, memoryview | None]:
    if frequencies is None:
        return None, None
    return len(frequencies), memoryview(frequencies.astype("<f8").tobytes())


def _needed(axis: str, size: int | None, array: str) -> int:
    if size is None:
        raise InputError(f"{axis} is missing, but {array} needs it")
    check_sizes({axis: size})
    return size


class Message(msgspec.Struct, tag_field="kind", omit_defaults=True, gc=False):
    v: int

    @property
    def version(self) -> int:
        """The `v` that its contents call for."""
        return VERSION


class _Envelope(Message):
    """A message that may enclose another, and then takes its version."""

    def __post_init__(self) -> None:
        if self.v == VERSION:
            self.v = self.version

    @property
    def version(self) -> int:
        values = msgspec.structs.astuple(self)
        return max([VERSION, *(value.version for value in values if isinstance(value, Message))])


# The estimates socket


class Estimate(Message, tag="estimate"):
    seq: int
    M: int
    N: int
    K: int
    G: memoryview | None = None
    users: memoryview | None = None
    eve: memoryview | None = None
    cascaded_users: memoryview | None = None
    cascaded_eve: memoryview | None = None
    direct_users: memoryview | None = None
    direct_eve: memoryview | None = None
    time_ns: int | None = None
    E: int | None = None
    eves: memoryview | None = None
    cascaded_eves: memoryview | None = None
    direct_eves: memoryview | None = None
    F: int | None = None
    frequencies: memoryview | None = None  # float64

    @staticmethod
    def of(channel: Channel, seq: int, time_ns: int | None = None) -> "Estimate":
        fields: dict[str, Any] = {"E": channel.E if channel.E > 1 else None}
        fields["F"], fields["frequencies"] = _band_to_wire(channel.frequencies)
        for name, buffer in zip(slot_names(channel.E), channel.buffers, strict=True):
            if buffer is not None:
                fields[name] = to_wire(name, buffer) if isinstance(buffer, np.ndarray) else memoryview(buffer)
        version = GENERAL_VERSION if channel.is_general else VERSION
        return Estimate(version, seq, channel.M, channel.N, channel.K, time_ns=time_ns, **fields)

    @property
    def version(self) -> int:
        return GENERAL_VERSION if self.frequencies is not None or self._has_eves else VERSION

    @property
    def _has_eves(self) -> bool:
        return not (self.eves is None and self.cascaded_eves is None and self.direct_eves is None)

    def channel(self) -> Channel:
        """Return the channel without copying it. Sizes are checked here, and values by whoever reads them."""
        names, E = ARRAY_NAMES, 1
        if self._has_eves:
            check_names([name for name in AXES if getattr(self, name) is not None])
            names, E = tuple(PLURALS.get(name, name) for name in names), _needed("E", self.E, "eves")
        F = 1 if self.frequencies is None else _needed("F", self.F, "frequencies")
        buffers = tuple([getattr(self, name) for name in names])
        return Channel._from_wire(self.M, self.N, self.K, buffers, F, E, self.frequencies)


class Measurement(Message, tag="measurement"):
    """What the radio saw under the probe `id`: the effective channel, or its `power`."""

    id: int
    M: int
    K: int
    users: memoryview  # K×M
    eve: memoryview | None = None  # M
    is_power: bool = field(name="power", default=False)  # the values are float32, and M is 1
    eve_rows: int | None = field(name="E", default=None)
    eves: memoryview | None = None  # E×M
    F: int | None = None
    band: memoryview | None = field(name="frequencies", default=None)  # gives each array a first axis of F

    @staticmethod
    def of(
        id: int,
        users: ArrayLike,
        eve: ArrayLike | None = None,
        *,
        eves: ArrayLike | None = None,
        frequencies: ArrayLike | None = None,
    ) -> "Measurement":
        answer = arrange_answer(users, eve, eves, frequencies)
        _, K, M = answer.users.shape
        values = to_wire("users", answer.users, answer.power)
        measurement = Measurement(VERSION, id, M, K, values, is_power=answer.power)
        measurement.F, measurement.band = _band_to_wire(answer.frequencies)
        if answer.eves is not None and answer.eves.shape[1] > 1:
            measurement.eve_rows = answer.eves.shape[1]
            measurement.eves = to_wire("eves", answer.eves, answer.power)
        elif answer.eves is not None:
            measurement.eve = to_wire("eve", answer.eves, answer.power)
        measurement.v = measurement.version
        measurement.rows()
        return measurement

    @property
    def version(self) -> int:
        return VERSION if self.band is None and self.eves is None else GENERAL_VERSION

    @property
    def E(self) -> int:
        return int(self.eve is not None) if self.eves is None else _needed("E", self.eve_rows, "eves")

    @property
    def frequencies(self) -> RealArray | None:
        if self.band is None:
            return None
        return _values("frequencies", self.band, (_needed("F", self.F, "frequencies"),), "<f8")

    def rows(self) -> NDArray[Any]:
        """Return checked values for each user and then each Eve: [F×](K+E)×M, or [F×](K+E) powers."""
        check_sizes({"M": self.M, "K": self.K})
        if self.is_power and self.M != 1:
            raise InputError(f"M is {self.M}, but must be 1 with power: each receiver has one power")
        if self.eve is not None and self.eves is not None:
            raise InputError("eve and eves are both given: use eves, with a row for each Eve")
        first = () if (frequencies := self.frequencies) is None else frequencies.shape
        last, form = ((), "<f4") if self.is_power else ((self.M,), "<c8")
        parts = ("users", self.users, self.K), ("eve", self.eve, 1), ("eves", self.eves, self.E)
        rows = [
            _values(name, buffer, (*first, count, *last), form)
            for name, buffer, count in parts
            if buffer is not None
        ]
        return np.concatenate(rows, axis=len(first))


def _values(name: str, buffer: memoryview, shape: tuple[int, ...], form: str) -> NDArray[Any]:
    dtype = np.dtype(form)
    if len(buffer) != (size := prod(shape) * dtype.itemsize):
        sizes = "×".join(map(str, shape))
        raise InputError(f"{name} has {len(buffer)} bytes, but {sizes} {dtype} values take {size}")
    values = complex_array(name, np.frombuffer(buffer, dtype)).reshape(shape)
    return values if dtype.kind == "c" else values.real


# The decisions socket. On each message, `run` names one life of one daemon, and `sent_ns` is that daemon's
# monotonic clock. A daemon of the first release sends neither, and `run` is then 0.


class Decision(Message, tag="decision"):
    """Beams for the pattern that the board last confirmed. `W`, `Q` and `states` read as arrays."""

    seq: int
    status: str
    M: int
    N: int
    K: int
    W_bytes: bytes = field(name="W")
    pattern: bytes = field(name="states")
    rates: list[float]
    secrecy_rates: list[float] | None
    ssr: float | None
    solve_us: float
    mode: str
    switching: bool  # another pattern is on its way to the board
    Q_bytes: bytes | None = field(name="Q", default=None)
    time_ns: int | None = None  # the estimate's
    sounded: bool = False  # the channel came from a sounding, and `seq` is that sounding's number
    F: int | None = None  # only with subcarriers, which are then the first axis of W and Q
    run: int = 0
    id: int = 0  # counts the decisions of the run
    sent_ns: int = 0
    valid_ns: int = 0  # how long after `sent_ns` it may be trusted, unless it is renewed

    @property
    def version(self) -> int:
        return VERSION if self.F is None else GENERAL_VERSION

    @property
    def W(self) -> WireArray:
        return self._beams(self.W_bytes, self.K)

    @property
    def Q(self) -> WireArray | None:
        return self._beams(self.Q_bytes, -1) if self.Q_bytes else None

    @property
    def states(self) -> StateArray:
        return np.frombuffer(self.pattern, np.uint8)

    def _beams(self, values: bytes, count: int) -> WireArray:
        band = () if self.F is None else (self.F,)
        return np.frombuffer(values, "<c8").reshape(*band, self.M, count)

    def __repr__(self) -> str:
        figure = f"sum rate {sum(self.rates):.4g}" if self.ssr is None else f"ssr {self.ssr:.4g}"
        source = "sounding" if self.sounded else "estimate"
        noise_beams = len(self.Q_bytes or b"") * self.K // max(len(self.W_bytes), 1)
        rows = {
            "status": self.status + ", while switching" * self.switching,
            "mode": self.mode,
            "secrecy_rates": self.secrecy_rates,
            "rates": self.rates,
            "sizes": f"M={self.M}, N={self.N}, K={self.K}" + ("" if self.F is None else f", F={self.F}"),
            "noise beams": noise_beams or None,
        }
        return summary(f"Decision for {source} {self.seq}: {figure} bit/s/Hz", rows)


class Hold(Message, tag="hold"):
    """The last decision is void."""

    reason: str  # board-lost, stale, probing, switching or stopped
    detail: str = ""
    run: int = 0
    sent_ns: int = 0


class Probe(Message, tag="probe"):
    """A probe pattern has latched. The radio answers with a Measurement that has this `id`."""

    id: int
    index: int  # counts from 0 to count - 1 through one sounding
    count: int  # may grow, if the fit needs more probes
    pattern: bytes = field(name="states")
    reading: str = "coherent"  # or free-phase, or power
    toggle: bool = False  # one of two patterns that alternate, for a radio to time its own settling
    run: int = 0
    sent_ns: int = 0

    @property
    def states(self) -> StateArray:
        return np.frombuffer(self.pattern, np.uint8)


class Alive(_Envelope, tag="alive"):
    """Renews the decision `id` for `valid_ns`. It encloses that decision, for whoever has missed it."""

    run: int = 0
    id: int = 0
    sent_ns: int = 0
    valid_ns: int = 0
    decision: Decision | None = None


class Refused(Message, tag="refused"):
    """The estimate `seq` will get no decision. The decision in force is not affected."""

    seq: int
    reason: str
    run: int = 0
    sent_ns: int = 0


Output = Decision | Hold | Probe | Alive | Refused


class _Version(msgspec.Struct):
    v: int


def renewal(decision: bytes, run: int, id: int, sent_ns: int, valid_ns: int) -> bytes:
    """Return the encoded Alive that renews an encoded decision."""
    version = msgspec.msgpack.decode(decision, type=_Version).v
    enclosed: Any = msgspec.Raw(decision)
    return encode(Alive(version, run, id, sent_ns, valid_ns, enclosed))


# The control socket. A reply has the kind of its request, or is a Refusal.


class StatusRequest(Message, tag="status"):
    pass


class SettingsRequest(Message, tag="settings"):
    settings: dict[str, Any] = {}  # changes in the form of Settings.to_plain, and LIVE_OPTIONS

    def __post_init__(self) -> None:
        self.settings = {name: whole(value) for name, value in self.settings.items()}


class TimingsRequest(Message, tag="timings"):
    cursor: int | None = None  # from the last reply; None asks only for the present cursor


class SoundRequest(Message, tag="sound"):
    options: dict[str, Any] = {}  # in place of the daemon's own sounding options, for this one

    def __post_init__(self) -> None:
        self.options = {name: whole(value) for name, value in self.options.items()}


class SoundingRequest(Message, tag="sounding"):
    channel: bool = False  # whether to include the sounded channel


Request = StatusRequest | SettingsRequest | TimingsRequest | SoundRequest | SoundingRequest


class Refusal(Message, tag="error"):
    reason: str
    bad_input: bool  # the request was at fault, and not the daemon's state


class SettingsReply(Message, tag="settings"):
    settings: dict[str, Any]


class Timings(Message, tag="timings"):
    cursor: int
    lost: int  # rows that were overwritten before this request
    columns: list[str]
    rows: bytes  # little-endian int64, row-major


class Sounding(_Envelope, tag="sounding"):
    """The latest sounding. It answers both `sound` and `sounding`."""

    number: int  # 0 before the first
    state: str  # none, probing, done or failed
    done: int
    count: int
    problem: str  # why it failed
    report: dict[str, Any]  # the fit, once done
    estimate: Estimate | None = None


class BoardStatus(msgspec.Struct, gc=False):
    """`firmware`, `elements`, `bits` and `columns` are None until a board has answered."""

    kind: str
    port: str
    baud: int | None
    firmware: str | None
    elements: int | None
    bits: int | None
    columns: int | None
    states: bytes | None  # None while the pattern is unknown
    problem: str
    counters: dict[str, int]


class Status(_Envelope, tag="status"):
    pid: int
    uptime_s: float
    rss_bytes: int
    addresses: dict[str, str]
    curve: bool
    board: BoardStatus
    settings: dict[str, Any]  # as Settings.to_plain, but `surface` is only described; and LIVE_OPTIONS
    hold: Hold | None  # exactly one of these two is set
    decision: Decision | None
    decisions_per_s: float
    counters: dict[str, int]
    last_rejection: str
    latency_us: dict[str, dict[str, float]]  # count, p50, p99 and max of each stage, over recent estimates
    realtime: dict[
        str, str
    ]  # for each of cpu, priority and busy_poll that was asked for: granted, or why not
    recording: dict[str, Any] | None  # path, records, dropped, bytes and problem
    sounding: Sounding
    seconds_in: dict[str, float] = {}  # so far, under "decision" and under each reason for a hold
    promised_bits_per_hz: float = 0.0  # the integral of `ssr` over that time
    underserved: list[int] = []  # the users whose floor the decision in force misses
    learning: dict[str, Any] | None = None  # how --learn-delta stands


Reply = Status | SettingsReply | Timings | Sounding | Refusal

encode = msgspec.msgpack.Encoder().encode

INPUTS = Reader(Estimate | Measurement)
OUTPUTS = Reader(Output)
REQUESTS = Reader(Request)
REPLIES = Reader(Reply)
