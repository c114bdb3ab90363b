"""`irsctl keys`: make CURVE key pairs."""

from typing import Annotated

import typer

from irsctl.model.errors import InputError, printable


def command(
    names: Annotated[
        list[str],
        typer.Argument(metavar="NAME...", help="Each becomes NAME.key (public) and NAME.key_secret."),
    ],
) -> None:
    """Make CURVE key pairs, one for the daemon and one for each client.

    Only its owner can open a secret file, and no file is ever overwritten.

    \b
    Example:
      irsctl keys keys/daemon keys/clients/radio
      irsctl daemon --port /dev/ttyUSB0 --key keys/daemon.key_secret --allow keys/clients
      irsctl status --key keys/clients/radio.key_secret --server-key keys/daemon.key
    """
    from irsctl.wire.keys import make_keys

    for name in names:
        if name.rpartition("/")[2] in ("", ".", ".."):
            raise InputError(f"{name!r} is a folder: add a name for the pair, as in keys/daemon")
    for name in names:
        public, secret = make_keys(name)
        print(f"{printable(public)}: public, for the other end")
        print(f"{printable(secret)}: secret, to stay on this machine")
