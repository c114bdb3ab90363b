import errno
import fcntl
import os
import select
import subprocess
import sys
import termios

import pytest
import serial

from irsctl.boards.transports.serial_port import Port, PortError


@pytest.fixture
def pty():
    far, near = os.openpty()
    port = Port(os.ttyname(near), 115_200)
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


@pytest.mark.parametrize("use", [Port.read, lambda port: port.write(b"x")])
def test_a_lost_device_closes_the_port(pty, use):
    device, port = pty
    port.open()
    device.close()
    with pytest.raises(PortError, match="was lost"):
        use(port)
    assert port.fd == -1


def test_a_port_is_busy_until_its_holder_is_killed(pty):
    _, port = pty
    hold = f"from irsctl.boards.transports.serial_port import Port; p = Port({port.path!r}, 9600); p.open(); print(); input()"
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
        cause, message = refusal(Port(tmp_path / name, 9600))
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
