"""What kind of board to emulate. A field has one name as a keyword and a flag."""

import math
from dataclasses import dataclass
from typing import Any

from irsctl.boards.config import BAUD_RANGE, check_choice, check_range
from irsctl.boards.openris.driver import MOST_TILES, POLARISATIONS, SIDE
from irsctl.boards.registry import BUILT_IN
from irsctl.model.channel import LIMITS
from irsctl.model.errors import InputError
from irsctl.model.surface import MAX_BITS

_DEFAULTS: dict[str, dict[str, Any]] = {
    "irsp": {"elements": 16, "bits": 2, "latch_us": 20.0},
    "opensourceris": {"latch_us": 70.0},  # its firmware clocks 16 bits into each column at 4 µs a bit
    "openris": {"latch_us": 1000.0},  # a guess: its server makes about 900 GPIO calls from Python for a tile
}
_ONE_TILE = {"tiles": 1, "tile_columns": 1, "polarisation": "both"}


@dataclass(frozen=True)
class EmulatorOptions:
    board: str
    elements: int
    bits: int
    columns: int
    baud: int | None  # None for a board with no serial line
    latch_us: float
    latency_timer_ms: float = 0.0
    tiles: int = 1
    tile_columns: int = 1
    polarisation: str = "both"


def resolve_options(board: str = "irsp", **given: Any) -> EmulatorOptions:
    """Return the options of a kind of board, changed by those of `given` that are not None."""
    check_choice("board", board, tuple(_DEFAULTS))
    values = {"baud": BUILT_IN[board].baud, **_ONE_TILE, **_DEFAULTS[board]}
    values.update({name: value for name, value in given.items() if value is not None})
    for name, choices in _fixed_by_kind(board, values).items():
        if values.setdefault(name, choices[0]) not in choices:
            has = " or ".join(str(choice or "none") for choice in dict.fromkeys(choices))
            raise InputError(f"{name} is {values[name]}, but this {board} board has {has}")
    elements = int(values["elements"])
    check_range("elements", elements, 1, LIMITS["N"])
    values.setdefault("columns", _squarest_columns(elements))
    check_range("columns", values["columns"], 1, elements)
    check_range("bits", values["bits"], 1, MAX_BITS)
    if values["baud"] is not None:
        check_range("baud", values["baud"], *BAUD_RANGE)
    check_range("latch_us", values["latch_us"], 0, 10_000_000)
    check_range("latency_timer_ms", values.get("latency_timer_ms", 0), 0, 255)
    return EmulatorOptions(board, **values)


def _fixed_by_kind(board: str, values: dict[str, Any]) -> dict[str, tuple[object, ...]]:
    """Return the options that this board leaves no free choice of, with what each may be."""
    if board != "openris":
        size = {"elements": (256,), "bits": (1,), "columns": (16,)} if board == "opensourceris" else {}
        return {**size, **{name: (value,) for name, value in _ONE_TILE.items()}}
    tiles = values["tiles"]
    check_range("tiles", tiles, 1, MOST_TILES)
    check_choice("polarisation", values["polarisation"], POLARISATIONS)
    width = SIDE * (2 if values["polarisation"] == "separate" else 1)
    return {
        "elements": (tiles * SIDE * width,),
        "bits": (1,),
        "tile_columns": (1, tiles),
        "columns": (values["tile_columns"] * width,),
        "baud": (None,),
    }


def _squarest_columns(elements: int) -> int:
    rows = max(rows for rows in range(1, math.isqrt(elements) + 1) if elements % rows == 0)
    return elements // rows
