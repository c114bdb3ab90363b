"""The parts of a status reply. These only read, so the metrics thread may call them too."""

import os
import resource
import sys
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from irsctl._native.loop import Planner, TimingRing
from irsctl.boards.board import COUNTER_NAMES, Board
from irsctl.boards.config import BoardConfig
from irsctl.daemon import timing
from irsctl.model.design import FLOOR_TOLERANCE
from irsctl.model.settings import Settings
from irsctl.wire.messages import BoardStatus, Decision

_RECENT_ROWS = 1024


def describe_settings(planner: Planner) -> dict[str, Any]:
    """Return the settings and loop options in force. A table, which may be huge, is only described."""
    settings = planner.settings or planner.asked
    table = settings.surface
    plain = (settings if table is None else settings.replace(surface=None)).to_plain()
    if table is not None:
        plain["surface"] = f"{table.shape[-1]} states" + (" for each element" if table.ndim == 2 else "")
    return plain | msgspec.structs.asdict(planner.options)


def describe_board(board: Board, config: BoardConfig, mismatch: str) -> BoardStatus:
    info = board.info
    return BoardStatus(
        kind=config.board,
        port=", ".join(config.ports),
        baud=config.baud_rate,
        firmware=None if info is None else info.firmware,
        elements=None if info is None else info.elements,
        bits=None if info is None else info.bits,
        columns=None if info is None else info.columns,
        states=board.confirmed,
        problem=mismatch or board.problem,
        counters=dict.fromkeys(COUNTER_NAMES, 0) | dict(board.counters),
    )


def underserved(decision: Decision | None, settings: Settings | None) -> list[int]:
    """Return the users for whom a decision is `infeasible`: those below their floor, or left with nothing."""
    if decision is None or settings is None or decision.status != "infeasible":
        return []
    secret = settings.mode not in ("sum-rate", "unknown-eve") and decision.secrecy_rates is not None
    rates = np.array(decision.secrecy_rates if secret else decision.rates)
    if settings.has_floors:
        short = rates < settings.rate_floors(decision.K) - FLOOR_TOLERANCE
    else:
        short = (rates == 0) & (settings.user_weights(decision.K) > 0)
    return [int(user) for user in np.flatnonzero(short)]


def recent_latency_us(ring: TimingRing) -> dict[str, dict[str, float]]:
    return timing.summary_us(timing.rows_of(ring.since(ring.cursor - _RECENT_ROWS)))


def resident_bytes() -> int:
    """Return the resident memory, or its peak on a system that tells no more."""
    try:
        return int(Path("/proc/self/statm").read_bytes().split()[1]) * os.sysconf("SC_PAGE_SIZE")
    except OSError:
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
