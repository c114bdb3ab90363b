"""The options that say how to read a channel file that is not laid out as irsctl's own."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from numbers import Integral

from irsctl.model.atomic import FilePath
from irsctl.model.errors import InputError, printable, suggestion
from irsctl.model.layout import AXES, FREQUENCIES, axes_of

WEIGHTS = "weights"
DRAW_AXIS = "D"
ALL = "all"
NONE = "none"


@dataclass(frozen=True, kw_only=True)
class LoadOptions:
    """Each field is a keyword of `load_channel` and a flag. docs/files.md explains them."""

    array: Mapping[str, FilePath] = field(default_factory=dict)  # our name: VARIABLE, FILE[:VARIABLE] or none
    struct: str | None = None
    transpose: Iterable[str] = ()
    conjugate: Iterable[str] = ()
    axes: Mapping[str, str] = field(default_factory=dict)  # our name: the stored axes, such as "NMK"
    draws: str | None = None  # "first" or "last"
    draw: int | None = None
    direct_row: str | None = None  # "first" or "last": that row of the N+1 is the direct path

    def __post_init__(self) -> None:
        for option in ("array", "axes"):
            if not isinstance(getattr(self, option), Mapping):
                raise InputError(f"{option} must map the arrays' names to text, as a dict does")
        sources = {
            _name("array", name, WEIGHTS, FREQUENCIES): str(source) for name, source in self.array.items()
        }
        axes = {_name("axes", name): str(letters).upper() for name, letters in self.axes.items()}
        transpose, conjugate = _names("transpose", self.transpose), _names("conjugate", self.conjugate)
        for name, letters in axes.items():
            if (
                not letters
                or len(set(letters)) < len(letters)
                or set(letters) - {*AXES[name], "F", DRAW_AXIS}
            ):
                raise InputError(
                    f"axes for {name} is {letters[:20]!r}, but must be the letters of {AXES[name]} in their "
                    f"stored order, with {DRAW_AXIS} for the draws and F for subcarriers"
                )
            if name in transpose:
                raise InputError(f"transpose and axes both name {name}: axes alone gives the stored order")
        if self.draw is not None and (not isinstance(self.draw, Integral) or self.draw < 0):
            raise InputError(f"draw is {printable(self.draw, 20)}, but must be a whole number from 0")
        checked = {
            "array": sources,
            "axes": axes,
            "transpose": transpose,
            "conjugate": conjugate,
            "draws": _end("draws", self.draws),
            "direct_row": _end("direct_row", self.direct_row),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    @property
    def states_draws(self) -> bool:
        """Whether the user says that the file is a stack."""
        return bool(self.draws) or any(DRAW_AXIS in letters for letters in self.axes.values())

    def stated_axes(self, name: str, wideband: bool) -> str | None:
        """Return the order in which the user says that the array is stored."""
        if name in self.axes:
            return self.axes[name]
        return axes_of(name, wideband)[::-1] if {name, ALL} & set(self.transpose) else None

    def conjugates(self, name: str) -> bool:
        return bool({name, ALL} & set(self.conjugate))


def _end(option: str, value: object) -> str | None:
    end = None if value is None else str(value).lower()
    if end not in (None, "first", "last"):
        raise InputError(f"{option} is {printable(end, 20)!r}, but must be first or last")
    return end


def _names(option: str, names: Iterable[str]) -> tuple[str, ...]:
    return tuple(_name(option, name, ALL) for name in (names.split(",") if isinstance(names, str) else names))


def _name(option: str, word: str, *others: str) -> str:
    spellings = {name.lower(): name for name in (*AXES, *others)}
    name = spellings.get(str(word).strip().lower().replace("-", "_"))
    if name is None:
        raise InputError(
            f"{option} names {printable(word, 40)!r}, but takes irsctl's names for the arrays: "
            f"{', '.join(spellings.values())}.{suggestion(word, spellings.values())}"
        )
    return name
