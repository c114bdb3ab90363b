"""irsctl fit: make a channel from a log of patterns and powers."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from irsctl.cli.fit_outputs import OverwriteFlag, PlotFlag, check_outputs
from irsctl.cli.options import SETTING_FLAGS, Flag, JsonFlag, flag_group
from irsctl.cli.output import console, error_console, print_json
from irsctl.model.errors import InputError, printable

if TYPE_CHECKING:
    from irsctl.files.power_logs import PowerLog
    from irsctl.model.arrays import ComplexArray
    from irsctl.sounding.log_fit import LogFit

_SURFACE_FLAGS = {
    "bits": Flag(int, "Bits for each element, with ideal states. Default 1."),
    "surface": SETTING_FLAGS["surface"],
    "frequency_ghz": Flag(
        float, "The carrier, for the sweeps of --surface or else for OpenSourceRIS's states."
    ),
}
_LOG_FLAGS = {
    "pattern_column": Flag(str, "The patterns' column: its heading, or its number from 1."),
    "power_column": Flag(list[str], "A user's column of powers. Repeatable."),
    "eve_column": Flag(list[str], "An eavesdropper's column of powers. Repeatable."),
    "unit": Flag(str, "The powers' unit: db (dBm too), linear (mW too), w or amplitude."),
    "elements": Flag(int, "The count of elements, if the hex is padded."),
}
_UNIT_WORDS = {"db": "dB", "linear": "linear power", "w": "watts", "amplitude": "amplitude"}
_MOST_DBM = 300


@flag_group("reflections", _SURFACE_FLAGS)
@flag_group("reading", _LOG_FLAGS)
def command(
    log: Annotated[Path, typer.Argument(help="A text file with a pattern and a power in each row.")],
    reflections: dict[str, Any],
    reading: dict[str, Any],
    out: Annotated[Path | None, typer.Option(help="The channel file to write, .npz or .mat.")] = None,
    transmit_dbm: Annotated[
        float | None,
        typer.Option(help="The power that was sent, if the log is in dBm, mW or W. Default: it holds gains."),
    ] = None,
    plot: PlotFlag = None,
    overwrite: OverwriteFlag = False,
    as_json: JsonFlag = False,
) -> None:
    """Fit a channel to a log of patterns and powers, and find the pattern of most power.

    A pattern is hex with element 0 in the top bits of its first digit, a digit or a listed number for each
    element, or a column for each. The log may have any separator, a header or none, and other columns.

    Example: irsctl fit powers.csv --bits 1 --out channel.npz
    """
    from irsctl.boards.patterns import to_hex
    from irsctl.files.channels import save_channel
    from irsctl.files.power_logs import read_power_log
    from irsctl.sounding.log_fit import fit_log

    check_outputs(out, plot, overwrite)
    table = _table(**reflections)
    bits = (table.shape[-1] - 1).bit_length()
    eves = reading.pop("eve_column", ())
    if table.ndim == 2:
        reading.setdefault("elements", len(table))
    users = reading.pop("power_column", ())
    logged = read_power_log(log, table.shape[-1], power_columns=users, eve_columns=eves, **reading)
    try:
        fitted = fit_log(logged.states, logged.powers / _sent(logged, transmit_dbm), len(users) or 1, table)
    except InputError as error:
        raise InputError(f"{log}: {error}") from None
    estimate = fitted.estimate
    if plot is not None:
        estimate.plot(plot)
    if not estimate.usable:
        raise InputError(
            f"{log} gives no channel: {estimate.diagnosis}. It was read as {_as_read(logged, bits)}: "
            "if that is wrong, see --bits and --unit"
        )
    if out is not None:
        save_channel(out, estimate.channel)
    if estimate.diagnosis:
        error_console.print(f"Warning: {estimate.diagnosis}", soft_wrap=True)
    pattern = to_hex(fitted.best_states.tobytes(), bits)
    if as_json:
        read = {"file": out and str(out), "bits": bits, "columns": logged.columns, "units": logged.units}
        print_json(read | fitted.report() | {"best_pattern": pattern})
        return
    lines = _describe(logged, fitted, bits, pattern) + [f"Wrote {printable(at)}" for at in (out, plot) if at]
    console.print("\n".join(lines), soft_wrap=True)


def _table(
    bits: int | None = None, surface: str | None = None, frequency_ghz: float | None = None
) -> "ComplexArray":
    from irsctl.boards.opensourceris.states import opensourceris_states
    from irsctl.files.tables import resolve_surface
    from irsctl.model.settings import Settings

    if surface is None and frequency_ghz is not None and bits in (None, 1):
        return opensourceris_states(frequency_ghz)
    if surface is None and frequency_ghz is not None:
        raise InputError("--frequency-ghz without --surface means OpenSourceRIS's states, which have one bit")
    default = 1 if bits is None and surface is None else bits
    table = Settings(bits=default, surface=resolve_surface(surface, frequency_ghz)).table
    assert table is not None
    return table


def _sent(logged: "PowerLog", transmit_dbm: float | None) -> list[float]:
    """Return the power that was sent, in the unit of each column."""
    if transmit_dbm is None:
        return [1.0] * len(logged.units)
    if not abs(transmit_dbm) <= _MOST_DBM:
        raise InputError(f"transmit_dbm is {transmit_dbm}, but must be from -{_MOST_DBM} to {_MOST_DBM}")
    return [10 ** (transmit_dbm / 10) / (1000 if unit == "w" else 1) for unit in logged.units]


def _as_read(logged: "PowerLog", bits: int) -> str:
    rows, elements = logged.states.shape
    columns = ", ".join(
        f"{name} as {_UNIT_WORDS[unit]}" for name, unit in zip(logged.columns, logged.units, strict=True)
    )
    return f"{rows} rows of {elements} {bits}-bit elements, with {columns}"


def _describe(logged: "PowerLog", fitted: "LogFit", bits: int, pattern: str) -> list[str]:
    errors = ", ".join(f"{error:.2f}" for error in fitted.held_out_db)
    whose = f" for {logged.columns[0]}" * (len(logged.columns) > 1)
    return [
        f"Read {_as_read(logged, bits)}.",
        f"Fitted {len(fitted.groups)} elements or groups, and the direct path.",
        f"Error on {fitted.estimate.spare} rows held out: {errors} dB rms.",
        f"Best pattern{whose}: {pattern}",
        f"Predicted gain: {fitted.best_db - fitted.mean_db:+.1f} dB over the log's mean power, and "
        f"{fitted.best_db - fitted.best_row_db:+.1f} dB over its best row ({fitted.best_db:.1f} dB in all).",
        "What the log cannot tell:",
        *(f"- {limit}" for limit in fitted.limits),
    ]
