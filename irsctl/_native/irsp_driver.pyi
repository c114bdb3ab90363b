from typing import final

from irsctl._native import irsp_codec
from irsctl._native.board import Driver, Transport

@final
class IrspBoard(Driver):
    staged: bytes | None
    description: irsp_codec.Info | None
    board_counters: dict[str, int] | None

    def __init__(
        self,
        transport: Transport,
        *,
        watchdog_ms: int = 1000,
        timeout_ms: float = 200,
        passive: bool = False,
    ) -> None: ...
    def stage(self, states: bytes, now_ns: int) -> None: ...
    def commit(self, now_ns: int) -> None: ...
    def read_back(self, now_ns: int) -> None: ...
    def read_counters(self, now_ns: int) -> None: ...
