"""A log's column of patterns: hex, a digit for each element, or a list of states."""

import re
from collections import Counter
from collections.abc import Callable

import numpy as np

from irsctl.model.arrays import StateArray
from irsctl.model.errors import InputError

LEAST_ELEMENTS = 4  # of a pattern without a prefix, since anything shorter looks like a number
PREFIXED = re.compile(r"[!#]?0x[0-9a-f]+|0b[01]+", re.I)
BARE = re.compile(r"[0-9a-f]{4,}", re.I)
LISTED = re.compile(r"[\[(]? *[0-9]{1,3}(?:[ ,;]+[0-9]{1,3}){3,} *[\])]?")
_HEX = re.compile(r"(?:[!#]?0x)?([0-9a-f]+)", re.I)
_DIGITS = re.compile(r"(?:0b)?([0-9]+)", re.I)

Refusal = Callable[[int, str], InputError]  # for a row's index and the cause


def is_pattern(cell: str) -> bool:
    return any(form.fullmatch(cell) for form in (PREFIXED, BARE, LISTED))


def parse_patterns(cells: list[str], choices: int, elements: int | None, refusal: Refusal) -> StateArray:
    """Return P×N states. Hex has element 0 in the top bits of its first digit."""
    if _is_hex(cells, choices):
        bits = (choices - 1).bit_length()
        patterns = [_unpack(digits, bits, elements) for digits in _hex_digits(cells, refusal)]
    else:
        patterns = [_listed_states(index, cell, refusal) for index, cell in enumerate(cells)]
    usual = Counter(map(len, patterns)).most_common(1)[0][0] if elements is None else elements
    for index, pattern in enumerate(patterns):
        if len(pattern) != usual or not pattern:
            raise refusal(index, f"which has {len(pattern)} elements, and not {usual}")
        if (highest := max(pattern)) >= choices:
            raise refusal(
                index, f"which has state {highest}, but there are {choices}: pass --bits or --surface"
            )
    return np.array(patterns, np.uint8)


def _is_hex(cells: list[str], choices: int) -> bool:
    """Without a prefix, digits that could all be states are states: hex would use the others too."""
    whole = [cell.lower() for cell in cells if _HEX.fullmatch(cell)]
    if 2 * len(whole) <= len(cells) or all(re.fullmatch("0b[01]+", cell) for cell in whole):
        return False
    return any(re.search("[a-fx]", cell) or int(max(cell)) >= choices for cell in whole)


def _hex_digits(cells: list[str], refusal: Refusal) -> list[str]:
    digits = []
    for index, cell in enumerate(cells):
        if (match := _HEX.fullmatch(cell)) is None:
            raise refusal(index, "but must be hex, as the others are")
        digits.append(match[1])
    # Python's hex() drops leading zeros. But a last line that alone is short was cut off.
    width, keeps_zeros = max(map(len, digits)), any(each[0] == "0" != each for each in digits)
    if not keeps_zeros and any(len(each) < width for each in digits[:-1]):
        return [each.zfill(width) for each in digits]
    return digits


def _unpack(digits: str, bits: int, elements: int | None) -> list[int]:
    packed = np.unpackbits(np.frombuffer(bytes.fromhex(digits + "0" * (len(digits) % 2)), np.uint8))
    count = 4 * len(digits) // bits
    states = packed[: count * bits].reshape(count, bits) @ (1 << np.arange(bits)[::-1])
    is_padded = elements is not None and (count - elements) * bits < 8 and not states[elements:].any()
    return list(states[: elements if is_padded else None].tolist())


def _listed_states(index: int, cell: str, refusal: Refusal) -> list[int]:
    if LISTED.fullmatch(cell):
        return [int(state) for state in re.findall("[0-9]+", cell)]
    if (match := _DIGITS.fullmatch(cell)) is None:
        raise refusal(index, "but must be a state for each element, as the others are")
    return [int(state) for state in match[1]]
