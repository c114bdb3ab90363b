from irsctl._native.irsp_driver import IrspBoard
from irsctl.boards.kind import Kind

KIND = Kind(
    lambda transport, config, _, passive: IrspBoard(
        transport, watchdog_ms=config.watchdog_ms, timeout_ms=config.timeout_ms, passive=passive
    ),
    baud=921_600,
)
