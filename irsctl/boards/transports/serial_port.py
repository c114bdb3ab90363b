"""A serial port as the drivers need it: exclusive, never blocking, and clear about what is wrong."""

import array
import contextlib
import errno
import fcntl
import os
import re
import sys
import termios
from typing import Any

import serial

from irsctl.boards.board import PortError, Transport
from irsctl.boards.transports.holders import Holders
from irsctl.model.errors import printable

BAUD_TOLERANCE = 0.03

_CFLAG, _OUTPUT_SPEED, _CONTROL_CHARACTERS = 2, 5, 6  # places in termios's list of attributes
_TCGETS2 = 0x802C542A  # Linux: settings with the speed as a number, so that any rate can be read
_TERMIOS2_WORDS, _TERMIOS2_OUTPUT_SPEED = 16, 10
_LIKE_AN_ADDRESS = re.compile(r"[\w.-]+:\d+|\d+(\.\d+){3}")


def line_speed(descriptor: int) -> int:
    """Return the baud rate that a terminal is set to."""
    if sys.platform != "linux":
        return int(termios.tcgetattr(descriptor)[_OUTPUT_SPEED])
    settings = array.array("I", [0] * _TERMIOS2_WORDS)
    fcntl.ioctl(descriptor, _TCGETS2, settings)
    return settings[_TERMIOS2_OUTPUT_SPEED]


class SerialTransport(Transport):
    def __init__(self, path: str | os.PathLike[str], baud: int) -> None:
        super().__init__(os.fspath(path), baud)
        self._serial: serial.Serial | None = None
        self._settings: list[Any] = []  # as `open` left them
        self._holders = Holders(self.port)

    def open(self) -> None:
        self.close()
        try:
            # pyserial asserts RTS, which an OpenSourceRIS needs.
            self._serial = serial.Serial(self.port, self.baud, timeout=0, exclusive=True)
            self.fd = self._serial.fileno()
            self._configure()
        except (OSError, termios.error, ValueError, OverflowError) as error:
            self.close()
            raise self._refusal(error) from None
        if speed := self._other_speed():  # an adapter that lacks a rate takes another, and reports no error
            self.close()
            raise PortError(
                "unusable",
                f"{self.name} kept {speed} baud when it was set to {self.baud}, so the port and not the "
                "board is at fault. Use another adapter, or a rate that both have (--baud).",
            )
        with contextlib.suppress(ValueError, NotImplementedError):
            self._serial.set_low_latency_mode(True)  # sets FTDI's timer to 1 ms

    def close(self) -> None:
        if self._serial is not None:
            if self.fd >= 0 and not self._is_pty():
                self.discard_output()  # or closing waits, up to 30 s, for the bytes to leave
            with contextlib.suppress(OSError):
                self._serial.close()
        self._serial, self.fd, self.backlog = None, -1, b""

    def discard_output(self) -> None:
        super().discard_output()
        with contextlib.suppress(termios.error):  # the next read reports a lost device
            termios.tcflush(self.fd, termios.TCOFLUSH)

    def check_settings(self) -> None:
        if change := self._change():
            raise change

    def interference(self) -> str:
        if not (others := self._holders.names()):
            return ""
        return (
            f"{self.name} is also open in {', '.join(others)}, which can take the board's replies. Stop it."
        )

    def advice(self) -> str:
        return (
            f"Check the board's power and cable, that it runs at {self.baud} baud (--baud), that --board is "
            "its kind, and that no other program has the port open."
        )

    def _other_speed(self) -> int | None:
        try:
            speed = line_speed(self.fd)
        except (OSError, termios.error):  # not every system can tell
            return None
        return speed if speed and abs(speed / self.baud - 1) > BAUD_TOLERANCE else None

    def _change(self) -> PortError | None:
        """If the settings are no longer ours, close the port and return the error that says so."""
        speed = self._other_speed()
        try:
            if not speed and termios.tcgetattr(self.fd) == self._settings:
                return None
        except termios.error:
            return None
        self.close()
        change = f"set {self.name} to {speed} baud" if speed else f"changed the settings of {self.name}"
        return PortError(
            "changed",
            f"another program {change}, so irsctl sets the port up again. If this recurs, find the program "
            f"(often ModemManager or a terminal) with `fuser -v {self.name}`.",
        )

    def _is_pty(self) -> bool:
        try:
            return os.ttyname(self.fd).startswith(("/dev/pts/", "/dev/ttys"))
        except OSError:
            return False

    def _configure(self) -> None:
        attributes = termios.tcgetattr(self.fd)
        # Closing leaves DTR and RTS asserted, so the next opening does not reset an Arduino-like board.
        attributes[_CFLAG] &= ~termios.HUPCL
        # With pyserial's VMIN of 0, an empty read means both "nothing yet" and "unplugged".
        attributes[_CONTROL_CHARACTERS][termios.VMIN] = 1
        termios.tcsetattr(self.fd, termios.TCSANOW, attributes)
        self._settings = termios.tcgetattr(self.fd)
        # pyserial's lock is only advisory, and this makes the kernel refuse everyone but root. A pty keeps
        # the flag for as long as its other end is open, so there it would outlive a killed daemon.
        if not self._is_pty():
            fcntl.ioctl(self.fd, termios.TIOCEXCL)

    def _lost(self, reason: str) -> PortError:
        change = self._change()  # under another program's VMIN, an empty read looks like a hang-up
        self.close()
        return change or PortError("lost", f"{self.name} was lost ({reason}). Check the cable and the power.")

    def _refusal(self, error: Exception) -> PortError:
        path, number = self.name, getattr(error, "errno", None)
        if number == errno.ENOENT and _LIKE_AN_ADDRESS.fullmatch(path):
            return PortError("missing", f"{path} is no device. For a board behind TCP, write tcp://{path}")
        if number in (errno.ENOENT, errno.ENODEV, errno.ENXIO):
            return PortError(
                "missing",
                f"{path} does not exist. Plug the board in and find its port with `irsctl board list`, "
                f"or start `irsctl emulate --port {path}`.",
            )
        if number in (errno.EBUSY, errno.EAGAIN):
            return PortError(
                "busy",
                f"{path} is busy: another program has it, such as a daemon or a serial terminal. "
                f"Find it with `fuser -v {path}`, and stop it.",
            )
        if number in (errno.EACCES, errno.EPERM):
            return PortError(
                "forbidden",
                f"{path}: permission denied. Join the group that `ls -lL {path}` shows, usually with "
                "`sudo usermod -aG dialout $USER`, and log in again.",
            )
        return PortError(
            "unusable",
            f"{path} is not a serial port that works at {self.baud} baud ({printable(error)}). "
            "`irsctl board list` shows the ports.",
        )
