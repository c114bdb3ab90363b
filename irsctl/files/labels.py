"""Which state each row of a table is. Labels that number the states decide, and otherwise the rows' order."""

import re
from collections.abc import Sequence

from irsctl.files.sheets import parse_number
from irsctl.model import cautions

_NUMBERED_NAME = re.compile(r"(\D*|0b|0x)(\d{1,9})", re.A)
_TWO_STATES_REVERSED = (["on", "off"], ["high", "low"], ["true", "false"])


def plain_label(cell: str) -> str:
    """Return one spelling for the cells that mean the same label, such as 01 and 1.0, or ON and on."""
    number = parse_number(cell)
    return cell.lower() if number is None else f"{number[0] + 0:.12g}{number[1]}"


def numbering(labels: Sequence[str]) -> list[int] | None:
    """Return the state that each of these distinct plain labels names, if they count the states.

    They may count from 0 or from 1, be control bits such as 00, 01, 10 and 11, and share a prefix.
    """
    numbers = _numbers(labels)
    if numbers is None:
        return None
    states = range(len(numbers))
    for counted in (list(states), [state + 1 for state in states], [int(f"{state:b}") for state in states]):
        if sorted(numbers) == counted:
            return [counted.index(number) for number in numbers]
    return None


def missing_state(labels: Sequence[str]) -> int | None:
    """Return the first gap in labels that nearly count the states. Wider gaps make them plain labels."""
    numbers = _numbers(labels)
    if numbers is None or min(numbers) > 1 or numbering(labels) is not None:
        return None
    if len(numbers) > 2 and all(set(str(number)) <= set("01") for number in numbers):
        numbers = [int(str(number), 2) for number in numbers]
    gaps = max(numbers) - min(numbers) + 1 - len(numbers)
    if 2 * gaps > len(numbers):
        return None
    return next((state for state in range(min(numbers), max(numbers)) if state not in numbers), None)


def warn_if_reversed(path: object, labels: Sequence[str]) -> None:
    if list(labels) in _TWO_STATES_REVERSED:
        cautions.warn(
            f"{path} lists {labels[0]!r} before {labels[1]!r}, so {labels[0]!r} is taken as state 0. "
            "If the board numbers them the other way, label the rows 1 and 0"
        )


def _numbers(labels: Sequence[str]) -> list[int] | None:
    found = [match for label in labels if (match := _NUMBERED_NAME.fullmatch(label))]
    if len(found) < len(labels) or len({match[1] for match in found}) != 1 or found[0][1] == "-":
        return None
    return [int(match[2]) for match in found]
