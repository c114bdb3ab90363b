"""A board behind TCP: a Raspberry Pi, an ESP32 or a serial bridge. The link has no authentication."""

import contextlib
import socket
from concurrent.futures import Future

from irsctl.boards.board import PortError, Transport
from irsctl.boards.threads import in_background
from irsctl.model.errors import printable

_CONNECT_TIMEOUT_S = 2.0
_DRAIN_BYTES = 2**20
# An idle connection to a host that has vanished ends after about four seconds.
_KEEP_ALIVE = {"TCP_KEEPIDLE": 1, "TCP_KEEPINTVL": 1, "TCP_KEEPCNT": 3}


def tcp_url(host: str, port: int) -> str:
    return f"tcp://[{host}]:{port}" if ":" in host else f"tcp://{host}:{port}"


class TcpTransport(Transport):
    """`baud` is that of any serial line behind the server, and only lengthens the time-outs."""

    def __init__(self, host: str, port: int, baud: int) -> None:
        super().__init__(tcp_url(host, port), baud)
        self._address = host, port
        self._socket: socket.socket | None = None
        self._attempt: Future[socket.socket] | None = None

    def open(self) -> None:
        if self._attempt is None:
            self.close()
            self._attempt = in_background("connect", self._connect)  # looking a name up can block
        if not self._attempt.done():
            return
        attempt, self._attempt = self._attempt, None
        try:
            self._socket = attempt.result()
        except (OSError, UnicodeError) as error:
            reason = printable(getattr(error, "strerror", None) or error)
            raise PortError(
                "missing",
                f"cannot connect to {self.name} ({reason}). Check the address and the network, and that the "
                "board's server is running.",
            ) from None
        self.fd = self._socket.fileno()

    def close(self) -> None:
        if self._attempt is not None:
            self._attempt.add_done_callback(_close_unwanted)
        if self._socket is not None:
            # Closing with unread bytes resets the connection, which ends a simple server such as OpenRIS's.
            with contextlib.suppress(OSError):
                self._socket.recv(_DRAIN_BYTES)
            self._socket.close()
        self._socket, self._attempt, self.fd, self.backlog = None, None, -1, b""

    def advice(self) -> str:
        return (
            "Check that --board is the kind that this server speaks, that the board behind it has power, "
            "and that no other client is connected."
        )

    def _connect(self) -> socket.socket:
        connection = socket.create_connection(self._address, _CONNECT_TIMEOUT_S)
        try:
            # Retrying a free port of this machine can meet itself, and would keep the server off that port.
            if connection.getsockname() == connection.getpeername():
                raise ConnectionRefusedError("Connection refused")
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
            connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, True)
            for option, value in _KEEP_ALIVE.items():
                if hasattr(socket, option):
                    connection.setsockopt(socket.IPPROTO_TCP, getattr(socket, option), value)
            connection.setblocking(False)
        except OSError:
            connection.close()
            raise
        return connection

    def _lost(self, reason: str) -> PortError:
        self.close()
        return PortError(
            "lost", f"the connection to {self.name} was lost ({reason}). Check the server and the network."
        )


def _close_unwanted(attempt: Future[socket.socket]) -> None:
    if attempt.exception() is None:
        attempt.result().close()
