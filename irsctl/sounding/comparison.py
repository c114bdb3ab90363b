"""Each receiver's predicted power beside its measured one, probe by probe."""

from typing import TYPE_CHECKING

import msgspec
import numpy as np

from irsctl.model.arrays import ComplexArray
from irsctl.model.atomic import FilePath
from irsctl.sounding.fit import Fit
from irsctl.sounding.readings import Readings

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_PANELS = 9
_DEEPEST_NULL = 1e-9  # against the strongest reading, so that a reading of zero has a place


class Comparison(msgspec.Struct, frozen=True):
    """Powers are in dB, summed over the antennas and averaged over the subcarriers."""

    measured_db: dict[str, list[float]]  # by receiver
    predicted_db: dict[str, list[float]]
    held_out: list[bool]

    @classmethod
    def of(cls, fit: Fit, readings: Readings) -> "Comparison":
        """Keep as many receivers as a drawing shows: the first users, and the Eves before the other users."""
        layout = readings.layout
        eves = min(layout.eves, max(_MOST_PANELS // 2, _MOST_PANELS - layout.users))
        shown = [*range(min(layout.users, _MOST_PANELS - eves)), *range(layout.users, layout.users + eves)]
        floor = _DEEPEST_NULL * np.abs(readings.values).max() ** 2 + np.finfo(float).tiny

        def decibels(values: ComplexArray) -> dict[str, list[float]]:
            powers = (np.abs(values) ** 2).sum(axis=2).reshape(len(values), -1, layout.receivers).mean(axis=1)
            return {layout.names[at]: (10 * np.log10(powers[:, at].clip(floor))).tolist() for at in shown}

        return cls(decibels(readings.values), decibels(fit.predicted), fit.held_out.tolist())

    def plot(self, path: FilePath | None = None) -> "Figure":
        from irsctl.plots.fit import plot_fit

        held_out = np.array(self.held_out)
        panels = {
            name: (np.array(measured), np.array(self.predicted_db[name]), held_out)
            for name, measured in self.measured_db.items()
        }
        return plot_fit(panels, path)

    def __repr__(self) -> str:
        return f"Comparison({len(self.held_out)} probes of {', '.join(self.measured_db)})"
