"""The floor: a bare Python relay from ZeroMQ to a serial port, which neither decodes nor solves.

`python -m irsctl.measure.relay PORT BOARD BAUD` prints its address. On SIGTERM it prints its stamps.
"""

import itertools
import os
import select
import signal
import struct
import sys
import time
from array import array
from collections.abc import Iterator

import zmq

from irsctl._native import irsp_codec
from irsctl._native.irsp_driver import IrspBoard
from irsctl.boards.board import Transport
from irsctl.boards.irsp.handshake import SEQ_MASK, claim_seq
from irsctl.boards.transports import transport_for
from irsctl.boards.waiting import wait_for
from irsctl.model.errors import RunError

# For each message that it forwards. All but the first are time.monotonic_ns() values.
COLUMNS = ("seq", "received", "written", "confirmed")
BOARDS = ("irsp", "opensourceris")  # whose protocols it speaks

_HANDSHAKE_S = 20.0
_REPLY_S = 1.0
_ORPHAN_CHECK_MS = 1000


def _open_irsp(port: Transport) -> Iterator[bytes]:
    board = IrspBoard(port, passive=True)
    if not wait_for(board, lambda: board.confirmed is not None, _HANDSHAKE_S) or board.description is None:
        raise RunError(board.problem)
    last_seq, elements, bits = (board.description[name] for name in ("last_seq", "elements", "bits"))
    seq = claim_seq(last_seq)
    # No watchdog: the relay is idle between its turns, and has no keep-alives.
    port.write(irsp_codec.encode(irsp_codec.CLAIM, seq, struct.pack("<II", last_seq, 0)))
    _await_reply(port, "irsp")
    patterns = [irsp_codec.pack(bytes([state]) * elements, bits) for state in (0, 1)]
    return (
        irsp_codec.encode(irsp_codec.SET, (seq + n) & SEQ_MASK, patterns[n % 2]) for n in itertools.count(1)
    )


def _open_opensourceris(port: Transport) -> Iterator[bytes]:
    port.open()
    while port.fd < 0:  # a TCP connection is under way, and raises if that fails or takes too long
        time.sleep(0.001)
        port.open()
    port.write(b"\r")  # empties the board's parser
    return itertools.cycle(b"!0x" + digit * 64 + b"\n" for digit in (b"0", b"F"))


def _await_reply(port: Transport, board: str) -> bool:
    parser, end_s = irsp_codec.Parser(), time.monotonic() + _REPLY_S
    while select.select((port.fd,), (), (), max(0.0, end_s - time.monotonic()))[0]:
        data = port.read()
        if parser.feed(data) if board == "irsp" else data.endswith(b"\n"):
            return True
    return False


def _relay(
    socket: zmq.Socket[bytes], port: Transport, board: str, frames: Iterator[bytes], rows: "array[int]"
) -> None:
    parent, descriptor, clock = os.getppid(), port.fd, time.monotonic_ns
    for frame in frames:
        message = None
        while socket.poll(0):  # as in the daemon, only the newest of those that waited for the board counts
            message = socket.recv()
        while message is None:
            try:
                message = socket.recv()
            except zmq.Again:
                if os.getppid() != parent:
                    return
        received = clock()
        os.write(descriptor, frame)
        written = clock()
        confirmed = clock() if _await_reply(port, board) else 0
        rows.fromlist([int.from_bytes(message[-8:]), received, written, confirmed])


def main(path: str, board: str, baud: str) -> None:
    port = transport_for(path, int(baud))
    frames = (_open_irsp if board == "irsp" else _open_opensourceris)(port)
    os.set_blocking(port.fd, True)
    rows = array("q")
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with zmq.Context() as context, context.socket(zmq.SUB) as socket:
        socket.rcvtimeo, socket.linger = _ORPHAN_CHECK_MS, 0
        socket.subscribe(b"")
        socket.bind("tcp://127.0.0.1:*")
        try:
            print(socket.getsockopt_string(zmq.LAST_ENDPOINT), flush=True)
            _relay(socket, port, board, frames, rows)
        except KeyboardInterrupt:
            sys.stdout.buffer.write(rows.tobytes())
        finally:
            port.close()


if __name__ == "__main__":
    try:
        main(*sys.argv[1:])
    except (RunError, OSError) as error:
        sys.exit(str(error))
