"""The score of `simulate` and `demo`, as text or JSON."""

from typing import Any

from rich.table import Table

from irsctl.cli.output import console, print_json
from irsctl.model.errors import printable

_LATENCIES = {
    "latency_us": "Estimate to first beams",
    "settled_latency_us": "Estimate to settled pattern",
    "solve_us": "Solve",
}
_PERCENTILES = ("p50", "p90", "p99", "max")


def print_report(report: dict[str, Any], as_json: bool) -> None:
    if as_json:
        print_json(report)
        return
    console.print(_setup(report["setup"], report["seconds"]), soft_wrap=True)
    console.print(_rates(report), "", _latencies(report), "", sep="\n")
    for line in (_pace(report), *_promises(report), *_remarks(report)):
        console.print(line, soft_wrap=True)


def _setup(setup: dict[str, Any], seconds: float) -> str:
    sizes = {name: setup[name] for name in "MNK"}
    sizes |= {name: setup[key] for name, key in (("E", "eves"), ("F", "subcarriers")) if setup[key] > 1}
    guard = f", a guard of {setup['guard_us']:,.0f} µs" if setup["guard_us"] else ""
    channel = "still" if setup["correlation"] == 1 else f"correlation {setup['correlation']:g} a step"
    source = "estimates given"
    if setup["sounding"]:
        source = f"sounded by {setup['sound_reading']} readings at {setup['pilot_snr_db']:g} dB pilot SNR"
    elif setup["error"] or setup["eve_error"]:
        source += f" with {setup['error_model']} error {setup['error']:g} (Eve's: {setup['eve_error']:g})"
    return (
        f"Mode {setup['mode']}, {', '.join(f'{name}={size}' for name, size in sizes.items())}, "
        f"{setup['bits']}-bit elements{guard}, for {seconds:.1f} s\n"
        f"Channel: {setup['model']}, {channel}, {source}\n"
    )


def _rates(report: dict[str, Any]) -> Table:
    rows: list[tuple[str, *tuple[float, ...]]] = [("Promised by the decisions", report["promised_ssr"])]
    if report["time_shares"]["probing"]:
        rows.append(("Secure goodput between soundings", report["secure_goodput"]))
        rows.append(("Secure goodput, soundings included", report["secure_goodput_overall"]))
    else:
        rows.append(("Secure goodput", report["secure_goodput"]))
    if learnt := report["once_learnt"]:
        rows.append(("Secure goodput once δ was learnt", learnt["secure_goodput"]))
    if defaults := report.get("default_settings"):
        rows.append(("Secure goodput with the default settings", defaults["secure_goodput"]))
    rows.append(
        ("Delivered at most, if the channel were known", report["delivered_ssr"], report["delivered_rate"])
    )
    rows.append(("Random phases, best beams, likewise", report["random_ssr"], report["random_rate"]))
    table = _table("bit/s/Hz", "secrecy sum rate", "sum rate")
    for label, *figures in rows:
        table.add_row(label, *(f"{figure:.2f}" for figure in figures))
    return table


def _latencies(report: dict[str, Any]) -> Table:
    table = _table("µs", *_PERCENTILES)
    for key, label in _LATENCIES.items():
        if report[key]:
            table.add_row(label, *(f"{report[key][point]:,.0f}" for point in _PERCENTILES))
    return table


def _pace(report: dict[str, Any]) -> str:
    shares = report["time_shares"]
    if report["setup"]["sounding"]:
        pace = f"Soundings: {report['soundings']}. Probing took {shares['probing']:.1%} of the time"
    else:
        pace = (
            f"{report['updates_per_s']:,.0f} updates a second. Estimates came at "
            f"{report['estimates_per_s']:,.0f}/s, and new patterns at {report['patterns_per_s']:,.1f}/s"
        )
    remedy = (
        "; --guard-us prevents that" if shares["wrong_pattern"] and not report["setup"]["guard_us"] else ""
    )
    return (
        f"{pace}.\nThe transmitter was silent {shares['hold']:.1%} of the time, and held beams for another "
        f"pattern {shares['wrong_pattern']:.2%} of the time{remedy}."
    )


def _promises(report: dict[str, Any]) -> list[str]:
    setup, broken, lines = report["setup"], report["broken_share"], []
    if broken is None:
        return ["No stream was promised any secrecy under its own pattern."]
    allowed = f", where {100 * setup['outage']:g}% may" if setup["mode"] == "outage" else ""
    lines.append(f"Under their own pattern, {broken:.2%} of promises broke{allowed}.")
    if (learnt := report["once_learnt"]) and learnt["broken_share"] is not None:
        lines.append(
            f"δ was learnt after {report['seconds'] - learnt['seconds']:.1f} s, and from then on "
            f"{learnt['broken_share']:.2%} broke. It ended at {report['learning']['delta']:.3f} "
            f"(Eve's: {report['learning']['eve_delta']:.3f})."
        )
    elif setup["learn_delta"]:
        lines.append("δ was still being learnt when the run ended: raise --seconds.")
    if (defaults := report.get("default_settings")) and defaults["broken_share"] is not None:
        lines.append(
            f"The default settings promised {defaults['promised_ssr']:.2f} bit/s/Hz in the same world, and "
            f"{defaults['broken_share']:.2%} of their promises broke."
        )
    return lines


def _remarks(report: dict[str, Any]) -> list[str]:
    mode, lines = report["setup"]["mode"], []
    if mode in ("robust", "unknown-eve"):
        checked = report["checked_decisions"]
        lines.append(
            f"{checked - report['broken_promises']:,} of {checked:,} decisions gave every user at least the "
            "promised rate throughout."
        )
    elif mode != "outage" and report["broken_share"]:
        lines.append("This mode trusts each estimate; --mode outage allows for its error and for drift.")
    if mode == "unknown-eve":
        lines.append(
            "Mode unknown-eve seeks the least power that meets --qos, so random phases can show higher rates."
        )
    if report["sounding_warning"]:
        lines.append(f"Warning from a sounding: {printable(report['sounding_warning'])}")
    return lines


def _table(unit: str, *columns: str) -> Table:
    table = Table(unit, box=None, pad_edge=False)
    for column in columns:
        table.add_column(column, justify="right")
    return table
