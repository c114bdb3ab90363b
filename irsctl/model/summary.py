"""The short text that a result prints as."""

from collections.abc import Mapping

import numpy as np

from irsctl.model.errors import printable

_MOST_VALUES = 8


def summary(heading: str, rows: Mapping[str, object]) -> str:
    """Return `heading`, and below it an aligned line for each value that is not None."""
    shown = {label: _short(value) for label, value in rows.items() if value is not None}
    width = max(map(len, shown), default=0)
    return "\n".join([heading, *(f"  {label:<{width}}  {text}" for label, text in shown.items())])


def _short(value: object) -> str:
    if isinstance(value, np.ndarray | list | tuple):
        values = np.ravel(value)
        more = f" ... ({len(values)} values)" if len(values) > _MOST_VALUES else ""
        return " ".join(map(_short, values[:_MOST_VALUES].tolist())) + more
    return f"{value:.4g}" if isinstance(value, float) else printable(value, 160)
