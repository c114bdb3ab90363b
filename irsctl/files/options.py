"""The options that say how to read a channel file that is not laid out as irsctl's own."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from numbers import Integral

from irsctl.model.atomic import FilePath
from irsctl.model.channel import ARRAY_NAMES, AXES
from irsctl.model.errors import InputError, printable, suggestion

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

    def __post_init__(self) -> None:
        for option in ("array", "axes"):
            if not isinstance(getattr(self, option), Mapping):
                raise InputError(f"{option} must map the arrays' names to text, as a dict does")
        sources = {_name("array", name, WEIGHTS): str(source) for name, source in self.array.items()}
        axes = {_name("axes", name): str(letters).upper() for name, letters in self.axes.items()}
        transpose, conjugate = _names("transpose", self.transpose), _names("conjugate", self.conjugate)
        for name, letters in axes.items():
            if not letters or len(set(letters)) < len(letters) or set(letters) - {*AXES[name], DRAW_AXIS}:
                raise InputError(
                    f"axes for {name} is {letters[:20]!r}, but must be the letters of {AXES[name]} in their "
                    f"stored order, with {DRAW_AXIS} for the draws"
                )
            if name in transpose:
                raise InputError(f"transpose and axes both name {name}: axes alone gives the stored order")
        draws = None if self.draws is None else str(self.draws).lower()
        if draws not in (None, "first", "last"):
            raise InputError(f"draws is {printable(draws, 20)!r}, but must be first or last")
        if self.draw is not None and (not isinstance(self.draw, Integral) or self.draw < 0):
            raise InputError(f"draw is {printable(self.draw, 20)}, but must be a whole number from 0")
        checked = {
            "array": sources,
            "axes": axes,
            "transpose": transpose,
            "conjugate": conjugate,
            "draws": draws,
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    @property
    def states_draws(self) -> bool:
        """Whether the user says that the file is a stack."""
        return bool(self.draws) or any(DRAW_AXIS in letters for letters in self.axes.values())

    def stated_axes(self, name: str) -> str | None:
        """Return the order in which the user says that the array is stored."""
        if name in self.axes:
            return self.axes[name]
        return AXES[name][::-1] if {name, ALL} & set(self.transpose) else None

    def conjugates(self, name: str) -> bool:
        return bool({name, ALL} & set(self.conjugate))


def _names(option: str, names: Iterable[str]) -> tuple[str, ...]:
    return tuple(_name(option, name, ALL) for name in (names.split(",") if isinstance(names, str) else names))


def _name(option: str, word: str, *others: str) -> str:
    spellings = {name.lower(): name for name in (*ARRAY_NAMES, *others)}
    name = spellings.get(str(word).strip().lower().replace("-", "_"))
    if name is None:
        raise InputError(
            f"{option} names {printable(word, 40)!r}, but takes irsctl's names for the arrays: "
            f"{', '.join(spellings.values())}.{suggestion(word, spellings.values())}"
        )
    return name
