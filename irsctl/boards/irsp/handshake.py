"""What every irsp host must work out when it meets a board."""

import math
import random
import struct

from irsctl._native import irsp_codec
from irsctl.boards.board import BoardInfo
from irsctl.model.errors import printable

SEQ_MASK = 0xFFFF_FFFF


def claim_seq(last_seq: int) -> int:
    """Return a first seq so far from the board's last that no earlier host's frame falls in the window."""
    return (last_seq + random.SystemRandom().randrange(2 * irsp_codec.WINDOW, 1 << 31)) & SEQ_MASK


def fault_in_info(data: bytes) -> str:
    """Return why a board that describes itself with `data` cannot be used, or nothing if it can."""
    if data and data[0] != irsp_codec.VERSION:
        return f"speaks irsp version {data[0]}, but this irsctl speaks version {irsp_codec.VERSION}"
    info = irsp_codec.read_info(data)
    if info is None:
        return "cut its description short"
    elements, bits = info["elements"], info["bits"]
    if not (1 <= elements <= irsp_codec.MAX_ELEMENTS and 1 <= bits <= irsp_codec.MAX_BITS):
        return f"claims {elements} elements of {bits} bits, which is outside the protocol's limits"
    if info["columns"] > elements:
        return f"claims {info['columns']} columns of only {elements} elements"
    if info["max_payload"] < irsp_codec.pattern_size(elements, bits):
        return f"takes payloads of {info['max_payload']} bytes, which is too few for its own pattern"
    return ""


def board_info(info: "irsp_codec.Info") -> BoardInfo:
    """Return the description as any Board gives it. A board that states no grid is drawn as a square."""
    columns = info["columns"] or math.isqrt(info["elements"] - 1) + 1
    return BoardInfo("irsp", printable(info["name"]), info["elements"], info["bits"], columns, can_stage=True)


def parse_counters(data: bytes) -> dict[str, int] | None:
    """Return the counters in a reply to COUNTERS, given what follows its status, or None if it is short."""
    names = irsp_codec.COUNTER_NAMES
    if len(data) < 4 * len(names):
        return None
    return dict(zip(names, struct.unpack_from(f"<{len(names)}I", data), strict=True))
