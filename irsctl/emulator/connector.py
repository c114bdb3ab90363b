"""Where a host meets an emulated board."""

from abc import ABC, abstractmethod


class Connector(ABC):
    port: str  # what the host gives as --port
    descriptor: int  # readable when `read` has something to do

    @abstractmethod
    def plug(self) -> None:
        """Let a host find the board."""

    @abstractmethod
    def unplug(self) -> None:
        """Cut any host off, and vanish until `plug`."""

    @abstractmethod
    def read(self, most: int) -> bytes | None:
        """Return what has arrived, which may be nothing, or None if the host has closed its connection."""

    @abstractmethod
    def write(self, data: bytes) -> None:
        """Send `data`. As on a real line, what a full buffer cannot take is lost."""

    @abstractmethod
    def close(self) -> None: ...

    def host_baud(self) -> int | None:
        """Return the speed that the host has set, if it can set one."""
        return None

    def hang_up(self) -> None:  # noqa: B027
        """End the host's connection, if there is such a thing."""
