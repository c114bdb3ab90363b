"""What `irsctl solve` prints, as text or as JSON."""

import math
import statistics
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
from rich.table import Table

from irsctl.cli.output import console
from irsctl.model.channel import Channel, describe_sizes
from irsctl.model.design import Design, merit
from irsctl.model.errors import printable
from irsctl.model.settings import Settings

_FIELDS = ("status", "ssr", "rates", "secrecy_rates", "power_w", "iterations", "solve_us", "note")


def _figures(design: Design, settings: Settings) -> dict[str, Any]:
    weights = settings.user_weights(len(design.rates))
    weighted = float(weights @ design.rates)
    return {name: getattr(design, name) for name in _FIELDS} | {
        "sum_rate": float(design.rates.sum()),
        "weighted_sum_rate": weighted,
        "weighted_sum_rate_nats": weighted * math.log(2),
        "weighted_ssr": None if design.secrecy_rates is None else float(weights @ design.secrecy_rates),
        "least_weighted_rate": merit(design, settings) if settings.objective == "max-min" else None,
    }


def _means(results: list[dict[str, Any]]) -> dict[str, Any]:
    return {
        name: None if value is None else np.mean([result[name] for result in results], axis=0)
        for name, value in results[0].items()
        if not isinstance(value, str)
    }


def as_plain(designs: list[Design], settings: Settings) -> dict[str, Any]:
    """Return one design's figures at the top level, or a stack's under `mean` and `results`."""
    results = [_figures(design, settings) for design in designs]
    report = (
        results[0]
        if len(results) == 1
        else {"draws": len(results), "mean": _means(results), "results": results}
    )
    return report | {"settings": settings.to_plain()}


def print_reading(file: Path, channels: list[Channel], lines: list[str]) -> None:
    first = channels[0]
    draws = f", {len(channels)} draws" if len(channels) > 1 else ""
    print(f"{printable(file)}: {describe_sizes(first)}{draws}")
    print("".join(f"  {printable(line)}\n" for line in lines), flush=True)


def print_results(designs: list[Design], settings: Settings) -> None:
    """Print a row for each user and then the totals: for a stack, their means."""
    mean = _means([_figures(design, settings) for design in designs])
    stacked = len(designs) > 1
    job = settings.describe()
    print(f"{job[0].upper()}{job[1:]}. Rates in bit/s/Hz:")
    table = Table(box=None, pad_edge=False)
    columns = {"rate": mean["rates"], "secrecy rate": mean["secrecy_rates"]}
    columns = {name: values for name, values in columns.items() if values is not None}
    for heading in ("user", *(f"mean {name}" if stacked else name for name in columns)):
        table.add_column(heading, justify="right")
    for user, rates in enumerate(zip(*columns.values(), strict=True)):
        table.add_row(str(user), *(f"{rate:.4f}" for rate in rates))
    console.print(table)

    totals = {"sum secrecy rate": "ssr", "sum rate": "sum_rate"}
    if settings.weights is not None:
        totals |= {"weighted secrecy rate": "weighted_ssr", "weighted sum rate": "weighted_sum_rate"}
    if settings.objective == "max-min":
        kind = "rate" if settings.mode == "sum-rate" else "secrecy rate"
        totals[f"least {'' if settings.weights is None else 'weighted '}{kind}"] = "least_weighted_rate"
    rows = [
        (label, f"{mean[name]:.4f} bit/s/Hz ({mean[name] * math.log(2):.4f} nats)")
        for label, name in totals.items()
        if mean[name] is not None
    ]
    rows.append(("data power", f"{mean['power_w']:.4g} W of {settings.power_w:.4g} W"))
    if stacked:
        rows = [(f"mean {label}", text) for label, text in rows]
        counts = Counter(design.status for design in designs)
        rows.append(("status", ", ".join(f"{count} {status}" for status, count in counts.most_common())))
        rows.append(("median solve", f"{statistics.median(design.solve_us for design in designs):,.0f} µs"))
    else:
        rows.append(("status", designs[0].status))
        rows.append(("solve", f"{designs[0].solve_us:,.0f} µs, {designs[0].iterations} iterations"))
    rows += [("note", note) for note in list(dict.fromkeys(each.note for each in designs if each.note))[:5]]
    width = max(len(label) for label, _ in rows)
    print("".join(f"\n{label:<{width}}  {text}" for label, text in rows))
