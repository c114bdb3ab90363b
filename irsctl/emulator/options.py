"""What kind of board to emulate. A field has one name as a keyword and a flag."""

import math
from dataclasses import dataclass

from irsctl.boards.config import BAUD_RANGE, DEFAULT_BAUDS, check_choice, check_range
from irsctl.model.channel import LIMITS
from irsctl.model.errors import InputError
from irsctl.model.surface import MAX_BITS

_DEFAULTS = {
    "irsp": {"elements": 16, "bits": 2, "latch_us": 20.0},
    # Its firmware clocks 16 bits into each column at 4 µs a bit.
    "opensourceris": {"elements": 256, "bits": 1, "columns": 16, "latch_us": 70.0},
}


@dataclass(frozen=True)
class EmulatorOptions:
    board: str
    elements: int
    bits: int
    columns: int
    baud: int
    latch_us: float
    latency_timer_ms: float = 0.0


def resolve_options(board: str = "irsp", **given: float | None) -> EmulatorOptions:
    """Return the options of a kind of board, changed by those of `given` that are not None."""
    check_choice("board", board, tuple(_DEFAULTS))
    defaults = _DEFAULTS[board]
    values = {"baud": DEFAULT_BAUDS[board], **defaults}
    values.update({name: value for name, value in given.items() if value is not None})
    if board == "opensourceris":
        for name in ("elements", "bits", "columns"):
            if values[name] != defaults[name]:
                raise InputError(f"{name} is {values[name]}, but an OpenSourceRIS board has {defaults[name]}")
    elements = int(values["elements"])
    check_range("elements", elements, 1, LIMITS["N"])
    values.setdefault("columns", _squarest_columns(elements))
    check_range("columns", values["columns"], 1, elements)
    check_range("bits", values["bits"], 1, MAX_BITS)
    check_range("baud", values["baud"], *BAUD_RANGE)
    check_range("latch_us", values["latch_us"], 0, 10_000_000)
    check_range("latency_timer_ms", values.get("latency_timer_ms", 0), 0, 255)
    return EmulatorOptions(board, **values)  # type: ignore[arg-type]


def _squarest_columns(elements: int) -> int:
    rows = max(rows for rows in range(1, math.isqrt(elements) + 1) if elements % rows == 0)
    return elements // rows
