"""Where a picture goes: a file, or the output of a notebook's cell."""

import io
from pathlib import Path

from matplotlib.figure import Figure

from irsctl.model.atomic import FilePath, atomic_write, check_writable
from irsctl.model.errors import InputError

_FORMATS = ("png", "svg", "pdf")
_DPI = 130


class Picture(Figure):
    """A figure that a notebook shows even if pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()


def check_plot_path(path: FilePath) -> None:
    """Refuse a path that `save_plot` would refuse. Call it before the work that is to be drawn."""
    if _format(path) not in _FORMATS:
        raise InputError(f"plot is {path}, but must end in .{', .'.join(_FORMATS)}")
    check_writable(path)


def save_plot(figure: Figure, path: FilePath) -> None:
    check_plot_path(path)
    with atomic_write(path) as file:
        figure.savefig(file, format=_format(path), dpi=_DPI)


def _format(path: FilePath) -> str:
    return Path(path).suffix.lower().removeprefix(".")
