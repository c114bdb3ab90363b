"""What the daemon is told: flags over a flat TOML file, with one name for both. docs/daemon.md lists them."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import msgspec

from irsctl.boards import registry
from irsctl.boards.config import BOARD_KEYS, BoardConfig, check_range
from irsctl.files.tables import resolve_surface, surface_beside
from irsctl.files.toml import read_toml
from irsctl.model import cautions
from irsctl.model.errors import InputError, printable, suggestion
from irsctl.model.settings import SETTING_NAMES, Settings
from irsctl.sounding.session import SoundingOptions
from irsctl.wire import messages

_Options = TypeVar("_Options", bound=msgspec.Struct)
_YEAR_S = 365 * 86_400


class LoopOptions(msgspec.Struct, frozen=True, kw_only=True):
    """How the control step behaves. Like the solver's settings, these can change while it runs."""

    stale_ms: float = 1000.0
    min_gain: float = 0.0
    guard_us: float = 0.0  # 0 means no guard
    learn_delta: bool = False
    wait_for_board: bool = False
    stuck: str = ""  # element=state pairs, with commas
    sound_every: float = 0.0  # seconds; 0 means only on request
    sound_keep_delta: bool = False

    def __post_init__(self) -> None:
        check_range("stale_ms", self.stale_ms, 1, _YEAR_S * 1000)
        check_range("min_gain", self.min_gain, 0, 1)
        check_range("guard_us", self.guard_us, 0, 10_000_000)
        check_range("sound_every", self.sound_every, 0, _YEAR_S)
        self.stuck_states()

    def check_suit(self, settings: Settings) -> None:
        if self.learn_delta and settings.mode != "outage":
            raise InputError(
                f"learn_delta needs mode 'outage', but mode is {settings.mode!r}: give --mode outage, or "
                "turn it off (`irsctl set --reset learn-delta`)"
            )

    def stuck_states(self) -> dict[int, int]:
        pairs = [pair.partition("=") for pair in self.stuck.split(",") if pair.strip()]
        try:
            states = {int(element): int(state) for element, _, state in pairs}
        except ValueError:
            raise InputError(
                f"stuck is {printable(self.stuck, 80)!r}, but must be element=state pairs, such as 3=0,17=1"
            ) from None
        if len(states) < len(pairs):
            raise InputError("stuck names an element twice")
        return states


class ProcessOptions(msgspec.Struct, frozen=True, kw_only=True):
    """The daemon's sockets, files and scheduling, which are fixed once it has started."""

    estimates: str = messages.DEFAULT_ESTIMATES
    decisions: str = messages.DEFAULT_DECISIONS
    control: str = messages.DEFAULT_CONTROL
    heartbeat_ms: int = 1000
    key: str | None = None
    allow: str | tuple[str, ...] = ()
    insecure: bool = False
    gnuradio: str | None = None
    record: str | None = None
    overwrite: bool = False
    metrics: str | int | None = None
    cpu: int | None = None
    priority: int | None = None
    busy_poll: bool = False
    spin_us: int = 0

    def __post_init__(self) -> None:
        check_range("heartbeat_ms", self.heartbeat_ms, 0, 600_000)
        check_range("spin_us", self.spin_us, 0, 1_000_000)
        if self.cpu is not None:
            check_range("cpu", self.cpu, 0, 65_535)
        if self.priority is not None:
            check_range("priority", self.priority, 1, 99)
        if self.allow and self.key is None:
            raise InputError("allow is given without key: the daemon needs a key of its own to check others")

    @property
    def spin_ns(self) -> int:
        # At real-time priority a yield lets no ordinary process in, so the spin would starve them.
        return self.spin_us * 1000 if self.priority is None else 0

    @property
    def allowed(self) -> tuple[str, ...]:
        return (self.allow,) if isinstance(self.allow, str) else self.allow


class _Carrier(msgspec.Struct):
    frequency_ghz: float | None = None


LIVE_OPTIONS = LoopOptions.__struct_fields__
_SOUNDING_KEYS = {
    "sound_reading": "reading",
    "sound_group": "group",
    "sound_spare": "spare",
    "sound_timeout_ms": "probe_timeout_ms",
    "sound_retries": "retries",
    "sound_toggle": "toggle",
}
CONFIG_KEYS = (*BOARD_KEYS, *SETTING_NAMES, *LIVE_OPTIONS, *ProcessOptions.__struct_fields__, *_SOUNDING_KEYS)
_PATH_KEYS = ("wiring", "key", "allow", "record")


@dataclass(frozen=True)
class DaemonConfig:
    board: BoardConfig
    settings: Settings
    loop: LoopOptions
    process: ProcessOptions
    sounding: SoundingOptions
    warnings: tuple[str, ...] = ()  # of settings that would flatter the figures

    @classmethod
    def from_plain(cls, plain: Mapping[str, Any]) -> DaemonConfig:
        """Return the config for a flat map of CONFIG_KEYS, or refuse it by name."""
        _check_keys(plain)
        settings = Settings.from_plain(_setting_changes(plain))
        config = cls(
            settings=settings,
            warnings=tuple(cautions.of_settings(settings, plain.keys())),
            loop=_convert(LoopOptions, plain),
            process=_convert(ProcessOptions, plain),
            sounding=_sounding_options(plain),
            board=BoardConfig.from_plain(_among(plain, BOARD_KEYS)),
        )
        config.loop.check_suit(settings)
        config.board.check_reflections(config.settings.surface is not None)
        return config

    @classmethod
    def load(cls, path: str | os.PathLike[str] | None, flags: Mapping[str, Any]) -> DaemonConfig:
        """Return the config of the file at `path`, if there is one, with `flags` laid over it."""
        return cls.from_plain(_overlaid(path, flags))


def load_settings(path: str | os.PathLike[str], flags: Mapping[str, Any] | None = None) -> dict[str, Any]:
    """Return the solver's settings in a daemon's file under `flags`, as changes for `Settings.replace`."""
    changes = _setting_changes(_overlaid(path, flags or {}))
    checked = Settings.from_plain(changes)
    return {name: getattr(checked, name) for name in changes}


def changed(
    settings: Settings, options: LoopOptions, changes: Mapping[str, Any]
) -> tuple[Settings, LoopOptions]:
    """Return what a `settings` request asks for, or refuse it whole."""
    for name in changes:
        if name in CONFIG_KEYS and name not in SETTING_NAMES + LIVE_OPTIONS:
            raise InputError(f"{name} cannot change while the daemon runs: restart it")
    _check_keys(changes, SETTING_NAMES + LIVE_OPTIONS)
    solver_changes = _among(changes, SETTING_NAMES)
    if "bits" in changes or "surface" in changes:
        solver_changes = {"bits": None, "surface": None} | solver_changes
    return (
        Settings.from_plain(solver_changes, settings),
        _convert(LoopOptions, msgspec.structs.asdict(options) | dict(changes)),
    )


def _overlaid(path: str | os.PathLike[str] | None, flags: Mapping[str, Any]) -> dict[str, Any]:
    stored = {} if path is None else _read(path)
    if "bits" in flags or "surface" in flags:  # each takes the place of the other
        stored = {name: value for name, value in stored.items() if name not in ("bits", "surface")}
    return {**stored, **flags}


def _read(path: str | os.PathLike[str]) -> dict[str, Any]:
    stored = read_toml(path)
    try:
        _check_keys(stored)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    folder = Path(path).parent
    stored |= {name: _beside(Path(path), stored[name]) for name in _among(stored, _PATH_KEYS)}
    if "surface" in stored:
        stored["surface"] = surface_beside(folder, stored["surface"])
    if isinstance(stored.get("board"), str):
        stored["board"] = registry.beside(folder, stored["board"])
    return stored


def _setting_changes(plain: Mapping[str, Any]) -> dict[str, Any]:
    changes = _among(plain, SETTING_NAMES)
    if "surface" in changes:
        carrier = _convert(_Carrier, plain)
        changes["surface"] = resolve_surface(changes["surface"], carrier.frequency_ghz)
    return changes


def _sounding_options(plain: Mapping[str, Any]) -> SoundingOptions:
    options = SoundingOptions()
    for key, name in _SOUNDING_KEYS.items():
        if key in plain:
            try:
                options = options.replace(**{name: plain[key]})
            except InputError as error:
                raise InputError(str(error).replace(name, key, 1)) from None
    return options


def _among(plain: Mapping[str, Any], names: tuple[str, ...]) -> dict[str, Any]:
    return {name: value for name, value in plain.items() if name in names}


def _check_keys(plain: Mapping[str, Any], names: tuple[str, ...] = CONFIG_KEYS) -> None:
    for name, value in plain.items():
        if isinstance(value, Mapping) and name not in SETTING_NAMES + LIVE_OPTIONS:
            raise InputError(f"[{printable(name, 80)}] is a section, but the file has none: remove that line")
        if name not in names:
            raise InputError(f"{printable(name, 80)!r} is not a setting.{suggestion(name, names)}")


def _convert(kind: type[_Options], plain: Mapping[str, Any]) -> _Options:
    try:
        return msgspec.convert(_among(plain, kind.__struct_fields__), kind)
    except msgspec.ValidationError as error:
        cause, _, name = str(error).partition(" - at `$.")
        raise InputError(f"{name.rstrip('`')} has the wrong type: {cause}" if name else cause) from None


def _beside(config_file: Path, value: Any) -> Any:
    """Read a relative path from the settings file's folder, wherever the daemon was started."""
    if isinstance(value, list):
        return [_beside(config_file, item) for item in value]
    if not isinstance(value, str):
        return value
    if "\0" in value:
        raise InputError(f"{config_file}: {printable(value, 80)} is not a path")
    return str(config_file.parent / os.path.expanduser(value))
