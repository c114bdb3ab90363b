"""How a promise fared on the next estimate."""

from typing import NamedTuple


class Outcome(NamedTuple):
    """One design of `outage`, scored on the estimate that followed it. Each pair is the users' and Eve's."""

    promises: int  # the streams that promised secrecy
    broken: int  # on either side
    broken_by_side: tuple[int, int]
    errors: tuple[float, float]  # the change in what the beams deliver, as the δ that would explain it
    samples: tuple[float, float]  # how many complex values each error rests on; 0 for a repeated estimate
