from collections import Counter

from irsctl.boards.board import BoardInfo
from irsctl.model.errors import RunError

FOREVER_NS: int

class Board:
    """A surface behind one or more ports. A pattern is `bytes`, with one state for each element.

    Times are `time.monotonic_ns()` values. After construction nothing here raises for a fault of the
    link: the driver counts it, clears `confirmed`, explains it in `problem` and recovers by itself.
    """

    info: BoardInfo | None  # None until the first handshake; replaced if the board changes
    confirmed: bytes | None  # what the board last confirmed; None while that is unknown
    trusted_until_ns: int  # no watchdog can take `confirmed` off the surface before this
    in_flight: bytes | None  # sent, and not yet confirmed or given up
    ready: bool  # whether `send` may be called now, which it may while a pattern is unknown
    problem: str  # why `confirmed` is None, with the remedy; else empty
    descriptors: tuple[int, ...]  # to poll for reading; a new tuple whenever a port reopens
    due_ns: int  # call `service` by this time, even if nothing is readable
    write_ns: int  # how long the last `send` spent in the kernel's write; 0 if the driver does not say
    acknowledged_ns: int  # when the last latch's acknowledgement was read; 0 likewise
    counters: Counter[str]
    notices: list[str]  # for the owner to log and clear

    def service(self, now_ns: int) -> None:
        """Connect, read replies, run time-outs and keep the board's watchdog fed."""

    def send(self, states: bytes, now_ns: int) -> None:
        """Start to latch `states`. Call it only when `ready`; `confirmed` equals `states` once it has."""

    def close(self) -> None:
        """Release the ports."""

    def check_sendable(self, states: bytes) -> None:
        """Raise unless the board is `ready` and `states` fit it."""

class PortError(RunError):
    """The transport has failed, and is closed."""

    cause: str  # "missing", "busy", "forbidden", "unusable", "changed" or "lost"

    def __init__(self, cause: str, message: str) -> None: ...

class Transport:
    """Carries a driver's bytes, and never blocks. It starts closed, and any failure raises PortError."""

    port: str
    name: str  # the same, fit for a log
    fd: int  # -1 while closed
    baud: int  # 0 if bytes take no time worth counting
    write_ns: int  # how long the last write call took
    read_ns: int  # when the last bytes were read
    backlog: bytes  # written, but not yet taken by the kernel: call `pump` soon

    def __init__(self, port: str, baud: int) -> None: ...
    def open(self) -> None:
        """Open it. If `fd` is still -1 afterwards, that is under way: call again soon."""

    def close(self) -> None: ...
    def wire_ns(self, size: int) -> int:
        """Return how long `size` bytes take on the wire."""

    def read(self) -> bytes:
        """Return what has arrived, which may be nothing."""

    def write(self, data: bytes) -> None:
        """Send `data` after any backlog. What the kernel has no room for stays in `backlog`."""

    def pump(self) -> None: ...
    def discard_output(self) -> None:
        """Drop what has not left yet, so that nothing queues behind a board that has stopped reading."""

    def check_settings(self) -> None:
        """Raise PortError if something else has changed the line's settings."""

    def interference(self) -> str:
        """Return a sentence that names other programs on this line, or nothing if none is known."""

    def advice(self) -> str:
        """Return what a user should check when nothing answers."""

    def _lost(self, reason: str) -> PortError: ...

class Driver(Board):
    """One board behind one transport, which this class opens, reads, and reopens after a fault.

    A subclass gives `greet`, `start_latch`, `on_bytes` and `on_timer`. They run inside the daemon's loop, so
    none may block. An exception in one is counted and logged, and the driver starts over.
    """

    transport: Transport
    timer_ns: int  # when `on_timer` is next called. `greet` and `on_timer` must move it on
    longest_pause_ns: int  # lower it where no bootloader can be listening
    failures: int  # since the board last answered

    def __init__(self, transport: Transport) -> None: ...
    def greet(self, now_ns: int) -> None:
        """The transport has opened. Set `info` and `ready`, now or when the board has answered."""

    def start_latch(self, states: bytes, now_ns: int) -> None:
        """Write the pattern. When the board says that it has latched, call `confirm` and set `ready`."""

    def on_bytes(self, data: bytes, now_ns: int) -> None: ...
    def on_timer(self, now_ns: int) -> None: ...
    def confirm(self, states: bytes) -> None:
        """Note that the board has just said that it shows `states`."""

    def note_answer(self) -> None:
        """Note that the board has given some other sound reply."""

    def give_up(self, problem: str) -> None:
        """Count the pattern as unknown. Extend it to forget the subclass's own state."""

    def time_out(self, now_ns: int) -> bool:
        """Give up on a reply. Return True to be asked again now, and False if `greet` will follow a pause."""

    def reopen(self, now_ns: int) -> None:
        """After giving up: log the problem, reopen the transport, keep silent for a while, and `greet`."""

    def start_over(self, counter: str, problem: str, now_ns: int) -> None:
        """Count a fault, give up and reopen."""

    def announce(self, notice: str) -> None:
        """Have `notice` logged, unless it repeats the last one and no pattern has been confirmed since."""
