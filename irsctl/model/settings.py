"""The one settings type. A setting has one name as a keyword, a TOML key and a flag."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from numbers import Integral, Real
from statistics import NormalDist
from typing import Any

import numpy as np

from irsctl.model.arrays import ComplexArray, RealArray
from irsctl.model.channel import LIMITS, Channel
from irsctl.model.errors import InputError, printable, suggestion
from irsctl.model.surface import MAX_BITS, check_rows, ideal_states, state_table

# The native engine knows a mode, a method and an objective by its index.
MODES = ("perfect", "robust", "unknown-eve", "sum-rate", "outage")
EFFORTS = ("normal", "thorough")
METHODS = ("native", "paper", "closed-form")
OBJECTIVES = ("sum", "max-min")
ERROR_MODES = ("robust", "unknown-eve", "outage")  # those that allow for `delta`
ERROR_SETTINGS = ("delta", "eve_delta", "outage")

_MODES_OF_METHOD = {"paper": MODES[:4], "closed-form": ("perfect", "sum-rate")}
# The first release refuses a stored setting that it does not know.
_ADDED_SINCE_RELEASE = ("outage", "objective", "min_rate", "eve_antennas", "eve_cancels")

_DBM_LIMIT = 300.0
_RANGES = {
    "power_dbm": (-_DBM_LIMIT, _DBM_LIMIT),
    "eve_noise_dbm": (-_DBM_LIMIT, _DBM_LIMIT),
    "blocklength": (1.0, math.inf),
    "error_prob": (1e-300, 0.5),
    "leakage_prob": (1e-300, 0.5),
    "delta": (0.0, 1.0),
    "eve_delta": (0.0, 1.0),
    "outage": (1e-9, 0.5),
    "qos": (1e-9, 60.0),
    "deadline_us": (1e-3, math.inf),
}
_WHOLE_RANGES = {"seed": (0, 2**63 - 1), "eve_antennas": (1, LIMITS["E"]), "bits": (1, MAX_BITS)}
_PER_USER_RANGES = {"noise_dbm": (-_DBM_LIMIT, _DBM_LIMIT), "min_rate": (0.0, 1000.0), "weights": (0.0, 1e12)}
_CHOICES = {"mode": MODES, "effort": EFFORTS, "method": METHODS, "objective": OBJECTIVES}
_OPTIONAL = ("eve_noise_dbm", "eve_delta", "deadline_us", "weights", "bits", "surface")

_IDEAL_TABLES = {bits: state_table(ideal_states(bits)) for bits in range(1, MAX_BITS + 1)}
_normal_quantile = NormalDist().inv_cdf


def watts(dbm: float) -> float:
    return float(10 ** ((dbm - 30) / 10))


@dataclass(frozen=True, kw_only=True, eq=False)
class Settings:
    """What to solve for, checked on construction. docs/settings.md explains each field."""

    mode: str = "perfect"
    power_dbm: float = 20.0
    noise_dbm: float | Sequence[float] = -114.0
    eve_noise_dbm: float | None = None
    blocklength: float = 100.0
    error_prob: float = 1e-5
    leakage_prob: float = 1e-5
    delta: float = 0.02
    eve_delta: float | None = None
    qos: float = 0.5
    weights: Sequence[float] | None = None
    bits: int | None = None
    surface: ComplexArray | None = None
    effort: str = "normal"
    deadline_us: float | None = None
    method: str = "native"
    seed: int = 0
    outage: float = 0.01
    objective: str = "sum"
    min_rate: float | Sequence[float] = 0.0
    eve_antennas: int = 1
    eve_cancels: bool = False

    def __post_init__(self) -> None:
        self._take(vars(self))

    def _take(self, values: Mapping[str, Any]) -> None:
        vars(self).update({name: _checked(name, value) for name, value in values.items()})
        if self.bits is not None and self.surface is not None:
            raise InputError("bits and surface are both given: a surface table takes the place of bits")
        if self.objective != "sum" and self.has_floors:
            raise InputError(
                f"min_rate needs objective 'sum', but objective is {self.objective!r}, which raises the "
                "least rate as far as it can go"
            )
        modes = _MODES_OF_METHOD.get(self.method, MODES)
        if self.mode not in modes:
            able = [method for method in METHODS if self.mode in _MODES_OF_METHOD.get(method, MODES)]
            raise InputError(
                f"method {self.method!r} serves the modes {', '.join(modes)}, but mode is {self.mode!r}: "
                f"use method {' or '.join(map(repr, able))}"
            )
        self._check_serves(self._extension())

    def _extension(self, channel: Channel | None = None) -> str | None:
        """Name something that goes beyond one carrier, one single-antenna Eve and the plain sum."""
        if channel is not None and channel.frequencies is not None:
            return "subcarriers"
        if self.eve_antennas > 1:
            return "an Eve with several antennas (eve_antennas)"
        if channel is not None and channel.E > 1:
            return "several Eves"
        if self.eve_cancels:
            return "an Eve who cancels (eve_cancels)"
        if self.objective != "sum":
            return f"objective {self.objective!r}"
        return "min_rate" if self.has_floors else None

    def _check_serves(self, extension: str | None) -> None:
        if extension is None:
            return
        if self.mode in ("robust", "unknown-eve"):
            method = "" if self.method == "native" else " and method 'native'"
            raise InputError(
                f"mode {self.mode!r} has no bound for {extension}: use mode 'outage'{method}, "
                "which allows for channel error too"
            )
        if self.method != "native":
            raise InputError(f"method {self.method!r} does not serve {extension}: use method 'native'")

    def is_basic(self, channel: Channel) -> bool:
        """Whether this is the paper's problem: one carrier, the plain sum, and one plain Eve at most."""
        return self._extension(channel) is None

    def replace(self, /, **changes: Any) -> Settings:
        """Return these settings with `changes`, or refuse them whole. A misspelt name gets a suggestion."""
        for name in changes:
            if name not in SETTING_NAMES:
                raise InputError(
                    f"{printable(name, 80)!r} is not a setting.{suggestion(name, SETTING_NAMES)}"
                )
        # Only the changes are checked, as every solve with a keyword comes this way.
        changed = object.__new__(Settings)
        vars(changed).update(vars(self))
        changed._take(changes)
        return changed

    @staticmethod
    def combine(settings: Settings | None, changes: Mapping[str, Any]) -> Settings:
        """Return what a function's `settings` argument and its keywords say together."""
        if settings is None:
            settings = _DEFAULTS
        elif not isinstance(settings, Settings):
            raise InputError(
                f"settings must be an irsctl.Settings or keywords, not {type(settings).__name__}"
            )
        return settings.replace(**changes) if changes else settings

    def to_plain(self) -> dict[str, Any]:
        """Return values that JSON and MessagePack can hold, for `from_plain`."""
        plain = {name: getattr(self, name) for name in SETTING_NAMES}
        for name, value in plain.items():
            if isinstance(value, tuple):
                plain[name] = list(value)
            elif isinstance(value, np.ndarray):
                plain[name] = {"real": value.real.tolist(), "imag": value.imag.tolist()}
            elif value == math.inf:
                plain[name] = "inf"
        return plain

    def to_stored(self) -> dict[str, Any]:
        """Return `to_plain` without the newer settings that are at their defaults, so older readers cope."""
        return {
            name: value
            for name, value in self.to_plain().items()
            if name not in _ADDED_SINCE_RELEASE or value != getattr(_DEFAULTS, name)
        }

    @staticmethod
    def from_plain(plain: Mapping[str, Any], base: Settings | None = None) -> Settings:
        """Return `base` (or the defaults) changed by values in the form of `to_plain`."""
        changes = {str(name): value for name, value in plain.items()}
        surface = changes.get("surface")
        if isinstance(surface, Mapping):
            if set(surface) != {"real", "imag"}:
                raise InputError("surface must have the keys real and imag")
            real, imag = state_table(surface["real"]), state_table(surface["imag"])
            if real.shape != imag.shape:
                raise InputError("surface has real and imag parts of different shapes")
            changes["surface"] = real + 1j * imag
        base = base or _DEFAULTS
        # Stored settings list every value, and one that repeats the base's was not chosen by the user.
        for name in ERROR_SETTINGS:
            if isinstance(changes.get(name), float) and changes[name] == getattr(base, name):
                del changes[name]
        return base.replace(**changes)

    def __reduce__(self) -> tuple[Any, ...]:
        return Settings.from_plain, (self.to_plain(),)

    def stated_errors(self) -> list[str]:
        """Name the ERROR_SETTINGS that the user gave. A typed 0.02 equals the default, but is not it."""
        return [name for name in ERROR_SETTINGS if getattr(self, name) is not getattr(_DEFAULTS, name)]

    def describe(self) -> str:
        """Return the job in a few words, for a report."""
        words = [f"mode {self.mode}"]
        if self.method != "native":
            words.append(f"method {self.method}")
        if self.surface is not None:
            words.append(f"a table of {self.surface.shape[-1]} states")
        else:
            words.append("continuous phases" if self.bits is None else f"{self.bits}-bit phases")
        words.append(f"blocklength {self.blocklength:g}")
        if any(self.deltas):
            users, eve = self.deltas
            promise = f"outage {self.outage:g}" if self.mode == "outage" else "worst cases"
            words.append(f"{promise} for δ={users:g}" + (f" (Eve's {eve:g})" if eve != users else ""))
        if self.eve_antennas > 1:
            words.append(f"{self.eve_antennas} antennas for each Eve")
        if self.eve_cancels:
            words.append("Eve cancels")
        if self.objective != "sum" or self.has_floors:
            words.append("with rate floors" if self.has_floors else self.objective)
        return ", ".join(words)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Settings) and self.to_plain() == other.to_plain()

    def check_fits(self, channel: Channel) -> None:
        """Refuse a channel that these settings cannot be used on."""
        if self.mode in ("perfect", "robust", "outage") and not channel.has_eve:
            raise InputError(
                f"eve is missing, and mode {self.mode!r} needs her channel: "
                "give eve (or cascaded_eve), or use mode 'unknown-eve' or 'sum-rate'"
            )
        if channel.E % self.eve_antennas:
            raise InputError(
                f"eve_antennas is {self.eve_antennas}, but E is {channel.E}: each eavesdropper takes "
                f"{self.eve_antennas} consecutive rows of eves, so E must be a multiple of that"
            )
        self._check_serves(self._extension(channel))
        for name in ("noise_dbm", "weights", "min_rate"):
            values = getattr(self, name)
            if isinstance(values, tuple) and len(values) != channel.K:
                raise InputError(f"{name} has {len(values)} values, but K is {channel.K}")
        if self.surface is not None:
            check_rows(self.surface, channel.N)

    @property
    def power_w(self) -> float:
        return watts(self.power_dbm)

    @property
    def table(self) -> ComplexArray | None:
        """Each state's reflection, from `surface` or `bits`. None means continuous phases."""
        return self.surface if self.bits is None else _IDEAL_TABLES[self.bits]

    @property
    def dispersion_penalties(self) -> tuple[float, float]:
        """ξ for the users and for Eve, in nats. Both are 0 for long blocks."""
        root = math.sqrt(self.blocklength)
        return abs(_normal_quantile(self.error_prob)) / root, abs(_normal_quantile(self.leakage_prob)) / root

    backoffs = dispersion_penalties  # its first name, which programs may use

    @property
    def deltas(self) -> tuple[float, float]:
        """δ for the users and for Eve. Both are 0 in the modes that trust the estimate."""
        if self.mode not in ERROR_MODES:
            return 0.0, 0.0
        return self.delta, self.delta if self.eve_delta is None else self.eve_delta

    @property
    def target_sinr(self) -> float:
        """The least SINR at which a user's rate reaches `qos`."""
        penalty, nats, sinr = self.dispersion_penalties[0], self.qos * math.log(2), math.inf
        # From above, the fixed point falls to the largest root, and is safe wherever it stops.
        for _ in range(200):
            last, sinr = sinr, math.expm1(nats + penalty * math.sqrt(2 / (1 + 1 / sinr)))
            if sinr >= last:
                break
        return sinr

    def noise_w(self, users: int) -> RealArray:
        """Return the noise power in watts for each user, and then for Eve."""
        dbm = _for_each(self.noise_dbm, users)
        dbm.append(min(dbm) if self.eve_noise_dbm is None else self.eve_noise_dbm)
        return np.array([watts(value) for value in dbm])

    def user_weights(self, users: int) -> RealArray:
        return np.array(self.weights or [1.0] * users)

    @property
    def has_floors(self) -> bool:
        return any(self.min_rate) if isinstance(self.min_rate, tuple) else bool(self.min_rate)

    def rate_floors(self, users: int) -> RealArray:
        """Return each user's `min_rate` in bit/s/Hz. A user of weight 0 has none."""
        floors = np.array(_for_each(self.min_rate, users))
        return floors if self.weights is None else floors * (self.user_weights(users) > 0)


SETTING_NAMES = tuple(field.name for field in fields(Settings))


def _for_each(value: float | Sequence[float], users: int) -> list[float]:
    return [value] * users if isinstance(value, float | int) else list(value)


def _checked(name: str, value: Any) -> Any:
    """Return a setting in the form in which it is kept."""
    if value is None and name in _OPTIONAL:
        return None
    if name in _CHOICES:
        return _choice(name, value, _CHOICES[name])
    if name in _RANGES:
        return _number(name, value, *_RANGES[name])
    if name in _WHOLE_RANGES:
        return _integer(name, value, *_WHOLE_RANGES[name])
    if name not in _PER_USER_RANGES:
        return state_table(value) if name == "surface" else _boolean(name, value)
    values = _numbers(name, value, *_PER_USER_RANGES[name])
    if name == "weights" and not any(values):
        raise InputError("weights are all zero")
    return values[0] if len(values) == 1 and name != "weights" else values


def _choice(name: str, value: object, choices: tuple[str, ...]) -> str:
    word = value.strip().lower().replace("_", "-") if isinstance(value, str) else None
    if word not in choices:
        raise InputError(
            f"{name} is {printable(repr(value), 80)}, but must be one of {', '.join(choices)}."
            + suggestion(value, choices)
        )
    return str(word)


def _number(name: str, value: object, low: float, high: float) -> float:
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    # JSON has no infinity, so it travels as text.
    if isinstance(value, str) and value.strip().lower() == "inf":
        value = math.inf
    if isinstance(value, bool) or not isinstance(value, Real):
        raise InputError(f"{name} is {printable(repr(value), 80)}, but must be a number")
    if value != value or value < low or high < value:  # type: ignore[operator]
        raise InputError(f"{name} is {printable(value, 80)}, but must be from {low:g} to {high:g}")
    return float(min(value, 1e308) if isinstance(value, int) else value)


def _numbers(name: str, value: object, low: float, high: float) -> tuple[float, ...]:
    if isinstance(value, np.ndarray):
        value = value.ravel().tolist()
    values = value if isinstance(value, list | tuple) else [value]
    if not 1 <= len(values) <= LIMITS["K"]:
        raise InputError(f"{name} has {len(values)} values, but K is from 1 to {LIMITS['K']}")
    return tuple(_number(name, item, low, high) for item in values)


def _boolean(name: str, value: object) -> bool:
    if not isinstance(value, Integral | np.bool_) or value not in (0, 1):
        raise InputError(f"{name} is {printable(repr(value), 80)}, but must be true or false")
    return bool(value)


def _integer(name: str, value: object, low: int, high: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or not low <= int(value) <= high:
        raise InputError(
            f"{name} is {printable(repr(value), 80)}, but must be a whole number from {low} to {high}"
        )
    return int(value)


_DEFAULTS = Settings()
