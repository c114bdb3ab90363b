"""A driver for a board with a plain text protocol. Copy it, and change what it sends.

    irsctl board check --board examples/text_board.py:TextBoard --port /dev/ttyACM0

The board answers `SET 0110...` with `OK` once it has latched, and `GET` with its 64 digits.
"""

from irsctl.boards import Link


class TextBoard:
    elements = 64
    bits = 1
    columns = 8
    baud = 115_200

    def __init__(self, link: Link) -> None:
        self.link = link

    def latch(self, states: bytes) -> None:
        reply = self.ask("SET " + "".join(map(str, states)))
        if reply != "OK":
            raise RuntimeError(f"the board said {reply!r}")

    def read_back(self) -> list[int]:
        return [int(digit) for digit in self.ask("GET")]

    def ask(self, command: str) -> str:
        self.link.write(f"{command}\n".encode())
        return self.link.readline().decode().strip()
