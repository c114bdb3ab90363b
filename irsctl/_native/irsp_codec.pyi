from typing import TypedDict, type_check_only

VERSION: int
WINDOW: int
MAX_ELEMENTS: int
MAX_BITS: int

HELLO: int
READ: int
COUNTERS: int
CLAIM: int
PING: int
SET: int
STAGE: int
COMMIT: int
REPLY: int

OK: int
BOOTED: int
TRIPPED: int
STALE: int
MALFORMED: int
UNKNOWN: int
NOT_STAGED: int
DAMAGED: int

COUNTER_NAMES: tuple[str, ...]

@type_check_only
class Info(TypedDict):
    version: int
    name: str
    elements: int
    bits: int
    columns: int
    max_payload: int
    latch_us: int
    max_watchdog_ms: int
    last_seq: int

def wire_size(payload_size: int) -> int: ...
def pattern_size(elements: int, bits: int) -> int: ...
def pack(states: bytes, bits: int) -> bytes: ...
def unpack(pattern: bytes, elements: int, bits: int) -> bytes | None: ...
def encode(kind: int, seq: int, payload: bytes = b"") -> bytes: ...
def read_info(data: bytes) -> Info | None: ...

class Parser:
    def feed(self, data: bytes) -> list[tuple[int, int, bytes] | None]: ...

class Firmware:
    def __init__(
        self,
        elements: int,
        bits: int,
        *,
        columns: int = 0,
        latch_us: int = 0,
        max_watchdog_ms: int = 0,
        safe: bytes | None = None,
        name: str = "irsctl emulator",
        boot_seq: int | None = None,
    ) -> None: ...
    def reboot(self, boot_seq: int | None = None) -> None: ...
    def feed(self, data: bytes, now_ns: int) -> None: ...
    def tick(self, now_ns: int) -> None: ...
    def take_output(self) -> bytes: ...
    def take_latches(self) -> list[bytes]: ...
    @property
    def latched(self) -> bytes: ...
    @property
    def due_ns(self) -> int | None: ...
    @property
    def counters(self) -> dict[str, int]: ...
