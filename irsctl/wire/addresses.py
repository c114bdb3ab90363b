"""Who can reach a ZeroMQ address, and how to bind one without harm."""

import errno
import ipaddress
import os
import socket as unix
import stat

import zmq


def is_local(address: str) -> bool:
    """Tell whether only this machine can be at the other end of a ZeroMQ address."""
    scheme, _, rest = address.removeprefix(">").partition("://")
    if scheme in ("ipc", "inproc"):
        return True
    # A connecting address may be "source;destination".
    return scheme == "tcp" and is_loopback(rest.rpartition(";")[2].rpartition(":")[0])


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return host.lower() in ("localhost", "lo")


def bind(socket: zmq.Socket[bytes], address: str) -> None:
    """Bind, or raise OSError or ZMQError."""
    if address.startswith("ipc://"):
        _check_path_is_free(address.removeprefix("ipc://"))
    socket.bind(address)


def _check_path_is_free(path: str) -> None:
    """libzmq deletes whatever is at an ipc path, be it another program's socket or somebody's file."""
    if not os.path.lexists(path):
        return
    if not stat.S_ISSOCK(os.lstat(path).st_mode):
        raise OSError(errno.EEXIST, "a file is there")
    with unix.socket(unix.AF_UNIX) as caller:
        caller.setblocking(False)
        if caller.connect_ex(path) != errno.ECONNREFUSED:
            raise OSError(errno.EADDRINUSE, "in use")
