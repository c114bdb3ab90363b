"""The flags that say how to read a channel file. They become the keywords of `load_channels`."""

from collections.abc import Callable
from functools import partial

from irsctl.cli.options import Command, Flag, flag_group
from irsctl.model.errors import InputError


def _pairs(flag: str, example: str, typed: list[str]) -> dict[str, str]:
    pairs: dict[str, str] = {}
    for text in typed:
        name, _, value = text.partition("=")
        if not value:
            raise InputError(f"--{flag} is {text!r}, but must be like --{flag} {example}")
        if pairs.setdefault(name, value) != value:
            raise InputError(f"--{flag} gives {name} twice")
    return pairs


def _names(typed: list[str]) -> list[str]:
    return [name for text in typed for name in text.split(",")]


CHANNEL_FLAGS = {
    "array": Flag(
        list[str],
        "Where an array is: users=Hr, users=other.mat:Hr or users=other.npy, also looked for "
        "beside FILE. "
        "eve=none leaves it out. Repeatable.",
        partial(_pairs, "array", "users=Hr"),
    ),
    "struct": Flag(str, "Look for the arrays only in this struct, or with none, outside any."),
    "transpose": Flag(list[str], "Arrays that are stored transposed, with commas, or all.", _names),
    "conjugate": Flag(list[str], "Arrays that are stored conjugated, with commas, or all.", _names),
    "axes": Flag(
        list[str],
        "An array's stored axes, such as cascaded_users=NMK. D is the draws, and F subcarriers. Repeatable.",
        partial(_pairs, "axes", "cascaded_users=NMK"),
    ),
    "draws": Flag(str, "The axis of a stack's draws: first or last."),
    "draw": Flag(int, "Use only this draw of a stack, counted from 0."),
    "direct_row": Flag(
        str, "The arrays have N+1 rows of elements, and the first or last is the direct path."
    ),
}


def channel_flags(*without: str) -> Callable[[Command], Command]:
    """Give a command the reading flags, less `without`. They arrive in its argument `reading`."""
    return flag_group("reading", CHANNEL_FLAGS, without)
