"""The flags of every command that talks to a daemon."""

from collections.abc import Callable

from irsctl.cli.options import Command, Flag, flag_group

_SOCKET_FLAGS = {
    "estimates": Flag(str, "The daemon's estimates socket. Default tcp://127.0.0.1:5555."),
    "decisions": Flag(str, "The daemon's decisions socket. Default tcp://127.0.0.1:5556."),
    "control": Flag(str, "The daemon's control socket. Default tcp://127.0.0.1:5557."),
}
_KEY_FLAGS = {
    "key": Flag(str, "This client's .key_secret file, for a daemon that uses CURVE."),
    "server_key": Flag(str, "The daemon's public .key file."),
}


def client_flags(*sockets: str) -> Callable[[Command], Command]:
    """Give a command flags for `sockets` and for keys. They arrive in `connection`, as Client's keywords."""
    return flag_group("connection", {name: _SOCKET_FLAGS[name] for name in sockets} | _KEY_FLAGS)
