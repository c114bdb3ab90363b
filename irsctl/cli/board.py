"""`irsctl board`: find a board, look at it, set it by hand and test its firmware."""

import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from typing import Annotated, Any

import typer

from irsctl._native.irsp_driver import IrspBoard
from irsctl.boards import patterns
from irsctl.boards.board import Board, BoardInfo
from irsctl.boards.check import Outcome, check_patterns
from irsctl.boards.config import BoardConfig, check_range, open_board
from irsctl.boards.irsp import conformance
from irsctl.boards.transports import tcp_address
from irsctl.boards.waiting import wait_for
from irsctl.cli.board_options import board_flags
from irsctl.cli.options import JsonFlag
from irsctl.cli.output import print_json
from irsctl.model.atomic import check_writable
from irsctl.model.errors import InputError, RunError, printable

app = typer.Typer(
    no_args_is_help=True,
    rich_markup_mode=None,
    help="Find a board, look at it, set it by hand and test its firmware.\n\n"
    "Example: irsctl board set checkerboard --port /dev/ttyUSB0",
)

Wait = Annotated[
    float | None,
    typer.Option(
        "--wait", help="Seconds to wait for the board to answer. Default 3, or 15 if it may be booting."
    ),
]
_WAIT_SECONDS = 3.0
_BOOTING_SECONDS = 12.0  # more, for the driver's longest pause
_WITHOUT_BOOTLOADER = ("opensourceris", "openris")
_REFUSALS = ("port_missing", "port_busy", "port_forbidden", "port_unusable")
_ATTEMPTS = 5
_DAEMON_ONLY = ("frequency_ghz", "read_back_every", "watchdog_ms")
_LAYOUT = ("flip", "rotate", "wiring", "tile_columns")
_OPENSOURCERIS_USB_ID = "0403:6015"


@app.command("list")
def list_ports(as_json: JsonFlag = False) -> None:
    """List this machine's serial ports, without opening any.

    Example: irsctl board list
    """
    from serial.tools.list_ports import comports

    ports = [
        {
            "port": port.device,
            "usb_id": None if port.vid is None else f"{port.vid:04x}:{port.pid:04x}",
            "serial_number": port.serial_number,
            "description": port.description,
        }
        for port in sorted(comports())
    ]
    if as_json:
        print_json({"ports": ports})
        return
    for port in ports:
        hint = "(the USB chip of an OpenSourceRIS)" if port["usb_id"] == _OPENSOURCERIS_USB_ID else None
        print(printable("  ".join(filter(None, (*port.values(), hint)))))
    if not ports:
        print("No serial ports found. An emulated board is not listed: use the path given to its --port.")


@app.command("info")
@board_flags(*_DAEMON_ONLY)
def show_info(board_changes: dict[str, Any], wait: Wait = None, as_json: JsonFlag = False) -> None:
    """Show what a board says of itself. This changes nothing on it.

    Example: irsctl board info --port /dev/ttyUSB0
    """
    names = ("kind", "firmware", "elements", "bits", "columns", "can_stage")
    with _connected(_config(board_changes), wait) as (board, info):
        report: dict[str, object] = {name: getattr(info, name) for name in names}
    if isinstance(board, IrspBoard) and (description := board.description):
        report |= {
            "protocol_version": description["version"],
            "max_payload": description["max_payload"],
            "latch_us": description["latch_us"],
            "max_watchdog_ms": description["max_watchdog_ms"],
            "counters": board.board_counters,
        }
    if as_json:
        print_json(report)
        return
    for name, value in report.items():
        shown = (
            ", ".join(f"{key} {each}" for key, each in value.items()) if isinstance(value, dict) else value
        )
        print(f"{name:<17} {printable(shown)}")


@app.command("read")
@board_flags(*_DAEMON_ONLY)
def read_pattern(
    board_changes: dict[str, Any],
    out: Annotated[str | None, typer.Option(help="Save the pattern in this file, for `set --file`.")] = None,
    wait: Wait = None,
    as_json: JsonFlag = False,
) -> None:
    """Read the latched pattern, and draw it as seen from the front. This changes nothing on the board.

    Example: irsctl board read --port /dev/ttyUSB0 --out pattern.csv
    """
    if out is not None:
        check_writable(out)
    with _connected(_config(board_changes), wait) as (board, info):
        states = board.confirmed
    if states is None:
        raise RunError("this board has no read-back, so only whoever set its pattern knows it")
    if out is not None:
        patterns.save_pattern(out, states, info.columns)
    _show_pattern(states, info, as_json)


@app.command("set")
@board_flags(*_DAEMON_ONLY)
def set_pattern(
    board_changes: dict[str, Any],
    pattern: Annotated[
        str | None, typer.Argument(help=f"Hex, or one of {', '.join(patterns.TEST_PATTERNS)}.")
    ] = None,
    file: Annotated[
        str | None,
        typer.Option(help="A file of states or hex patterns, or a design from `irsctl solve --out`."),
    ] = None,
    pick: Annotated[
        int | None, typer.Option(help="Which pattern of a file that holds several, counted from 1.")
    ] = None,
    wait: Wait = None,
    as_json: JsonFlag = False,
) -> None:
    """Latch a pattern. The board's watchdog is turned off, so that it stays.

    Example: irsctl board set checkerboard --port /dev/ttyUSB0
    """
    if (pattern is None) == (file is None):
        raise InputError(f"give either --file or a pattern: hex, or {', '.join(patterns.TEST_PATTERNS)}")
    if pick is not None and file is None:
        raise InputError("pick chooses among the patterns of a file, so it goes with --file")
    config = _config(board_changes)
    # Look first, so that a pattern that does not fit leaves the watchdog as it was.
    with _connected(config, wait) as (_, info):
        if file is None:
            states = patterns.parse_pattern(pattern or "", info)
        else:
            states = patterns.load_pattern(file, info, pick)
    with _connected(config, wait, passive=False) as (board, _):
        _latch(board, states, _seconds(wait))
    _show_pattern(states, info, as_json)


@app.command("check")
@board_flags(*_DAEMON_ONLY, *_LAYOUT)
def check(board_changes: dict[str, Any], wait: Wait = None, as_json: JsonFlag = False) -> None:
    """Test a board's firmware, or your own driver. This changes its pattern, and exits with 1 on a fault.

    Example: irsctl board check --port /dev/ttyUSB0
    """
    config = _config(board_changes)
    if len(config.ports) > 1:
        raise InputError("check takes one --port: test each tile by itself")
    outcomes = []
    for outcome in _outcomes(config, wait):
        outcomes.append(outcome)
        if not as_json:
            verdict = (
                f"pass  {outcome.check}" if outcome.passed else f"FAIL  {outcome.check}: {outcome.detail}"
            )
            print(printable(verdict), flush=True)
    failed = [outcome.check for outcome in outcomes if not outcome.passed]
    if as_json:
        print_json({"passed": not failed, "checks": outcomes})
    if failed:
        raise RunError(f"the board failed {len(failed)} of {len(outcomes)} checks: {', '.join(failed)}")
    if not as_json:
        print(f"The board passed all {len(outcomes)} checks.")


def _config(board_changes: dict[str, Any]) -> BoardConfig:
    return BoardConfig.from_plain(board_changes | {"watchdog_ms": 0, "read_back_every": 1})


def _seconds(wait: float | None) -> float:
    seconds = _WAIT_SECONDS if wait is None else wait
    check_range("wait", seconds, 0, 3600)
    return seconds


def _outcomes(config: BoardConfig, wait: float | None) -> Iterator[Outcome]:
    with closing(open_board(config, passive=config.board == "irsp")) as board:
        if not isinstance(board, IrspBoard):
            if _await_contact(board, config, wait, lambda: board.ready):
                yield from check_patterns(board, _seconds(wait))
                return
        # Any sound frame will do: what is wrong with it is for the checks to say.
        elif _await_contact(board, config, wait, lambda: board.info or board.counters["malformed_replies"]):
            yield from conformance.check_irsp(board.transport, _seconds(wait))
            return
        yield Outcome("handshake", False, board.problem)


def _await_contact(
    board: Board, config: BoardConfig, wait: float | None, answered: Callable[[], object]
) -> bool:
    """Return whether the board has `answered` in time. Raise RunError at once if its port is refused."""

    def refused() -> bool:
        return any(board.counters[name] for name in _REFUSALS)

    over = wait_for(board, lambda: answered() or refused(), _seconds(wait))
    if not over and wait is None and _may_be_booting(board, config):
        waiting = f"Waiting up to {_BOOTING_SECONDS:g} s more, in case the board is booting. Ctrl-C stops."
        typer.echo(f"irsctl: {printable(board.problem)}\n{waiting}", err=True)
        wait_for(board, lambda: answered() or refused(), _BOOTING_SECONDS)
    if refused():
        raise RunError("\n".join(board.notices))
    return bool(answered())


def _may_be_booting(board: Board, config: BoardConfig) -> bool:
    if not board.counters["timeouts"]:
        return set(board.counters) == {"opens"}  # nothing has failed: a user's constructor is still waiting
    return config.board not in _WITHOUT_BOOTLOADER and not all(map(tcp_address, config.ports))


@contextmanager
def _connected(
    config: BoardConfig, wait: float | None, passive: bool = True
) -> Iterator[tuple[Board, BoardInfo]]:
    with closing(open_board(config, passive=passive)) as board:
        if not _await_contact(board, config, wait, lambda: board.ready or board.confirmed) or not board.info:
            raise RunError(board.problem)
        yield board, board.info


def _latch(board: Board, states: bytes, seconds: float) -> None:
    for _ in range(_ATTEMPTS):
        if not wait_for(board, lambda: board.ready, seconds):
            break
        board.send(states, time.monotonic_ns())
        if wait_for(board, lambda: board.ready, seconds) and board.confirmed == states:
            for notice in board.notices:
                if "watchdog" in notice:  # the pattern will not stay; the other notices are past
                    typer.echo(f"irsctl: {printable(notice)}", err=True)
            return
    raise RunError(f"the board did not confirm the pattern: {board.problem or 'it shows another'}")


def _show_pattern(states: bytes, info: BoardInfo, as_json: bool) -> None:
    digits = patterns.to_hex(states, info.bits)
    if as_json:
        print_json({"bits": info.bits, "columns": info.columns, "hex": digits, "states": list(states)})
    else:
        print(patterns.draw_grid(states, info.columns, info.bits), digits, sep="\n")
