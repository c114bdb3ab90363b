"""The pseudo-terminal that stands in for a serial device, and the link that names it."""

import contextlib
import os

import serial

from irsctl.boards.transports.serial_port import line_speed
from irsctl.emulator.connector import Connector
from irsctl.model.errors import InputError


class Terminal(Connector):
    """A raw pty, which the host opens through the link `port`."""

    def __init__(self, port: str, baud: int) -> None:
        _check_link_path(port)
        self.port, self._baud = port, baud
        self._open()

    def host_baud(self) -> int:
        return line_speed(self._host_end)  # a pty records it, but does not obey it

    def plug(self) -> None:
        if os.path.islink(self.port):
            os.unlink(self.port)
        os.symlink(self._device, self.port)

    def unplug(self) -> None:
        self._remove_link()
        old = self.descriptor, self._host_end
        self._open()  # while the old pty still holds its name, so that their names differ
        for end in old:
            os.close(end)

    def read(self, most: int) -> bytes:
        try:
            return os.read(self.descriptor, most)
        except BlockingIOError:  # the host flushed its output
            return b""

    def write(self, data: bytes) -> None:
        with contextlib.suppress(BlockingIOError):
            os.write(self.descriptor, data)

    def close(self) -> None:
        self._remove_link()
        os.close(self.descriptor)
        os.close(self._host_end)

    def _open(self) -> None:
        # The host's end stays open here too, or the board's end would report a hang-up between hosts.
        self.descriptor, self._host_end = os.openpty()
        self._device = os.ttyname(self._host_end)
        os.set_blocking(self.descriptor, False)
        serial.Serial(self._device, self._baud).close()  # leaves it raw, and at the board's speed

    def _remove_link(self) -> None:
        """Remove the link, unless someone has put something else in its place."""
        with contextlib.suppress(OSError):
            if os.readlink(self.port) == self._device:
                os.unlink(self.port)


def _check_link_path(port: str) -> None:
    """Refuse a path that is taken by anything but a dead link, or a link to a pty."""
    folder = os.path.dirname(os.path.abspath(port))
    if not os.path.isdir(folder):
        raise InputError(f"port {port} is in the folder {folder}, which does not exist")
    if not os.access(folder, os.W_OK):
        raise InputError(f"port {port} is in a folder that you cannot write to: use one such as /tmp")
    if os.path.exists(port) and not (
        os.path.islink(port) and os.readlink(port).startswith(("/dev/pts/", "/dev/ttys"))
    ):
        raise InputError(f"port {port} exists, and the emulator would replace it with a link: use a new path")
