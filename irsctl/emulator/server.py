"""The TCP port of an emulated board. It serves one client, and the next waits until that one has left."""

import contextlib
import socket

from irsctl.boards.transports.tcp import tcp_url
from irsctl.emulator.connector import Connector
from irsctl.model.errors import RunError, printable


class Server(Connector):
    def __init__(self, host: str, number: int) -> None:
        self._family = socket.AF_INET6 if ":" in host else socket.AF_INET
        self._client: socket.socket | None = None
        try:
            self._listener = self._bind((host, number))
        except (OSError, UnicodeError) as error:
            reason = getattr(error, "strerror", None) or error
            raise RunError(f"cannot listen at {printable(tcp_url(host, number))}: {reason}") from None
        self._address = self._listener.getsockname()[:2]
        self.port, self.descriptor = tcp_url(host, self._address[1]), self._listener.fileno()

    def plug(self) -> None:
        self._listener.listen(1)

    def unplug(self) -> None:
        self.close()
        self._listener = self._bind(self._address)  # refuses clients, and keeps the number from others
        self.descriptor = self._listener.fileno()

    def read(self, most: int) -> bytes | None:
        try:
            if self._client is None:
                self._client, _ = self._listener.accept()
                self._client.setblocking(False)
                self._client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
                self.descriptor = self._client.fileno()
            if data := self._client.recv(most):
                return data
        except BlockingIOError:
            return b""
        except OSError:  # the host reset the connection
            pass
        self.hang_up()
        return None

    def write(self, data: bytes) -> None:
        if self._client is not None:
            with contextlib.suppress(OSError):  # the next read finds a host that has left
                self._client.send(data)

    def hang_up(self) -> None:
        if self._client is not None:
            self._client.close()
        self._client, self.descriptor = None, self._listener.fileno()

    def close(self) -> None:
        self.hang_up()
        self._listener.close()

    def _bind(self, address: tuple[str, int]) -> socket.socket:
        listener = socket.socket(self._family)
        try:
            listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, True)
            listener.bind(address)
        except BaseException:
            listener.close()
            raise
        listener.setblocking(False)
        return listener
