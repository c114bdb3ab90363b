"""Groups of flags that several commands share, declared once."""

import functools
import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Annotated, Any

import typer

from irsctl.model.errors import InputError

Command = Callable[..., None]
JsonFlag = Annotated[bool, typer.Option("--json", help="Print JSON instead of text.")]


@dataclass(frozen=True)
class Flag:
    """One optional flag. `convert` turns what was typed into the value that the command gets."""

    kind: Any
    help: str
    convert: Callable[[Any], Any] = lambda value: value
    negatable: bool = False  # a switch that also has a --no- form, to override a file or a running daemon

    @property
    def metavar(self) -> str | None:
        return None if self.kind is bool else {int: "N", float: "NUMBER"}.get(self.kind, "TEXT")


def flag_group(
    parameter: str,
    flags: Mapping[str, Flag],
    without: tuple[str, ...] = (),
    finish: Callable[[dict[str, Any], Mapping[str, Any]], None] | None = None,
) -> Callable[[Command], Command]:
    """Give a command `flags`. Those that were typed arrive as one dict, in its argument `parameter`.

    A flag that the command has already is shared with it. `finish` may change the dict, in the light of the
    command's other arguments.
    """
    offered = {name: flag for name, flag in flags.items() if name not in without}

    def decorate(command: Command) -> Command:
        signature = inspect.signature(command, eval_str=True)
        parameters = [
            own.replace(kind=own.KEYWORD_ONLY)
            for own in signature.parameters.values()
            if own.name != parameter
        ]
        shared = offered.keys() & {own.name for own in parameters}
        for name, flag in offered.items():
            if name in shared:
                continue
            dashed = name.replace("_", "-")
            spelling = f"--{dashed}/--no-{dashed}" if flag.negatable else f"--{dashed}"
            option = typer.Option(spelling, help=flag.help, show_default=False, metavar=flag.metavar)
            kind = flag.kind | None
            annotation = Annotated[kind, option]  # type: ignore[valid-type]
            parameters.append(
                inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation)
            )

        @functools.wraps(command)
        def run(**arguments: Any) -> None:
            typed = {name: arguments[name] if name in shared else arguments.pop(name) for name in offered}
            given = {name: offered[name].convert(value) for name, value in typed.items() if value is not None}
            if finish is not None:
                finish(given, arguments)
            command(**arguments, **{parameter: given})

        run.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
        run.__annotations__ = {each.name: each.annotation for each in parameters}
        return run

    return decorate


def _numbers(name: str, text: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise InputError(f"{name} is {text!r}, but must be numbers separated by commas") from None


def load_surface_flag(changes: dict[str, Any], others: Mapping[str, Any]) -> None:
    """Replace the names of the surface's files by its table, read at the carrier."""
    frequency = changes.pop("frequency_ghz", None)
    groups = [others, *(group for group in others.values() if isinstance(group, dict))]
    is_shared = any("frequency_ghz" in group for group in groups)
    frequency = next((group["frequency_ghz"] for group in groups if "frequency_ghz" in group), frequency)
    if "surface" in changes:
        from irsctl.files.tables import load_surface

        changes["surface"] = load_surface(changes["surface"], frequency)
    elif frequency is not None and not is_shared:
        raise InputError("--frequency-ghz says where to read the sweeps of --surface, so give that too")


SETTING_FLAGS = {
    "mode": Flag(str, "perfect (the default), outage, robust, unknown-eve or sum-rate."),
    "power_dbm": Flag(float, "Transmit power budget. Default 20."),
    "noise_dbm": Flag(
        str,
        "Noise power over the band: one value, or one for each user with commas. Default -114.",
        functools.partial(_numbers, "noise_dbm"),
    ),
    "eve_noise_dbm": Flag(float, "Eve's noise power. Default: the lowest of the users'."),
    "blocklength": Flag(float, "Channel uses in a packet, or inf. Default 100."),
    "error_prob": Flag(float, "Decoding error probability. Default 1e-5."),
    "leakage_prob": Flag(float, "Information leakage probability. Default 1e-5."),
    "delta": Flag(float, "Relative channel error, for outage, robust and unknown-eve. Default 0.02."),
    "eve_delta": Flag(float, "Relative error of Eve's channel. Default: as --delta."),
    "outage": Flag(float, "The probability that a stream's promise may break, for outage. Default 0.01."),
    "qos": Flag(float, "Each user's rate in bit/s/Hz, for unknown-eve. Default 0.5."),
    "weights": Flag(
        str, "A weight for each user, with commas. Default: all 1.", functools.partial(_numbers, "weights")
    ),
    "objective": Flag(str, "sum (the default), or max-min for the least weighted rate among the users."),
    "min_rate": Flag(
        str,
        "A floor in bit/s/Hz under the sum: one value, or one for each user with commas. Default 0.",
        functools.partial(_numbers, "min_rate"),
    ),
    "eve_antennas": Flag(int, "How many consecutive rows of eves are one eavesdropper. Default 1."),
    "eve_cancels": Flag(bool, "Whether Eve removes the other data streams. Default: no.", negatable=True),
    "bits": Flag(int, "Phase bits, from 1 to 8. Default: the board's, or continuous phases without one."),
    "surface": Flag(
        str,
        "Instead of --bits: a file of each state's reflection, a sweep for each state with commas "
        "(Touchstone or CSV; FILE:S21 picks a parameter), or varactor:BITS.",
    ),
    "frequency_ghz": Flag(float, "The carrier, at which the sweeps of --surface are read."),
    "effort": Flag(str, "normal (the default) or thorough."),
    "deadline_us": Flag(float, "Return the best design so far after this many microseconds."),
    "method": Flag(str, "native (the default), closed-form for the paper's Algorithm 1, or paper for cvxpy."),
    "seed": Flag(int, "Seed of every random choice. Default 0."),
}


def setting_flags(*without: str, raw_surface: bool = False) -> Callable[[Command], Command]:
    """Give a command the solver's flags, less `without`. They arrive in its argument `changes`.

    With `raw_surface`, that holds `surface` as typed and `frequency_ghz`, to be laid over a settings file.
    """
    if "surface" in without:
        without = (*without, "frequency_ghz")
    return flag_group("changes", SETTING_FLAGS, without, None if raw_surface else load_surface_flag)
