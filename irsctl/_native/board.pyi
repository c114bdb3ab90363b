from collections import Counter

from irsctl.boards.board import BoardInfo

FOREVER_NS: int

class Board:
    """A surface behind one or more serial ports. A pattern is `bytes`, with one state for each element.

    Times are `time.monotonic_ns()` values. After construction nothing here raises for a fault of the
    link: the driver counts it, clears `confirmed`, explains it in `problem` and recovers by itself.
    """

    info: BoardInfo | None  # None until the first handshake; replaced if the board changes
    confirmed: bytes | None  # what the board last confirmed; None while that is unknown
    trusted_until_ns: int  # no watchdog can take `confirmed` off the surface before this
    in_flight: bytes | None  # sent, and not yet confirmed or given up
    ready: bool  # whether `send` may be called now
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

class Transport:
    """Reads and writes a descriptor that never blocks. A failure raises what the subclass's `_lost` gives."""

    fd: int  # -1 while closed
    baud: int
    write_ns: int  # how long the last write call took
    read_ns: int  # when the last bytes were read
    backlog: bytes  # written, but not yet taken by the kernel: call `pump` soon

    def __init__(self, baud: int) -> None: ...
    def wire_ns(self, size: int) -> int:
        """Return how long `size` bytes take on the wire."""

    def read(self) -> bytes:
        """Return what has arrived, which may be nothing."""

    def write(self, data: bytes) -> None:
        """Send `data` after any backlog. What the kernel has no room for stays in `backlog`."""

    def pump(self) -> None: ...
    def _lost(self, reason: str) -> Exception: ...
