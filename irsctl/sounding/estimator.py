"""A channel and the report of its fit, from pairs of a pattern and what was measured under it."""

from dataclasses import dataclass
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from threadpoolctl import ThreadpoolController

from irsctl.model.arrays import ComplexArray, RealArray, StateArray, complex_array
from irsctl.model.atomic import FilePath
from irsctl.model.channel import Channel, describe_sizes
from irsctl.model.errors import InputError
from irsctl.model.layout import check_sizes
from irsctl.model.settings import ERROR_MODES, Settings
from irsctl.model.summary import summary
from irsctl.sounding.blocks import Blocks
from irsctl.sounding.comparison import Comparison
from irsctl.sounding.fit import CONFIDENCE, Errors, Fit
from irsctl.sounding.method import Method
from irsctl.sounding.methods import method_for
from irsctl.sounding.readings import Layout, Readings

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DEFAULT_OUTAGE = Settings().outage


@dataclass(frozen=True, eq=False)
class ChannelEstimate:
    """A sounded channel and its fit. Without spare probes there is no fit, and its figures are None."""

    channel: Channel  # its N counts blocks, and it holds only for patterns that are constant on each
    blocks: Blocks
    reading: str
    probes: int
    spare: int
    comparison: Comparison
    layout: Layout
    errors: Errors | None  # for each link
    cause: str = ""  # of a poor fit, as a key of diagnosis.CAUSES
    diagnosis: str = ""  # the same for people, with the remedy
    usable: bool = True  # False if the daemon would fail a sounding with this fit

    @classmethod
    def of(cls, fit: Fit, reading: str, blocks: Blocks, readings: Readings) -> "ChannelEstimate":
        layout, verdict = readings.layout, fit.verdict
        return cls(
            channel=layout.channel(fit.cascaded, fit.direct),
            blocks=blocks,
            reading=reading,
            probes=len(readings.states),
            spare=fit.spare,
            comparison=Comparison.of(fit, readings),
            layout=layout,
            errors=fit.errors,
            cause=verdict.cause,
            diagnosis="" if fit.errors is None else verdict.in_words(layout, fit.errors.misfits.max()),
            usable=verdict.usable,
        )

    @property
    def misfits(self) -> RealArray | None:
        """For each user and then each Eve, on its worst subcarrier."""
        return (
            None
            if self.errors is None
            else self.errors.misfits.reshape(-1, self.layout.receivers).max(axis=0)
        )

    @property
    def delta(self) -> float | None:
        """For `robust`, and statistical: the greatest of the users'."""
        return self._deltas(None)[0]

    @property
    def eve_delta(self) -> float | None:
        return self._deltas(None)[1]

    @property
    def outage_delta(self) -> float | None:
        """The same error as `outage` reads δ. It holds for the default outage, or a lower one."""
        return self._deltas(_DEFAULT_OUTAGE)[0]

    @property
    def eve_outage_delta(self) -> float | None:
        return self._deltas(_DEFAULT_OUTAGE)[1]

    @property
    def misfit(self) -> float | None:
        """The worst receiver's unexplained amplitude, against how much the probes moved its readings."""
        return None if self.misfits is None else float(self.misfits.max())

    def settings_for(self, settings: Settings, *, keep_delta: bool = False) -> Settings:
        """Return `settings` for solving `channel`: with the blocks' table, and δ no lower than the fit's."""
        # A poor coherent fit is still least squares, with a δ that says how poor. Any other is arbitrary.
        if not self.usable and self.reading != "coherent":
            raise InputError(f"this channel is not fit to solve: {self.diagnosis}")
        if settings.table is not None and not np.array_equal(settings.table, self.blocks.surface):
            raise InputError("surface or bits differs from the table that the channel was sounded with")
        changes: dict[str, Any] = {}
        if settings.bits is None:
            changes["surface"] = self.blocks.table
        if settings.mode in ERROR_MODES and not keep_delta:
            changes |= self._raised_deltas(settings)
        fitted = settings.replace(**changes)
        fitted.check_fits(self.channel)
        return fitted

    def report(self) -> dict[str, Any]:
        """Return the fit as plain values."""
        return {
            "reading": self.reading,
            "elements": self.blocks.elements,
            "blocks": self.blocks.count,
            "probes": self.probes,
            "spare": self.spare,
            "misfit": self.misfit,
            "misfits": None if self.misfits is None else self.misfits.tolist(),
            "delta": self.delta,
            "eve_delta": self.eve_delta,
            "outage_delta": self.outage_delta,
            "eve_outage_delta": self.eve_outage_delta,
            "confidence": CONFIDENCE,
            "cause": self.cause,
            "diagnosis": self.diagnosis,
        }

    def plot(self, path: FilePath | None = None) -> "Figure":
        """Draw each receiver's predicted power against its measured one, and save that if `path` is given."""
        return self.comparison.plot(path)

    def __repr__(self) -> str:
        figures = {name: getattr(self, name) for name in ("misfit", "delta", "eve_delta", "outage_delta")}
        heading = (
            f"ChannelEstimate: {describe_sizes(self.channel)}, from {self.probes} {self.reading} readings"
        )
        return summary(heading, figures | {"diagnosis": self.diagnosis or None})

    def _deltas(self, outage: float | None) -> tuple[float | None, float | None]:
        """Return the users' δ and Eve's: for that outage, or for the worst case."""
        if self.errors is None:
            return None, None
        each = self.errors.deltas if outage is None else self.errors.outage_deltas_at(outage)
        users = self.layout.user_links
        return float(each[users].max()), float(each[~users].max()) if self.layout.eves else None

    def _raised_deltas(self, settings: Settings) -> dict[str, float]:
        if self.delta is None:
            raise InputError(f"mode {settings.mode!r} needs a δ, and that takes spare probes")
        sounded = self._deltas(settings.outage if settings.mode == "outage" else None)
        raised = {}
        for name, asked, measured in zip(("delta", "eve_delta"), settings.deltas, sounded, strict=True):
            raised[name] = max(asked, measured or 0.0)
            if raised[name] > 1:
                raise InputError(
                    f"the sounded {name} is {raised[name]:.3g}, but mode {settings.mode!r} can guard "
                    "1 at most: use longer or stronger pilots, or larger groups"
                )
        return raised


def estimate_channel(
    patterns: ArrayLike,
    users: ArrayLike,
    eve: ArrayLike | None = None,
    *,
    bits: int | None = None,
    surface: ArrayLike | None = None,
    group: int | str = 1,
    columns: int | None = None,
    reading: str = "coherent",
    eves: ArrayLike | None = None,
    frequencies: ArrayLike | None = None,
) -> ChannelEstimate:
    """Estimate the channel from P probes, given in the order in which they were measured.

    `patterns` is P×N states, whose reflections come from `bits` or `surface`. If they move blocks of elements
    together, `group` says which: 4, or "2x2" with `columns`. `users` (P×K×M) and `eve` (P×M) or `eves`
    (P×E×M) are the effective channels under them. With `frequencies`, each has an axis of F after P.

    `reading` is "coherent", which needs N + 1 independent patterns, or "free-phase" or "power", which need
    about 4 N random ones. Under "power" the arrays hold |h|², and have no axis of M.
    """
    method = method_for(reading)
    table = Settings().replace(bits=bits, surface=surface).table
    if table is None:
        raise InputError("bits or surface is needed, to say what each state reflects")
    states = _checked_states(patterns, table.shape[-1])
    values, layout = _checked_values(method, len(states), users, eve, eves, frequencies)
    blocks = Blocks(table, states.shape[1], group, columns)
    reduced = np.empty((len(states), blocks.count), np.uint8)
    for index, pattern in enumerate(states):
        shared = blocks.reduce(pattern.tobytes())
        if shared is None:
            raise InputError(f"patterns[{index}] is not constant on each block of group {group}")
        reduced[index] = np.frombuffer(shared, np.uint8)
    readings = Readings(reduced, values, layout)
    with one_thread():
        return ChannelEstimate.of(method.fit_any(blocks, readings), method.reading, blocks, readings)


def one_thread() -> Any:
    """Keep BLAS to one thread. A fit is many small products, whose threads would mostly wait."""
    return _thread_pools().limit(limits=1, user_api="blas")


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def _checked_states(patterns: Any, choices: int) -> StateArray:
    if isinstance(patterns, list | tuple):
        patterns = [list(pattern) if isinstance(pattern, bytes) else pattern for pattern in patterns]
    values = complex_array("patterns", np.asarray(patterns, int) if _is_boolean(patterns) else patterns)
    if values.ndim != 2 or not values.size:
        raise InputError(
            f"patterns has shape {values.shape}, but must be P×N: a row of states for each probe"
        )
    check_sizes({"N": values.shape[1]})
    if not np.isin(values, np.arange(choices)).all():
        raise InputError(f"patterns must hold states: whole numbers from 0 to {choices - 1}")
    return values.real.astype(np.uint8)


def _is_boolean(patterns: object) -> bool:
    return isinstance(patterns, np.ndarray) and patterns.dtype == bool


def _checked_values(
    method: type[Method],
    count: int,
    users: ArrayLike,
    eve: ArrayLike | None,
    eves: ArrayLike | None,
    frequencies: ArrayLike | None,
) -> tuple[ComplexArray, Layout]:
    """Return the amplitudes as probes × links × antennas."""
    if eve is not None and eves is not None:
        raise InputError("eve and eves are both given: use eves, with a row for each Eve")
    band = None if frequencies is None else _checked_band(frequencies)
    sizes = {"P": count} if band is None else {"P": count, "F": len(band)}
    lead, last = "".join(sizes), "" if method.reading == "power" else "M"
    rows = []
    for name, given, axes in (("users", users, "K"), ("eve", eve, ""), ("eves", eves, "E")):
        if given is not None or name == "users":
            array = _checked_array(method, name, given, lead + axes + last, sizes)
            rows.append(array.reshape(count, sizes.get("F", 1), -1, sizes.get("M", 1)))
    stacked = np.concatenate(rows, axis=2)
    layout = Layout(sizes["K"], stacked.shape[2] - sizes["K"], stacked.shape[3], band)
    return method.amplitudes(stacked).reshape(count, -1, layout.antennas), layout


def _checked_array(
    method: type[Method], name: str, given: ArrayLike | None, axes: str, sizes: dict[str, int]
) -> ComplexArray:
    """Return an array that has these axes, and add its sizes to those that are known."""
    array = complex_array(name, given)
    if method.reading == "power" and array.ndim == len(axes) + 1 and name == "users":
        method.amplitudes(array)  # it explains why several antennas cannot be
    if method.reading == "power" and array.shape[len(axes) :] == (1,):
        array = array[..., 0]
    found = dict(zip(axes, array.shape, strict=False))
    if array.ndim != len(axes) or any(sizes.get(axis, size) != size for axis, size in found.items()):
        known = ", ".join(f"{axis}={size}" for axis, size in sizes.items() if axis in axes)
        powers = name == "users" and "M" in axes and array.ndim == len(axes) - 1 and not array.imag.any()
        hint = ". For powers, pass reading='power'" * powers
        raise InputError(f"{name} has shape {array.shape}, but must be {'×'.join(axes)} with {known}{hint}")
    check_sizes({axis: size for axis, size in found.items() if axis != "P"})
    sizes.update(found)
    return array


def _checked_band(frequencies: ArrayLike) -> tuple[float, ...]:
    values = complex_array("frequencies", frequencies)
    if values.ndim != 1 or values.imag.any():
        raise InputError("frequencies must be a vector of F real values, in Hz")
    return tuple(values.real.tolist())
