import errno
import fcntl
import os
import select
import subprocess
import sys
import termios
from contextlib import closing

import pytest
import serial

from irsctl.boards.board import PortError
from irsctl.boards.config import BoardConfig, open_board
from irsctl.boards.transports import serial_port
from irsctl.boards.transports.serial_port import SerialTransport
from irsctl.boards.waiting import wait_for
from irsctl.emulator import Faults
from tests.emulator.driving import PATIENCE_S, connected, latch, random_pattern


@pytest.fixture
def pty():
    far, near = os.openpty()
    port = SerialTransport(os.ttyname(near), 115_200)
    os.close(near)
    with open(far, "r+b", buffering=0) as device:
        yield device, port
    port.close()


def refusal(port):
    with pytest.raises(PortError) as caught:
        port.open()
    assert port.fd == -1
    return caught.value.cause, str(caught.value)


def test_every_byte_value_passes_unchanged_and_an_empty_read_is_no_fault(pty):
    device, port = pty
    port.open()
    assert port.read() == b""
    device.write(bytes(range(256)))
    received = b""
    while len(received) < 256 and select.select([port.fd], [], [], 30)[0]:
        received += port.read()
    assert received == bytes(range(256))


def test_what_the_kernel_cannot_take_waits_in_order(pty):
    device, port = pty
    port.open()
    data = os.urandom(200_000)
    port.write(data[:-5])
    port.write(data[-5:])
    assert port.backlog
    received = b""
    while len(received) < len(data):
        received += device.read(65536)
        port.pump()
    assert received == data


@pytest.mark.parametrize("use", [SerialTransport.read, lambda port: port.write(b"x")])
def test_a_lost_device_closes_the_port(pty, use):
    device, port = pty
    port.open()
    device.close()
    with pytest.raises(PortError, match="was lost"):
        use(port)
    assert port.fd == -1


def test_a_port_is_busy_until_its_holder_is_killed(pty):
    _, port = pty
    hold = f"import serial; port = serial.Serial({port.port!r}, exclusive=True); print(); input()"
    command = [sys.executable, "-u", "-c", hold]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        assert holder.stdout.readline()
        cause, message = refusal(port)
        holder.kill()
    assert cause == "busy"
    assert "fuser" in message
    port.open()
    assert port.fd >= 0


@pytest.mark.parametrize("is_pty", [True, False])
def test_the_kernels_lock_is_taken_on_devices_but_not_on_ptys(pty, monkeypatch, is_pty):
    _, port = pty
    requests, ioctl = [], fcntl.ioctl
    monkeypatch.setattr(fcntl, "ioctl", lambda *call: (requests.append(call[1]), ioctl(*call))[1])
    if not is_pty:
        monkeypatch.setattr(os, "ttyname", lambda fd: "/dev/ttyUSB0")
    port.open()
    assert (termios.TIOCEXCL in requests) != is_pty


def test_missing_and_unusable_ports_name_the_remedy(tmp_path):
    (tmp_path / "file").touch()
    for name, expected in {"nothing": "missing", "file": "unusable", "": "unusable"}.items():
        cause, message = refusal(SerialTransport(tmp_path / name, 9600))
        assert cause == expected
        assert "irsctl board list" in message


def test_a_forbidden_port_names_the_remedy(pty, monkeypatch):
    def forbid(*_):  # file modes would not stop root, as which CI may run
        raise PermissionError(errno.EACCES, "Permission denied")

    with monkeypatch.context() as patch:
        patch.setattr(serial.serialposix.os, "open", forbid)
        cause, message = refusal(pty[1])
    assert cause == "forbidden"
    assert "dialout" in message


def test_an_address_without_its_scheme_is_not_taken_for_an_unplugged_board(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert "write tcp://127.0.0.1:4000" in refusal(SerialTransport("127.0.0.1:4000", 9600))[1]


def test_a_port_that_keeps_another_speed_is_blamed_and_not_the_board(pty, monkeypatch):
    monkeypatch.setattr(serial_port, "line_speed", lambda descriptor: 9600)  # a pty takes any speed
    cause, message = refusal(pty[1])
    assert cause == "unusable"
    assert "kept 9600 baud when it was set to 115200" in message


def slow_down(settings):
    settings[4] = settings[5] = termios.B9600


def wait_for_lines(settings):
    settings[3] |= termios.ICANON


def return_at_once(settings):
    settings[6][termios.VMIN] = 0


@pytest.mark.parametrize(
    ("kind", "change", "word"),
    [
        ("irsp", slow_down, "to 9600 baud"),
        ("opensourceris", slow_down, "to 9600 baud"),
        ("irsp", wait_for_lines, "changed the settings"),
        ("irsp", return_at_once, "changed the settings"),
    ],
)
def test_settings_that_another_program_changed_are_named_and_set_again(make_board, kind, change, word):
    emulator = make_board(board=kind)
    with connected(emulator, timeout_ms=50) as board:
        assert wait_for(board, lambda: board.ready, PATIENCE_S)
        settings = termios.tcgetattr(board.transport.fd)
        change(settings)
        termios.tcsetattr(board.transport.fd, termios.TCSANOW, settings)
        assert wait_for(board, lambda: board.counters["port_changed"], PATIENCE_S)
        assert board.confirmed is None
        assert "another program" in board.notices[-1]
        assert word in board.notices[-1]
        assert board.counters["disconnects"] == 0
        pattern = random_pattern(1, emulator.options.elements, 1)
        assert any(latch(board, pattern) == pattern == emulator.pattern for _ in range(20))


def test_another_program_on_the_port_is_named_until_it_has_gone(make_board):
    emulator = make_board(faults=Faults(lost_ack=1))  # as if that program took every reply
    descriptor = os.open(emulator.port, os.O_RDONLY | os.O_NOCTTY)
    with (
        subprocess.Popen(["sleep", "600"], stdin=descriptor) as other,
        closing(open_board(BoardConfig(port=emulator.port, timeout_ms=10))) as board,
    ):
        os.close(descriptor)
        try:
            assert wait_for(board, lambda: f"sleep (process {other.pid})" in board.problem, PATIENCE_S)
        finally:
            other.kill()
        assert "power" not in board.problem
        assert board.problem in board.notices
        assert wait_for(board, lambda: "Check the board's power" in board.problem, PATIENCE_S)
