"""A serial port as the drivers need it: exclusive, never blocking, and clear about what is wrong."""

import contextlib
import errno
import fcntl
import os
import termios

import serial

from irsctl._native.board import Transport
from irsctl.model.errors import RunError, printable

_CFLAG, _CONTROL_CHARACTERS = 2, 6  # places in termios's list of attributes


class PortError(RunError):
    """The port is closed. `cause` is "missing", "busy", "forbidden", "unusable" or "lost"."""

    def __init__(self, cause: str, message: str) -> None:
        super().__init__(message)
        self.cause = cause


class Port(Transport):
    """Starts closed. `open`, `read`, `write` and `pump` raise PortError, and then leave it closed."""

    def __init__(self, path: str | os.PathLike[str], baud: int) -> None:
        super().__init__(baud)
        self.path = os.fspath(path)
        self.low_latency = False  # whether the driver granted it, which sets FTDI's timer to 1 ms
        self._serial: serial.Serial | None = None

    def open(self) -> None:
        self.close()
        try:
            self._serial = serial.Serial(self.path, self.baud, timeout=0, exclusive=True)
            self.fd = self._serial.fileno()
            self._configure()
        except (OSError, termios.error, ValueError, OverflowError) as error:
            self.close()
            raise self._refusal(error) from None
        try:
            self._serial.set_low_latency_mode(True)
            self.low_latency = True
        except (ValueError, NotImplementedError):
            self.low_latency = False

    def discard_output(self) -> None:
        """Drop what has not left yet, so that nothing queues behind a board that has stopped reading."""
        self.backlog = b""
        with contextlib.suppress(termios.error):  # the next read reports a lost device
            termios.tcflush(self.fd, termios.TCOFLUSH)

    def close(self) -> None:
        if self._serial is not None:
            if self.fd >= 0 and not self._is_pty():
                self.discard_output()  # or closing waits, up to 30 s, for the bytes to leave
            with contextlib.suppress(OSError):
                self._serial.close()
        self._serial, self.fd, self.backlog = None, -1, b""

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
        # pyserial's lock is only advisory, and this makes the kernel refuse everyone but root. A pty keeps
        # the flag for as long as its other end is open, so there it would outlive a killed daemon.
        if not self._is_pty():
            fcntl.ioctl(self.fd, termios.TIOCEXCL)

    def _lost(self, reason: str) -> PortError:
        self.close()
        return PortError(
            "lost", f"{printable(self.path)} was lost ({reason}). Check the cable and the power."
        )

    def _refusal(self, error: Exception) -> PortError:
        path, number = printable(self.path), getattr(error, "errno", None)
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
