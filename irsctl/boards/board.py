"""The Board interface. A driver never blocks: its owner polls `descriptors` and calls `service`."""

from abc import ABC, abstractmethod
from collections import Counter
from dataclasses import dataclass

from irsctl.model.arrays import ComplexArray


@dataclass(frozen=True, eq=False)
class BoardInfo:
    """What a board says of itself, or what is known of its kind."""

    kind: str
    firmware: str
    elements: int
    bits: int
    columns: int  # of the grid seen from the front
    can_stage: bool = False
    reflections: ComplexArray | None = None  # measured states; None means the ideal table for `bits`


class Board(ABC):
    """A surface behind one or more serial ports. A pattern is `bytes`, with one state for each element.

    Times are `time.monotonic_ns()` values. After construction nothing here raises for a fault of the
    link: the driver counts it, clears `confirmed`, explains it in `problem` and recovers by itself.
    """

    def __init__(self) -> None:
        self.info: BoardInfo | None = None  # None until the first handshake; replaced if the board changes
        self.confirmed: bytes | None = None  # what the board last confirmed; None while that is unknown
        self.in_flight: bytes | None = None  # sent, and not yet confirmed or given up
        self.ready = False  # whether `send` may be called now
        self.problem = "not connected yet"  # why `confirmed` is None, with the remedy; else empty
        self.descriptors: tuple[int, ...] = ()  # to poll for reading; a new tuple whenever a port reopens
        self.due_ns = 0  # call `service` by this time, even if nothing is readable
        self.counters: Counter[str] = Counter()
        self.notices: list[str] = []  # for the owner to log and clear

    @abstractmethod
    def service(self, now_ns: int) -> None:
        """Connect, read replies, run time-outs and keep the board's watchdog fed."""

    @abstractmethod
    def send(self, states: bytes, now_ns: int) -> None:
        """Start to latch `states`. Call it only when `ready`; `confirmed` equals `states` once it has."""

    @abstractmethod
    def close(self) -> None:
        """Release the ports."""
