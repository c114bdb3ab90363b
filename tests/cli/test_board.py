import json
import sys
from contextlib import closing

import pytest
from serial.tools import list_ports
from serial.tools.list_ports_common import ListPortInfo

import irsctl
from irsctl.boards.transports.serial_port import SerialTransport
from irsctl.boards.waiting import wait_for
from irsctl.cli.app import main
from irsctl.emulator import Emulator, Faults
from tests.boards.test_conformance import behind_a_pty
from tests.boards.text_firmware import EXAMPLE, text_firmware
from tests.firmware.from_the_page import PageBoard


@pytest.fixture
def irsctl_board(monkeypatch, capsys):
    def run(*arguments, status=0):
        monkeypatch.setattr(sys, "argv", ["irsctl", "board", *map(str, arguments)])
        with pytest.raises(SystemExit) as stopped:
            main()
        out, err = capsys.readouterr()
        assert stopped.value.code == status, err
        return json.loads(out) if "--json" in arguments else out + err

    return run


@pytest.mark.parametrize("kind", ["irsp", "opensourceris"])
@pytest.mark.slow
def test_info_set_and_read(irsctl_board, tmp_path, kind):
    with Emulator(board=kind, elements=256, bits=1) as emulator:
        flags = ("--port", emulator.port, "--board", kind, "--wait", 30)
        info = irsctl_board("info", *flags, "--json")
        assert (info["kind"], info["elements"], info["bits"], info["columns"]) == (kind, 256, 1, 16)
        assert "# " * 8 + ". " * 7 + ".\n" in irsctl_board("set", "0x" + "FF00" * 16, *flags)
        left_half = (b"\1" * 8 + bytes(8)) * 16
        assert bytes(irsctl_board("read", *flags, "--out", tmp_path / "p", "--json")["states"]) == left_half
        irsctl_board("set", "zeros", *flags)
        assert emulator.pattern == bytes(256)
        irsctl_board("set", "--file", tmp_path / "p", "--flip", "horizontal", *flags)
        assert emulator.pattern == left_half[::-1]


def test_a_pattern_set_by_hand_has_no_watchdog_and_looking_starts_none(irsctl_board):
    board = PageBoard(4, 2)
    with behind_a_pty(board) as port:
        irsctl_board("set", "ones", "--port", port, "--wait", 30)
        last_seq = board.last_seq
        assert "latches 1" in irsctl_board("info", "--port", port, "--wait", 30)
        assert "1 hex digits" in irsctl_board("set", "0x1", "--port", port, "--wait", 30, status=2)
    assert (board.pattern, board.watchdog_ms, board.last_seq) == (b"\xff", 0, last_seq)


def test_set_warns_if_the_pattern_cannot_stay(irsctl_board):
    with behind_a_pty(PageBoard(4, 2, max_watchdog_ms=5000)) as port:
        assert "insists on a watchdog of 5000 ms" in irsctl_board("set", "ones", "--port", port, "--wait", 30)


def test_tiles_are_set_as_one_surface(irsctl_board):
    with Emulator(elements=4, bits=1) as top, Emulator(elements=4, bits=1) as bottom:
        irsctl_board("set", "top-half", "--port", top.port, "--port", bottom.port, "--wait", 30)
        assert (top.pattern, bottom.pattern) == (b"\1" * 4, bytes(4))


@pytest.mark.slow
def test_check_exits_with_the_verdict(irsctl_board):
    with Emulator() as emulator:
        assert "passed all 10 checks" in irsctl_board("check", "--port", emulator.port, "--wait", 30)
    with behind_a_pty(type("Broken", (PageBoard,), {"crc_matches": lambda *_: True})(16, 2)) as port:
        report = irsctl_board("check", "--port", port, "--json", status=1)
    assert not report["passed"]
    assert "damaged frames" in [each["check"] for each in report["checks"] if not each["passed"]]


@pytest.mark.parametrize("command", [["info"], ["read"], ["set", "ones"], ["check"]])
def test_missing_and_busy_ports_get_the_remedy(irsctl_board, tmp_path, command):
    assert "irsctl board list" in irsctl_board(*command, "--port", tmp_path / "nothing", status=1)
    assert "--port" in irsctl_board(*command, status=2)
    with Emulator() as emulator, closing(SerialTransport(emulator.port, 921_600)) as holder:
        holder.open()
        assert "is busy" in irsctl_board(*command, "--port", emulator.port, status=1)


@pytest.mark.slow
def test_a_wrong_baud_rate_gets_a_hint(irsctl_board):
    with Emulator(baud=115_200) as emulator:
        assert "--baud" in irsctl_board(
            "info", "--port", emulator.port, "--wait", 0.5, "--timeout-ms", 10, status=1
        )


@pytest.mark.parametrize(
    ("kind", "over_tcp", "waits"),
    [("irsp", False, True), ("irsp", True, False), ("opensourceris", False, False)],
)
def test_only_a_board_that_may_be_booting_is_waited_for(irsctl_board, monkeypatch, kind, over_tcp, waits):
    def until_it_times_out(board, condition, seconds):
        return wait_for(board, lambda: board.counters["timeouts"], 30) and False

    monkeypatch.setattr("irsctl.cli.board.wait_for", until_it_times_out)
    port = "tcp://127.0.0.1:0" if over_tcp else None
    with Emulator(port, faults=Faults(lost_ack=1), board=kind) as emulator:
        said = irsctl_board("info", "--port", emulator.port, "--board", kind, "--timeout-ms", 1, status=1)
    assert ("in case the board is booting" in said) == waits


def test_a_slow_constructor_is_waited_for(irsctl_board, monkeypatch, tmp_path):
    monkeypatch.setattr("irsctl.cli.board._WAIT_SECONDS", 0.01)
    monkeypatch.setattr(sys, "path", sys.path.copy())
    lines = ("elements = 3", "def __init__(self): time.sleep(0.1)", "def latch(self, states): pass")
    (tmp_path / "slow.py").write_text("\n    ".join(("import time\nclass Slow:", *lines)))
    assert irsctl_board("info", "--board", f"{tmp_path}/slow.py:Slow", "--json")["elements"] == 3


def test_a_board_with_no_read_back_is_set_and_checked_but_cannot_be_read(irsctl_board):
    with Emulator(board="openris", tiles=2, polarisation="second", tile_columns=2) as emulator:
        flags = ("--port", emulator.port, "--board", "OpenRIS", "--tiles", 2, "--polarisation", "second")
        assert irsctl_board("info", *flags, "--json")["elements"] == 512
        assert "no read-back" in irsctl_board("read", *flags, status=1)
        assert emulator.latches.count == 1
        irsctl_board("set", "left-half", *flags, "--tile-columns", 2, "--timeout-ms", 10_000, "--wait", 30)
        assert emulator.pattern == (b"\1" * 16 + bytes(16)) * 16
        assert "pass  set checkerboard" in irsctl_board("check", *flags, "--timeout-ms", 10_000, "--wait", 30)


@pytest.mark.slow
def test_a_users_driver_is_checked_set_and_read(irsctl_board, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", sys.path.copy())
    with text_firmware(tmp_path / "port") as firmware:
        flags = ("--port", firmware.port, "--board", EXAMPLE, "--timeout-ms", 10_000, "--wait", 30)
        assert "passed all 7 checks" in irsctl_board("check", *flags)
        irsctl_board("set", "element:0", "--rotate", 180, *flags)
        assert (
            bytes(irsctl_board("read", *flags, "--json")["states"]) == firmware.pattern == bytes(63) + b"\1"
        )
        firmware.fault = "idle"
        assert "FAIL  set and read back ones: the board's read-back" in irsctl_board(
            "check", *flags, status=1
        )


def test_a_design_or_one_of_several_patterns_is_latched(irsctl_board, tmp_path):
    design = irsctl.solve(irsctl.Scenario(N=16).draw(0), bits=1)
    irsctl.save_design(tmp_path / "design.npz", design)
    (tmp_path / "list.txt").write_bytes(b"!0xFF00\r\n!0x000F\r\n")
    with Emulator(bits=1) as emulator:
        flags = ("--port", emulator.port, "--wait", 30)
        irsctl_board("set", "--file", tmp_path / "design.npz", *flags)
        assert list(emulator.pattern) == list(design.states)
        assert "--pick" in irsctl_board("set", "--file", tmp_path / "list.txt", *flags, status=2)
        assert "--file" in irsctl_board("set", "ones", "--pick", 2, *flags, status=2)
        irsctl_board("set", "--file", tmp_path / "list.txt", "--pick", 2, *flags)
        assert emulator.pattern == bytes(12) + b"\1" * 4


def test_list(irsctl_board, monkeypatch):
    port = ListPortInfo("/dev/ttyUSB0", skip_link_detection=True)
    port.vid, port.pid, port.description = 0x0403, 0x6015, "FT231X\x1b[2J"
    monkeypatch.setattr(list_ports, "comports", lambda: [port])
    assert irsctl_board("list", "--json")["ports"][0]["usb_id"] == "0403:6015"
    assert "FT231X\\x1b[2J  (the USB chip of an OpenSourceRIS)" in irsctl_board("list")
    monkeypatch.setattr(list_ports, "comports", list)
    assert "No serial ports" in irsctl_board("list")
