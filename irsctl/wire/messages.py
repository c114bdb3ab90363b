"""Every message on the three sockets: one MessagePack map in one frame. docs/messages.md is the reference."""

from typing import Any

import msgspec
import numpy as np
from msgspec import field
from numpy.typing import ArrayLike, NDArray

from irsctl.model.arrays import StateArray, complex_array
from irsctl.model.channel import ARRAY_NAMES, Channel, check_sizes
from irsctl.model.errors import InputError, printable

VERSION = 1
MAX_MESSAGE_BYTES = 64 * 2**20

DEFAULT_ESTIMATES = "tcp://127.0.0.1:5555"
DEFAULT_DECISIONS = "tcp://127.0.0.1:5556"
DEFAULT_CONTROL = "tcp://127.0.0.1:5557"

WireArray = NDArray[np.complex64]


def to_wire(name: str, value: ArrayLike) -> memoryview:
    """Return `value` as row-major, little-endian complex64."""
    with np.errstate(over="ignore"):
        single = complex_array(name, value).astype("<c8")
    if not np.isfinite(single).all():
        raise InputError(f"{name} holds a value too large for complex64")
    return memoryview(single.tobytes())


class Message(msgspec.Struct, tag_field="kind", omit_defaults=True, gc=False):
    v: int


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

    @staticmethod
    def of(channel: Channel, seq: int, time_ns: int | None = None) -> "Estimate":
        arrays = {
            name: to_wire(name, buffer) if isinstance(buffer, np.ndarray) else memoryview(buffer)
            for name, buffer in zip(ARRAY_NAMES, channel.buffers, strict=True)
            if buffer is not None
        }
        return Estimate(VERSION, seq, channel.M, channel.N, channel.K, time_ns=time_ns, **arrays)

    def channel(self) -> Channel:
        """Return the channel without copying it. Sizes are checked here, and values by whoever reads them."""
        buffers = (
            self.G,
            self.users,
            self.eve,
            self.cascaded_users,
            self.cascaded_eve,
            self.direct_users,
            self.direct_eve,
        )
        return Channel._from_wire(self.M, self.N, self.K, buffers)


class Measurement(Message, tag="measurement"):
    """The effective channel that the radio saw under the probe `id`."""

    id: int
    M: int
    K: int
    users: memoryview  # K×M
    eve: memoryview | None = None  # M

    @staticmethod
    def of(id: int, users: ArrayLike, eve: ArrayLike | None = None) -> "Measurement":
        shape = complex_array("users", users).shape
        if len(shape) != 2:
            raise InputError(f"users has shape {shape}, but must be K×M")
        eve_wire = None if eve is None else to_wire("eve", eve)
        measurement = Measurement(VERSION, id, shape[1], shape[0], to_wire("users", users), eve_wire)
        measurement.rows()
        return measurement

    def rows(self) -> NDArray[np.complex128]:
        """Return K rows of M checked values, and then Eve's row if she was measured."""
        check_sizes({"M": self.M, "K": self.K})
        rows = []
        for name, buffer, count in (("users", self.users, self.K), ("eve", self.eve, 1)):
            if buffer is not None:
                if len(buffer) != 8 * count * self.M:
                    raise InputError(
                        f"{name} has {len(buffer)} bytes, but {count}×{self.M} complex64 values "
                        f"take {8 * count * self.M}"
                    )
                rows.append(complex_array(name, np.frombuffer(buffer, "<c8")).reshape(count, self.M))
        return np.vstack(rows)


# The decisions socket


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

    @property
    def W(self) -> WireArray:
        return np.frombuffer(self.W_bytes, "<c8").reshape(self.M, self.K)

    @property
    def Q(self) -> WireArray | None:
        return np.frombuffer(self.Q_bytes, "<c8").reshape(self.M, -1) if self.Q_bytes else None

    @property
    def states(self) -> StateArray:
        return np.frombuffer(self.pattern, np.uint8)


class Hold(Message, tag="hold"):
    """The last decision is void."""

    reason: str  # board-lost, stale, probing, switching or stopped
    detail: str = ""


class Probe(Message, tag="probe"):
    """A probe pattern has latched. The radio answers with a Measurement that has this `id`."""

    id: int
    index: int  # counts from 0 to count - 1 through one sounding
    count: int
    pattern: bytes = field(name="states")

    @property
    def states(self) -> StateArray:
        return np.frombuffer(self.pattern, np.uint8)


class Alive(Message, tag="alive"):
    """Fills a second of silence, so that silence always means a lost daemon. Readers need only note it."""


# The control socket. A reply has the kind of its request, or is a Refusal.


class StatusRequest(Message, tag="status"):
    pass


class SettingsRequest(Message, tag="settings"):
    settings: dict[str, Any] = {}  # changes in the form of Settings.to_plain, and LIVE_OPTIONS


class TimingsRequest(Message, tag="timings"):
    cursor: int | None = None  # from the last reply; None asks only for the present cursor


class SoundRequest(Message, tag="sound"):
    options: dict[str, Any] = {}  # in place of the daemon's own sounding options, for this one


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


class Sounding(Message, tag="sounding"):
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


class Status(Message, tag="status"):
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


Reply = Status | SettingsReply | Timings | Sounding | Refusal

encode = msgspec.msgpack.Encoder().encode


class _Header(msgspec.Struct):
    v: int
    kind: str


class Reader:
    """Decodes one socket's messages. An unknown kind gives None, and anything malformed an InputError."""

    def __init__(self, union: Any) -> None:
        self._decode = msgspec.msgpack.Decoder(union).decode
        self.kinds = tuple(each.__struct_config__.tag for each in union.__args__)

    def read(self, frame: Any) -> Any:
        try:
            message = self._decode(frame)
        except (ValueError, RecursionError, msgspec.DecodeError) as error:
            return self._explain(frame, error)
        if message.v != VERSION:
            raise _wrong_version(message.v)
        return message

    def _explain(self, frame: Any, error: Exception) -> Any:
        try:
            header = msgspec.msgpack.decode(frame, type=_Header)
        except (ValueError, RecursionError, msgspec.DecodeError) as cause:
            raise InputError(f"not a MessagePack map with v and kind: {printable(cause, 200)}") from None
        if header.kind not in self.kinds:
            return None
        if header.v != VERSION:
            raise _wrong_version(header.v)
        raise InputError(f"malformed {header.kind}: {printable(error, 200)}")


def _wrong_version(version: int) -> InputError:
    return InputError(f"v is {version}, but this irsctl speaks version {VERSION} of the messages")


INPUTS = Reader(Estimate | Measurement)
OUTPUTS = Reader(Decision | Hold | Probe)
REQUESTS = Reader(Request)
REPLIES = Reader(Reply)
