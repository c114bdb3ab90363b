"""Drivers for reflecting surfaces. These names are for writing your own, as docs/boards.md describes."""

from irsctl.boards.board import BoardInfo, Driver, Transport
from irsctl.boards.custom.link import Link

__all__ = ["BoardInfo", "Driver", "Link", "Transport"]
