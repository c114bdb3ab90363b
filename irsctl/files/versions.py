"""The one check of a stored format's version."""

from irsctl.files.stored import Stored
from irsctl.model.errors import InputError, printable

VERSION_NAME = "irsctl_version"  # the variable or key in channel and design files


def stored_version(name: object, variables: list[Stored]) -> int | None:
    """Return a channel or design file's version, or None if it has no mark. Version 2 adds F and E."""
    for stored in variables:
        if stored.name == VERSION_NAME and stored.size:
            check_version(name, version := stored.read(most=1).item(), newest=2)
            return int(version)
    return None


def check_version(name: object, found: object, newest: int = 1) -> None:
    """Refuse the file `name` if its version is not one that this irsctl reads."""
    if isinstance(found, bool) or not isinstance(found, int | float) or found < 1 or found % 1 != 0:
        raise InputError(
            f"{name}: version is {printable(repr(found), 40)}, but must be a whole number from 1"
        )
    if found > newest:
        raise InputError(
            f"{name} has format version {printable(int(found), 40)}, "
            f"but this irsctl reads up to version {newest}: upgrade irsctl"
        )
