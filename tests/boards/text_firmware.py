"""The board of examples/text_board.py, played on a pty or a TCP port."""

import select
import threading
from contextlib import closing, contextmanager
from pathlib import Path

from irsctl.emulator.server import Server
from irsctl.emulator.terminal import Terminal

EXAMPLE = f"{Path(__file__).parents[2] / 'examples' / 'text_board.py'}:TextBoard"


class TextFirmware:
    def __init__(self, port):
        self.port, self.pattern = port, bytes(64)
        self.fault = None  # "mute", "grumpy", or "idle" to say OK and do nothing

    def answer(self, line):
        if self.fault in ("mute", "grumpy"):
            return b"ERR \x1b[2J\r\n" if self.fault == "grumpy" else b""
        if line == b"GET":
            return "".join(map(str, self.pattern)).encode() + b"\r\n"
        if not line.startswith(b"SET ") or len(line) != 68:
            return b"ERR\r\n"
        if self.fault != "idle":
            self.pattern = bytes(digit - ord("0") for digit in line[4:])
        return b"OK\r\n"


@contextmanager
def text_firmware(path=None):
    """Yield the board, behind a pty at `path` or else behind TCP."""
    with closing(Server("127.0.0.1", 0) if path is None else Terminal(str(path), 115_200)) as connector:
        connector.plug()
        board, stop = TextFirmware(connector.port), threading.Event()

        def serve():
            partial = b""
            while not stop.is_set():
                if select.select([connector.descriptor], [], [], 0.01)[0]:
                    *lines, partial = (partial + (connector.read(4096) or b"")).split(b"\n")
                    for line in lines:
                        if connector.host_baud() in (None, 115_200):
                            connector.write(board.answer(line))

        thread = threading.Thread(target=serve)
        thread.start()
        try:
            yield board
        finally:
            stop.set()
            thread.join()
