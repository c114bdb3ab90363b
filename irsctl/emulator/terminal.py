"""The pseudo-terminal that stands in for a serial device, and the link that names it."""

import array
import contextlib
import fcntl
import os
import sys
import termios

import serial

from irsctl.model.errors import InputError

_TCGETS2 = 0x802C542A  # Linux: settings with the speed as a number, so that any rate can be read
_OUTPUT_SPEED = 10  # its index in struct termios2


class Terminal:
    """A raw pty. The board reads and writes `descriptor`, and the host opens `device`."""

    def __init__(self, baud: int) -> None:
        # The host's end stays open here too, or the board's end would report a hang-up between hosts.
        self.descriptor, self._host_end = os.openpty()
        self.device = os.ttyname(self._host_end)
        os.set_blocking(self.descriptor, False)
        serial.Serial(self.device, baud).close()  # leaves it raw, and at the board's speed
        self._settings = array.array("I", [0] * 16)

    def host_baud(self) -> int:
        """Return the speed that the host has set. A pty records it, but does not obey it."""
        if sys.platform != "linux":
            return int(termios.tcgetattr(self._host_end)[5])
        fcntl.ioctl(self._host_end, _TCGETS2, self._settings)
        return self._settings[_OUTPUT_SPEED]

    def read(self, most: int) -> bytes:
        try:
            return os.read(self.descriptor, most)
        except BlockingIOError:  # the host flushed its output
            return b""

    def write(self, data: bytes) -> None:
        """Send `data`. As on a real line, what a full buffer cannot take is lost."""
        with contextlib.suppress(BlockingIOError):
            os.write(self.descriptor, data)

    def close(self) -> None:
        os.close(self.descriptor)
        os.close(self._host_end)


def check_link_path(port: str) -> None:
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


def make_link(port: str, device: str) -> None:
    if os.path.islink(port):
        os.unlink(port)
    os.symlink(device, port)


def remove_link(port: str, device: str) -> None:
    """Remove the link, unless someone has put something else in its place."""
    with contextlib.suppress(OSError):
        if os.readlink(port) == device:
            os.unlink(port)
